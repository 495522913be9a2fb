"""Worker processes whose death is noticed at once. Nipype's MultiProc would wait for a killed one for ever."""

import os
import pickle
import select
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from bids_sift.execution.resources import THREAD_VARIABLES


class Worker:
    """One fresh interpreter. Forking would copy whatever threads and locks the parent holds."""

    def __init__(self, threads: int, verbosity: int, preload: str) -> None:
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
        with suppress(BrokenPipeError):
            pickle.dump(node, self._process.stdin)
            self._process.stdin.flush()

    def answer(self) -> str | None:
        """The traceback of a node that failed, or None. Raises ChildProcessError if the worker died."""
        try:
            return pickle.load(self._process.stdout)
        except (EOFError, pickle.UnpicklingError):
            code = self._process.wait()
        name = next((known.name for known in signal.Signals if known == -code), f"signal {-code}")
        raise ChildProcessError(f"was killed by {name}" if code < 0 else f"exited with {code}")

    def stop(self) -> None:
        """End it now; what it was writing never gets its final name."""
        self._process.kill()
        self._process.wait()
        for stream in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                stream.close()


def answered(workers: list[Worker]) -> list[Worker]:
    """Wait until some of the workers have something to say."""
    return select.select(workers, [], [])[0]
