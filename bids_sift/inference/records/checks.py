"""Records that disagree, among ids whose scans the images do not dispute."""

import functools
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

from bids_sift.inference.cohort import CohortLabels, Finding, Scan, place
from bids_sift.inference.graphs import grouped
from bids_sift.inference.records.fit import AGE, PATIENT, SEX, clashes, day_text, drifting, fits, is_later_age
from bids_sift.inference.records.trust import Records

_FEWEST_IN_HABIT, _HABIT_SHARE = 3, 1 / 3  # ids, and their share of those on one scanner
_MOST_SINGLE = 20  # ids with one kind of finding; more make one case, wherever they were scanned
_HABITS = {
    "sex_disagrees": "The recorded sex disagrees with the table for {}. Check how the table codes it",
    "age_disagrees": "The recorded age does not fit the table for {}. Check the table's unit, and "
    "when its ages were taken",
    "ages_against_dates": "Ages or birth dates do not fit the dates of the sessions for {}. Dates may have been "
    "shifted, or ages rounded",
    "sessions_out_of_order": "The names of the sessions run against their dates for {}. The names may not be meant "
    "as an order, or dates may have been shifted",
    "record_under_two_ids": "A patient id or a study is shared with another id for {}. Check whether the site uses "
    "one registration for several people",
}
#: The fact that a habit of each kind makes worthless.
DISTRUSTED = {"sex_disagrees": SEX, "age_disagrees": AGE, "record_under_two_ids": PATIENT}
_STAGES = (("pre", "post"), ("before", "after"), ("baseline", "followup"), ("bl", "fu"), ("test", "retest"))
_NUMBERED = re.compile(r"([a-z]*)([0-9]{1,3}|(?:19|20)[0-9]{6})([a-z]*)")
_EQUIPMENT = re.compile(r"[0-9]+(t|tesla|ch|mm)|(site|cent(er|re)|scanner|coil|te|tr)[0-9]+")  # numbers, but no order

_Check = Callable[[Records, str, Sequence[int]], Iterator[Finding]]


def _where(records: Records, number: int) -> str:
    scan = records.scans[number]
    return place(scan.participant, scan.session)


def _sex(records: Records, name: str, numbers: Sequence[int]) -> Iterator[Finding]:
    first = {records.recorded[n].sex: n for n in reversed(numbers) if records.recorded[n].sex}
    listed = records.table_sex(name)
    if listed and (others := first.keys() - {listed}):
        number = first[sex := others.pop()]
        text = f"{records.witness(number)} the sex {sex} for {_where(records, number)}; the table has {listed}."
        yield Finding("sex_disagrees", number, None, text, 1.0)
    elif len(first) > 1:
        said = " and ".join(f"{sex} for {_where(records, number)}" for sex, number in sorted(first.items()))
        number = min(first.values())
        yield Finding("sex_disagrees", number, None, f"{records.witness(number)} the sex {said}.", 1.0)


def _begins_late(records: Records, numbers: Sequence[int]) -> bool:
    """Tell by the sessions' names whether the first one, whose age a table usually has, is not among these scans."""
    ranks = [_rank(records.scans[number].session) for number in numbers]
    return all(rank and rank[1] > (0 if rank[0][0] in _STAGES else 1) for rank in ranks)


def _age(records: Records, name: str, numbers: Sequence[int]) -> Iterator[Finding]:
    """Where the tables have an age for each session, each is held against its own."""
    parts = [numbers]
    if len(records.table_ages(name)) > 1:
        parts = list(grouped(numbers, lambda number: records.scans[number].session).values())
    for own in parts:
        if fits(records, own, name, {}).get(AGE) is False:
            number = next(n for n in own if records.recorded[n].age)
            age, listed = records.recorded[number].age or 0, records.table_age(number) or records.table_ages(name)[0]
            if len(parts) > 1 or not (_begins_late(records, own) and is_later_age(age, [listed])):
                said = f"{records.witness(number)} an age of {age:.3g} for {_where(records, number)}"
                yield Finding("age_disagrees", number, None, f"{said}; the table has {listed:.3g}.", 1.0)
                return


def _ageing(records: Records, name: str, numbers: Sequence[int]) -> Iterator[Finding]:
    def finding(who: str, said: dict[int, tuple[float | None, int | None]], pair: Sequence[int]) -> Finding:
        told = (f"{said[n][0]:.3g} for {_where(records, n)} ({day_text(said[n][1]) or 'undated'})" for n in pair)
        text = f"{who} an age of {' and of '.join(told)}, which cannot both be right."
        return Finding("ages_against_dates", min(pair), max(pair), text, 1.0)

    recorded = {n: (age, records.day(n)) for n in numbers if (age := records.recorded[n].age)}
    said: dict[int, tuple[float | None, int | None]] = dict(recorded)
    if "age" in (found := clashes(records, numbers)):
        by_age = sorted(recorded, key=lambda number: recorded[number][0])
        yield finding(
            records.witness(by_age[0]), said, drifting((n, *said[n]) for n in said) or (by_age[0], by_age[-1])
        )
    elif "born" in found:
        first, *others = {records.recorded[n].born: n for n in numbers if records.recorded[n].born}.values()
        names = " and ".join(records.scans[number].name for number in (first, others[0]))
        text = f"The scanner recorded two birth dates for {names}."
        yield Finding("ages_against_dates", min(first, others[0]), max(first, others[0]), text, 1.0)
    elif len(records.table_ages(name)) > 1:
        # Sessions without an age of their own have their id's, so an age that repeats says nothing.
        first_of = {records.scans[n].session: n for n in reversed(numbers)}.values()
        times = Counter(map(records.table_age, first_of))
        for day_of in (records.table_day, records.day):
            said = {n: (age, day_of(n)) for n in first_of if times[age := records.table_age(n)] == 1}
            if pair := drifting((n, *said[n]) for n in said):
                yield finding("The table has", said, pair)
                return


