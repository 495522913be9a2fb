"""Compiled kernels on disk, each in one file that is named after everything that shaped it.

numba's own cache looks only at the file that defines a kernel, and keeps an index apart from the machine code, so
the two can disagree after a failed write or when jobs write together. Here a name can only ever hold one content:
any number of jobs, processors and installations may share the folder, and any file may be deleted at any time.

This rests on numba's private modules. If they change, ``cache.kernel`` does without this file.
"""

import functools
import hashlib
import os
import pickle
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize, sigutils
from numba.core.registry import cpu_target
from numba.core.typing import templates

from bids_sift.errors import BidsSiftError
from bids_sift.files import digest, write_bytes
from bids_sift.turns import is_anyones_turn, own_turn

_LIBRARIES = {"numba", "llvmlite", "numpy", "scipy", *sys.stdlib_module_names} - {"__main__"}
_COMPILER_OPTIONS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML", "DEBUGINFO_DEFAULT")
_CHECKSUM_BYTES = 32


def machine_key() -> str:
    """Names the processor that code is compiled for, and the compiler."""
    versions = [sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__]
    options = [repr(getattr(numba.config, name, None)) for name in _COMPILER_OPTIONS]
    return digest([cpu_target.target_context.codegen().magic_tuple(), versions, options])


def source_key(function: Callable[..., Any]) -> str:
    """Names a function's code, and all the code and constants that it can reach, in whatever module.

    It is taken from what was imported, not from the files, which may have changed since.
    """
    return digest(list(_describe(function, {})))


def _is_library(module: str | None) -> bool:
    return (module or "builtins").partition(".")[0] in _LIBRARIES


def _describe(value: Any, seen: dict[int, Any]) -> Iterator[str]:
    """Words that are the same in every process for the same value, and differ for any other."""
    if isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {value.strides} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, tuple | list | dict):
        yield f"{type(value).__name__} {len(value)} {getattr(value, '_fields', '')}"
        for item in value.items() if isinstance(value, dict) else value:
            yield from _describe(item, seen)
    elif isinstance(value, CodeType):
        yield f"{value.co_code.hex()} {value.co_exceptiontable.hex()} {value.co_names} {value.co_varnames}"
        yield from _describe(value.co_consts, seen)
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif callable(value) and hasattr(value, "__qualname__"):
        module = getattr(value, "__module__", None)
        yield f"{module}.{value.__qualname__}"
        if not _is_library(module) and id(value) not in seen:
            seen[id(value)] = value
            yield from _describe(_parts(value), seen)
    else:
        yield re.sub(r" at 0x[0-9a-f]+", "", repr(value))


def _parts(value: Any) -> list[Any]:
    """What a function, a compiled function or a class consists of and refers to."""
    if isinstance(value, type):
        return [getattr(value, "_fields", ()), *(v for k, v in vars(value).items() if k[0] != "_" or k == "__init__")]
    if not isinstance(value, FunctionType):  # a kernel or an intrinsic
        return [getattr(value, "targetoptions", None), getattr(value, "__wrapped__", None)]
    closure = [cell.cell_contents for cell in value.__closure__ or ()]
    return [value.__code__, value.__defaults__, value.__kwdefaults__, closure, _referents(value), _overloads(value)]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _referents(function: FunctionType) -> list[Any]:
    """The globals that a function names, and what it names in modules, also those imported in its body."""
    names, package = sorted(set(_names(function.__code__))), function.__module__.partition(".")[0]
    found = [function.__globals__[name] for name in names if name in function.__globals__]
    found += [import_module(name) for name in names if name.startswith(f"{package}.")]
    opened = set()
    for value in found:  # which grows, for chains such as package.module.name
        if isinstance(value, ModuleType) and not _is_library(value.__name__) and value not in opened:
            opened.add(value)
            found += [vars(value)[name] for name in names if name in vars(value)]
    return found


def _overloads(function: FunctionType) -> list[Any]:
    """The code that numba compiles in a function's place, where ``numba.extending.overload`` registered some."""
    kinds = [kind for stand_in, kind in templates.builtin_registry.globals if stand_in is function]
    return [getattr(template, "_overload_func", None) for kind in kinds for template in kind.templates]


