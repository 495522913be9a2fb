"""Findings gathered into cases: one for each mistake, under an id that lasts."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from bids_sift.inference.cases.kinds import (
    CONFLICT,
    COPY,
    ENROLLED_TWICE,
    FLIP,
    KINDS,
    MISFILED,
    OVERLAP,
    POSSIBLE_MATCH,
    RECORDS,
    RELATIVES,
)
from bids_sift.inference.cases.mistakes import Explanation, Mistake, Move
from bids_sift.inference.cases.overlaps import overlapping, path_of
from bids_sift.inference.cases.ownership import Ownership, Tie
from bids_sift.inference.cases.remedies import (
    Remedy,
    for_copies,
    for_mistake,
    for_overlap,
    remedy_of,
    setting_aside,
    with_further,
)
from bids_sift.inference.cases.sentences import clause, listed, scan_names, sentence, told, visit_names
from bids_sift.inference.cohort import Finding, Scan
from bids_sift.inference.graphs import grouped, joined
from bids_sift.inference.identity.flips import Flip

_FILING = {"different_people_same_id": CONFLICT, "same_person_different_ids": MISFILED}


@dataclass(frozen=True)
class Case:
    """One thing to look into. ``scans`` are numbers, and ``moves`` what would mend it, if the scans decide that.

    ``runner_up`` is a clause on what would also explain the findings, but with more scans at fault. ``remedies``
    are all the ways to close the case. It is ``decided`` if the first is preferred, by the scans or the records.
    ``unsure`` scans are in a session that moves, and stay because nothing shows whose they are.
    """

    id: str
    kind: str
    scans: tuple[int, ...]
    explanation: str
    findings: tuple[Finding, ...] = ()
    moves: tuple[Move, ...] = ()
    runner_up: str = ""
    remedies: tuple[Remedy, ...] = ()
    decided: bool = False
    unsure: tuple[int, ...] = ()


def _case_id(kind: str, salt: str, content: Sequence[tuple[str, str]]) -> str:
    return f"{kind.replace('_', '-')}-{hashlib.sha256(json.dumps([salt, content]).encode()).hexdigest()[:10]}"


class _Writer:
    """Makes the cases of one cohort."""

    def __init__(self, scans: Sequence[Scan], ownership: Ownership) -> None:
        self.scans, self.ownership = scans, ownership
        self.copy_grounds = {n: why for m, why in ownership.grounds.items() if why and m.kind == COPY for n in m.scans}
        self.filed = grouped(range(len(scans)), lambda number: scans[number].participant)

    def case(self, kind: str, numbers: Iterable[int], text: str, key: Iterable[int] = (), salt: str = "") -> Case:
        """The id is made of the names and pictures of the ``key`` scans, by default all, and changes only with them."""
        numbers = tuple(sorted(set(numbers)))
        content = sorted(
            (self.scans[n].plain_name or self.scans[n].name, self.scans[n].digest or "") for n in set(key) or numbers
        )
        return Case(_case_id(kind, salt, content), kind, numbers, text)

    def ids(self, numbers: Iterable[int]) -> list[str]:
        """An id that was made up means nothing to a reader, so its scan is named."""
        scans = (self.scans[number] for number in numbers)
        return sorted({scan.name if scan.anonymous else scan.participant for scan in scans})

    def names(self, numbers: Iterable[int]) -> str:
        return scan_names(numbers, self.scans)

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
            name, verb = mistake.moves[0].visit.participant, "matches" if len(mistake.moves) == 1 else "match"
            text += f" than the other scans of {name}, and {verb} no other participant"
        rival, moves = self.ownership.runner_up.get(mistake, ()), tuple(move for move in mistake.moves if move.owner)
        grounds, weighed = self.ownership.grounds.get(mistake, ""), self.ownership.rivals.get(mistake, [])
        if unsure := tuple(sorted({number for move in moves for number in move.visit.doubtful_scans})):
            text += f"; nothing shows whose {self.names(unsure)} {'is' if len(unsure) == 1 else 'are'}"
        text = f"{sentence(text)} {grounds}".strip()
        rivals = [rival, *weighed] if len(rival) == 1 else weighed  # a longer one replaces other cases' mistakes too
        return replace(
            self.case(mistake.kind, numbers, text, self.first_scans(numbers) if mistake.kept else ()),
            moves=moves,
            runner_up=told(rival, self.scans) if rival and not grounds else "",
            remedies=for_mistake(mistake, rivals, self.scans),
            decided=bool(moves) or mistake.kind == CONFLICT,
            unsure=unsure,
        )

    def of_tie(self, found: Tie) -> Case:
        """Where it is only open whether an id is a second one, the case is named after the likelier explanation."""
        tie: Sequence[Explanation] = found.explanations
        kinds = [mistake.kind for explanation in tie for mistake in explanation]
        kind = kinds[0] if len({*kinds} - {ENROLLED_TWICE}) < 2 else CONFLICT
        if len(set(kinds)) == 1 and not found.has_simplest:
            tie = sorted(tie, key=lambda own: (sum(len(m.scans) for m in own), [m.scans for m in own]))
        mistakes = [mistake for explanation in tie for mistake in explanation]
        numbers = [n for m in mistakes for visit in (*m.kept, *(move.visit for move in m.moves)) for n in visit.scans]
        text = f"Either {', or '.join(told(own, self.scans) for own in tie)}; the scans cannot tell which."
        visits = sorted({move.visit for mistake in mistakes for move in mistake.moves}, key=lambda v: v.scans)
        if len(tie) > 2 and set(kinds) == {CONFLICT}:
            names, people = visit_names(visits, self.scans), len({v.person for v in visits})
            text = sentence(f"{names} show {people} people, and the scans cannot tell whose id it is")
        text += f" No way is preferred: look up whom the scanner log has for {visit_names(visits, self.scans)}."
        case = self.case(kind, numbers, text)
        if found.has_simplest:
            (first,), *others = tie
            named = self.of_mistake(first)
            case = replace(case, id=named.id, kind=named.kind, remedies=for_mistake(first, others, self.scans))
        else:
            case = replace(case, remedies=tuple(remedy_of(own, self.scans) for own in tie if own))
        return replace(case, remedies=with_further(case.remedies, found.further, self.scans))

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
            image = joined((finding.a, _pair(finding)[-1]) for finding in own)
            images = list(grouped(sorted(numbers), image.__getitem__).values())
            if odd and numbers - odd:
                verb = "is a copy" if len(odd) == 1 else "are copies"
                text = f"{self.names(odd)} {verb} of {self.names(numbers - odd)}."
            elif len(images) == 1:
                text = f"{self.names(numbers)} are copies of one image."
            else:
                text = listed([f"{self.scans[f.a].name} equals {self.names(_pair(f)[1:])}" for f in own]) + "."
            if repeats := [finding for finding in own if finding.kind == "same_acquisition"]:
                text = f"{text} {repeats[0].explanation}" if len(own) > 1 or odd else repeats[0].explanation
            text = " ".join(
                [text, *dict.fromkeys(self.copy_grounds[n] for n in sorted(odd & self.copy_grounds.keys()))]
            )
            remedies, decided = for_copies(images, odd, self.scans), all(len({*same} - odd) == 1 for same in images)
            yield replace(self.case(COPY, numbers, text), findings=tuple(own), remedies=remedies, decided=decided)

    def of_overlaps(self, findings: Sequence[Finding]) -> Iterator[Case]:
        """One case for each person, with all their scans."""
        for members, own in overlapping(self.scans, self.ownership.person, findings):
            paths = dict(sorted(grouped(members, lambda n: path_of(self.scans[n])).items()))
            where = listed([f"{path} ({self.names(numbers)})" for path, numbers in paths.items()])
            case = self.case(OVERLAP, members, f"One person is in {where}.")
            yield replace(case, findings=tuple(own), remedies=for_overlap(paths, self.scans))

    def of_scan(self, kind: str, finding: Finding) -> Case:
        case = self.case(kind, _pair(finding), finding.explanation, salt=self.scans[finding.a].stale or "")
        remedies = (setting_aside(_pair(finding), self.scans),) if KINDS[kind].remedy == "set aside" else ()
        return replace(case, findings=(finding,), remedies=remedies, decided=True)

    def without_untried(self, case: Case) -> Case:
        """Withdraw the remedies that rest on a derivative which was not held against its raw scan."""
        involved = {*case.scans, *(number for finding in case.findings for number in _pair(finding))}
        if not (untried := [number for number in involved if self.scans[number].untried]):
            return case
        text = (
            f"{case.explanation} This rests on derivatives that are not known to agree with their raw scans: "
            f"{self.names(untried)}. Run the participant level again with the raw scans at hand."
        )
        return replace(case, explanation=text, moves=(), remedies=(), decided=False, unsure=())

    def of_flip(self, flip: Flip) -> Case:
        ids, (fewer, more) = self.ids(flip.fewer + flip.more), map(self.names, (flip.fewer, flip.more))
        where = f"in {fewer}" if flip.decided else f"either in {fewer}, or in {more}"
        also = f", and {listed(ids)} hold scans of one person" if len(ids) > 1 else ""
        numbers = flip.fewer if flip.decided else flip.fewer + flip.more
        return replace(self.case(FLIP, numbers, f"Left and right are exchanged {where}{also}."), decided=flip.decided)

    def of_records(self, findings: Sequence[Finding]) -> Iterator[Case]:
        """One case for each habit, which later ids do not reopen, and one for each id or ids that share a record."""
        habits = grouped(findings, lambda finding: finding.habit)
        single = habits.pop("", [])
        for text, own in habits.items():
            case = self.case(RECORDS, (number for finding in own for number in _pair(finding)), text)
            yield replace(case, id=_case_id(RECORDS, own[0].kind, []), findings=tuple(own))
        yield from self.of_ids(RECORDS, single)

    def of_ids(self, kind: str, findings: Sequence[Finding]) -> Iterator[Case]:
        """One case for each group of ids that these findings join."""
        group = joined((self.scans[f.a].participant, self.scans[_pair(f)[-1]].participant) for f in findings)
        for own in grouped(findings, lambda finding: group[self.scans[finding.a].participant]).values():
            numbers = [number for finding in own for number in _pair(finding)]
            ids, sort = self.ids(numbers), own[0].kind
            if kind == POSSIBLE_MATCH:
                text = f"{listed(ids)} may be one person: they are too alike for strangers, and not enough to be sure."
            elif len(own) == 1 or sort not in (*_FILING, *KINDS[RELATIVES].findings):
                text = " ".join(finding.explanation for finding in own)
            elif sort in _FILING:
                text = f"{own[0].explanation} The other scans cannot tell which is at fault."
            elif sort == "unexpected_relatives":
                text = f"{listed(ids)} look more closely related than their labels say."
            else:
                text = f"{listed(ids)} are labelled as relatives, but some of them look like strangers."
            key = self.first_scans(n for name in {self.scans[n].participant for n in numbers} for n in self.filed[name])
            salt = " ".join(sorted({f.kind for f in own})) if kind == RECORDS else sort
            yield replace(self.case(kind, numbers, text, key, salt), findings=tuple(own))


def _pair(finding: Finding) -> tuple[int, ...]:
    return (finding.a,) if finding.b is None else (finding.a, finding.b)


def _share_out(findings: Iterable[Finding], cases: Sequence[Case], members: Sequence[Iterable[int]]) -> list[Case]:
    """Give each finding to the earliest case that has one of its scans among its ``members``, if there is one."""
    first: dict[int, int] = {}
    for place, numbers in enumerate(members):
        for number in numbers:
            first.setdefault(number, place)
    shares = grouped(findings, lambda finding: min((first[n] for n in _pair(finding) if n in first), default=-1))
    return [replace(case, findings=(*case.findings, *shares.get(place, ()))) for place, case in enumerate(cases)]


def _filing_cases(writer: _Writer, found: Mapping[str, list[Finding]]) -> list[Case]:
    mistakes = writer.ownership.mistakes
    cases = [writer.of_mistake(mistake) for mistake in mistakes if mistake.kind not in (COPY, ENROLLED_TWICE)]
    ties = grouped(writer.ownership.ties, lambda tie: all(m.kind == COPY for own in tie.explanations for m in own))
    cases += map(writer.of_tie, ties.get(False, []))
    members: list[Iterable[int]] = [case.scans for case in cases]
    perhaps = (mistake for tie in ties.get(True, []) for own in tie.explanations for mistake in own)
    copied = {number for mistake in (*mistakes, *perhaps) if mistake.kind == COPY for number in mistake.scans}
    for case in writer.of_copies([finding for sort in KINDS[COPY].findings for finding in found.get(sort, [])]):
        cases.append(case)
        members.append(copied.intersection(case.scans))
    for mistake in mistakes:
        if mistake.kind == ENROLLED_TWICE:
            cases.append(writer.of_mistake(mistake))
            members.append(mistake.scans)
    cases = _share_out((finding for sort in _FILING for finding in found.get(sort, [])), cases, members)
    # Scans that nothing tells from the holders of their ids are in no mistake, whatever they show of each other.
    explained = {finding for case in cases for finding in case.findings}
    for sort, kind in _FILING.items():
        cases += writer.of_ids(kind, [finding for finding in found.get(sort, []) if finding not in explained])
    # Two ids that only a flipped scan joins have their case among the flips.
    return [writer.without_untried(case) for case in cases if case.findings or case.kind != ENROLLED_TWICE]


def gather_cases(
    scans: Sequence[Scan], findings: Sequence[Finding], ownership: Ownership, flips: Sequence[Flip]
) -> list[Case]:
    """The cases, worst first. Each finding is in exactly one."""
    if not findings:
        return []
    writer, found = _Writer(scans, ownership), grouped(findings, lambda finding: finding.kind)
    cases = _filing_cases(writer, found)
    flipped = [writer.of_flip(flip) for flip in flips]
    flipped = _share_out(found.get("left_right_flip", []), flipped, [flip.fewer + flip.more for flip in flips])
    cases += (writer.without_untried(case) for case in flipped if case.findings)
    cases += writer.of_overlaps(findings)
    cases += writer.of_records([finding for sort in KINDS[RECORDS].findings for finding in found.get(sort, [])])
    # Ids that may be one person also look like relatives, which is no second mistake.
    possible = {tuple(writer.ids(_pair(finding))) for finding in found.get("possibly_same_person", [])}
    near = grouped(found.get("unexpected_relatives", []), lambda finding: tuple(writer.ids(_pair(finding))) in possible)
    found["possibly_same_person"] = found.get("possibly_same_person", []) + near.get(True, [])
    found["unexpected_relatives"] = near.get(False, [])
    for name, kind in KINDS.items():
        for own in (found.get(sort, []) for sort in kind.findings):
            if kind.one_case_per == "ids":
                cases += writer.of_ids(name, own)
            elif kind.one_case_per == "finding":
                cases += (writer.of_scan(name, finding) for finding in own)
    rank = {name: place for place, name in enumerate(KINDS)}
    return sorted(cases, key=lambda case: (rank[case.kind], case.scans))
