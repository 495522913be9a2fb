"""The records' choice among explanations that the images allow.

An explanation leaves one person under each id, whose recorded sex, age, patient id and dates may contradict what the
tables say of that id. Each contradicted cell counts once, however many scans repeat it. An explanation loses only
by two such facts, so no single wrong record decides anything.
"""

import functools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence

from bids_sift.inference.cases.claims import Visit
from bids_sift.inference.cases.kinds import CONFLICT, COPY, ENROLLED_TWICE, MISFILED, SWAP
from bids_sift.inference.cases.mistakes import Explanation
from bids_sift.inference.cases.sentences import visit_name
from bids_sift.inference.graphs import grouped
from bids_sift.inference.records.fit import AGE, DATE, PATIENT, SEX, clashes, day_text, fits, person_text
from bids_sift.inference.records.trust import Records

_LEAD, _RATIO = 2, 3  # how many more contradictions the loser has, and how many times as many
#: An id, and what the tables say of it.
_Fact = tuple[str, str]


def _numbers(visits: Iterable[Visit]) -> list[int]:
    return [number for visit in visits for number in visit.scans]


class Referee:
    """Judges the explanations of one dispute.

    Args:
        distrusted: The facts that the rest of the cohort shows to be worthless.
        seen_sexes: Gives the sex that the images show, by scan, where that is sure. It is called only at need.
    """

    def __init__(
        self,
        records: Records,
        visits: Sequence[Visit],
        distrusted: Collection[str],
        seen_sexes: Callable[[], Mapping[int, str]],
    ) -> None:
        self.records, self.distrusted, self._seen_sexes = records, distrusted, seen_sexes
        self.visits = [visit for visit in visits if visit.claims_id]
        self._contradicted = functools.cache(self._contradictions)

    @functools.cached_property
    def _telling(self) -> set[str]:
        """The facts that can tell where a scan belongs.

        If the wrong patient was called up at the scanner, the records are those of the id and not of the head. Then
        each visit fits where it is filed, or one person's visits clash.
        """
        people = grouped(self.visits, lambda visit: visit.person).values()
        if any(len(clashes(self.records, _numbers(own))) > 1 for own in people):
            return set()
        found = (fits(self.records, visit.scans, visit.participant, self._seen_sexes()) for visit in self.visits)
        return {fact for own in found for fact, fit in own.items() if not fit}.difference(self.distrusted)

    def _homes(self, explanation: Explanation) -> dict[str, list[Visit]]:
        """Sort the visits by where an explanation leaves them. Both rows of a second id describe its person."""
        moved = {
            move.visit.scans[0]: move.owner if mistake.kind in (SWAP, MISFILED) else None
            for mistake in explanation
            for move in mistake.moves
            if mistake.kind in (SWAP, MISFILED, CONFLICT) or (mistake.kind == COPY and move.owner)
        }
        homes = grouped(self.visits, lambda visit: moved.get(visit.scans[0], visit.participant))
        return {name: own for name, own in homes.items() if name}

    def _misfits(self, visits: Iterable[Visit], name: str) -> set[str]:
        found = fits(self.records, _numbers(visits), name, self._seen_sexes())
        return {fact for fact, fit in found.items() if not fit and fact in self._telling}

    def _contradictions(self, explanation: Explanation) -> set[_Fact]:
        """Somebody who enrolled twice may well have one patient id."""
        excused = {(name, PATIENT) for own in explanation if own.kind == ENROLLED_TWICE for name in own.ids}
        homes = self._homes(explanation)
        return {(name, fact) for name, own in homes.items() for fact in self._misfits(own, name)} - excused

    def owners(self) -> dict[str, int]:
        """Give each id to the one of its people whose records fit it best, where there is such a one."""
        found: dict[str, int] = {}
        for name, own in grouped(self.visits if self._telling else (), lambda visit: visit.participant).items():
            people = grouped(own, lambda visit: visit.person).items()
            (least, person), *others = sorted((len(self._misfits(visits, name)), p) for p, visits in people)
            found |= {name: person} if others and least < others[0][0] else {}
        return found

    def refutes(self, loser: Explanation, winner: Explanation) -> bool:
        """Tell whether the records clearly speak for one explanation against another."""
        if not self._telling:
            return False
        ours, theirs = self._contradicted(winner), self._contradicted(loser)
        against, behind = len(ours - theirs), len(theirs - ours)
        return behind >= max(against + _LEAD, against * _RATIO)

    def objects_to(self, explanation: Explanation) -> bool:
        """Tell whether an explanation brings a visit to an id whose rows then contradict it."""
        hosts = {move.owner for own in explanation if own.kind in (SWAP, MISFILED) for move in own.moves}
        return any(name in hosts for name, _ in self._contradicted(explanation))

    def _sentences(self, visit: Visit, name: str, facts: Collection[str], belongs: bool) -> Iterator[str]:
        """Say why a visit ``belongs`` to an id, or why it does not."""
        records, where = self.records, visit_name(visit, self.records.scans)
        recorded = [records.recorded[number] for number in visit.scans]
        agreeing = {fact for fact, fit in fits(records, visit.scans, name, {}).items() if fit == belongs}
        facts = agreeing & ({*facts, SEX, AGE} if {SEX, AGE} & agreeing & {*facts} else {*facts})
        sex = next((own.sex for own in recorded if own.sex and SEX in facts), "")
        age = next((own.age for own in recorded if own.age and AGE in facts), None)
        if sex or age:
            listed = person_text(sex and records.table_sex(name), age and records.table_ages(name)[0])
            said = f"{records.witness(visit.scans[0])} {person_text(sex, age)} for {where}"
            yield f"{said}; the table has {'that' if belongs else listed} for {name}."
        if PATIENT in facts and not (sex and age):
            yield f"The patient id recorded for {where} is {'' if belongs else 'not '}that of {name}."
        if DATE in facts and not (sex and age):
            day = day_text(next(filter(None, map(records.day, visit.scans))))
            listed = "that" if belongs else "other dates"
            yield f"The scanner recorded {day} for {where}; the table has {listed} for {name}."

    def _by_image(self, visit: Visit, name: str, belongs: bool) -> Iterator[str]:
        seen, listed = {self._seen_sexes().get(number) for number in visit.scans}, self.records.table_sex(name)
        for sex in sorted(filter(None, seen)):
            if (sex == listed) == belongs and not any(self.records.recorded[number].sex for number in visit.scans):
                said = f"The image of {visit_name(visit, self.records.scans)} shows {person_text(sex, None)}"
                yield f"{said}; the table has {'that' if belongs else person_text(listed, None)} for {name}."

    def grounds(self, winner: Explanation, losers: Sequence[Explanation]) -> dict[str, str]:
        """Word what decided, by id: what arrives there fits it, or what would have been there does not."""
        homes, found = self._homes(winner), dict[str, str]()
        for loser in losers:
            theirs, deciding = self._homes(loser), sorted(self._contradicted(loser) - self._contradicted(winner))
            for name, own in grouped(deciding, lambda fact: fact[0]).items():
                facts = {fact for _, fact in own}
                arriving = [(visit, True) for visit in homes.get(name, []) if visit.participant != name]
                for visit, belongs in (*arriving, *((visit, False) for visit in theirs[name])):
                    said = [*self._sentences(visit, name, facts, belongs)]
                    if said := said + ([*self._by_image(visit, name, belongs)] if SEX in facts else []):
                        found.setdefault(name, " ".join(said))
                        break
        return found