def _or_plain_compiling(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def guarded(cache: "KernelCache", *args: Any, **kwargs: Any) -> Any:
        try:
            return method(cache, *args, **kwargs)
        except Exception as error:
            cache._turn.close()
            cache._on_trouble(error)
            return None

    return guarded


class KernelCache(caching.NullCache):
    """Stands in for a numba dispatcher's cache. Reads from ``shipped`` and ``folder``, and writes to ``folder``.

    Whatever goes wrong with numba's private modules is handed to ``on_trouble``, and numba then compiles as usual.
    """

    _turns_held = 0  # by this process. While it compiles one kernel, it must not begin another that may need it.

    def __init__(
        self,
        kernel: Any,
        folder: Path | None,
        shipped: Path | None,
        after_write: Callable[[Path], None],
        on_trouble: Callable[[Exception], None] = lambda error: None,
    ):
        self._kernel, self._folder, self._shipped, self._after_write = kernel, folder, shipped, after_write
        self._on_trouble, self._turn = on_trouble, ExitStack()

    def attach(self) -> None:
        """Take the place of the kernel's own cache."""
        if not isinstance(self._kernel._cache, caching.NullCache):
            raise TypeError(f"a kernel's cache is a {type(self._kernel._cache).__name__}")
        self._kernel._cache = self
        if hasattr(cpu_target.options, "no_cfunc_wrapper"):  # an entry for C callers takes time to compile
            self._kernel.targetoptions["no_cfunc_wrapper"] = True

    @functools.cached_property
    def _source_key(self) -> str:
        return source_key(self._kernel)

    def _name(self, signature: Any) -> Path:
        key = digest([self._source_key, repr(signature)])
        return Path(machine_key(), f"{self._kernel.__name__.strip('<>_')}-{key}.kernel")

    def _places(self, name: Path) -> list[Path]:
        return [folder / name for folder in (self._shipped, self._folder) if folder]

    def _take_turn(self, lock: Path) -> None:
        self._turn.enter_context(own_turn(lock, helping=not KernelCache._turns_held))
        KernelCache._turns_held += 1
        self._turn.callback(lambda: setattr(KernelCache, "_turns_held", KernelCache._turns_held - 1))

    @_or_plain_compiling
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled kernel, or None if no whole copy of it is stored and this process is to compile it."""
        self._turn.close()  # of a compilation that failed
        name = self._name(sig)
        content = next(filter(None, map(_read, self._places(name))), None)
        if content is None and self._folder is not None:
            self._take_turn(self._folder / name.with_suffix(".lock"))
            content = _read(self._folder / name)
        if content is None:
            return None
        self._turn.close()
        target_context.refresh()
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(content))

    @_or_plain_compiling
    def save_overload(self, sig: Any, cres: Any) -> None:
        """Store a kernel if that is possible: a full home quota is no reason to fail a scan."""
        if self._folder and not (cres.lifted or cres.library.has_dynamic_globals):  # addresses in this process
            content = serialize.dumps(cres._reduce())
            with suppress(BidsSiftError):
                write_bytes(self._folder / self._name(sig), hashlib.sha256(content).digest() + content)
            self._after_write(self._folder)
        self._turn.close()

    def compile_if_due(self, types: str) -> bool:
        """Compile the kernel for these types, unless it is stored or another process is at it."""
        with suppress(Exception):  # types that no longer fit; a real fault shows when the kernel is called
            signature = tuple(sigutils.normalize_signature(types)[0])
            name = self._name(signature)
            if self._folder is None or any(map(Path.exists, self._places(name))):
                return False
            if not is_anyones_turn(self._folder / name.with_suffix(".lock")):
                with self._turn:
                    self._kernel.compile(signature)
                return True
        return False


def _read(path: Path) -> bytes | None:
    """A file's content if it matches its checksum. Its time of change then tells that it is still in use."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    if hashlib.sha256(content).digest() != checksum:
        return None
    with suppress(OSError):
        if time.time() - path.stat().st_mtime > 24 * 3600:
            os.utime(path)
    return content
