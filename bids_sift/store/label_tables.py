"""``relatives.tsv`` and ``predictions.tsv``."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bids_sift.inference.analysis import Analysis
from bids_sift.inference.identity.verdicts import UNDETERMINED
from bids_sift.inference.kinship.family import nearest_participants
from bids_sift.inference.prediction.contrast import Contrast
from bids_sift.inference.prediction.groups import GroupPrediction
from bids_sift.inference.prediction.odds import WRONG_LABEL_RATE
from bids_sift.store.tsv import Row, write_tsv

RELATIVES = {
    "participant_id": "The participant",
    "rank": "1 for the nearest other participant",
    "candidate": "That other participant",
    "distance": "Mean distance between their scans",
    "excess": "Standard deviations by which keypoints and edges are more alike than for unrelated people of their "
    "sites and ages; n/a for one person",
    "p_value": "Chance that one unrelated pair is this near; not corrected for the number of pairs",
    "labelled": "Their labelled relationship",
    "predicted_relationship": "The most probable kind; n/a without labelled pairs in 3 other families",
    "family": "The participant's labelled family",
    "candidate_family": "The candidate's labelled family",
    "predicted_family": "Family of the nearest candidate, if that one is nearer than strangers usually are",
    "peers": "Other pairs that were scanned as these two were; the fewer, the larger the excess that a case needs",
}
PREDICTIONS = {
    "participant_id": "The participant",
    "target": "The label column",
    "labelled": "Its value",
    "predicted": "The most probable group, fitted without the participant and their family; undetermined where the "
    "labelled scans are too few, too unlike, or say too little",
    "score": "Standard deviations from the middle between groups: for two, towards the later in the alphabet "
    "(for sex, male), otherwise towards the predicted group",
    "probability": "Of the predicted group, from anatomy alone, with all groups as likely beforehand",
    "doubt": f"The probability that the label is wrong, if {WRONG_LABEL_RATE:.0%} of all labels are",
    "basis": "What it was predicted from, beside keypoints and size: head, brain, or keypoints for no image",
    "thesis_score": "The score of the thesis's classifier, from the pooled keypoints alone; its scale is its own",
}


def prediction_cells(prediction: GroupPrediction, column: str, row: int) -> dict[str, Any]:
    """Return the cells of one participant's prediction that need no label."""
    guess, groups = prediction.predicted(row), prediction.groups
    if not np.isfinite(prediction.score[row]).any():
        return {"predicted": UNDETERMINED}
    best = groups.index(guess) if guess else int(np.nanargmax(prediction.score[row]))
    towards = groups.index("M") if column.lower() == "sex" and "M" in groups else 1 if len(groups) == 2 else best
    return {
        "predicted": guess or UNDETERMINED,
        "score": prediction.score[row, towards],
        "probability": prediction.probability[row, best] if guess else np.nan,
        "basis": prediction.basis[row],
        "thesis_score": prediction.thesis[row, towards],
    }


def _prediction_rows(analysis: Analysis, contrast: Contrast) -> Iterator[Row]:
    for column, prediction in contrast.predictions.items():
        given, doubt = analysis.labels.targets[column], contrast.label_checks[column].doubt
        for row, name in enumerate(contrast.closeness.participants):
            labelled = {"participant_id": name, "target": column, "labelled": given.get(name), "doubt": doubt[row]}
            yield labelled | prediction_cells(prediction, column, row)


def _once_each(analysis: Analysis, rows_of: Callable[[Contrast], Iterable[Row]]) -> Iterator[Row]:
    """Each participant's rows from the first contrast that they have."""
    covered: set[str] = set()
    for contrast in analysis.contrasts:
        yield from (row for row in rows_of(contrast) if row["participant_id"] not in covered)
        covered.update(contrast.closeness.participants)


def write_relatives(path: Path, analysis: Analysis) -> None:
    """Write the table of each participant's nearest others, which has no rows unless relatives were checked."""
    relatives = _once_each(analysis, lambda c: nearest_participants(c.closeness, analysis.labels.families))
    write_tsv(path, relatives if "relatives" in analysis.checks else (), RELATIVES)


def write_predictions(path: Path, analysis: Analysis) -> None:
    """Write the table of predicted labels."""
    write_tsv(path, _once_each(analysis, lambda contrast: _prediction_rows(analysis, contrast)), PREDICTIONS)


def write_label_tables(folder: Path, analysis: Analysis) -> None:
    """Write both tables and their sidecars."""
    write_relatives(folder / "relatives.tsv", analysis)
    write_predictions(folder / "predictions.tsv", analysis)
