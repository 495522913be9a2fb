"""Worker processes whose death is noticed at once. Nipype's MultiProc would wait for a killed one for ever."""

import os
import pickle
import select
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from bids_sift.cache import prepare_matplotlib
from bids_sift.execution.resources import GB, THREAD_VARIABLES

_MOST_KEPT_GB = 0.5  # a worker that has grown beyond this would upset the next graph's estimates


class Worker:
    """One fresh interpreter. Forking would copy whatever threads and locks the parent holds."""

    def __init__(self, threads: int, verbosity: int, preload: str) -> None:
        self.settings, self.is_starting, self.is_busy = (threads, verbosity), True, False
        prepare_matplotlib()
        environment = os.environ | dict.fromkeys(THREAD_VARIABLES, str(threads))
        # The worker must import this very copy of the package, and whatever defines a user's own nodes.
        search = [str(Path(__file__).parents[2]), *(str(Path(entry).absolute()) for entry in sys.path)]
        environment["PYTHONPATH"] = os.pathsep.join(dict.fromkeys([*search[1:], search[0]]))
        command = [sys.executable, "-P", "-m", "bids_sift.execution.worker", str(os.getpid()), str(verbosity), preload]
        # The worker inherits the blocked signal, so Ctrl-C cannot break into its start with a traceback.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            pipe = subprocess.PIPE
            self._process: Any = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def fileno(self) -> int:
        """Readable once the worker has answered or died."""
        return self._process.stdout.fileno()

    def send(self, node: object) -> None:
        """Start a node. If the worker is dead already, ``answer`` tells."""
        self.is_busy = True
        with suppress(BrokenPipeError):
            pickle.dump(node, self._process.stdin)
            self._process.stdin.flush()

    def answer(self) -> str | None:
        """The traceback of a node that failed, or None. Raises ChildProcessError if the worker died.

        A worker also answers once when it has started.
        """
        try:
            failure = pickle.load(self._process.stdout)
            self.is_starting = self.is_busy = False
            return failure
        except (EOFError, pickle.UnpicklingError):
            code = self._process.wait()
        name = next((known.name for known in signal.Signals if known == -code), f"signal {-code}")
        raise ChildProcessError(f"was killed by {name}" if code < 0 else f"exited with {code}")

    def can_serve_again(self) -> bool:
        """Whether it is alive, has no node, and is known to hold little memory."""
        with suppress(OSError):
            pages = int(Path(f"/proc/{self._process.pid}/statm").read_text().split()[1])
            is_small = pages * os.sysconf("SC_PAGE_SIZE") < _MOST_KEPT_GB * GB
            return is_small and not self.is_busy and self._process.poll() is None
        return self.is_starting and self._process.poll() is None

    def stop(self) -> None:
        """End it now; what it was writing never gets its final name."""
        self._process.kill()
        self._process.wait()
        for stream in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                stream.close()


_spares: ContextVar[list[Worker] | None] = ContextVar("spares", default=None)


@contextmanager
def keeping_workers() -> Iterator[list[Worker]]:
    """Within this block, the workers of one graph serve the next, since each takes seconds to start.

    Workers that are put in the list are used too.
    """
    if (outer := _spares.get()) is not None:
        yield outer
        return
    spares: list[Worker] = []
    token = _spares.set(spares)
    try:
        yield spares
    finally:
        _spares.reset(token)
        for worker in spares:
            worker.stop()


def spare_workers() -> int:
    """How many have been started already. In a first run, those without a node compile for the others."""
    return len(_spares.get() or [])


def take_workers(count: int, threads: int, verbosity: int, preload: str) -> list[Worker]:
    """This many workers, spare ones first. Other spare ones are stopped, so that their memory is free."""
    spares, taken = _spares.get() or [], list[Worker]()
    while count and spares:
        worker = spares.pop(0)
        if len(taken) < count and worker.settings == (threads, verbosity) and worker.can_serve_again():
            taken.append(worker)
        else:
            worker.stop()
    return taken + [Worker(threads, verbosity, preload) for _ in range(count - len(taken))]


def release_workers(workers: list[Worker]) -> None:
    """Keep those that can serve again if workers are being kept, and stop the rest."""
    for worker in workers:
        if (spares := _spares.get()) is not None and worker.can_serve_again():
            spares.append(worker)
        else:
            worker.stop()


def answered(workers: list[Worker]) -> list[Worker]:
    """Wait until some of the workers have something to say."""
    return select.select(workers, [], [])[0]
