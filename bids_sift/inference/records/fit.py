"""Whether what was recorded for some scans fits what the tables say of an id, fact by fact."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date

from bids_sift.inference.records.trust import YEAR, Records

SEX, AGE, PATIENT, DATE = "sex", "age", "patient id", "date"
_AGE_YEARS = 2.0  # ages are whole years, and a table's may be from the enrolment
_LONGEST_STUDY = 10.0  # years that may lie before or after a session whose age is not known
_DRIFT_YEARS = 1.5  # two ages in whole years can be off by almost one year against their dates


def _ages_fit(records: Records, numbers: Sequence[int], name: str) -> bool | None:
    """A table's age may be that of any visit, so it need only lie among the recorded ones."""
    said = [(records.scans[n].session, records.recorded[n].age) for n in numbers]
    ages, listed = [age for _, age in said if age], records.table_ages(name)
    if not ages or not listed:
        return None
    has_gaps = {session for session, _ in said} != {session for session, age in said if age}
    slack = _LONGEST_STUDY if has_gaps else _AGE_YEARS
    return any(min(ages) - slack <= age <= max(ages) + slack for age in listed)


def is_later_age(age: float, listed: Sequence[float]) -> bool:
    """Tell whether somebody who had the ``listed`` ages can have this one at a later visit."""
    return min(listed) - _AGE_YEARS <= age <= max(listed) + _LONGEST_STUDY


def _key_of(code: str) -> str:
    """Codes of patient ids begin with the mark of their key, and those of two keys cannot be compared."""
    return code.rpartition(":")[0]


def fits(records: Records, numbers: Sequence[int], name: str, seen: Mapping[int, str]) -> dict[str, bool]:
    """Hold one person's scans against an id. A fact fits if it does for any scan, and is left out if it is unknown.

    ``seen`` has the sex that the images themselves show, by scan.
    """
    recorded = [records.recorded[number] for number in numbers]
    sexes = {own.sex for own in recorded if own.sex} | {seen[number] for number in numbers if number in seen}
    code = records.patient_codes.get(name, "")
    patients = {own.patient for own in recorded if own.patient and _key_of(own.patient) == _key_of(code)}
    days = set(filter(None, map(records.day, numbers)))
    listed = set(filter(None, map(records.table_day, records.filed[name]))) if days else set()
    found = {
        SEX: sex in sexes if sexes and (sex := records.table_sex(name)) else None,
        AGE: _ages_fit(records, numbers, name),
        PATIENT: code in patients if code and patients else None,
        DATE: any(abs(day - other) <= 1 for day in days for other in listed) if listed else None,
    }
    return {fact: fit for fact, fit in found.items() if fit is not None}


def drifting(dated: Iterable[tuple[int, float | None, int | None]]) -> tuple[int, int] | None:
    """Of scans with their age and day, find the two whose ages fit their dates worst, if that cannot be right."""
    births = sorted((day / YEAR - age, number) for number, age, day in dated if age and day)
    if births and births[-1][0] - births[0][0] > _DRIFT_YEARS:
        return min(births[0][1], births[-1][1]), max(births[0][1], births[-1][1])
    return None


def clashes(records: Records, numbers: Sequence[int]) -> set[str]:
    """Name the facts in which the records of these scans cannot all be one person's."""
    recorded = [records.recorded[number] for number in numbers]
    found = {key for key in ("sex", "born") if len({getattr(own, key) for own in recorded} - {""}) > 1}
    if len(patients := {own.patient for own in recorded} - {""}) > len(set(map(_key_of, patients))):
        found.add("patient")
    ages = [own.age for own in recorded if own.age]
    if drifting((n, records.recorded[n].age, records.day(n)) for n in numbers) or (
        ages and max(ages) - min(ages) > 2 * _LONGEST_STUDY and not any(map(records.day, numbers))
    ):
        found.add("age")
    return found


def person_text(sex: str, age: float | None) -> str:
    """Say ``a woman of 83``, or as much of that as is known."""
    who = {"F": ("a woman", "a girl"), "M": ("a man", "a boy")}.get(sex, ("an age",) * 2)[bool(age and age < 18)]
    return f"{who} of {age:.3g}" if age else who


def day_text(day: int | None) -> str:
    """Write the number of a day as its ISO date."""
    return date.fromordinal(day).isoformat() if day else ""
