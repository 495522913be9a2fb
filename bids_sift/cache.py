"""Where results that can be made again are kept: compiled kernels and matplotlib's list of fonts."""

import functools
import getpass
import logging
import os
import re
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import platformdirs

from bids_sift.files import sweep_partials
from bids_sift.turns import offer

# Kernels that come with a container image are compiled for this level of x86 (AVX2), not for the builder's processor.
_PORTABLE_CPU = "x86-64-v3"
_PORTABLE_FEATURES = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave")
UNUSED_DAYS = 30
_MADE_HERE = re.compile(
    r"\.(kernel|lock|nbi|nbc)(\.tmp\.\w+)?$|^mni-\w+\.npz$"
)  # nothing else in a cache is ever removed
_OPTIONS = {"nogil": True, "fastmath": {"contract", "reassoc", "nsz", "arcp"}, "error_model": "numpy"}
_troubles: list[str] = []


def _usable(folder: Path, *, private: bool) -> bool:
    try:
        folder.mkdir(mode=0o700 if private else 0o777, parents=True, exist_ok=True)
        # numba's cache holds pickles, so a folder in a shared place must belong to this user alone.
        if private and hasattr(os, "getuid"):
            status = folder.lstat()
            if status.st_uid != os.getuid() or status.st_mode & 0o022:
                return False
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False


@functools.cache
def cache_dir() -> Path | None:
    """The first writable of ``$BIDS_SIFT_CACHE``, the user's cache folder and a private temporary one."""
    chosen = os.environ.get("BIDS_SIFT_CACHE")
    if chosen and _usable(Path(chosen), private=False):
        return Path(chosen)
    with suppress(OSError, KeyError, RuntimeError):  # a container's user may have no name and no home
        folder = platformdirs.user_cache_path("bids_sift")
        if folder.is_absolute() and _usable(folder, private=False):
            return folder
    with suppress(OSError):
        user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
        folder = Path(tempfile.gettempdir()) / f"bids_sift-cache-{user}"
        if _usable(folder, private=True):
            return folder
    return None


def _target_portable_cpu(config: Any) -> None:
    """Have numba make and load code for the portable level, if this processor can run it and none was chosen."""
    with suppress(RuntimeError):  # LLVM cannot tell the features of every processor
        features = import_module("llvmlite.binding").get_host_cpu_features()
        if config.CPU_NAME is None and all(features.get(name) for name in _PORTABLE_FEATURES):
            os.environ["NUMBA_CPU_NAME"] = config.CPU_NAME = _PORTABLE_CPU
            os.environ["NUMBA_CPU_FEATURES"] = config.CPU_FEATURES = ""


@functools.cache
def _kernel_folders() -> tuple[Path | None, Path | None]:
    """Where kernels are written, and where a container has those that were compiled with its image."""
    if shipped := os.environ.get("BIDS_SIFT_KERNELS"):
        _target_portable_cpu(import_module("numba").config)
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    root = Path(chosen, "bids_sift") if chosen and _usable(Path(chosen), private=False) else cache_dir()
    return root / "kernels" if root else None, Path(shipped) if shipped else None


def prepare_numba() -> bool:
    """Give pynndescent, which uses numba's own cache, a writable folder for this processor. False if there is none.

    The folder is not put in the environment, which jobs on other processors would inherit.
    """
    from importlib.metadata import version

    folder, _ = _kernel_folders()  # first, since numba settles on a processor when it is first asked
    try:
        from bids_sift.kernel_cache import machine_key

        machine = machine_key()
    except Exception as error:
        _cannot_store(error)
        machine = "unknown"  # numba's own index still tells processors apart
    if folder is not None:
        config = import_module("numba").config
        config.reload_config()  # or a change of the environment since the last time would undo the next line
        config.CACHE_DIR = str(folder / machine / f"pynndescent-{version('pynndescent')}")
    return folder is not None


def _is_unused(path: Path) -> bool:
    times = (max(status.st_atime, status.st_mtime) for status in map(Path.lstat, _files(path)))
    return time.time() - max(times, default=path.lstat().st_mtime) > UNUSED_DAYS * 24 * 3600


