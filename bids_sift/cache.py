"""Where results that can be made again are kept: compiled kernels and matplotlib's list of fonts."""

import functools
import getpass
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import platformdirs

# Kernels that come with a container image are compiled for this level of x86 (AVX2), not for the builder's processor.
_PORTABLE_CPU = "x86-64-v3"
_PORTABLE_FEATURES = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave")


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


def _copy_once(source: Path, target: Path) -> None:
    """Copy a folder unless the copy exists. Jobs that start together see all of it or nothing."""
    if not target.exists():
        with suppress(OSError), tempfile.TemporaryDirectory(dir=target.parent) as partial:
            shutil.copytree(source, Path(partial, "copy"), copy_function=shutil.copyfile).rename(target)


def prepare_numba() -> bool:
    """Point numba at a writable cache, and say whether there is one. Libraries that use numba need this too.

    In a container, ``$BIDS_SIFT_KERNELS`` names the kernels that were compiled with the image. The cache starts as
    a copy of them, because numba reads only from a folder that it can also write to.
    """
    numba: Any = import_module("numba")
    if not numba.config.CACHE_DIR and (folder := cache_dir()):
        kernels = folder / "numba"
        if shipped := os.environ.get("BIDS_SIFT_KERNELS"):
            _target_portable_cpu(numba.config)
            if build := next(Path(shipped).glob("numba-*"), None):  # named by content, so images can share a cache
                _copy_once(build, kernels := folder / build.name)
        os.environ["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR = str(kernels)
    return bool(numba.config.CACHE_DIR)


def prepare_matplotlib() -> None:
    """Without a writable home, each process would list the fonts anew, and a killed one leave the list behind."""
    home = os.path.expanduser("~")  # noqa: PTH111 (Path.home raises for a user without a name)
    if not os.access(home, os.W_OK) and (folder := cache_dir()):
        os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a hot loop on first use, and keep the result on disk where that is possible.

    Call each kernel with one set of argument types only: every further set is compiled again, and numba's
    cache index is not safe against jobs that add different ones at the same moment.
    """
    numba: Any = import_module("numba")
    has_cache = prepare_numba()  # first, since numba settles on a processor with its first function
    compiled = numba.njit(nogil=True, fastmath={"contract", "reassoc", "nsz", "arcp"}, error_model="numpy")(function)
    if has_cache and not numba.config.DISABLE_JIT:
        with suppress(RuntimeError):  # numba's word for "no writable folder"
            compiled.enable_caching()
            compiled._cache.save_overload = _ignoring_os_errors(compiled._cache.save_overload)
    return compiled


def _ignoring_os_errors(function: Callable[..., None]) -> Callable[..., None]:
    """Wrap a cache write, because a full home quota is no reason to fail a scan."""

    def attempt(*args: Any) -> None:
        with suppress(OSError):
            function(*args)

    return attempt
