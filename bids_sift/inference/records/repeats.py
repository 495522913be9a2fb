"""Visits that were uploaded twice: one person's scans that the records show to be one acquisition."""

import re
from collections.abc import Callable, Hashable, Iterator, Sequence

from bids_sift.inference.cohort import Recorded, Scan
from bids_sift.inference.graphs import Pair, grouped
from bids_sift.inference.records.trust import Records

_RUN = re.compile(r"_run-(\d+)")
_SECOND = len("10:00:17")


def _differ(first: object, second: object) -> bool:
    return bool(first and second and first != second)


def _second(own: Recorded) -> Hashable:
    """Without a date, only the fraction of a second makes a time of day rare enough."""
    if own.day:
        return len(own.clock) >= _SECOND and (own.day, own.clock[:_SECOND])
    return len(own.clock) > _SECOND and own.clock


def _by_series(a: Scan, b: Scan) -> bool:
    """De-identifiers can give two series one UID. Their times then tell them apart."""
    ours, theirs = a.recorded, b.recorded
    is_elsewhere = (a.participant, a.session) != (b.participant, b.session)
    return not _differ(ours.clock[:_SECOND], theirs.clock[:_SECOND]) or (is_elsewhere and ours.day == theirs.day)


def _by_second(a: Scan, b: Scan) -> bool:
    """Nobody is in two scanners at once, so only a time that may have been rounded needs the scanner's name."""
    ours, theirs = a.recorded, b.recorded
    first, second = (ours.device, theirs.device) if ours.device and theirs.device else (a.scanner, b.scanner)
    return not _differ(first, second) and bool((first and second) or not ours.clock.endswith(":00"))


def _by_study(a: Scan, b: Scan) -> bool:
    """A study can hold a scan and its repeat, which their own UIDs or times then show."""
    ours, theirs = a.recorded, b.recorded
    return not (_differ(ours.series, theirs.series) or _differ(ours.clock[:_SECOND], theirs.clock[:_SECOND]))


#: What two scans have in common, how to read that from their records, and what else must hold.
_SIGNS: tuple[tuple[str, Callable[[Recorded], Hashable], Callable[[Scan, Scan], bool]], ...] = (
    ("they have one series UID", lambda own: own.series, _by_series),
    ("they were acquired in the same second", _second, _by_second),
    ("they have one study UID", lambda own: own.study, _by_study),
)


def _counterparts(scans: Sequence[Scan], numbers: Sequence[int], by_run: bool) -> Iterator[Pair]:
    """Pair the scans of each session off with those of the first, as a series may have an image for each echo."""

    def upload(number: int) -> tuple[object, ...]:
        scan = scans[number]
        return scan.participant, scan.session, *(_RUN.findall(scan.name) if by_run else ())

    first, *others = grouped(numbers, upload).values()
    return (pair for own in others for pair in zip(first, own, strict=False))


def repeated_scans(records: Records, person: Sequence[int]) -> dict[Pair, str]:
    """Find the pairs that are one acquisition, each with a clause on what shows it.

    Only scans that the images have joined are considered: ``person`` numbers them.
    """
    if records.is_blank:
        return {}
    scans, repeats = records.scans, dict[Pair, str]()
    named = (number for number, scan in enumerate(scans) if not (scan.anonymous or scan.template))
    for alike in grouped(named, lambda number: (person[number], scans[number].contrast)).values():
        for clause, mark_of, holds in _SIGNS if len(alike) > 1 else ():
            for mark, own in grouped(alike, lambda number: mark_of(records.recorded[number])).items():  # noqa: B023
                if mark and len(own) > 1:
                    for a, b in _counterparts(scans, own, by_run=holds is _by_series):
                        if holds(scans[a], scans[b]):
                            repeats.setdefault((min(a, b), max(a, b)), clause)
    return repeats
