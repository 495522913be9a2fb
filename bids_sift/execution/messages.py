"""Progress and logs, all on standard error."""

import logging
import math
import re
import sys
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing, contextmanager

from bids_sift.escapes import for_terminal

_MOST_ALIKE = 3  # notes of one kind that are printed
_PLAIN_EVERY = 10.0  # seconds between progress lines in a log file


class _CurrentStderr(logging.Handler):
    """Writes to whatever ``sys.stderr`` is now, which the progress bar replaces while it is shown."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        print(for_terminal(prefix + self.format(record)), file=sys.stderr, flush=True)


def set_up_logging(verbosity: int) -> None:
    """``-v`` adds each finished step and tracebacks; ``-vv`` adds Nipype's own log."""
    own = logging.getLogger("bids_sift")
    own.handlers, own.propagate = [_CurrentStderr()], False
    own.setLevel(logging.DEBUG if verbosity else logging.INFO)
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # without a home it warns, and then copes
    if "nipype" in sys.modules:
        logging.getLogger("nipype").handlers = [_CurrentStderr()]
        for part in ("workflow", "interface", "utils"):
            logging.getLogger(f"nipype.{part}").setLevel(logging.INFO if verbosity > 1 else logging.CRITICAL)


@contextmanager
def gathered_notes() -> Iterator[Callable[[str, str], None]]:
    """Yield a function that warns of a scan's note. Past the first few of a kind they are counted, and told at the end.

    Notes are of one kind if they differ only in numbers, and in what they have in brackets.
    """
    log, counts, first = logging.getLogger(__name__), Counter[str](), dict[str, str]()

    def warn(name: str, note: str) -> None:
        counts[kind := re.sub(r"\(.*?\)|\d[\d.,]*", "", note)] += 1
        first.setdefault(kind, re.split(r"(?<=\.) (?=[A-Z])", note)[0])
        log.log(logging.WARNING if counts[kind] <= _MOST_ALIKE else logging.DEBUG, "%s: %s", name, note)

    yield warn
    for kind, number in counts.items():
        if number > _MOST_ALIKE:
            log.warning("%s scans in all have a note like this (see their reports): %s", f"{number:,}", first[kind])


def _time_left(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"


@contextmanager
def progress(title: str, total: int, counted: bool = True) -> Iterator[Callable[[], None]]:
    """Yield a function that counts one step, and shows the time left: a bar on a terminal, a few lines elsewhere.

    Steps that are not ``counted``, as they are batches that mean nothing to the user, are told as a share.
    """
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = (*Progress.get_default_columns(), *[MofNCompleteColumn()] * counted)
        with Progress(*columns, console=Console(stderr=True), speed_estimate_period=math.inf) as bar:
            task = bar.add_task(title, total=total)
            yield lambda: bar.advance(task)
        return
    done, start = 0, time.monotonic()
    last = start

    def step() -> None:
        nonlocal done, last
        done, now = done + 1, time.monotonic()
        if done == total or now - last > _PLAIN_EVERY:
            left = f", about {_time_left((now - start) / done * (total - done))} left" if done < total else ""
            share = f"{done} of {total}" if counted else f"{100 * done // total}%"
            logging.getLogger(__name__).info("%s: %s%s", title, share, left)
            last = now

    yield step


@contextmanager
def phases(totals: Mapping[str, int]) -> Iterator[Callable[[], None]]:
    """As ``progress``, for kinds of steps that follow one another, and take different times."""

    def counted() -> Generator[None, None, None]:
        for title, total in totals.items():
            with progress(title, total, counted=False) as advance:
                for _ in range(total):
                    yield
                    advance()

    with closing(steps := counted()):
        next(steps, None)
        yield lambda: next(steps, None)
