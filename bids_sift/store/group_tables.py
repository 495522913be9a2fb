"""The tables of the group level."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from bids_sift.inference.analysis import Analysis, Contrast
from bids_sift.inference.family import nearest_participants
from bids_sift.inference.identity import Pair
from bids_sift.inference.verdicts import UNDETERMINED, predicted
from bids_sift.settings import KERNELS
from bids_sift.similarity.jaccard import nearest_rows
from bids_sift.similarity.shards import ALL_PAIRS_UP_TO
from bids_sift.store.cohort import Cohort
from bids_sift.store.records import Record
from bids_sift.store.tsv import write_tsv

Row = dict[str, object]
LISTED_NEAREST = 50
_BATCH = 50_000

SCANS = {
    "scan": "The source file's name without extension, after NAME: if it was pooled",
    "participant_id": "The participant it is filed under",
    "status": "ok; unaligned (compared by appearance alone); or failed",
    "n_keypoints": "Descriptors",
    "alignment_inliers": "Places that match the atlas's keypoints",
    "alignment_correlation": "Correlation of local structure with the template; aligned from 0.4",
    "coverage": "Share of the template within the field of view",
    "n_places": "Distinct blobs; each has one or more descriptors",
    "session": "Session label",
    "modality": "BIDS suffix",
    "mask": "Where the brain mask came from: derivatives, stripped, atlas, deepbet or none",
    "notes": "Why the scan failed, or what had to be assumed about it",
}
PAIRS = {
    "scan_a": "First scan",
    "scan_b": "Second scan",
    "jaccard": "Soft Jaccard index; n/a between contrasts",
    "distance": "-log(jaccard); it depends on the cohort",
    "shared_fraction": "Share of the smaller scan's places that agree within 2 mm; n/a if not verified",
    "labelled": "SM same participant, MZ, DZ, FS, HS, SIB (one family, kind unknown) or UR",
    "predicted": "identical, same, related, unrelated or undetermined",
    "shared_places": "Number of places that agree",
    "mirrored_fraction": "shared_fraction with one scan flipped left to right",
    "kernel": "The kernel behind jaccard: appearance where a scan did not align",
}
FINDINGS = {
    "kind": "What was found",
    "scan_a": "First scan",
    "scan_b": "Second scan; n/a for a label mismatch",
    "participant_a": "The id of scan_a",
    "participant_b": "The id of scan_b",
    "odd_scan": "The scan that the others point to as wrongly filed; n/a if they do not decide",
    "shared_fraction": "As in pairs.tsv",
    "explanation": "The finding in one sentence",
}
RELATIVES = {
    "participant_id": "The participant",
    "rank": "1 for the nearest other participant",
    "candidate": "That other participant",
    "distance": "Mean distance between their scans",
    "excess": "Standard deviations by which they are nearer than unrelated people",
    "p_value": "Chance that one unrelated pair is this near; not corrected for the number of pairs",
    "labelled": "Their labelled relationship",
    "predicted_relationship": "The most probable kind; n/a without labelled pairs in 3 other families",
    "family": "The participant's labelled family",
    "candidate_family": "The candidate's labelled family",
    "predicted_family": "Family of the nearest candidate, if that one is nearer than strangers usually are",
}
PREDICTIONS = {
    "participant_id": "The participant",
    "target": "The label column",
    "labelled": "Its value",
    "predicted": "The nearest group, fitted without the participant and their family",
    "score": "Standard deviations from the threshold: for two groups towards the later in the alphabet "
    "(for sex, male), otherwise towards the predicted group",
    "probability": "Of the predicted group, were all groups equally frequent",
}


def scan_row(record: Record) -> Row:
    """One row of scans.tsv."""
    scan = record.scan
    return {
        "scan": scan.name,
        "participant_id": scan.participant,
        "status": record.status,
        "n_keypoints": None if record.error else record.n_keypoints,
        "alignment_inliers": record.inliers,
        "alignment_correlation": record.correlation,
        "coverage": scan.coverage,
        "n_places": None if record.error else record.n_places,
        "session": scan.session,
        "modality": scan.contrast,
        "mask": record.mask,
        "notes": record.error or " ".join(record.notes),
    }


def scan_rows(cohort: Cohort) -> list[Row]:
    """Usable and failed scans, by name."""
    return [scan_row(record) for record in sorted(cohort.records + cohort.failed, key=lambda r: r.scan.name)]


def _pair_row(analysis: Analysis, pair: Pair, labelled: str, related: bool) -> Row:
    verdict, evidence = analysis.verdicts.get(pair), analysis.evidence.get(pair)
    row: Row = {
        "scan_a": analysis.scans[pair[0]].name,
        "scan_b": analysis.scans[pair[1]].name,
        "labelled": labelled,
        "predicted": predicted(verdict, related),
    }
    if evidence:
        row |= {
            "shared_fraction": evidence.fraction,
            "shared_places": evidence.shared,
            "mirrored_fraction": evidence.mirror_fraction,
        }
    return row


def _listed(analysis: Analysis, contrast: Contrast) -> np.ndarray:
    pairs = contrast.pairs
    if pairs.n_scans <= ALL_PAIRS_UP_TO:
        return np.arange(len(pairs.a))
    nearest = nearest_rows(pairs.a, pairs.b, pairs.distance(analysis.kernel), LISTED_NEAREST)[2]
    verified = np.array(list(analysis.verdicts), int).reshape(-1, 2)
    verified = np.searchsorted(contrast.members, verified[np.isin(verified, contrast.members).all(axis=1)])
    rows = np.unique(np.r_[nearest, np.flatnonzero(contrast.labelled != "UR"), pairs.find(*verified.T)])
    return rows[rows >= 0]


def _pair_rows(analysis: Analysis) -> Iterator[Row]:
    """The pairs within each contrast, then the other verified ones."""
    scans, remaining = analysis.scans, set(analysis.verdicts)
    for contrast in analysis.contrasts:
        pairs, listed = contrast.pairs, _listed(analysis, contrast)
        related = np.append(contrast.closeness.related, False)[contrast.closeness.of_scans]
        columns = (
            contrast.members[pairs.a],
            contrast.members[pairs.b],
            pairs.jaccard[:, KERNELS.index(analysis.kernel)],
            pairs.distance(analysis.kernel),
            contrast.labelled,
            related,
        )
        for rows in np.array_split(listed, len(listed) // _BATCH + 1):
            for a, b, jaccard, distance, labelled, kin in zip(*(c[rows].tolist() for c in columns), strict=True):
                remaining.discard((a, b))
                by_appearance = analysis.kernel == "geometry" and not (scans[a].aligned and scans[b].aligned)
                kernel = "appearance" if by_appearance else analysis.kernel
                yield _pair_row(analysis, (a, b), labelled, kin) | {
                    "jaccard": jaccard,
                    "distance": distance,
                    "kernel": kernel,
                }
    for a, b in sorted(remaining):
        first, second = sorted((scans[a].participant, scans[b].participant))
        labelled = "SM" if first == second else analysis.labels.related.get((first, second), "UR")
        yield _pair_row(analysis, (a, b), labelled, False)


def finding_rows(analysis: Analysis) -> Iterator[Row]:
    """The findings, worst first."""
    for finding in analysis.findings:
        a, b, odd = (None if i is None else analysis.scans[i] for i in (finding.a, finding.b, finding.odd))
        evidence = None if finding.b is None else analysis.evidence.get((finding.a, finding.b))
        yield {
            "kind": finding.kind,
            "scan_a": a and a.name,
            "scan_b": b and b.name,
            "participant_a": a and a.participant,
            "participant_b": b and b.participant,
            "odd_scan": odd and odd.name,
            "shared_fraction": evidence and evidence.fraction,
            "explanation": finding.explanation,
        }


def _prediction_rows(analysis: Analysis, contrast: Contrast) -> Iterator[Row]:
    for column, prediction in contrast.predictions.items():
        for row, name in enumerate(contrast.closeness.participants):
            guess, groups = prediction.predicted(row), prediction.groups
            entry: Row = {
                "participant_id": name,
                "target": column,
                "labelled": analysis.labels.targets[column].get(name),
            }
            entry["predicted"] = guess or UNDETERMINED
            if guess is not None:
                towards = "M" if column.lower() == "sex" and "M" in groups else groups[1] if len(groups) == 2 else guess
                entry["score"] = prediction.score[row, groups.index(towards)]
                entry["probability"] = prediction.probability[row, groups.index(guess)]
            yield entry


def _once_each(analysis: Analysis, rows_of: Callable[[Contrast], Iterable[Row]]) -> Iterator[Row]:
    """Each participant's rows from the first contrast that they have."""
    covered: set[str] = set()
    for contrast in analysis.contrasts:
        yield from (row for row in rows_of(contrast) if row["participant_id"] not in covered)
        covered.update(contrast.closeness.participants)


def write_group_tables(folder: Path, cohort: Cohort, analysis: Analysis) -> None:
    """Write the five tables and their sidecars."""
    relatives = _once_each(analysis, lambda c: nearest_participants(c.closeness, analysis.labels.families))
    write_tsv(folder / "scans.tsv", scan_rows(cohort), SCANS)
    write_tsv(folder / "pairs.tsv", _pair_rows(analysis), PAIRS)
    write_tsv(folder / "relatives.tsv", relatives, RELATIVES)
    write_tsv(folder / "predictions.tsv", _once_each(analysis, lambda c: _prediction_rows(analysis, c)), PREDICTIONS)
    write_tsv(folder / "findings.tsv", finding_rows(analysis), FINDINGS)
