"""What became of each scan: whether its id is confirmed, whom it shows, and whose it is."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bids_sift.inference.cases.kinds import COPY, ENROLLED_TWICE
from bids_sift.inference.cases.ownership import Ownership
from bids_sift.inference.cohort import Scan
from bids_sift.inference.graphs import Pair
from bids_sift.inference.identity.links import linked_by
from bids_sift.inference.identity.verdicts import IDENTICAL

CONFIRMED, CONTRADICTED, UNCONFIRMED, ALONE = STATUSES = "confirmed", "contradicted", "unconfirmed", "alone"


@dataclass(frozen=True, slots=True)
class Status:
    """The columns of ``scans.tsv`` with these names."""

    identity: str
    person: str
    belongs_to: str | None


def _owners_by_t1w(scans: Sequence[Scan], person: Sequence[int], disputed: set[int]) -> dict[int, str]:
    """Where it is open who is misfiled, the other contrasts still have one participant whose T1w they match."""
    ids = defaultdict(set)
    for number in disputed:
        if scans[number].contrast == "T1w":
            ids[person[number]].add(scans[number].participant)
    with_t1w = Counter(name for names in ids.values() for name in names)
    return {
        number: owner
        for number in disputed
        if len(ids[person[number]]) == 1
        for owner in ids[person[number]] - {scans[number].participant}
        if with_t1w[owner] == with_t1w[scans[number].participant] == 1
    }


def scan_statuses(scans: Sequence[Scan], verdicts: Mapping[Pair, str], ownership: Ownership) -> list[Status]:
    """A scan is not confirmed by a copy of itself, nor contradicted by a scan that is known to be misfiled."""
    person, image = ownership.person, linked_by(len(scans), verdicts, (IDENTICAL,)).tolist()
    size = Counter(scan.participant for scan in scans)
    distinct = {(scan.participant, person[n], image[n]) for n, scan in enumerate(scans)}
    images = Counter((name, shown) for name, shown, _ in distinct)
    people = Counter(name for name, _ in images)
    tied = [m for tie in ownership.ties for explanation in tie for m in explanation if m.kind != ENROLLED_TWICE]
    owners = _owners_by_t1w(scans, person, {number for mistake in tied for number in mistake.scans})
    wrong = {
        number for mistake in tied for move in mistake.moves if move.visit.differs_from for number in move.visit.scans
    }
    for mistake in ownership.mistakes:
        for move in mistake.moves:
            if move.owner:
                owners.update(dict.fromkeys(move.visit.scans, move.owner))
            second_id = mistake.kind == ENROLLED_TWICE or (mistake.kind == COPY and move.owner is None)
            if not second_id and (mistake.kind != COPY or people[move.visit.participant] > 1):
                wrong.update(move.visit.scans)

    def identity(number: int, name: str) -> str:
        if scans[number].changes_person:
            return CONTRADICTED
        if size[name] == 1:
            return ALONE
        if scans[number].end == "unread" and number not in wrong:
            return UNCONFIRMED
        return CONTRADICTED if number in wrong else CONFIRMED if images[name, person[number]] > 1 else UNCONFIRMED

    return [
        Status(identity(n, scan.participant), f"person-{person[n] + 1}", owners.get(n)) for n, scan in enumerate(scans)
    ]
