"""Where results that can be made again are kept: compiled kernels, the atlas and matplotlib's list of fonts."""

import functools
import hashlib
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import platformdirs

# Kernels that come with a container image are compiled for this level of x86 (AVX2), not for the builder's processor.
_PORTABLE_CPU = "x86-64-v3"
_PORTABLE_FEATURES = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave")
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}
_OPTIONS = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
_IMPORT = re.compile(r"^ *from ([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


def _usable(folder: Path, *, private: bool) -> bool:
    try:
        folder.mkdir(mode=0o700 if private else 0o777, parents=True, exist_ok=True)
        # numba's cache holds pickles, so a folder in a shared place must belong to this user alone.
        if private:
            status = folder.lstat()
            if status.st_uid != os.getuid() or status.st_mode & 0o022:
                return False
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False


@functools.cache
def cache_dir() -> Path | None:
    """Return the first writable of ``$BIDS_SIFT_CACHE``, the user's cache folder and a private temporary one."""
    chosen = os.environ.get("BIDS_SIFT_CACHE")
    if chosen and _usable(Path(chosen), private=False):
        return Path(chosen)
    with suppress(OSError, KeyError, RuntimeError):  # a container's user may have no name and no home
        folder = platformdirs.user_cache_path("bids_sift")
        if folder.is_absolute() and _usable(folder, private=False):
            return folder
    with suppress(OSError):
        folder = Path(tempfile.gettempdir()) / f"bids_sift-cache-{os.getuid()}"
        if _usable(folder, private=True):
            return folder
    return None


def prepare_matplotlib() -> None:
    """Keep matplotlib's list of fonts in the cache if the home is not writable, or each process would make it anew."""
    home = os.path.expanduser("~")  # noqa: PTH111 (Path.home raises for a user without a name)
    if not os.access(home, os.W_OK) and (folder := cache_dir()):
        os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))


@functools.cache
def _kernels_dir() -> Path | None:
    """Return the folder of all kernels. In a container, also choose the processor that its kernels were made for."""
    if os.environ.get("BIDS_SIFT_KERNELS"):
        config = import_module("numba").config
        with suppress(RuntimeError):  # LLVM cannot tell the features of every processor
            features = import_module("llvmlite.binding").get_host_cpu_features()
            if config.CPU_NAME is None and all(features.get(name) for name in _PORTABLE_FEATURES):
                os.environ["NUMBA_CPU_NAME"] = config.CPU_NAME = _PORTABLE_CPU
                os.environ["NUMBA_CPU_FEATURES"] = config.CPU_FEATURES = ""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    root = Path(chosen, "bids_sift") if chosen and _usable(Path(chosen), private=False) else cache_dir()
    return root / "kernels" if root else None


def _sources(module: str) -> dict[str, str]:
    """Return the source of a module, and of each module of its package that it imports, directly or not."""
    package, root = module.partition(".")[0], Path(sys.modules[module].__file__ or "").parents[module.count(".")]
    sources, names = {}, [module]
    for name in names:  # which grows
        if name not in sources and (path := root / f"{name.replace('.', '/')}.py").is_file():
            sources[name] = path.read_text("utf-8")
            for origin, imported in _IMPORT.findall(sources[name]):
                if origin.startswith(package):
                    names += [origin, *(f"{origin}.{word}" for word in re.findall(r"\w+", imported))]
    return sources


@functools.cache
def _folder_of(module: str) -> Path | None:
    """Return a writable folder for a module's kernels, named by a hash of all the code that they can reach.

    numba itself notices a change only in the file that defines a kernel. It reads no cache that it cannot write to,
    so the kernels that come with a container are copied.
    """
    if (root := _kernels_dir()) is None:
        return None
    folder = root / f"{module}-{hashlib.sha256(repr(_sources(module)).encode()).hexdigest()[:16]}"
    if (shipped := os.environ.get("BIDS_SIFT_KERNELS")) and not folder.exists():
        with suppress(OSError):
            shutil.copytree(Path(shipped, folder.name), folder, dirs_exist_ok=True)
    return folder


@contextmanager
def numba_settings(folder: Path | None = None) -> Iterator[None]:
    """Have numba compile in this block whatever ``NUMBA_DISABLE_JIT`` says, and cache new functions in ``folder``.

    The caller's own settings hold again afterwards. Kernels are made of vectors, which plain Python cannot run.
    """
    config = import_module("numba").config
    config.reload_config()  # or numba would undo the next lines, if the environment has changed
    before = config.DISABLE_JIT, config.CACHE_DIR
    config.DISABLE_JIT, config.CACHE_DIR = False, str(folder or config.CACHE_DIR)
    try:
        yield
    finally:
        config.DISABLE_JIT, config.CACHE_DIR = before


def library_folder(name: str) -> Path | None:
    """Return a folder for the kernels of a library, which numba cannot import without a writable one."""
    return root / name if (root := _kernels_dir()) else None


def _make_harmless(cache: Any) -> None:
    """Keep a damaged file, a full disk or a concurrent job from failing the kernel that has this numba cache."""
    load, save = cache.load_overload, cache.save_overload

    def load_overload(*arguments: Any) -> Any:
        try:
            return load(*arguments)
        except Exception:  # unpickling fails in many ways
            with suppress(OSError):
                cache.flush()

    def save_overload(*arguments: Any) -> None:
        from filelock import FileLock

        with suppress(Exception), ExitStack() as held:
            # Two jobs that save at once would give one file's number to the code for different types or processors.
            with suppress(NotImplementedError):  # a file system without locks
                held.enter_context(FileLock(Path(cache.cache_path, "lock"), timeout=5))
            save(*arguments)

    cache.load_overload, cache.save_overload = load_overload, save_overload


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a hot loop on first use, and keep the result on disk where that is possible.

    Call each kernel with one set of argument types only: every further set is compiled again.
    """
    numba, folder = import_module("numba"), _folder_of(function.__module__)
    njit = functools.partial(numba.njit, function, **(_OPTIONS | options))
    with numba_settings(folder):
        if folder and _usable(folder, private=False):
            compiled = njit(cache=True)
            _make_harmless(compiled._cache)
        else:
            compiled = njit()
    if numba.config.DISABLE_JIT:  # numba's own implementations of min, empty and the like are compiled on the way
        compiled.compile = numba_settings()(compiled.compile)
    return compiled


def bare_kernel(function: Callable[..., Any]) -> Any:
    """Compile a ``kernel`` that makes no array, returns none and calls only its like, without counting references."""
    return kernel(function, _nrt=False)


def ordered_kernel(function: Callable[..., Any]) -> Any:
    """Compile a ``bare_kernel`` whose sums and products keep the order in which they are written.

    It is for the steps of a fit, which would carry a compiler's other rounding into the second digit of its result.
    """
    return kernel(function, _nrt=False, fastmath={"contract", "arcp"})
