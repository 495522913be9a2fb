"""``--save-model`` and ``--model``: what they need of a cohort, saving a model, and applying one to a single scan."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bids_sift.errors import BadDataError, BidsSiftError, UsageError
from bids_sift.inference.analysis import Analysis
from bids_sift.inference.prediction.groups import MIN_TO_CONTRADICT
from bids_sift.inference.prediction.model import Model, large_groups
from bids_sift.permissions import readers_of
from bids_sift.settings import GroupSettings
from bids_sift.steps.loose_scans import LooseScan
from bids_sift.store.cohort import Cohort
from bids_sift.store.label_tables import prediction_cells
from bids_sift.store.model_file import read_model, write_model
from bids_sift.store.stored_scans import StoredScan

_NEEDED = f"two groups of {MIN_TO_CONTRADICT} labelled participants"


def _atlas_of(stored_scans: Sequence[StoredScan]) -> str:
    return str((stored_scans[0].settings or {}).get("Atlas"))


def borrowed_model(path: str | Path | None, stored_scans: Sequence[StoredScan]) -> Model | None:
    """Read a model, if one is named, for scans in the atlas of these. Their sizes depend on it."""
    model, atlas = read_model(Path(path)) if path else None, _atlas_of(stored_scans)
    if model and model.atlas != atlas:
        raise UsageError(f"{path}: was taught by scans in the atlas {model.atlas}, and these are in {atlas}")
    return model


def require_model_flags(model: Path | None, saved: Path | None, reads_images: bool) -> None:
    """Refuse before any scan is processed what would fail at the end."""
    if not reads_images:
        raise UsageError("--model and --save-model need the check of labels, and do not go with --keypoints-only")
    if model:
        read_model(model)
    if saved and saved.exists() and saved.stat().st_size:
        try:
            read_model(saved)
        except BidsSiftError:
            raise UsageError(f"--save-model: {saved} exists and is no model, so it is not replaced") from None


def require_model_settings(cohort: Cohort, settings: GroupSettings) -> None:
    """Refuse before the search what would fail after it."""
    borrowed_model(settings.model, cohort.stored_scans)
    if settings.save_model and not any(len(large_groups(own.values())) > 1 for own in cohort.labels.targets.values()):
        raise UsageError(f"--save-model: needs {_NEEDED} in {' or '.join(cohort.labels.targets)}")


def save_model(cohort: Cohort, analysis: Analysis, path: Path, like: Path) -> list[str]:
    """Write what the cohort has taught, as closed as the folder ``like``, and return lines that say how good it is."""
    classifiers = [classifier for contrast in analysis.contrasts for classifier in contrast.taught]
    if not classifiers:
        raise BadDataError(
            f"{path}: no model was saved, since it needs {_NEEDED} whose aligned scans look alike and have a stored "
            "image. All other results were written."
        )
    write_model(Model(classifiers, _atlas_of(cohort.stored_scans)), path)
    readers_of([like], path).narrow(path)
    return [
        f"Saved a model of {one.column} from {one.counts.sum():,} {one.contrast} {one.view}s, right for "
        f"{one.accuracy:.0%} when left out: {path}"
        for one in classifiers
    ]


def predict_scan(model: Model, new: LooseScan) -> list[dict[str, Any]]:
    """Predict each of the model's columns for one scan, with the ``reason`` where that is undetermined."""
    head, rows = new.likeness.head if new.likeness else None, []
    for column in model.columns:
        prediction, reason = model.predict(column, [(new.scan, head)]), None
        if not prediction.basis[0]:
            reason = f"The scan is unlike the model's: {model.of(column)[-1].unlike(new.scan, head)}."
        elif not prediction.sure[0]:
            reason = "The anatomy does not tell the groups apart surely enough."
        cells = prediction_cells(prediction, column, 0)
        numbers = {name: float(cells.get(name, np.nan)) for name in ("score", "probability")}
        known = {name: None if np.isnan(value) else value for name, value in numbers.items()}
        rows.append({"target": column, "predicted": cells["predicted"], **known, "reason": reason})
    return rows
