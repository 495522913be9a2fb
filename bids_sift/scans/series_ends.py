"""Whether a series shows one person at its start and another later, as when runs were joined."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from bids_sift.errors import BadDataError, BidsSiftError
from bids_sift.inference.identity.limits import LIMITS
from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume
from bids_sift.scans.echo_planar import asl_kinds, first_with_signal, steady_mean
from bids_sift.scans.gradients import read_bvals
from bids_sift.scans.images import LoadedImage, reading
from bids_sift.scans.preparation import PreparedScan, prepare_loaded
from bids_sift.scans.series import Series, open_series
from bids_sift.scans.voxels import MIN_AXIS, MOST_CHANNELS
from bids_sift.settings import ECHO_PLANAR, MAGNITUDES, ScanSettings
from bids_sift.similarity.edges.comparison import compare_edges
from bids_sift.similarity.edges.likeness import Likeness, make_likeness

_MOST_SKIPPED_BYTES = 200e6  # inflating these takes as long as all else that is done for a scan
_VOLUMES = 8  # in each part
_MOST_BETWEEN = 4  # parts between the ends
_FEWEST_UNKNOWN = 8  # volumes of unknown kinds; among fewer, the odd ones are not outvoted
_SHELL = 200.0  # b-values closer than this give one contrast
_UNMOVED = 0.75  # correlation in place; two people reach 0.4, even when registered
_LEAST_ANATOMY = 0.3  # real ASL has 0.34, and its ends still lead by 0.36

_CHANGES = "The start and a later part of this series show two people. Only the start is compared with other scans."
_MIRRORED = "A later part of this series is the mirror image of its start, as if a flipped run was joined to it."
_UNREAD = "The end of this long compressed series was not looked at, as --no-whole-series asks."
_UNCLEAR = "A later part of this series is unlike its start, and shows too little to tell whether of one person."


def _kinds(series: Series, path: Path, suffix: str, bval: Path | None) -> list[list[int]]:
    """Sets of volumes that have one contrast, from the one that shows most anatomy on."""
    if suffix == "asl" and (kinds := asl_kinds(path, series.count, [])):
        return kinds
    if suffix == "dwi" and bval is not None:
        with suppress(BidsSiftError):
            shells = np.rint(read_bvals(bval, series.count) / _SHELL)
            return [np.flatnonzero(shells == shell).tolist() for shell in np.unique(shells)]
    mixed = suffix != "bold" and series.count < _FEWEST_UNKNOWN
    return [] if mixed else [list(range(series.count))]


def _like_volumes(series: Series, path: Path, suffix: str, bval: Path | None) -> list[int]:
    """The first set that reaches over most of the series, or else the one that reaches furthest."""
    kinds = [numbers for numbers in _kinds(series, path, suffix, bval) if len(numbers) > 1]
    return max(kinds, key=lambda numbers: min(numbers[-1] - numbers[0], 0.8 * series.count), default=[])


def _parts(numbers: list[int]) -> list[list[int]]:
    """Take some volumes from each end, and from evenly spaced places between them as far as there is room."""
    size = min(_VOLUMES, len(numbers) // 2)
    starts = np.linspace(0, len(numbers) - size, min(len(numbers) // size, _MOST_BETWEEN + 2), dtype=int)
    return [numbers[start : start + size] for start in starts]


def _mean(series: Series, numbers: Sequence[int]) -> LoadedImage:
    return steady_mean(*first_with_signal(series, numbers))


def _correlation(first: Volume, second: Volume, mask: np.ndarray | None) -> float:
    """Of the local structure deep in the brain, voxel by voxel."""
    inside = np.asfortranarray(first.data > first.data.mean() if mask is None else mask, np.float32)
    narrow, wide = 2.0 / first.zooms, 6.0 / first.zooms
    deep = gaussian_blur(inside, wide) > 0.95
    a, b = ((gaussian_blur(v.data, narrow) - gaussian_blur(v.data, wide))[deep].astype(float) for v in (first, second))
    return float(a @ b / np.sqrt((a @ a) * (b @ b))) if a.any() and b.any() else 0.0


def _likeness(mean: LoadedImage, like: PreparedScan | None) -> Likeness | None:
    """With the mask and the alignment of ``like``, or with its own."""
    if like is not None and like.to_mni is not None:
        return make_likeness(Volume(mean.volume.data, like.volume.affine), like.mask, like.to_mni)
    with suppress(BadDataError):
        if (scan := prepare_loaded(mean, "", ScanSettings())).to_mni is not None:
            return make_likeness(scan.volume, scan.mask, scan.to_mni)
    return None


def _difference(start: LoadedImage, end: LoadedImage, prepared: PreparedScan) -> str | None:
    """The note on two ends, or None if they show one person. They are fitted to each other, so motion does not count.

    Only ends that do not match in the start's place are aligned anew.
    """
    is_in_place = start.volume.data.shape == end.volume.data.shape == prepared.volume.data.shape
    if is_in_place and abs(_correlation(start.volume, end.volume, prepared.mask)) >= _UNMOVED:
        return None
    for like in (prepared, None) if is_in_place else (None,):
        if (first := _likeness(start, like)) is None or (last := _likeness(end, like)) is None:
            return _UNCLEAR
        match = compare_edges(first, last, distorted=True, thorough=like is None, hints=[np.eye(4)])
        if match.lead >= LIMITS.possible_lead:
            return None
        anatomy = min(first.anatomy, last.anatomy)
    if match.lead <= -LIMITS.same_lead:
        return _MIRRORED
    clear = anatomy >= _LEAST_ANATOMY and match.overlap >= LIMITS.min_overlap_ml
    return _CHANGES if clear and abs(match.lead) <= LIMITS.chance_lead else _UNCLEAR


def _noted(prepared: PreparedScan, note: str, changes: bool | None) -> PreparedScan:
    return replace(prepared, notes=(*prepared.notes, note), changes_person=changes, end_unclear=note == _UNCLEAR)


def _with_compared(prepared: PreparedScan, start: LoadedImage, later: Iterable[LoadedImage]) -> PreparedScan:
    notes = {_difference(start, end, prepared) for end in later}
    note = next((own for own in (_CHANGES, _UNCLEAR, _MIRRORED) if own in notes), None)
    return _noted(prepared, note, note == _CHANGES) if note else prepared


def with_end_checked(
    prepared: PreparedScan, path: Path, suffix: str, settings: ScanSettings, bval: Path | None = None
) -> PreparedScan:
    """The prepared start of a series, with what the rest shows. A head that lies still costs next to nothing."""
    with open_series(path) as series:
        if series.count < 2 or not prepared.alignment.aligned or series.ends_early():
            return prepared
        if numbers := _like_volumes(series, path, suffix, bval):
            parts = _parts(numbers)
        elif suffix in ("asl", "dwi"):  # their weighted volumes show too little by themselves
            return prepared
        else:  # a few echoes or inversions, each of which may be somebody else's
            parts = [[number] for number in range(series.count)]
        if series.bytes_to_skip(parts[-1][-1]) > _MOST_SKIPPED_BYTES and not settings.whole_series:
            return _noted(prepared, _UNREAD, None)
        try:
            start, *later = (_mean(series, part) for part in parts)
        except BadDataError:  # blank, or damaged beyond the volumes that the scan is made from
            return _noted(prepared, _UNCLEAR, False)
    return _with_compared(prepared, start, later)


def _other_volumes(images: Sequence[Path], suffix: str) -> Iterator[LoadedImage]:
    """Yield the volumes that neither the first image's start nor ``with_end_checked`` stands for."""
    for path in images:
        with reading(path) as image:
            if min((*image.shape, 1)[:3]) < MIN_AXIS:  # a picture of where the slices lie
                continue
        with open_series(path) as series:
            count = 1 if suffix in (*ECHO_PLANAR, *MAGNITUDES, "pet") else min(series.count, MOST_CHANNELS)
            yield from (_mean(series, [number]) for number in range(path == images[0], count))


def with_images_checked(prepared: PreparedScan, images: Sequence[Path], suffix: str) -> PreparedScan:
    """Hold all that was converted from one series against its first image, which is ``prepared``.

    They are echoes or repeats as a rule, but an export may have joined two people's scans.
    """
    if not (images and prepared.alignment.aligned) or prepared.changes_person or prepared.end_unclear:
        return prepared
    try:
        if (second := next(later := _other_volumes(images, suffix), None)) is None:
            return prepared
        with open_series(images[0]) as series:
            start = _mean(series, [0])
        return _with_compared(prepared, start, chain([second], later))
    except BadDataError:
        return _noted(prepared, _UNCLEAR, False)
