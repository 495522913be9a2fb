"""Holding a preprocessed image against its raw scan. It speaks for that scan only if the two agree."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bids_sift.dataset.sources import Source
from bids_sift.errors import BadDataError, MissingInputError
from bids_sift.inference.identity.verdicts import DIFFERENT, IDENTICAL, MIRRORED
from bids_sift.keypoints.volume import Volume, resampled
from bids_sift.scans.images import load_image
from bids_sift.scans.preparation import PreparedScan
from bids_sift.settings import ScanSettings
from bids_sift.similarity.edges.fields import fine_field
from bids_sift.similarity.edges.fit import Warp, agreement
from bids_sift.similarity.edges.small_brain import small_brain
from bids_sift.steps.loose_scans import compare_specimens, loose_scan_of
from bids_sift.store.stand_ins import AGREES, STALE, UNLIKE, UNTRIED, pair_digests, raw_in_place, trial_fields

_ONE_PICTURE = 0.7  # edge agreement as the images lie


def _agreement_in_place(image: PreparedScan, raw: Volume) -> float:
    """Compare the edges as the images lie. Preprocessing moves no brain, so most raw scans need no preparing."""
    if not image.alignment.aligned:
        return 0.0
    volumes = image.volume, resampled(raw, image.volume.data.shape, image.volume.affine)
    first, second = (fine_field(small_brain(volume, image.mask, image.alignment.matrix)) for volume in volumes)
    return agreement(first, second, Warp.of(np.eye(4), first.centre))


def _noted(prepared: PreparedScan, note: str) -> PreparedScan:
    return replace(prepared, notes=(*prepared.notes, note))


def _try(
    source: Source, image: PreparedScan, prepare: Callable[[Source], PreparedScan], settings: ScanSettings
) -> tuple[str, PreparedScan]:
    raw = raw_in_place(source)
    try:
        if _agreement_in_place(image, load_image(raw.path).volume) >= _ONE_PICTURE:
            return AGREES, image
        prepared = prepare(raw)
    except (BadDataError, MissingInputError):
        return UNTRIED, _noted(image, f"It could not be held against its raw scan, {raw.path.name}, and may be stale.")
    specimens = (loose_scan_of(scan, source.name, source.suffix, settings).specimen for scan in (image, prepared))
    verdict = compare_specimens(*specimens)[1]
    if verdict == IDENTICAL:
        return AGREES, image
    fault = {DIFFERENT: "shows somebody else", MIRRORED: "has left and right exchanged"}.get(verdict)
    note = f"{source.relative} in {source.dataset} {fault or 'may be of another scan'}, so the raw scan was used."
    return STALE if fault else UNLIKE, _noted(prepared, note)


def prepare_with_stand_in(
    source: Source, prepare: Callable[[Source], PreparedScan], settings: ScanSettings
) -> tuple[Source, PreparedScan, dict[str, Any]]:
    """Prepare a source, or its raw scan if the two are unlike. Returns which, the result, and the sidecar's fields."""
    if source.raw is None:
        return source, prepare(source), {}
    made_from = pair_digests(source)
    outcome, prepared = _try(source, prepare(source), prepare, settings)
    used = raw_in_place(source) if outcome in (UNLIKE, STALE) else source
    return used, prepared, trial_fields(source, outcome, made_from)
