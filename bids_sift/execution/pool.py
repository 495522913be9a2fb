"""Worker processes, by loky. Nipype's MultiProc would wait for a killed one for ever."""

import gc
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any

from bids_sift.cache import prepare_matplotlib
from bids_sift.execution.messages import set_up_logging
from bids_sift.execution.resources import THREAD_VARIABLES

# Python looks for garbage after every 700 new objects, and the libraries' imports make a million that all stay.
_OBJECTS_BETWEEN_COLLECTIONS = 20_000
_LONG_SECONDS = 1.0  # of a node whose objects may have reached the oldest generation, which is slow to search


def import_quickly(name: str) -> None:
    """Import a module, and exempt all that it brings from garbage collection. Not for a caller's own interpreter."""
    gc.disable()
    # nibabel imports pydicom, and with it requests, if it is installed. Only DICOM header extensions need it.
    hidden = "pydicom" not in sys.modules
    if hidden:
        sys.modules["pydicom"] = None  # type: ignore[assignment]
    try:
        import_module(name)
    finally:
        if hidden:
            del sys.modules["pydicom"]
        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        gc.enable()


def _exit_with(parent: int) -> None:
    """End this worker once its parent is gone, even if that was killed outright."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def _start(parent: int, verbosity: int, preload: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C does
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    os.dup2(2, 1)
    import_quickly(preload)
    set_up_logging(verbosity)


def _run_node(node: Any) -> str:
    """Run a Nipype node, and return its traceback if it fails."""
    start = time.process_time()
    try:
        node.run()
    except Exception:
        return traceback.format_exc()
    finally:
        gc.collect(2 if time.process_time() - start > _LONG_SECONDS else 1)  # what the node left in cycles
    return ""


class Worker:
    """One fresh interpreter, in an executor of its own, so that it is known which node a killed one was running.

    ``task`` is the future of its last node, or at first of its start, for which it imports ``preload``.
    """

    def __init__(self, threads: int, verbosity: int, preload: str) -> None:
        from multiprocessing import resource_tracker

        from loky import ProcessPoolExecutor

        prepare_matplotlib()
        self.settings = threads, verbosity
        environment = dict.fromkeys(THREAD_VARIABLES, str(threads)) | {"PYTHONSAFEPATH": "1"}
        environment["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e15"  # or a worker that holds a large cohort is renewed as leaking
        arguments = os.getpid(), verbosity, preload
        # The worker and the trackers inherit blocked signals. So a closed terminal leaves the parent to clear them
        # away, and Ctrl-C cannot break into the worker's start with a traceback.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
        try:
            self._executor = ProcessPoolExecutor(1, initializer=_start, initargs=arguments, env=environment)
            resource_tracker.ensure_running()  # first, since starting it unblocks Ctrl-C
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            self.task = self._executor.submit(str)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def run(self, node: Any) -> None:
        """Start a node. Raises ``BrokenExecutor`` if the worker has died, as the result of ``task`` does later."""
        self.task = self._executor.submit(_run_node, node)

    def stop(self) -> None:
        """End it now; what it was writing never gets its final name."""
        self._executor.shutdown(kill_workers=True)


_kept: ContextVar[list[Worker] | None] = ContextVar("kept", default=None)


@contextmanager
def keeping_workers() -> Iterator[list[Worker]]:
    """Let the workers of one graph serve the next within this block, since each takes seconds to start.

    Workers that are put in the list are used too.
    """
    if (outer := _kept.get()) is not None:
        yield outer
        return
    token = _kept.set(kept := list[Worker]())
    try:
        yield kept
    finally:
        _kept.reset(token)
        for worker in kept:
            worker.stop()


@contextmanager
def workers(count: int, threads: int, verbosity: int, preload: str) -> Iterator[list[Worker]]:
    """Yield this many workers, kept ones first. Other kept ones are stopped, so that their memory is free."""
    with keeping_workers() as kept:
        taken = list[Worker]()
        try:
            while count and kept:
                if len(taken) < count and kept[0].settings == (threads, verbosity):
                    taken.append(kept.pop(0))
                else:
                    kept.pop(0).stop()
            while len(taken) < count:
                taken.append(Worker(threads, verbosity, preload))
            yield taken
        except BaseException:
            for worker in taken:
                worker.stop()
            raise
        kept += taken