def _files(path: Path) -> list[Path]:
    return [file for file in path.rglob("*") if not file.is_dir()] if path.is_dir() else [path]


def clear_unused(kernels: Path) -> None:
    """Remove the kernels, and the templates beside their folder, that no run has read for ``UNUSED_DAYS``.

    Age decides and not the key, since other installations and processors may share the cache. A run that misses a
    file only makes it again. The folders ``numba*`` are those of release 0.1.0.
    """
    with suppress(OSError):
        machines = list(kernels.glob("[0-9a-f]" * 24))
        for machine in machines:
            sweep_partials(machine)
        old_style = [*kernels.parent.glob("numba"), *kernels.parent.glob("numba-*")]
        inner = [path for folder in machines + old_style for path in folder.glob("*")]
        for path in [*machines, *old_style, *inner, *kernels.parent.glob("mni-*.npz")]:
            with suppress(OSError):
                if _is_unused(path) and all(_MADE_HERE.search(file.name) for file in _files(path)):
                    shutil.rmtree(path) if path.is_dir() else path.unlink()


_clear_once = functools.cache(clear_unused)


def prepare_matplotlib() -> None:
    """Without a writable home, each process would list the fonts anew, and a killed one leave the list behind."""
    home = os.path.expanduser("~")  # noqa: PTH111 (Path.home raises for a user without a name)
    if not os.access(home, os.W_OK) and (folder := cache_dir()):
        os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))


def _is_first_to_warn() -> bool:
    """Of a command and its workers, which are one process group, the one that locks the group's byte of a file."""
    with suppress(OSError, ImportError):
        import fcntl

        if folder := cache_dir():
            descriptor = os.open(folder / "warning.lock", os.O_CREAT | os.O_WRONLY, 0o666)  # held until the end
            try:
                fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, os.getpgrp())
            except BlockingIOError:
                return False
    return True


def _cannot_store(error: Exception) -> None:
    """Say once that numba has changed what ``kernel_cache`` rests on."""
    _troubles.append(repr(error))
    if len(_troubles) == 1 and _is_first_to_warn():
        logging.getLogger(__name__).warning(
            "Compiled code cannot be kept with numba %s (%s). Results are the same, but every run compiles anew, "
            "which takes up to a minute. A later bids_sift or an earlier numba mends that.",
            import_module("numba").__version__,
            _troubles[0],
        )


@contextmanager
def jit_enabled() -> Iterator[None]:
    """``NUMBA_DISABLE_JIT`` holds for a caller's own functions. Kernels are made of vectors that Python cannot run."""
    config = import_module("numba").config
    disabled, config.DISABLE_JIT = config.DISABLE_JIT, False
    try:
        yield
    finally:
        config.DISABLE_JIT = disabled


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a hot loop on first use, and keep the result on disk where that is possible.

    Call each kernel with one set of argument types only: every further set is compiled again.
    """
    return _stored(function, _plain)


def bare_kernel(function: Callable[..., Any]) -> Any:
    """A ``kernel`` that makes no array, returns none, and calls only its like. It is quicker to compile."""
    return _stored(function, _bare)


def _plain(function: Callable[..., Any]) -> Any:
    return import_module("numba").njit(**_OPTIONS)(function)


def _bare(function: Callable[..., Any]) -> Any:
    with suppress(Exception):  # numba has changed, which only costs time
        from bids_sift.kernel_compiler import BareKernel

        return BareKernel(function, _OPTIONS)
    return _plain(function)


def _stored(function: Callable[..., Any], make: Callable[[Callable[..., Any]], Any]) -> Any:
    numba: Any = import_module("numba")
    folder, shipped = _kernel_folders()  # first, since numba settles on a processor with its first function
    with jit_enabled():
        compiled = make(function)
    if numba.config.DISABLE_JIT:  # numba's own implementations of min, empty and the like are compiled on the way
        compiled.compile = jit_enabled()(compiled.compile)
    try:
        from bids_sift.kernel_cache import KernelCache

        stored = KernelCache(compiled, folder, shipped, _clear_once, _cannot_store)
        stored.attach()
    except Exception as error:
        _cannot_store(error)
    else:
        offer(f"{function.__module__}.{function.__name__}", stored.compile_if_due)
    return compiled