@functools.cache
def _rank(session: str | None) -> tuple[tuple[object, ...], int] | None:
    """Give the series that a session's name belongs to, and its place there, if the name has an order."""
    label = (session or "").lower()
    if _EQUIPMENT.fullmatch(label):
        return None
    if found := _NUMBERED.fullmatch(label):
        return (found[1], found[3], len(found[2]) > 3), int(found[2])
    # What follows a stage must be equal, as in preop and postop.
    staged = ((stages, place, stage) for stages in _STAGES for place, stage in enumerate(stages))
    return next((((stages, label[len(s) :]), place) for stages, place, s in staged if label.startswith(s)), None)


def _order(records: Records, name: str, numbers: Sequence[int]) -> Iterator[Finding]:
    """The scanner's dates and the table's are not mixed, as only one of them may have been shifted."""
    ranked = [(rank, n) for n in numbers if (rank := _rank(records.scans[n].session))]
    for own in grouped(ranked, lambda item: item[0][0]).values():
        for day_of in (records.day, records.table_day):
            dated = sorted((rank[1], day, n) for rank, n in own if (day := day_of(n)))
            for (_, day, a), (_, earlier, b) in pairwise(dated):
                if earlier < day:
                    text = f"{_where(records, a)} is dated {day_text(day)}, after {_where(records, b)} "
                    text += f"({day_text(earlier)})."
                    yield Finding("sessions_out_of_order", min(a, b), max(a, b), text, 1.0)
                    return


def _shared(records: Records, numbers: Sequence[int]) -> Iterator[Finding]:
    """A patient id is unique only with its issuer."""
    told = set()
    for what, key in (("patient id", "patient"), ("study", "study")):
        first: dict[tuple[str, str], int] = {}
        for number in numbers:
            own = records.recorded[number]
            if value := getattr(own, key):
                other = first.setdefault((value, own.issuer if key == "patient" else ""), number)
                ids = records.scans[other].participant, records.scans[number].participant
                if ids[0] != ids[1] and ids not in told:
                    told.add(ids)
                    text = (
                        f"The scanner recorded one {what} for {_where(records, other)} and {_where(records, number)}."
                    )
                    yield Finding("record_under_two_ids", other, number, text, 1.0)


def _with_habits(records: Records, findings: list[Finding]) -> Iterator[Finding]:
    """Mark the findings of a kind that is the rule on some scanner, or too common to look into one by one."""
    scans = records.scans
    recorded = (scan for scan, own in zip(scans, records.recorded, strict=True) if own.day or own.sex or own.age)
    served = Counter(scanner for scanner, _ in {(s.scanner, s.participant) for s in recorded if findings})
    for kind, own in grouped(findings, lambda finding: finding.kind).items():
        habit, single = list[Finding](), list[Finding]()
        for scanner, there in grouped(own, lambda finding: scans[finding.a].scanner).items():
            is_rule = len(there) >= max(_FEWEST_IN_HABIT, _HABIT_SHARE * (served[scanner] or len(records.filed)))
            (habit if is_rule else single).extend(there)
        if len(single) > _MOST_SINGLE:
            habit, single = own, []
        ids = {scans[number].participant for f in habit for number in (f.a, f.b) if number is not None}
        text = _HABITS[kind].format(f"{len(ids):,} ids") + "."
        yield from (*single, *(replace(finding, habit=text) for finding in habit))


def _of_id(records: Records, name: str, numbers: Sequence[int]) -> Iterator[Finding]:
    checks: list[_Check] = [] if records.is_blank else [_sex, _age]
    if len(numbers) > 1:
        checks += [_ageing, _order]
    return (finding for check in checks for finding in check(records, name, numbers))


def record_findings(records: Records, disputed: Collection[str]) -> list[Finding]:
    """Find the records that disagree. The ``disputed`` ids have a case of identity, which explains theirs."""
    if records.is_blank and not records.labels.times:
        return []
    filed = {n: own for n, own in records.filed.items() if n not in disputed and not records.scans[own[0]].anonymous}
    findings = [finding for name, own in filed.items() for finding in _of_id(records, name, own)]
    findings += _shared(records, [number for own in filed.values() for number in own])
    return list(_with_habits(records, findings))


def notes_on_visit(visit: Sequence[Scan], participant: str, study: Sequence[Scan], labels: CohortLabels) -> list[str]:
    """Hold the records of a new visit against a study, as if it were filed under ``participant``.

    Returns a sentence for each disagreement that the study did not have before. The patient ids of the visit must
    have been coded with the study's key.
    """
    before = Records(study, labels)
    own = before.filed.get(participant, [])
    known = {finding.explanation for finding in _of_id(before, participant, own)} if own else set()
    added = [replace(scan, participant=participant, session=None, anonymous=False) for scan in visit]
    records, new = Records([*study, *added], labels), range(len(study), len(study) + len(added))
    notes = [finding.explanation for finding in _of_id(records, participant, records.filed[participant])]
    # A new visit is later than those whose age fits the table, so these do not excuse it.
    aged, listed = [age for n in new if (age := records.recorded[n].age)], records.table_ages(participant)
    if aged and listed and not is_later_age(aged[0], listed) and not any("age of" in note for note in notes):
        notes.append(f"The scanner recorded an age of {aged[0]:.3g}; the table has {listed[0]:.3g} for {participant}.")
    notes += (f.explanation for f in _shared(records, range(len(records.scans))) if f.b in new)
    return [note for note in dict.fromkeys(notes) if note not in known]
