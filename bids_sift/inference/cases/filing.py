"""How a cohort is filed, by all three witnesses: what is made of the verdicts and the records before any case."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from bids_sift.inference.cases.claims import disputes
from bids_sift.inference.cases.ownership import Ownership, settle
from bids_sift.inference.cases.referee import Referee
from bids_sift.inference.cohort import CohortLabels, Finding, Scan
from bids_sift.inference.graphs import Pair
from bids_sift.inference.identity.links import linked_by, people_of
from bids_sift.inference.identity.verdicts import IDENTICAL
from bids_sift.inference.records.checks import DISTRUSTED, record_findings
from bids_sift.inference.records.repeats import repeated_scans
from bids_sift.inference.records.trust import Records

#: Gives F or M for those of the numbered scans whose image surely shows it.
SexesOf = Callable[[Sequence[int]], Mapping[int, str]]


@dataclass(frozen=True, eq=False)
class Filing:
    """Whose each scan is.

    Attributes:
        ownership: The mistakes that the images and the records show.
        by_images: Those that the images alone show.
        image: A number for each scan, equal for copies and for uploads of one acquisition.
        repeats: The pairs that only the records show to be one acquisition, each with a clause on how.
        disagreements: The findings on records, for ids that are in no dispute.
    """

    ownership: Ownership
    by_images: Ownership
    image: list[int]
    repeats: dict[Pair, str]
    records: Records
    disagreements: list[Finding]


def explain_filing(
    scans: Sequence[Scan], verdicts: Mapping[Pair, str], labels: CohortLabels, sexes_of: SexesOf
) -> Filing:
    """Explain the verdicts. Only ids that are in dispute cost more than a glance."""
    person, records = people_of(len(scans), verdicts).tolist(), Records(scans, labels)
    image = linked_by(len(scans), verdicts, (IDENTICAL,)).tolist()
    if repeats := {(a, b): why for (a, b), why in repeated_scans(records, person).items() if image[a] != image[b]}:
        verdicts = {**verdicts, **dict.fromkeys(repeats, IDENTICAL)}
        image = linked_by(len(scans), verdicts, (IDENTICAL,)).tolist()
    groups = disputes(scans, verdicts, person)
    disagreements = record_findings(records, {visit.participant for visits in groups for visit in visits})
    distrusted = {DISTRUSTED.get(finding.kind, "") for finding in disagreements if finding.habit}
    seen = functools.cache(lambda: sexes_of([n for visits in groups for visit in visits for n in visit.scans]))
    ownership, by_images = Ownership(person), Ownership(person)
    for visits in groups:
        settle(visits, Referee(records, visits, distrusted, seen), ownership, by_images)
    return Filing(ownership, by_images, image, repeats, records, disagreements)
