"""Whether one volume is a copy of another. docs/volumes.md gives the measurements behind the limits."""

from dataclasses import dataclass, replace

from bids_sift.similarity.volumes.description import Description
from bids_sift.similarity.volumes.detail import Agreement, agreement
from bids_sift.similarity.volumes.differences import differences, has_false_detail, is_treated_alike, overlaps
from bids_sift.similarity.volumes.matching import place, shared_fraction

_FEWEST_PLACES, _LEAST_FRACTION = 6, 0.04  # below which the pictures are not worth a look
#: Of 1 - correlation, over the roughness. The smoother two pictures are, the better those of strangers agree.
_MOST_MISMATCH = 0.115
_SHARP = 1.8  # the roughness beyond which nothing more is allowed
_FEW_BLOCKS = 15  # with so many, chance goes twice as far
_UNTOUCHED_CORRELATION = 0.95
_LEAST_OVERLAP = 0.25  # of the smaller volume
_STRONG_PLACES, _STRONG_FRACTION = 40, 0.24


@dataclass(frozen=True)
class Match:
    """What two volumes have in common.

    Attributes
    ----------
    places : int
        How many of their largest keypoints agree on one transform.
    fraction : float
        The share of all keypoints that are found again where the volumes overlap.
    correlation : float
        That of their fine detail, once they are registered; 0 if too few keypoints agreed to try.
    is_strong : bool
        They are more alike than strangers are, as copies and some rescans.
    is_copy : bool
        They share their detail, and whatever they do not share can have been lost in a pipeline.
    altered : 0 or 1
        Which of two copies seems to be made from the other; in doubt, the second.
    differences : tuple of str
        How that one differs from the other.
    """

    places: int
    fraction: float
    correlation: float
    is_strong: bool = False
    is_copy: bool = False
    altered: int = 1
    differences: tuple[str, ...] = ()


def register_volumes(a: Description, b: Description) -> tuple[int, float, Agreement]:
    """Bring the second volume onto the first. Return the places and the fraction of a ``Match``, and the agreement.

    The work is done in an order that the content decides, so the result is the same whichever is given first.
    """
    if a.points.descriptor.tobytes() > b.points.descriptor.tobytes():
        places, fraction, found = register_volumes(b, a)
        return places, fraction, found.reversed()
    matrix, places = place(a.points, b.points)
    fraction = shared_fraction(a, b, matrix) if places >= _FEWEST_PLACES else 0.0
    if fraction < _LEAST_FRACTION and places < 2 * _FEWEST_PLACES:
        return places, fraction, Agreement(matrix)
    return places, fraction, agreement(a.picture.volume, b.picture.volume, matrix)


def compare_volumes(a: Description, b: Description) -> Match:
    """Register two volumes by their keypoints, and judge how well they then agree."""
    places, fraction, found = register_volumes(a, b)
    match = Match(places, fraction, found.correlation)
    allowed = _MOST_MISMATCH * min(found.roughness, _SHARP) * found.blocks / (found.blocks + _FEW_BLOCKS)
    many_keypoints = places >= _STRONG_PLACES and fraction >= _STRONG_FRACTION
    if many_keypoints and has_false_detail(a.picture, b.picture, found):
        allowed *= 2
    if 1 - found.correlation >= allowed:
        return replace(match, is_strong=many_keypoints)
    unexplained = found.correlation < _UNTOUCHED_CORRELATION and is_treated_alike(a.picture, b.picture, found)
    if unexplained or max(overlaps(a.picture, b.picture, found.matrix)) < _LEAST_OVERLAP:
        return replace(match, is_strong=True)
    ways = differences(b.picture, a.picture, found.reversed()), differences(a.picture, b.picture, found)
    altered = int(len(ways[1]) >= len(ways[0]))  # a crop, padding and noise can be told one way only
    return replace(match, is_strong=True, is_copy=True, altered=altered, differences=tuple(ways[altered]))
