"""Where results that can be made again are kept: compiled kernels and the template's keypoints."""

import functools
import getpass
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import platformdirs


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


def prepare_numba() -> bool:
    """Point numba at a writable cache, and say whether there is one. Libraries that use numba need this too."""
    numba: Any = import_module("numba")
    if not numba.config.CACHE_DIR and (folder := cache_dir()):
        os.environ["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR = str(folder / "numba")
    return bool(numba.config.CACHE_DIR)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a hot loop on first use, and keep the result on disk where that is possible.

    Call each kernel with one set of argument types only: every further set is compiled again, and numba's
    cache index is not safe against jobs that add different ones at the same moment.
    """
    numba: Any = import_module("numba")
    compiled = numba.njit(nogil=True, fastmath={"contract", "reassoc", "nsz", "arcp"}, error_model="numpy")(function)
    if prepare_numba() and not numba.config.DISABLE_JIT:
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
