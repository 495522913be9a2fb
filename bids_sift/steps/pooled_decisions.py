"""Decisions on the cases of a single dataset, which hold when it is pooled under a name."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bids_sift.errors import BidsSiftError
from bids_sift.inference.analysis import Analysis
from bids_sift.inference.cases.review import ACCEPTED, Decision, Review
from bids_sift.inference.conclusions import review_of
from bids_sift.labels.decisions import read_decisions


def _accepted_in(folder: Path) -> dict[str, Decision]:
    with suppress(BidsSiftError):  # its group level has not run
        return {
            case: own for case, own in read_decisions(folder / "group/cases.tsv").items() if own.decision == ACCEPTED
        }
    return {}


def with_pooled_decisions(review: Review, analysis: Analysis, folders: Mapping[str, Path]) -> Review:
    """Decide each case within one dataset as it was decided there: in ``--reviewed``, or by a pooled folder's last run.

    A case's id comes from the names of its scans, which the pool changes. One that ``--reviewed`` knows by its id
    outside the pool keeps that id. ``folders`` begins with the run's own.
    """
    accepted = {name: _accepted_in(folder) for name, folder in list(folders.items())[1:]}
    if not any(folders) or not (review.decisions or any(accepted.values())):
        return review
    pools = [scan.participant.rpartition(":")[0] for scan in analysis.scans]
    plain = [
        replace(scan, name=scan.name.removeprefix(f"{pool}:"), plain_name=scan.plain_name.removeprefix(f"{pool}:"))
        for scan, pool in zip(analysis.scans, pools, strict=True)
    ]
    plain_ids = {(case.kind, case.scans): case.id for case in review_of(replace(analysis, scans=plain)).cases}
    cases, decisions, taken = [], dict(review.decisions), {case.id for case in review.cases}
    for case in review.cases:
        pool, *more = {pools[number] for number in case.scans}
        if not more and case.id not in decisions and (name := plain_ids.get((case.kind, case.scans))):
            if name in decisions and name not in taken:
                case = replace(case, id=name)
                taken.add(name)
            elif found := decisions.get(name) or accepted.get(pool, {}).get(name):
                decisions[case.id] = found
        cases.append(case)
    return replace(review, cases=cases, decisions=decisions)
