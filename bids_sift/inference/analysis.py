"""A cohort's distances, compared pairs and labels, turned into findings and predictions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bids_sift.inference.cases.filing import Filing, explain_filing
from bids_sift.inference.cases.findings import identity_findings
from bids_sift.inference.cases.kinds import worst_first
from bids_sift.inference.cases.people import People, people_behind_ids
from bids_sift.inference.cohort import CohortLabels, Finding, Scan
from bids_sift.inference.graphs import Pair
from bids_sift.inference.identity.judging import judge_all
from bids_sift.inference.kinship.closeness import Circumstances, measure_closeness, pair_labels
from bids_sift.inference.kinship.edge_closeness import measure_edges
from bids_sift.inference.kinship.family import family_findings
from bids_sift.inference.kinship.sites import site_factors
from bids_sift.inference.prediction.contrast import Contrast
from bids_sift.inference.prediction.label_checks import (
    check_labels,
    label_findings,
    log_sizes,
    predict_columns,
    teach_columns,
)
from bids_sift.inference.prediction.model import Model, Teachers
from bids_sift.inference.prediction.portraits import LikenessOf, read_portraits
from bids_sift.inference.prediction.seen_sex import seen_sexes
from bids_sift.settings import CHECKS
from bids_sift.similarity.search.jaccard import Pairs
from bids_sift.similarity.shared_keypoints import Evidence


@dataclass(frozen=True, eq=False)
class Analysis:
    """Everything that the group level concludes. ``contrasts`` begins with the one that most people have."""

    scans: Sequence[Scan]
    labels: CohortLabels
    kernel: str
    evidence: Mapping[Pair, Evidence]
    verdicts: Mapping[Pair, str]
    filing: Filing
    contrasts: list[Contrast]
    findings: list[Finding]
    checks: Sequence[str] = CHECKS


def _analyse_contrast(
    name: str,
    members: np.ndarray,
    pairs: Pairs,
    cohort: Analysis,
    people: People,
    likeness_of: LikenessOf,
    model: Model | None,
    teaching: bool,
) -> tuple[Contrast, list[Finding]]:
    labels, own = cohort.labels, [cohort.scans[number] for number in members]
    skipped = set(np.flatnonzero(np.isin(members, list(people.odd))).tolist())
    with_views = "labels" in cohort.checks and any(labels.targets.values())
    portraits = read_portraits(own, skipped, lambda number: likeness_of(int(members[number])), with_views)
    chosen = [own[number] for number in portraits.scans]
    names, factors = [scan.participant for scan in chosen], site_factors(chosen, portraits.looks, labels)
    ages = np.array([labels.ages.get(scan.name, np.nan) for scan in chosen])
    circumstances = Circumstances(factors, ages, np.array([people.person[name] for name in names]))
    edges = None if portraits.vectors is None else measure_edges(portraits.vectors, pairs)
    by_edges = () if edges is None else (edges.excess, edges.asymmetry)
    closeness = measure_closeness(own, pairs, cohort.kernel, labels.related, skipped, circumstances, *by_edges)
    findings, predictions, checked, taught = [], {}, {}, []
    if "relatives" in cohort.checks:
        # One person under two ids is near to their own relatives under both, which needs no finding of its own.
        family = people.tied(names, labels)
        explained = (family[closeness.a] == family[closeness.b]) & (closeness.labelled == "UR")
        findings += family_findings(closeness, pairs, members, labels.families, explained)
    log_size = log_sizes(own, names, skipped)
    if "labels" in cohort.checks:
        kin = zip(closeness.a[closeness.near], closeness.b[closeness.near], strict=True)
        teachers = Teachers(chosen, portraits, factors, log_size, people.tied(names, labels, kin, twins=True))
        predictions = predict_columns(closeness, teachers, labels, model, lambda n: likeness_of(int(members[n])))
        taught = list(teach_columns(teachers, labels)) if teaching else []
        shown = list(zip(names, members[portraits.scans].tolist(), strict=True))
        for column, given in labels.targets.items():
            checked[column] = check_labels(predictions[column], [given.get(name) for name in names])
            findings += label_findings(column, predictions[column], checked[column], shown, given)
    owner = np.searchsorted(names, [scan.participant for scan in own])
    labelled = pair_labels(names, owner[pairs.a], owner[pairs.b], labels.related)
    details = (checked, None if edges is None else edges.cosine, factors, log_size, portraits.sample, taught)
    return Contrast(name, members, pairs, labelled, closeness, predictions, *details), findings


def analyse(
    scans: Sequence[Scan],
    pairs: Mapping[str, Pairs],
    evidence: Mapping[Pair, Evidence],
    labels: CohortLabels,
    kernel: str,
    *,
    likeness_of: LikenessOf = lambda number: None,
    checks: Sequence[str] = CHECKS,
    members: Mapping[str, Sequence[int]] | None = None,
    model: Model | None = None,
    teaching: bool = False,
) -> Analysis:
    """Draw the conclusions that ``checks`` asks for.

    ``pairs`` has an entry for each contrast whose descriptors were searched, and may be empty. ``members`` gives
    the cohort's numbers of the scans that each entry counts from 0; by default, all the scans of that contrast.
    A ``model`` predicts the columns that it has. With ``teaching``, each contrast also gets what it has ``taught``.
    """
    if members is None:
        members = {name: [n for n, scan in enumerate(scans) if scan.contrast == name] for name in pairs}
    verdicts = judge_all(scans, evidence, labels.related)
    filing = explain_filing(scans, verdicts, labels, partial(seen_sexes, scans, labels, likeness_of))
    about_identity = identity_findings(scans, evidence, verdicts, filing)
    findings = list(about_identity) if "identity" in checks else []
    analysis = Analysis(scans, labels, kernel, evidence, verdicts, filing, [], [], checks)
    contrasts = []
    if pairs:
        people = people_behind_ids(scans, verdicts, filing.ownership, about_identity)
        sizes = {name: len({scans[number].participant for number in members[name]}) for name in pairs}
        modelled = {classifier.contrast for classifier in model.classifiers} if model else set()
        covered: set[str] = set()  # participants on whom an earlier contrast has spoken
        for name in sorted(pairs, key=lambda c: (c not in modelled, -sizes[c], c != "T1w", c)):
            own = np.asarray(members[name], int)
            contrast, found = _analyse_contrast(name, own, pairs[name], analysis, people, likeness_of, model, teaching)
            for finding in found:
                about = {scans[number].participant for number in (finding.a, finding.b) if number is not None}
                if about - covered and not about & people.unsure:
                    findings.append(finding)
            covered.update(contrast.closeness.participants)
            contrasts.append(contrast)
        findings = people.kin_or_one_person(findings, scans, labels)
    return replace(analysis, contrasts=contrasts, findings=worst_first(findings))
