"""What became of each scan: whether its id is confirmed, whom it shows, and whose it is."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bids_sift.inference.cases.filing import Filing
from bids_sift.inference.cases.kinds import COPY, ENROLLED_TWICE
from bids_sift.inference.cohort import Scan
from bids_sift.inference.graphs import grouped

CONFIRMED, CONTRADICTED, UNCONFIRMED, ALONE = STATUSES = "confirmed", "contradicted", "unconfirmed", "alone"


@dataclass(frozen=True, slots=True)
class Status:
    """The columns of ``scans.tsv`` with these names, and whether only a repair would have confirmed the scan."""

    identity: str
    person: str
    belongs_to: str | None
    rests_on_repair: bool = False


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


def _held_by_repair(scans: Sequence[Scan], filing: Filing, former_ids: Mapping[int, str]) -> set[int]:
    """Find the scans that agree with their id only because a repair put those together which match.

    A scan that arrived is confirmed if the id's own scans are so without it: by two sessions, or within its session.
    An id that has nothing but arrivals from one other id was merely renamed.
    """
    person, image, held = filing.ownership.person, filing.image, set()
    for name in {scans[number].participant for number in former_ids}:
        for own in grouped(filing.records.filed[name], person.__getitem__).values():
            if len({former_ids.get(number) for number in own}) == 1:
                continue
            native = {image[number]: scans[number].session for number in own if number not in former_ids}
            sessions = Counter(native.values())
            for number in own:
                witnesses = sessions[scans[number].session] if number in former_ids else len(native)
                held.update([number] if witnesses < 2 and len(sessions) < 2 else [])
    return held


def scan_statuses(scans: Sequence[Scan], filing: Filing, former_ids: Mapping[int, str]) -> list[Status]:
    """A scan is not confirmed by a copy of itself or by a repair, nor contradicted by a scan that is misfiled."""
    ownership, image, held = filing.ownership, filing.image, _held_by_repair(scans, filing, former_ids)
    person = ownership.person
    size = Counter(scan.participant for scan in scans)
    distinct = {(scan.participant, person[n], image[n]) for n, scan in enumerate(scans)}
    images = Counter((name, shown) for name, shown, _ in distinct)
    people = Counter(name for name, _ in images)
    tied = [m for tie in ownership.ties for own in tie.explanations for m in own if m.kind != ENROLLED_TWICE]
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
        if number in wrong:
            return CONTRADICTED
        if scans[number].end == "unread" or number in held:
            return UNCONFIRMED
        return CONFIRMED if images[name, person[number]] > 1 else UNCONFIRMED

    return [
        Status(identity(n, scan.participant), f"person-{person[n] + 1}", owners.get(n), n in held)
        for n, scan in enumerate(scans)
    ]
