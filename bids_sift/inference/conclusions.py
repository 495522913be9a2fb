"""What a data manager takes from an analysis: its review, and the ids that a split must keep together."""

from collections.abc import Iterable, Mapping

from bids_sift.inference.analysis import Analysis
from bids_sift.inference.cases.gathering import gather_cases
from bids_sift.inference.cases.ownership import Ownership, find_owners
from bids_sift.inference.cases.review import Decision, Review
from bids_sift.inference.cases.status import scan_statuses
from bids_sift.inference.graphs import joined
from bids_sift.inference.identity.flips import find_flips


def review_of(analysis: Analysis, decisions: Mapping[str, Decision] | None = None) -> Review:
    """Explain the findings. Without the check of identity, nobody is blamed."""
    scans, verdicts = analysis.scans, analysis.verdicts
    ownership, flips = find_owners(scans, verdicts), find_flips(scans, verdicts)
    statuses = scan_statuses(scans, verdicts, ownership)
    if "identity" not in analysis.checks:
        ownership, flips = Ownership(ownership.person), []
    return Review(statuses, gather_cases(scans, analysis.findings, ownership, flips), decisions or {})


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
