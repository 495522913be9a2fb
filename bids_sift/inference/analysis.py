"""A cohort's distances, verified pairs and labels, turned into findings and predictions."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bids_sift.inference.closeness import Closeness, measure_closeness, pair_labels
from bids_sift.inference.cohort import CohortLabels, Finding, Scan, worst_first
from bids_sift.inference.family import family_findings
from bids_sift.inference.groups import GroupPrediction, predict_groups, shared_keypoints
from bids_sift.inference.identity import Pair, components, identity_findings, judge_all, pairs_within
from bids_sift.inference.verdicts import IDENTICAL, MIRRORED, SAME
from bids_sift.settings import CHECKS
from bids_sift.similarity.jaccard import Pairs
from bids_sift.similarity.likeness import Likeness
from bids_sift.similarity.verification import Evidence


@dataclass(frozen=True, eq=False)
class Contrast:
    """The scans of one contrast. ``members`` are their numbers in the cohort; ``pairs`` counts from 0."""

    name: str
    members: np.ndarray
    pairs: Pairs
    labelled: np.ndarray
    closeness: Closeness
    predictions: dict[str, GroupPrediction]


@dataclass(frozen=True, eq=False)
class Analysis:
    """Everything that the group level concludes. ``contrasts`` begins with the one that most people have."""

    scans: Sequence[Scan]
    labels: CohortLabels
    kernel: str
    evidence: Mapping[Pair, Evidence]
    verdicts: Mapping[Pair, str]
    contrasts: list[Contrast]
    findings: list[Finding]
    checks: Sequence[str] = CHECKS


def _tied(closeness: Closeness, labels: CohortLabels, rows: np.ndarray) -> np.ndarray:
    """Number the participants by family, with the pairs of these rows counted as family too."""
    families = [labels.families.get(name, name) for name in closeness.participants]
    return components(len(families), [*pairs_within(families), *zip(closeness.a[rows], closeness.b[rows], strict=True)])


def _predict(
    scans: Sequence[Scan], closeness: Closeness, labels: CohortLabels, one_person: np.ndarray, skipped: set[int]
) -> dict[str, GroupPrediction]:
    """Leave out together all who are labelled as kin, look like kin, or are one person under two ids."""
    names, family = closeness.participants, _tied(closeness, labels, one_person | closeness.related)
    sizes = defaultdict(list)
    for number, scan in enumerate(scans):
        if scan.size and number not in skipped:
            sizes[scan.participant].append(np.log(scan.size))
    log_size = np.array([np.mean(sizes[p]) if p in sizes else np.nan for p in names])
    known = np.nan_to_num(log_size, nan=np.nanmean(log_size)) if sizes else None
    shared = shared_keypoints(closeness, family)
    return {
        column: predict_groups(shared, [values.get(p) for p in names], family, known)
        for column, values in labels.targets.items()
    }


def _label_findings(
    contrast: Contrast, scans: Sequence[Scan], labels: CohortLabels, skipped: set[int]
) -> list[Finding]:
    shown = {scans[i].participant: int(i) for i in contrast.members[::-1] if i not in skipped}
    findings = []
    for column, prediction in contrast.predictions.items():
        for row, name in enumerate(contrast.closeness.participants):
            label = labels.targets[column].get(name)
            if prediction.contradicts(row, label):
                doubt = float(prediction.probability[row, prediction.groups.index(str(label))])
                explanation = (
                    f"{name} has the {column} label {label}, but the scans are much nearer to those labelled "
                    f"{prediction.predicted(row)} (the label's probability is {max(doubt, 0.001):.1%} or less)."
                )
                findings.append(Finding("label_mismatch", shown[name], None, explanation, -doubt))
    return findings


def _rows_with(wanted: tuple[str, ...], local: Mapping[Pair, str], pairs: Pairs, closeness: Closeness) -> np.ndarray:
    """Which pairs of participants have a pair of scans with one of these verdicts."""
    a, b = np.array([pair for pair, verdict in local.items() if verdict in wanted], int).reshape(-1, 2).T
    rows = pairs.find(a, b)
    return np.isin(np.arange(len(closeness.a)), closeness.of_scans[rows[rows >= 0]])


def _analyse_contrast(
    name: str,
    members: np.ndarray,
    pairs: Pairs,
    scans: Sequence[Scan],
    verdicts: Mapping[Pair, str],
    labels: CohortLabels,
    kernel: str,
    odd: set[int],
    checks: Sequence[str],
) -> tuple[Contrast, list[Finding]]:
    number = {int(member): i for i, member in enumerate(members)}
    own, skipped = [scans[i] for i in number], {number[i] for i in odd if i in number}
    local = {(number[a], number[b]): verdict for (a, b), verdict in verdicts.items() if a in number and b in number}
    closeness = measure_closeness(own, pairs, kernel, labels.related, skipped)
    one_person, mirrored = (_rows_with(v, local, pairs, closeness) for v in ((SAME, IDENTICAL), (MIRRORED,)))
    closeness = closeness.without(one_person)
    owner = np.searchsorted(closeness.participants, [scan.participant for scan in own])
    labelled = pair_labels(closeness.participants, owner[pairs.a], owner[pairs.b], labels.related)
    predictions = _predict(own, closeness, labels, one_person, skipped) if "labels" in checks else {}
    contrast = Contrast(name, members, pairs, labelled, closeness, predictions)
    findings = _label_findings(contrast, scans, labels, odd)
    if "relatives" not in checks:
        return contrast, findings
    # One person under two ids is near to their own relatives under both, which needs no finding of its own.
    family = _tied(closeness, labels, one_person)
    explained = one_person | ((family[closeness.a] == family[closeness.b]) & (closeness.labelled == "UR"))
    return contrast, findings + family_findings(closeness, pairs, members, labels.families, explained, mirrored)


def _misfiled(scans: Sequence[Scan], findings: Sequence[Finding]) -> tuple[set[int], set[str]]:
    """The scans that would lend their participant someone else's brain, and the participants where that is open."""
    mixed = [finding for finding in findings if finding.kind == "different_people_same_id"]
    odd = {f.odd for f in findings if f.odd is not None} & {number for f in mixed for number in (f.a, f.b)}
    return odd, {scans[f.a].participant for f in mixed if not odd & {f.a, f.b}}


