"""From the verdicts on a new visit's scans to one answer: is it the person that it claims to be?"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from bids_sift.inference.cohort import Scan
from bids_sift.inference.graphs import Pair
from bids_sift.inference.identity.links import people_of
from bids_sift.inference.identity.verdicts import DIFFERENT, IDENTICAL, MIRRORED, POSSIBLY_SAME, UNDETERMINED
from bids_sift.reasons import Reason

CONFIRMED, NEW, OTHER, STRANGER, DUPLICATE, MIXED = "confirmed", "new", "other", "stranger", "duplicate", "mixed"
#: The exit code of each answer.
EXIT_CODES = {CONFIRMED: 0, NEW: 0, OTHER: 3, STRANGER: 3, DUPLICATE: 3, MIXED: 3, UNDETERMINED: 4}
_MOST_NAMED = 3


@dataclass(frozen=True)
class Hearing:
    """What is known of a visit. The first ``own`` of the ``scans`` are its own, and the others are the study's.

    Attributes:
        claim: The id that it claims, as the study spells it if ``is_enrolled``; or empty.
        weak: Why a scan could have missed its own person.
        unseen: The study's ids that a visit of theirs might not have matched.
    """

    scans: Sequence[Scan]
    own: int
    verdicts: Mapping[Pair, str]
    claim: str
    is_enrolled: bool
    weak: Mapping[int, Reason] = field(default_factory=dict)
    unseen: Sequence[str] = ()


@dataclass(frozen=True)
class Answer:
    """An answer with its sentence. ``participant`` is whom the visit shows, and ``reason`` why that is not known."""

    answer: str
    sentence: str
    participant: str | None = None
    reason: str | None = None
    notes: tuple[str, ...] = ()


def owner_of(scan: Scan) -> str:
    """Name a scan's person as the study does. An id that was made up means nothing, so the scan is named."""
    return scan.name if scan.anonymous else scan.participant


