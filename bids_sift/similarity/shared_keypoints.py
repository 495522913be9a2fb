"""Pair comparison: how many places two scans share, whatever else is in the cohort.

Mutual nearest descriptors vote for a similarity transform, and the places that then agree within 2 mm are
counted. Diffusion scans may also be displaced along one axis. docs/method.md gives the measurements on real
scans behind each limit.
"""

from dataclasses import dataclass

import numpy as np

from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.symmetry import gradient_part, mirrored
from bids_sift.registration.hough import Hypothesis, Tolerance, vote
from bids_sift.registration.matching import Matches, match
from bids_sift.similarity.edges.comparison import MIRROR
from bids_sift.similarity.edges.distortion import DISPLACED, despite_distortion
from bids_sift.similarity.volumes.comparison import Match

SAME_PLACE = Tolerance(2.0)
_FEWEST_TO_PLACE = 4


@dataclass(frozen=True)
class Evidence:
    """What two scans have in common.

    ``places`` is the smaller scan's count, of which ``shared`` agree, to a median of ``residual`` mm.
    ``mirror_shared`` agree once one scan is flipped left to right. ``inverted`` says that bright blobs
    matched dark ones. The rest is None unless both scans have a likeness. ``edge_lead`` is ``edge_agreement`` less
    that with one scan mirrored, over ``edge_overlap`` ml of brain. ``stretch`` has the factors, 1 or more, by which
    the two differ in length along the atlas's axes.
    """

    places: int
    shared: int
    mirror_shared: int
    residual: float
    inverted: bool
    edge_agreement: float | None = None
    edge_lead: float | None = None
    edge_overlap: float | None = None
    stretch: tuple[float, ...] | None = None
    #: Set, with all else empty, where the cosine of their sketches alone has confirmed two scans of one id.
    sketch: float | None = None
    #: Set where the two were compared as plain volumes. Of the rest, only ``shared`` then counts.
    volume: Match | None = None
    #: These two are those of the ``EdgeMatch``.
    polarity: float | None = None
    degenerate: bool = False
    #: Where left and right are unknown and the mirrored fit is the better: the two fits have changed places here.
    turned: bool = False

    @property
    def fraction(self) -> float:
        """The shared fraction."""
        return self.volume.fraction if self.volume else self.shared / max(self.places, 1)

    @property
    def mirror_fraction(self) -> float:
        """The shared fraction with one scan mirrored."""
        return self.mirror_shared / max(self.places, 1)


def comparable(first: Keypoints, second: Keypoints) -> tuple[Keypoints, Keypoints]:
    """The rows and descriptor elements on which two sets can be matched."""
    first, second = first.matchable(), second.matchable()
    return (first, second) if first.layout == second.layout else (gradient_part(first), gradient_part(second))


def _best_agreement(first: Keypoints, second: Keypoints, polarities: tuple[int, ...], distorted: bool) -> Hypothesis:
    """The second-to-first transform on which most places of two ``comparable`` sets agree."""
    found = [Hypothesis(np.eye(4), Matches(*np.empty((3, 0), np.intp)), np.empty(0))]
    if first.layout == second.layout:
        for polarity in polarities:
            matches = match(first, second, polarity=polarity, mutual=True)
            found += vote(first, second, matches, SAME_PLACE, 3)
            if distorted:
                loose = vote(first, second, matches, DISPLACED, 1)
                found += [despite_distortion(first, second, peak, SAME_PLACE.millimetres) for peak in loose]
    return max(found, key=lambda hypothesis: len(hypothesis.inliers))


def compare_keypoints(
    first: Keypoints, second: Keypoints, *, either_polarity: bool = False, distorted: bool = False
) -> Evidence:
    """Compare two scans. ``either_polarity`` also tries inverted contrast, as between T1w and T2w.

    ``distorted`` allows for the distortion of echo-planar scans. Diffusion descriptors on both sides imply it.
    """
    return compare_and_place(first, second, either_polarity, distorted)[0]


def compare_and_place(
    first: Keypoints, second: Keypoints, either_polarity: bool, distorted: bool
) -> tuple[Evidence, list[np.ndarray]]:
    """Also returns the second-to-first transforms that were found, of which one may mirror."""
    distorted = distorted or ("doh" in first.layout and "doh" in second.layout)
    given = comparable(first, second)
    first, second = sorted(given, key=lambda k: (len(k), k.descriptor.tobytes()))  # symmetry
    polarities = (1, -1) if either_polarity else (1,)
    direct = _best_agreement(first, second, polarities, distorted)
    inliers, plain = direct.inliers, (gradient_part(first), gradient_part(second))
    flipped = _best_agreement(plain[0], mirrored(plain[1]), polarities, distorted) if plain[1].layout == "hog" else None
    evidence = Evidence(
        places=min(first.n_places, second.n_places),
        shared=len(inliers),
        mirror_shared=len(flipped.inliers) if flipped else 0,
        residual=float(np.median(direct.errors)) if len(inliers) else 0.0,
        inverted=bool((first.sign[inliers.fixed] != second.sign[inliers.moving]).any()),
    )
    sides = ((direct, np.eye(4)), (flipped, MIRROR))
    found = [peak.matrix @ side for peak, side in sides if peak and len(peak.inliers) >= _FEWEST_TO_PLACE]
    return evidence, found if first is given[0] else [np.linalg.inv(matrix) for matrix in found]