def analyse(
    scans: Sequence[Scan],
    pairs: Mapping[str, Pairs],
    evidence: Mapping[Pair, Evidence],
    labels: CohortLabels,
    kernel: str,
    *,
    likeness_of: Callable[[int], Likeness | None] = lambda number: None,
    checks: Sequence[str] = CHECKS,
    members: Mapping[str, Sequence[int]] | None = None,
) -> Analysis:
    """Draw the conclusions that ``checks`` asks for.

    ``pairs`` has an entry for each contrast whose descriptors were searched, and may be empty. ``members`` gives
    the cohort's numbers of the scans that each entry counts from 0; by default, all the scans of that contrast.
    """
    if members is None:
        members = {name: [n for n, scan in enumerate(scans) if scan.contrast == name] for name in pairs}
    verdicts = judge_all(scans, evidence)
    findings, contrasts = identity_findings(scans, evidence, verdicts), []
    odd, unsure = _misfiled(scans, findings)
    if "identity" not in checks:
        findings = []
    people = {name: len({scans[number].participant for number in members[name]}) for name in pairs}
    covered: set[str] = set()  # participants on whom an earlier contrast has spoken
    for name in sorted(pairs, key=lambda c: (-people[c], c != "T1w", c)):
        own = np.asarray(members[name], int)
        contrast, found = _analyse_contrast(name, own, pairs[name], scans, verdicts, labels, kernel, odd, checks)
        for finding in found:
            about = {scans[number].participant for number in (finding.a, finding.b) if number is not None}
            if about - covered and not about & unsure:
                findings.append(finding)
        covered.update(contrast.closeness.participants)
        contrasts.append(contrast)
    return Analysis(scans, labels, kernel, evidence, verdicts, contrasts, worst_first(findings), checks)
