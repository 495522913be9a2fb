"""How well a column was predicted, and where in the image the evidence lies."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_sift.inference import statistics
from bids_sift.inference.identity.verdicts import UNDETERMINED
from bids_sift.inference.kinship.sites import LOOK
from bids_sift.inference.prediction import head_grid
from bids_sift.inference.prediction.contrast import Contrast
from bids_sift.inference.prediction.groups import GroupPrediction
from bids_sift.inference.prediction.head_features import BRAIN, HEAD, mean_image, shown
from bids_sift.inference.prediction.odds import WRONG_LABEL_RATE
from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume

MOST_DOUBTFUL = 10
_MIN_FOR_MAP = 20  # participants


def _by_group(score: np.ndarray, groups: list[str], labels: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    scores = {}
    for column, group in enumerate(groups):
        known = np.isin(labels, groups) & np.isfinite(score[:, column])
        members, others = (score[known & side, column] for side in (labels == group, labels != group))
        if len(members) and len(others):
            scores[group] = members, others
    return scores


def _judged(prediction: GroupPrediction, participants: list[str], values: Mapping[str, str]) -> np.ndarray:
    """The labels of those who got a prediction, and "" for the others."""
    made = np.isfinite(prediction.probability).any(axis=1)
    return np.where(made, [values.get(name, "") for name in participants], "")


def group_scores(
    prediction: GroupPrediction, participants: list[str], values: Mapping[str, str]
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each group, the left-out scores of its members and of the other labelled participants."""
    return _by_group(prediction.score, prediction.groups, _judged(prediction, participants, values))


def _mean_auc(score: np.ndarray | None, groups: list[str], labels: np.ndarray) -> dict[str, Any] | None:
    """Of each group against the rest."""
    if score is None or not (scores := _by_group(score, groups, labels)):
        return None
    each = [statistics.auc_with_interval(*both) for both in scores.values()]
    return {key: np.mean([one[key] for one in each], axis=0).tolist() for key in ("auc", "ci95")}


def thesis_scores(
    prediction: GroupPrediction, participants: list[str], values: Mapping[str, str]
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return the ``group_scores`` of the thesis's classifier."""
    return _by_group(prediction.thesis, prediction.groups, _judged(prediction, participants, values))


def declined(prediction: GroupPrediction) -> int:
    """Count those who got no prediction because too few labelled scans look like theirs."""
    scored = np.isfinite(prediction.score).any(axis=1) | prediction.borrowed
    return int((scored & np.isnan(prediction.probability).all(axis=1)).sum())


def _most_doubtful(contrast: Contrast, column: str, values: Mapping[str, str]) -> list[dict[str, Any]]:
    """List those whose anatomy leans away from their label before all others, and then go by the doubt."""
    prediction, check, names = (
        contrast.predictions[column],
        contrast.label_checks[column],
        contrast.closeness.participants,
    )
    rows = np.flatnonzero(np.isfinite(check.doubt)).tolist()
    own = {row: prediction.score[row, prediction.groups.index(values[names[row]])] for row in rows}
    rows.sort(key=lambda row: (own[row] >= np.nanmax(prediction.score[row]), -check.doubt[row], own[row]))
    return [
        {
            "participant_id": names[row],
            "labelled": values[names[row]],
            "predicted": prediction.predicted(row) or UNDETERMINED,
            "doubt": float(check.doubt[row]),
            "mismatch": bool(check.mismatch[row]),
        }
        for row in rows[:MOST_DOUBTFUL]
    ]


def prediction_metrics(contrast: Contrast, column: str, values: Mapping[str, str]) -> dict[str, Any]:
    """Return one entry of ``prediction`` in metrics.json. Its ``accuracy`` is among the predictions that were made."""
    prediction, names = contrast.predictions[column], contrast.closeness.participants
    labels, groups = _judged(prediction, names, values), prediction.groups
    counts = dict(Counter(values[name] for name in names if name in values))
    result = _mean_auc(prediction.score, groups, labels) or {"auc": None, "ci95": None}
    if not (result["ci95"] or prediction.borrowed):
        return result | {"accuracy": None, "counts": counts, "note": "too few labelled participants"}
    size = None
    if contrast.log_size is not None and result["ci95"]:
        centred = contrast.log_size - contrast.log_size[np.isin(labels, groups)].mean()
        size = np.outer(centred, [np.sign(centred[labels == group].sum()) for group in groups])
    guesses = [prediction.predicted(row) for row in range(len(names))]
    right = [guess == label for guess, label in zip(guesses, labels, strict=True) if guess and label in groups]
    return result | {
        "accuracy": float(np.mean(right)) if right else None,
        "counts": counts,
        "undetermined": guesses.count(None),
        "model": dict(zip(groups, prediction.counts.tolist(), strict=True)) if prediction.borrowed else None,
        "thesis": _mean_auc(prediction.thesis, groups, labels),
        "size_alone": _mean_auc(size, groups, labels),
        "basis": dict(Counter(filter(None, prediction.basis))),
        "declined": declined(prediction),
        "wrong_label_rate": WRONG_LABEL_RATE,
        "wrong_labels_caught": contrast.label_checks[column].would_catch,
        "most_doubtful": _most_doubtful(contrast, column, values),
    }


@dataclass(frozen=True, eq=False)
class EvidenceMap:
    """The cohort's ``mean`` image in MNI space, and each voxel's correlation with the score towards a ``group``."""

    group: str
    mean: Volume
    pattern: Volume


def evidence_map(contrast: Contrast, column: str, values: Mapping[str, str]) -> EvidenceMap | None:
    """Correlate the images with the left-out scores of the last group, among scans that look alike.

    That pattern, unlike a linear model's weights, shows where the signal is (Haufe et al. 2014).
    """
    prediction = contrast.predictions[column]
    scores = group_scores(prediction, contrast.closeness.participants, values)
    if not scores or min(map(len, scores[group := list(scores)[-1]])) < _MIN_FOR_MAP / 2:
        return None
    score, basis = prediction.score[:, prediction.groups.index(group)], prediction.basis
    rows = {view: [row for row in contrast.heads if basis[row] == view] for view in (HEAD, BRAIN)}
    view = HEAD if len(rows[HEAD]) >= _MIN_FOR_MAP else BRAIN
    used = np.array([row for row in rows[view] if np.isfinite(score[row])])
    if len(used) < _MIN_FOR_MAP:
        return None
    images = np.array([shown(contrast.heads[row], view) for row in used])
    mean, score = mean_image(list(images)), score[used]
    images = np.where(np.isnan(images), mean, images)
    look = next((factor.level[used] for factor in contrast.factors if factor.name == LOOK), np.zeros(len(used)))
    for level in np.unique(look):
        images[look == level] -= images[look == level].mean(axis=0)
        score[look == level] -= score[look == level].mean()
    spread = np.sqrt(np.einsum("ij,ij->j", images, images) + len(used) * 0.02**2)  # empty space has no say
    pattern = score.astype(np.float32) @ images / (spread * np.linalg.norm(score) + 1e-12)
    grids = head_grid.on_grid(mean), gaussian_blur(head_grid.on_grid(pattern), 0.5)
    return EvidenceMap(group, *(Volume(grid, head_grid.AFFINE) for grid in grids))
