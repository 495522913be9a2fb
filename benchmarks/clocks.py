"""Elapsed time beside processor time, which a busy machine disturbs less."""

import resource
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Times(NamedTuple):
    """Seconds on the clock, and seconds of all threads and child processes added up."""

    elapsed: float
    processor: float

    def __str__(self) -> str:
        return f"{self.elapsed:.1f} s ({self.processor:.1f} s of processor time)"

    def over(self, other: "Times") -> str:
        """How many times as long as ``other`` this took."""
        return f"{self.elapsed / other.elapsed:.1f} times as long ({self.processor / other.processor:.1f})"


def _now() -> Times:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return Times(time.perf_counter(), time.process_time() + children.ru_utime + children.ru_stime)


def clocked(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Times, Any]:
    """The times taken, and the result."""
    start, result, end = _now(), function(*args, **kwargs), _now()
    return Times(end.elapsed - start.elapsed, end.processor - start.processor), result
