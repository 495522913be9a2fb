"""Findings gathered into cases: one for each mistake, under an id that lasts."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from bids_sift.inference.cases.ownership import (
    CONFLICT,
    COPY,
    ENROLLED_TWICE,
    MISFILED,
    SWAP,
    Explanation,
    Mistake,
    Move,
    Ownership,
)
from bids_sift.inference.cases.sentences import clause, listed, told, visit_name
from bids_sift.inference.cohort import Finding, Scan
from bids_sift.inference.graphs import grouped, joined
from bids_sift.inference.identity.flips import Flip

FLIP, POSSIBLE_MATCH, RELATIVES, LABEL = "flip", "possible_match", "relatives", "label"
#: From the worst to the mildest.
CASE_KINDS = (SWAP, MISFILED, CONFLICT, COPY, ENROLLED_TWICE, FLIP, POSSIBLE_MATCH, RELATIVES, LABEL)
_FILING = ("different_people_same_id", "same_person_different_ids")


@dataclass(frozen=True)
class Case:
    """One thing to look into. ``scans`` are numbers, and ``moves`` what would mend it, if the scans decide that.

    ``runner_up`` is a clause on what would also explain the findings, but with more scans at fault.
    """

    id: str
    kind: str
    scans: tuple[int, ...]
    explanation: str
    findings: tuple[Finding, ...] = ()
    moves: tuple[Move, ...] = ()
    runner_up: str = ""


class _Writer:
    """Makes the cases of one cohort."""

    def __init__(self, scans: Sequence[Scan], ownership: Ownership) -> None:
        self.scans, self.ownership = scans, ownership
        self.filed = grouped(range(len(scans)), lambda number: scans[number].participant)

    def case(self, kind: str, numbers: Iterable[int], text: str, key: Iterable[int] = (), salt: str = "") -> Case:
        """The id is made of the names and pictures of the ``key`` scans, by default all, and changes only with them."""
        numbers = tuple(sorted(set(numbers)))
        content = sorted((self.scans[n].name, self.scans[n].digest or "") for n in set(key) or numbers)
        code = hashlib.sha256(json.dumps([salt, content]).encode()).hexdigest()[:10]
        return Case(f"{kind.replace('_', '-')}-{code}", kind, numbers, text)

    def ids(self, numbers: Iterable[int]) -> list[str]:
        return sorted({self.scans[number].participant for number in numbers})

    def names(self, numbers: Iterable[int]) -> str:
        return listed([self.scans[number].name for number in sorted(numbers)])

    def first_scans(self, numbers: Iterable[int]) -> list[int]:
        """The first T1w of each id. A case about ids hangs on these, so that later visits do not reopen it."""

        def order(number: int) -> tuple[object, ...]:
            scan = self.scans[number]
            session = scan.session or ""
            return scan.contrast != "T1w", session.zfill(20) if session.isdigit() else session, scan.name

        return [min(own, key=order) for own in grouped(numbers, lambda n: self.scans[n].participant).values()]

    def of_mistake(self, mistake: Mistake) -> Case:
        text, numbers = clause(mistake, self.scans), [*mistake.scans, *(n for v in mistake.kept for n in v.scans)]
        if mistake.kind == CONFLICT:
            text += f" than the other scans of {mistake.moves[0].visit.participant}, and matches no other participant"
        rival = told(self.ownership.runner_up.get(mistake, ()), self.scans)
        case = self.case(mistake.kind, numbers, _sentence(text), self.first_scans(numbers) if mistake.kept else ())
        return replace(case, moves=tuple(move for move in mistake.moves if move.owner), runner_up=rival)

    def of_tie(self, tie: Sequence[Explanation]) -> Case:
        kinds = {mistake.kind for explanation in tie for mistake in explanation}
        numbers = [number for explanation in tie for mistake in explanation for number in mistake.scans]
        options = [told(explanation, self.scans) for explanation in sorted(tie, key=lambda found: found[0].scans)]
        text = f"Either {', or '.join(options)}; the scans cannot tell which."
        if len(tie) > 2 and kinds == {CONFLICT}:
            visits = sorted({move.visit for found in tie for m in found for move in m.moves}, key=lambda v: v.scans)
            names, people = [visit_name(visit, self.scans) for visit in visits], len({v.person for v in visits})
            text = _sentence(f"{listed(names)} show {people} people, and the scans cannot tell whose id it is")
        return self.case(kinds.pop() if len(kinds) == 1 else CONFLICT, numbers, text)

    def of_copies(self, findings: Sequence[Finding]) -> Iterator[Case]:
        """The images that two sessions have in common are one mistake."""
        links: list[tuple[object, object]] = []
        for finding in findings:
            sessions = frozenset((self.scans[n].participant, self.scans[n].session) for n in _pair(finding))
            links += [(finding.a, finding.b), (finding.a, sessions if len(sessions) > 1 else finding.a)]
        group = joined(links)
        for own in grouped(findings, lambda finding: group[finding.a]).values():
            numbers = {number for finding in own for number in _pair(finding)}
            odd = {finding.odd for finding in own if finding.odd is not None}
            if odd and numbers - odd:
                verb = "is a copy" if len(odd) == 1 else "are copies"
                text = f"{self.names(odd)} {verb} of {self.names(numbers - odd)}."
            elif len({*joined((f.a, f.b) for f in own).values()}) == 1:
                text = f"{self.names(numbers)} are copies of one image."
            else:
                text = listed([f"{self.scans[f.a].name} equals {self.names(_pair(f)[1:])}" for f in own]) + "."
            yield replace(self.case(COPY, numbers, text), findings=tuple(own))

    def of_flip(self, flip: Flip) -> Case:
        ids, (fewer, more) = self.ids(flip.fewer + flip.more), map(self.names, (flip.fewer, flip.more))
        where = f"in {fewer}" if flip.decided else f"either in {fewer}, or in {more}"
        also = f", and {listed(ids)} hold scans of one person" if len(ids) > 1 else ""
        numbers = flip.fewer if flip.decided else flip.fewer + flip.more
        return self.case(FLIP, numbers, f"Left and right are exchanged {where}{also}.")

    def of_ids(self, kind: str, findings: Sequence[Finding]) -> Iterator[Case]:
        """One case for each group of ids that these findings join."""
        group = joined((self.scans[f.a].participant, self.scans[_pair(f)[-1]].participant) for f in findings)
        for own in grouped(findings, lambda finding: group[self.scans[finding.a].participant]).values():
            numbers = [number for finding in own for number in _pair(finding)]
            ids, sort = self.ids(numbers), own[0].kind
            if kind == POSSIBLE_MATCH:
                text = f"{listed(ids)} may be one person: they are too alike for strangers, and not enough to be sure."
            elif len(own) == 1 or kind == LABEL:
                text = " ".join(finding.explanation for finding in own)
            elif sort == "unexpected_relatives":
                text = f"{listed(ids)} look more closely related than their labels say."
            else:
                text = f"{listed(ids)} are labelled as relatives, but some of them look like strangers."
            key = self.first_scans(number for name in ids for number in self.filed[name])
            yield replace(self.case(kind, numbers, text, key, sort), findings=tuple(own))


def _pair(finding: Finding) -> tuple[int, ...]:
    return (finding.a,) if finding.b is None else (finding.a, finding.b)


def _sentence(text: str) -> str:
    """Ids keep their small letters."""
    return (text[0].upper() + text[1:] if text.startswith(("a run ", "the set ")) else text) + "."


def _share_out(findings: Iterable[Finding], cases: Sequence[Case], members: Sequence[Iterable[int]]) -> list[Case]:
    """Give each finding to the earliest case that has one of its scans among its ``members``."""
    first: dict[int, int] = {}
    for place, numbers in enumerate(members):
        for number in numbers:
            first.setdefault(number, place)
    shares = grouped(findings, lambda finding: min(first[n] for n in _pair(finding) if n in first))
    return [replace(case, findings=(*case.findings, *shares.get(place, ()))) for place, case in enumerate(cases)]


def _filing_cases(writer: _Writer, found: Mapping[str, list[Finding]]) -> list[Case]:
    mistakes = writer.ownership.mistakes
    cases = [writer.of_mistake(mistake) for mistake in mistakes if mistake.kind not in (COPY, ENROLLED_TWICE)]
    cases += map(writer.of_tie, writer.ownership.ties)
    members: list[Iterable[int]] = [case.scans for case in cases]
    copied = {number for mistake in mistakes if mistake.kind == COPY for number in mistake.scans}
    for case in writer.of_copies(found.get("identical_images", [])):
        cases.append(case)
        members.append(copied.intersection(case.scans))
    for mistake in mistakes:
        if mistake.kind == ENROLLED_TWICE:
            cases.append(writer.of_mistake(mistake))
            members.append(mistake.scans)
    cases = _share_out((finding for kind in _FILING for finding in found.get(kind, [])), cases, members)
    # Two ids that only a flipped scan joins have their case among the flips.
    return [case for case in cases if case.findings or case.kind != ENROLLED_TWICE]


def gather_cases(
    scans: Sequence[Scan], findings: Sequence[Finding], ownership: Ownership, flips: Sequence[Flip]
) -> list[Case]:
    """The cases, worst first. Each finding is in exactly one."""
    if not findings:
        return []
    writer, found = _Writer(scans, ownership), grouped(findings, lambda finding: finding.kind)
    cases = _filing_cases(writer, found)
    flipped = [writer.of_flip(flip) for flip in flips]
    cases += _share_out(found.get("left_right_flip", []), flipped, [flip.fewer + flip.more for flip in flips])
    # Ids that may be one person also look like relatives, which is no second mistake.
    possible = {tuple(writer.ids(_pair(finding))) for finding in found.get("possibly_same_person", [])}
    near = grouped(found.get("unexpected_relatives", []), lambda finding: tuple(writer.ids(_pair(finding))) in possible)
    cases += writer.of_ids(POSSIBLE_MATCH, found.get("possibly_same_person", []) + near.get(True, []))
    cases += writer.of_ids(RELATIVES, near.get(False, []))
    cases += writer.of_ids(RELATIVES, found.get("unexpectedly_distant_relatives", []))
    cases += writer.of_ids(LABEL, found.get("label_mismatch", []))
    return sorted(cases, key=lambda case: (CASE_KINDS.index(case.kind), case.scans))
