"""Progress and logs, all on standard error."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_PLAIN_EVERY = 10.0  # seconds between progress lines in a log file


class _CurrentStderr(logging.Handler):
    """Writes to whatever ``sys.stderr`` is now, which the progress bar replaces while it is shown."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        print(prefix + self.format(record), file=sys.stderr, flush=True)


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
def progress(title: str, total: int) -> Iterator[Callable[[], None]]:
    """Yield a function that counts one step: a bar on a terminal, an occasional line elsewhere."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True)) as bar:
            task = bar.add_task(title, total=total)
            yield lambda: bar.advance(task)
        return
    done, last = 0, time.monotonic()

    def step() -> None:
        nonlocal done, last
        done += 1
        if done == total or time.monotonic() - last > _PLAIN_EVERY:
            last = time.monotonic()
            logging.getLogger(__name__).info("%s: %d of %d", title, done, total)

    yield step
