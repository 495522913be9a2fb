"""The records of a cohort, without the values that only stand in for one."""

import functools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import date
from operator import attrgetter
from typing import Any

from bids_sift.inference.cohort import CohortLabels, Recorded, Scan
from bids_sift.inference.graphs import grouped

YEAR = 365.25  # days
_EVERYBODY = 3  # ids, the fewest among which one value for all is taken for a placeholder
_MOST_SHARING = 4  # ids that can have one patient id, UID or moment by mistake
_CAPPED_AGE = 89  # anonymisers write this, or more, for everybody who is older
_SHIFTED_UNTIL = 1925  # BIDS asks that shifted dates lie in this year or before
_NOTHING = Recorded()


def is_real_age(years: float) -> bool:
    """Tell an age from the 0 and the 89+ that stand in for one."""
    return 0 < years < _CAPPED_AGE


def is_real_date(day: date) -> bool:
    """Tell the date of a scan from one that was shifted, or cut down to its year."""
    return day.year > _SHIFTED_UNTIL and (day.month, day.day) != (1, 1)


@functools.cache
def _table_day(years: float) -> int | None:
    """Turn a time of ``CohortLabels``, which may be an age, into the number of its day."""
    if not _SHIFTED_UNTIL < years < date.max.year:
        return None
    day = date(2000, 1, 1).toordinal() + int((years - 2000) * YEAR // 1e-3 + 1) // 1000
    return day if is_real_date(date.fromordinal(day)) else None


def _is_uniform(said: Iterable[tuple[str, Any]]) -> bool:
    """Tell whether these pairs of an id and a value have one value for everybody."""
    names, first = set[str](), None
    for name, value in said:
        if value and value != (first := first or value):
            return False
        names.update([name] if value else ())
    return len(names) >= _EVERYBODY


def _widespread(names: Sequence[str], values: Sequence[Any]) -> set[Any]:
    """Find the values that should be one person's, and that too many ids have."""
    holders = Counter(value for _, value in set(zip(names, values, strict=True)) if value)
    most = _EVERYBODY - 1 if len(holders) == 1 else _MOST_SHARING
    return {value for value, count in holders.items() if count > most}


def _without_placeholders(names: Sequence[str], recorded: list[Recorded]) -> list[Recorded]:
    if all(own == _NOTHING for own in recorded):
        return recorded
    uniform = {
        key: getattr(_NOTHING, key)
        for key in ("sex", "age", "born", "weight", "size")
        if _is_uniform(zip(names, map(attrgetter(key), recorded), strict=True))
    }
    if uniform:
        recorded = [replace(own, **uniform) for own in recorded]
    for key in ("patient", "study", "series", "clock"):
        values = [own.clock and (own.day, own.clock) if key == "clock" else getattr(own, key) for own in recorded]
        if void := _widespread(names, values):
            blank: dict[str, Any] = {key: ""}
            recorded = [replace(own, **blank) if v in void else own for own, v in zip(recorded, values, strict=True)]
    return recorded


class Records:
    """What counts as evidence of a cohort's records. Scans go by their numbers.

    Attributes:
        recorded: What was recorded for each scan.
        filed: The scans of each id.
        tabled: The scans whose sex or age is from their session's row.
    """

    def __init__(self, scans: Sequence[Scan], labels: CohortLabels) -> None:
        self.scans, self.labels, self.tabled = scans, labels, set[int]()
        self.filed = grouped(range(len(scans)), lambda number: scans[number].participant)
        self.recorded, self._sexes, self._ages = [s.recorded for s in scans], dict(labels.sexes), dict(labels.ages)
        if labels.said_twice:
            self._take_session_rows()
        self.recorded = _without_placeholders([scan.participant for scan in scans], self.recorded)
        if _is_uniform(self._sexes.items()):
            self._sexes.clear()
        if _is_uniform((scan.participant, self._ages.get(scan.name)) for scan in scans):
            self._ages.clear()
        days = ((scan.participant, _table_day(labels.times.get(scan.name, 0))) for scan in scans)
        self._times = {} if _is_uniform(days) else labels.times
        self._has_days = not _is_uniform((scan.participant, scan.recorded.day) for scan in scans)

    def _take_session_rows(self) -> None:
        """Where a scan has no sex or age, let its session's row stand in, to be held against the participant's."""
        sexes, ages = (self.labels.said_twice.get(role, {}) for role in ("sex", "age"))
        for number, scan in enumerate(self.scans):
            own = self.recorded[number]
            if sex := sexes.get(scan.name):
                self._sexes[scan.participant] = sex[0]
                own = replace(own, sex=own.sex or (sex[1] if sex[1] in ("F", "M") else ""))
            if (age := ages.get(scan.name)) and not own.age and is_real_age(float(age[1])):
                self._ages[scan.name], own = float(age[0]), replace(own, age=float(age[1]))
            if own != self.recorded[number]:
                self.recorded[number] = own
                self.tabled.add(number)

    def witness(self, number: int) -> str:
        """Open a sentence on the sex or age of a scan by saying where they are from."""
        return "The table of sessions has" if number in self.tabled else "The scanner recorded"

    @functools.cached_property
    def is_blank(self) -> bool:
        """Whether nothing was recorded for any scan."""
        return all(own == _NOTHING for own in self.recorded)

    @functools.cached_property
    def patient_codes(self) -> dict[str, str]:
        """The patient id that each id should have, if it is the study's way to give the scanner its own ids."""
        codes = self.labels.patient_codes
        known = [(s.participant, own.patient) for s, own in zip(self.scans, self.recorded, strict=True) if own.patient]
        named = {name for name, patient in known if codes.get(name) == patient}
        return codes if 2 * len(named) >= len({name for name, _ in known}) else {}

    @functools.cached_property
    def patient_owners(self) -> dict[str, str]:
        """The id that each of the ``patient_codes`` stands for."""
        return {code: name for name, code in self.patient_codes.items()}

    def day(self, number: int) -> int | None:
        """Give the day on which a scan was recorded, unless everybody has that one."""
        return self.recorded[number].day if self._has_days else None

    def table_sex(self, name: str) -> str:
        """Give F or M for an id, or else nothing."""
        return sex if (sex := self._sexes.get(name, "")) in ("F", "M") else ""

    def table_age(self, number: int) -> float | None:
        """Give the age that the tables have for a scan's session, or else for its id."""
        age = self._ages.get(self.scans[number].name)
        return age if age is not None and is_real_age(age) else None

    def table_day(self, number: int) -> int | None:
        """Give the day that the tables have for a scan's session."""
        return _table_day(self._times.get(self.scans[number].name, 0))

    def table_ages(self, name: str) -> list[float]:
        """List the ages that the tables have for an id."""
        return sorted({age for number in self.filed[name] if (age := self.table_age(number))})
