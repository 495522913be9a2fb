"""Telling whether a folder has changed, without opening it or anything in it.

A file that comes, goes or is renamed changes its folder's times, and one that is written changes its own. The time of
the last change of status counts too, which no program can set back.
"""

import os
import resource
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_Status = tuple[int, int, int]
_DEEPEST = 5
_TICK_NS, _COARSE_TICK_NS = 20_000_000, 2_000_000_000
_SAMPLE, _RUN, _THREADS = 50, 8, 16
_WAITING = 1.2  # elapsed time over processor time; a fast disk that is not yet cached has 1.5
_BETWEEN, _NAME = "\0", "//"  # neither can be part of a path


def _status(path: str) -> _Status:
    try:
        status = os.stat(path)  # noqa: PTH116 (a Path takes longer to make than this)
    except OSError:
        return 0, 0, 0
    return status.st_ctime_ns, status.st_mtime_ns, status.st_size


@dataclass(frozen=True)
class Stamp:
    """A hash of the sizes and times of some ``places`` in a folder, which is None if it cannot be relied on.

    The places have a mark for the folder's name, so that most participants share one text.
    """

    places: str
    value: int | None

    def holds(self, root: Path | None, name: str) -> bool:
        """Tell whether the folder ``name`` of ``root`` is as it was. This is the one routine that asks stamps."""
        folder, places = f"{root}/{name}", self.places.replace(_NAME, f"/{name}").split(_BETWEEN)
        return self.value == (hash(tuple([_status(folder + place) for place in places])) if root else 0)


def _walk(folder: str, place: str, endings: tuple[str, ...]) -> Iterator[tuple[str, _Status]]:
    yield place, _status(folder + place)  # before the listing, so that a change during it shows
    try:
        with os.scandir(folder + place) as listing:
            entries = sorted(listing, key=lambda entry: entry.name)
    except OSError:
        return
    for entry in entries:
        inner = f"{place}/{entry.name}"
        if entry.name.lower().endswith(endings):
            yield inner, _status(folder + inner)
        elif entry.is_dir(follow_symlinks=False) or (entry.is_symlink() and "." not in entry.name):
            yield from _walk(folder, inner, endings) if place.count("/") < _DEEPEST else ()


def take_stamp(root: Path | None, name: str, endings: tuple[str, ...]) -> Stamp:
    """Stamp a folder, the folders in it and their files with these ``endings``.

    It has no value if something changed so lately that another change could still get the same time.
    """
    if root is None:
        return Stamp("", 0)
    now = time.time_ns()
    places, statuses = zip(*_walk(f"{root}/{name}", "", endings), strict=True)
    latest = max(statuses)[0]
    settled = abs(now - latest) > (_TICK_NS if latest % 1_000_000_000 else _COARSE_TICK_NS)
    return Stamp(_BETWEEN.join(places).replace(f"/{name}", _NAME), hash(statuses) if settled else None)


def let_settle() -> None:
    """Wait until what this process has just written can be stamped, where the file system keeps exact times."""
    time.sleep(1.5 * _TICK_NS / 1e9)


def _waits() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_nvcsw


def map_patiently(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """``map`` for a function that asks the file system. If it waits, for a disk or a server, many ask at once."""
    start, busy, waits = time.perf_counter(), time.thread_time(), _waits()
    first = list(map(function, items[:_SAMPLE]))
    is_slow = time.perf_counter() - start > _WAITING * (time.thread_time() - busy)
    if len(items) <= _SAMPLE or not is_slow or _waits() - waits < _SAMPLE:  # without waits, the processor is just busy
        return first + list(map(function, items[_SAMPLE:]))
    with ThreadPoolExecutor(_THREADS) as pool:
        runs = (items[start : start + _RUN] for start in range(_SAMPLE, len(items), _RUN))
        return first + [result for own in pool.map(lambda run: list(map(function, run)), runs) for result in own]