def _some(names: Collection[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return (", " if len(names) > 2 else " and ").join(sorted(names)[:_MOST_NAMED]) + more


def undetermined(claim: str, reason: str) -> Answer:
    """Say that the scans cannot tell. ``reason`` is a clause."""
    start = f"Filed as {claim}, but the scans" if claim else "The scans"
    return Answer(UNDETERMINED, f"{start} cannot tell who this is: {reason}.", reason=reason)


class _Answerer:
    def __init__(self, hearing: Hearing) -> None:
        self.hearing, self.scans, self.own, self.claim = hearing, hearing.scans, range(hearing.own), hearing.claim
        self.person = people_of(len(self.scans), hearing.verdicts).tolist()
        self.shown = {self.person[number] for number in self.own}
        self.filed = f"Filed as {self.claim}, but " if self.claim else ""
        # For each of the study's ids, the sessions that show the visit's person, and those that show somebody else.
        self.agree, self.differ = defaultdict[str, set[str | None]](set), defaultdict[str, set[str | None]](set)
        for number in range(hearing.own, len(self.scans)):
            if self.person[number] in self.shown:
                self.agree[owner_of(self.scans[number])].add(self.scans[number].session)
        for number in self._against(DIFFERENT):
            self.differ[owner_of(self.scans[number])].add(self.scans[number].session)

    def _against(self, verdict: str) -> list[int]:
        """Number the study's scans that have this verdict with one of the visit's, and were not matched to it."""
        pairs = (pair for pair, own in self.hearing.verdicts.items() if own == verdict and pair[0] in self.own)
        return [b for _, b in pairs if self.person[b] not in self.shown]

    def _sentence(self, text: str) -> str:
        text = self.filed + text
        return f"{text[0].upper()}{text[1:]}."

    def _undetermined(self, reason: str) -> Answer:
        return undetermined(self.claim, reason)

    def _whose(self, number: int) -> set[str]:
        others = range(len(self.own), len(self.scans))
        return {owner_of(self.scans[other]) for other in others if self.person[other] == self.person[number]}

    def _told(self, number: int) -> str:
        return self.scans[number].name + (f" ({_some(ids)})" if (ids := self._whose(number)) else "")

    def mixed(self) -> Answer | None:
        """Two groups of its scans are two people if any of their members differ, or if they match different ids."""
        if joined := [self.scans[number].name for number in self.own if self.scans[number].changes_person]:
            return Answer(MIXED, self._sentence(f"{joined[0]} shows one person at its start and another later on"))
        first = {self.person[number]: number for number in reversed(self.own)}
        differ = (pair for pair, verdict in self.hearing.verdicts.items() if verdict == DIFFERENT)
        apart = {frozenset(self.person[number] for number in pair) for pair in differ}
        for a in sorted(first.values()):
            for b in sorted(number for number in first.values() if number > a):
                ours, theirs = self._whose(a), self._whose(b)
                if frozenset((self.person[a], self.person[b])) in apart or (ours and theirs and not ours & theirs):
                    return Answer(
                        MIXED, self._sentence(f"this visit shows two people: {self._told(a)} and {self._told(b)}")
                    )
        return None

    def duplicate(self) -> Answer | None:
        copies = [
            (a, b)
            for (a, b), own in self.hearing.verdicts.items()
            if own == IDENTICAL and a in self.own and b not in self.own
        ]
        if not copies:
            return None
        (a, b), count = copies[0], len({a for a, _ in copies})
        which = (
            "this image"
            if len(self.own) == 1
            else "these images"
            if count == len(self.own)
            else f"{count} of these images"
        )
        ours, theirs = self.scans[a], self.scans[b]
        under = "" if theirs.anonymous else f", under {theirs.participant}"
        text = f"the study has {which} already{under}: {ours.name} is a copy of {theirs.name} there"
        return Answer(DUPLICATE, self._sentence(text), owner_of(theirs))

    def _owners(self) -> list[str]:
        """An id is the person's if most of its sessions are. Failing any such, half will do for a single id."""
        margin = {name: len(own) - len(self.differ.get(name, ())) for name, own in self.agree.items()}
        tied = [name for name, lead in margin.items() if not lead]
        return sorted(name for name, lead in margin.items() if lead > 0) or (tied if len(tied) == 1 else [])

    def matched(self) -> Answer | None:
        if not self.agree:
            return None
        if not (owners := self._owners()):
            return self._undetermined(
                f"it matches some scans of {_some(self.agree)}, and others there show somebody else"
            )
        owner = self.claim if self.claim in owners else owners[0]
        agreeing = [number for number in self.own if owner in self._whose(number)]
        support = "1 scan agrees" if len(agreeing) == 1 else f"{len(agreeing)} scans agree"
        notes = [f"This person is also filed under {_some(others)}."] if (others := self.agree.keys() - {owner}) else []
        notes += [f"Some scans of {owner} show somebody else."] if owner in self.differ else []
        if silent := [self.scans[number].name for number in self.own if number not in agreeing]:
            notes.append(f"Nothing shows whose {_some(silent)} {'is' if len(silent) == 1 else 'are'}.")
        for (a, b), verdict in self.hearing.verdicts.items():
            if verdict == MIRRORED and a in self.own:
                notes.append(f"Left and right are exchanged between {self.scans[a].name} and {self.scans[b].name}.")
                break
        if self.claim and owner != self.claim:
            return Answer(OTHER, self._sentence(f"this is {owner} ({support})"), owner, notes=tuple(notes))
        sentence = f"This is {owner}{', as filed' if self.claim else ''} ({support})."
        return Answer(CONFIRMED, sentence, owner, notes=tuple(notes))

    def unmatched(self) -> Answer:
        """Say that nobody matches only if the visit, and the scans that would have matched it, are good enough."""
        hearing = self.hearing
        if all(number in hearing.weak for number in self.own):
            return self._undetermined(f"{self.scans[0].name} {hearing.weak[0]}")
        if alike := {owner_of(self.scans[number]) for number in self._against(POSSIBLY_SAME)}:
            return self._undetermined(f"it is too like {_some(alike)} for a stranger, and not enough for one person")
        unseen = set(hearing.unseen) - self.differ.keys()
        doubt = f"the scans of {_some(unseen)} show too little to rule {'that' if len(unseen) == 1 else 'those'} out"
        if hearing.is_enrolled:
            if self.claim not in self.differ:
                return self._undetermined(f"the scans of {self.claim} neither match it nor rule it out")
            if unseen:
                notes = (f"It matches nobody, but {doubt}.",)
                return Answer(STRANGER, self._sentence("this is somebody else"), notes=notes)
            return Answer(STRANGER, self._sentence("this is somebody else, and nobody in the study"))
        if unseen:
            return self._undetermined(f"it matches nobody, but {doubt}")
        lacks = f"neither {self.claim} nor this person" if self.claim else "nobody with this brain"
        return Answer(NEW, f"This is a new person: the study has {lacks}.")


def answer_for(hearing: Hearing) -> Answer:
    """Give the first answer that fits: mixed, duplicate, a match, or what follows from there being none."""
    answerer = _Answerer(hearing)
    return answerer.mixed() or answerer.duplicate() or answerer.matched() or answerer.unmatched()
