"""What a data manager takes from an analysis: its review, and the ids that a split must keep together."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from bids_sift.inference.analysis import Analysis
from bids_sift.inference.cases.gathering import Case, gather_cases
from bids_sift.inference.cases.kinds import ENROLLED_TWICE
from bids_sift.inference.cases.ownership import Ownership
from bids_sift.inference.cases.review import ACCEPTED, Decision, Review
from bids_sift.inference.cases.sentences import listed
from bids_sift.inference.cases.status import scan_statuses
from bids_sift.inference.cohort import Scan
from bids_sift.inference.graphs import joined
from bids_sift.inference.identity.flips import find_flips


def _carried_over(
    decisions: Mapping[str, Decision], former: Sequence[Case], cases: Sequence[Case]
) -> dict[str, Decision]:
    """Keep a case accepted that has another id only because the records have decided it."""
    carried, present = dict(decisions), {case.id for case in cases}
    for old in former:
        if old.id not in present and (found := decisions.get(old.id)) and found.decision == ACCEPTED:
            heirs = [case for case in cases if not set(case.findings).isdisjoint(old.findings)]
            carried = {case.id: found for case in heirs} | carried
            del carried[old.id]
    return carried


def review_of(
    analysis: Analysis, decisions: Mapping[str, Decision] | None = None, former_ids: Mapping[int, str] | None = None
) -> Review:
    """Gather the findings into cases. Without the check of identity, nobody is blamed.

    ``former_ids`` has the scans that a repair has given to another id, with one value for those from one id.
    """
    scans, filing, decisions = analysis.scans, analysis.filing, decisions or {}
    statuses = scan_statuses(scans, filing, former_ids or {})
    if "identity" not in analysis.checks:
        return Review(
            statuses, gather_cases(scans, analysis.findings, Ownership(filing.ownership.person), []), decisions
        )
    flips = find_flips(scans, analysis.verdicts)
    cases = gather_cases(scans, analysis.findings, filing.ownership, flips)
    if decisions and filing.ownership.mistakes != filing.by_images.mistakes:
        decisions = _carried_over(decisions, gather_cases(scans, analysis.findings, filing.by_images, flips), cases)
    return Review(statuses, cases, decisions)


def with_unchecked(review: Review, scans: Sequence[Scan], left_out: Mapping[str, Sequence[str]]) -> Review:
    """Do not call two ids one person while they have scans that were ``left_out``. These are names, by id."""

    def qualified(case: Case) -> Case:
        ids = sorted({scans[number].participant for number in case.scans}) if case.kind == ENROLLED_TWICE else []
        if not (names := [name for own in ids for name in left_out.get(own, ())]):
            return case
        text = case.explanation.replace(f"{listed(ids)} are one person", f"{listed(ids)} have scans of one person")
        text += f" These may merely be misfiled, since {listed(names)} went unchecked and may show somebody else."
        return replace(case, explanation=text, moves=(), decided=False)

    return replace(review, cases=list(map(qualified, review.cases)))


def split_groups(analysis: Analysis, review: Review, others: Iterable[str] = ()) -> dict[str, str]:
    """For each id, the first of the ids that must stay on its side of a split. ``others`` have no usable scan.

    Doubt joins: so do possible matches, unexpected relatives, and ids that share a person until a repair is made.
    """
    scans, labels = analysis.scans, analysis.labels
    names = sorted({*others, *(scan.participant for scan in scans)})
    links: list[tuple[object, object]] = [(name, ("family", labels.families.get(name, (name,)))) for name in names]
    links += [(scan.participant, (status.person,)) for scan, status in zip(scans, review.statuses, strict=True)]
    links += labels.related
    links += [
        (scans[finding.a].participant, scans[finding.b].participant)
        for finding in analysis.findings
        if finding.b is not None and finding.kind in ("possibly_same_person", "unexpected_relatives")
    ]
    group, first = joined(links), dict[int, str]()
    return {name: first.setdefault(group[name], name) for name in names}
