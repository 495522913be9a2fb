"""Sharing the work of a first run: one process makes each file of the cache, and those that wait compile meanwhile.

Locks only save work here, so they are given up at any trouble: not every file system has them, nor has Windows.
"""

import functools
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import IO

#: A line for each kernel that a usual run calls, in that order: its name, a tab, and the types of its arguments.
#: ``python -m benchmarks.first_run DATA --list`` writes it. A line that is wrong or missing costs only time.
KERNEL_LIST = Path(__file__).with_name("kernel_list.tsv")
_PATIENCE_SECONDS = 60
_ahead: dict[int, Callable[[], bool]] = {}
_unimported: set[str] = set()


def _is_taken(stream: IO[bytes]) -> bool:
    """Lock a file, unless another process has it."""
    with suppress(OSError, ImportError):
        import fcntl

        try:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def is_anyones_turn(lock: Path) -> bool:
    """Whether some process is making the file that this lock stands for."""
    with suppress(OSError), lock.open("rb") as stream:
        return _is_taken(stream)
    return False


@contextmanager
def own_turn(lock: Path, *, helping: bool = True) -> Iterator[None]:
    """Wait while another process makes the same file. With ``helping``, the time goes to ``compile_ahead``."""
    try:
        lock.parent.mkdir(parents=True, exist_ok=True)
        stream = lock.open("ab")
    except OSError:
        yield
        return
    with stream:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while _is_taken(stream) and time.monotonic() < deadline:
            if not (helping and compile_ahead()):
                time.sleep(0.02)
        try:
            yield
        finally:
            with suppress(OSError):
                lock.unlink()


@functools.cache
def _listed() -> list[list[str]]:
    with suppress(OSError):
        return [line.split("\t") for line in KERNEL_LIST.read_text("utf-8").splitlines()]
    return []


def offer(name: str, compile_if_due: Callable[[str], bool]) -> None:
    """Let a kernel be compiled before it is needed, for the types that the list gives it."""
    for place, (listed, types) in enumerate(_listed()):
        if listed == name:
            _ahead[place] = functools.partial(compile_if_due, types)


def compile_ahead() -> bool:
    """Compile one of the imported kernels that nobody has stored or begun. False if there is none.

    The last to be needed goes first, which keeps out of the way of a process that compiles them as it calls them.
    Where one had to be compiled, those of later stages are missing too, and their modules are imported in the end.
    """
    while _ahead or _unimported:
        if not _ahead:
            with suppress(ImportError):
                import_module(_unimported.pop())
        elif _ahead.pop(max(_ahead))():
            _unimported.update({name.rpartition(".")[0] for name, _ in _listed()} - sys.modules.keys())
            return True
    return False
