"""Many instances of one dataclass as columns, which are quick to store, to select from and to hand to a worker.

A column holds each distinct value once, and a code for each row. The columns follow the dataclass's fields and their
types, so a new field needs nothing here: it changes the ``layout``, and tables of another layout are made again.
"""

import functools
import json
import os
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, is_dataclass
from itertools import chain, repeat
from operator import attrgetter
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

_Item = TypeVar("_Item")
#: What reading a damaged table can raise.
UNREADABLE = (OSError, ValueError, LookupError, TypeError, EOFError, NotImplementedError, zipfile.BadZipFile)


@contextmanager
def open_arrays(path: Path) -> Iterator[Mapping[str, np.ndarray]]:
    """The members of an ``.npz`` archive, each read when it is asked for."""
    with path.open("rb") as stream, np.lib.npyio.NpzFile(stream) as arrays:
        yield arrays


def _without_none(hint: Any) -> Any:
    kinds = [kind for kind in get_args(hint) if kind is not NoneType] if isinstance(hint, UnionType) else [hint]
    return kinds[0] if len(kinds) == 1 else hint


def _for_each_class(function: Callable[[type], _Item]) -> Callable[[Any], _Item]:
    """``functools.cache``, whose annotations do not take a class for hashable."""
    return functools.cache(function)


@_for_each_class
def _hints(kind: type) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {field.name: hints[field.name] for field in fields(kind)}


@_for_each_class
def _maker(kind: type) -> Callable[..., Any]:
    """Takes a value for each field, in their order."""
    if any(field.kw_only for field in fields(kind)):
        return lambda *values: kind(**dict(zip(_hints(kind), values, strict=True)))
    return kind


def layout(hint: Any) -> Any:
    """The names and types of a dataclass's fields, and of theirs."""
    kind = _without_none(hint)
    return [[name, layout(own)] for name, own in _hints(kind).items()] if is_dataclass(kind) else str(hint)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else vars(value)


def _restored(hint: Any, value: Any) -> Any:
    """A value with the tuples and dataclasses that JSON has made lists and objects of."""
    if value is not None and is_dataclass(kind := _without_none(hint)):
        return _maker(kind)(*(_restored(own, value[name]) for name, own in _hints(kind).items()))
    if isinstance(value, list) and get_origin(kind := _without_none(hint)) is not list:
        inner = get_args(kind)
        return tuple(_restored(inner[0] if inner[-1:] == (...,) else Any, item) for item in value)
    return value


@dataclass(frozen=True, eq=False)
class _Column:
    """``values`` is a list, with paths as text. For arrays and bytes it is their stack, and the code -1 means none."""

    kind: Any
    values: Any
    codes: np.ndarray

    @classmethod
    def of(cls, kind: Any, items: Sequence[Any]) -> "_Column":
        if kind in (np.ndarray, bytes):
            there = np.array([item is not None and len(item) > 0 for item in items], bool)
            found = [items[row] for row in np.flatnonzero(there).tolist()]
            stack = np.array([np.frombuffer(item, np.int8) for item in found] if kind is bytes else found)
            return cls(kind, stack, np.where(there, there.cumsum() - 1, -1).astype(np.int32))
        items = [item and str(item) for item in items] if kind is Path else items
        keys = list(map(repr, items)) if get_origin(kind) in (dict, list) else items
        distinct = dict(zip(keys, items, strict=True))
        code = dict(zip(distinct, range(len(distinct)), strict=True))
        return cls(kind, list(distinct.values()), np.fromiter(map(code.__getitem__, keys), np.int32, len(keys)))

    @classmethod
    def join(cls, parts: Sequence["_Column"]) -> "_Column":
        starts = np.cumsum([0, *(len(part.values) for part in parts)]).tolist()
        codes = [np.where(part.codes < 0, -1, part.codes + start) for part, start in zip(parts, starts, strict=False)]
        if isinstance(parts[0].values, list):
            return cls(parts[0].kind, [*chain.from_iterable(p.values for p in parts)], np.concatenate(codes))
        stacks = [part.values for part in parts if len(part.values)] or [parts[0].values]
        return cls(parts[0].kind, np.concatenate(stacks), np.concatenate(codes))

    def take(self, rows: np.ndarray) -> "_Column":
        return _Column(self.kind, self.values, self.codes[rows])

    def _patched(self, rows: np.ndarray, new: "_Column") -> "_Column":
        """A column that gets the values which it has, as most do, is not copied."""
        if all(
            a is b or np.array_equal(a, b) if self.kind is np.ndarray else a == b
            for a, b in zip(self.take(rows), new, strict=True)
        ):
            return self
        order = np.arange(len(self.codes))
        order[rows] = len(order) + np.arange(len(rows))
        return _Column.join([self, new]).take(order)

    def _value(self, code: int) -> Any:
        if code < 0:
            return b"" if self.kind is bytes else None
        value = self.values[code]
        return value.tobytes() if self.kind is bytes else value and Path(value) if self.kind is Path else value

    def __getitem__(self, row: int) -> Any:
        return self._value(self.codes.item(row))

    def __iter__(self) -> Iterator[Any]:
        if self.kind in (np.ndarray, bytes):
            return map(self._value, self.codes.tolist())
        return map(functools.cache(self._value) if self.kind is Path else self.values.__getitem__, self.codes.tolist())


class Rows(Sequence[_Item]):
    """Reads as a list. An instance is made when it is first asked for."""

    def __init__(self, kind: type[_Item], columns: Mapping[str, Any], count: int) -> None:
        self._kind, self._columns, self._count = kind, columns, count
        self._some: dict[int, _Item] = {}
        self._all: list[_Item] | None = None

    @classmethod
    def of(cls, kind: type[_Item], items: Sequence[_Item]) -> "Rows[_Item]":
        """The columns of some instances."""
        if isinstance(items, Rows):
            return items
        columns = {}
        for name, hint in _hints(kind).items():
            own = list(map(attrgetter(name), items))
            columns[name] = Rows.of(hint, own) if is_dataclass(hint) else _Column.of(_without_none(hint), own)  # type: ignore[arg-type]
        return cls(kind, columns, len(items))

    @classmethod
    def join(cls, parts: Sequence["Rows[_Item]"]) -> "Rows[_Item]":
        """One or more tables, one after another."""
        first, *more = [part for part in parts if len(part)] or parts[:1]
        if not more:
            return first
        columns = {name: own.join([own, *(p._columns[name] for p in more)]) for name, own in first._columns.items()}
        return cls(first._kind, columns, sum(map(len, parts)))

    def take(self, rows: Iterable[int] | np.ndarray) -> "Rows[_Item]":
        """These rows, in this order."""
        rows = rows if isinstance(rows, np.ndarray) else np.fromiter(rows, np.intp)
        return Rows(self._kind, {name: own.take(rows) for name, own in self._columns.items()}, len(rows))

    def part(self, name: str) -> "Rows[Any]":
        """The table of a field that is a dataclass itself. It shares its instances with this one."""
        return self._columns[name]

    def changed(self, path: str, change: Callable[[Any], Any]) -> "Rows[_Item]":
        """With a function applied to one plain field, such as ``scan.name``."""
        name, _, rest = path.partition(".")
        own = self._columns[name]
        new = own.changed(rest, change) if rest else _Column(own.kind, list(map(change, own.values)), own.codes)
        return Rows(self._kind, {**self._columns, name: new}, self._count)

    def replaced(self, items: Mapping[int, _Item]) -> "Rows[_Item]":
        """With other instances in some rows."""
        if not items:
            return self
        rows, new = np.fromiter(items, np.intp), Rows.of(self._kind, list(items.values()))
        return self._patched(rows, new)

    def _patched(self, rows: np.ndarray, new: "Rows[_Item]") -> "Rows[_Item]":
        columns = {name: own._patched(rows, new._columns[name]) for name, own in self._columns.items()}
        return (
            self
            if all(columns[name] is own for name, own in self._columns.items())
            else Rows(self._kind, columns, self._count)
        )

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, row: Any) -> Any:
        if self._all is not None:
            return self._all[row]
        if isinstance(row, slice):
            return [self[number] for number in range(self._count)[row]]
        if (row := range(self._count)[row]) not in self._some:
            self._some[row] = _maker(self._kind)(*[own[row] for own in self._columns.values()])
        return self._some[row]

    def __iter__(self) -> Iterator[_Item]:
        if self._all is None:
            self._all = list(map(_maker(self._kind), *self._columns.values()))
            for row, item in self._some.items():
                self._all[row] = item
        return iter(self._all)

    def __reduce__(self) -> tuple[Any, ...]:
        return Rows, (self._kind, self._columns, self._count)

    def to_arrays(self, name: str, root: Path) -> dict[str, np.ndarray]:
        """Plain arrays whose names begin with ``name``. Paths are kept relative to ``root``."""
        arrays: dict[str, np.ndarray] = {}
        start = os.path.join(root, "")  # noqa: PTH118 (for its slash)
        for field, own in self._columns.items():
            if isinstance(own, Rows):
                arrays |= own.to_arrays(f"{name}.{field}", root)
                continue
            used = np.flatnonzero(np.bincount(own.codes + 1, minlength=1)[1:])
            arrays[f"{name}.{field}.codes"] = np.where(own.codes < 0, -1, used.searchsorted(own.codes)).astype(np.int32)
            if isinstance(own.values, list):
                values = [own.values[code] for code in used.tolist()]
                if own.kind is Path:
                    values = [
                        path and (path[len(start) :] if path.startswith(start) else os.path.relpath(path, root))
                        for path in values
                    ]
                text = json.dumps(values, default=_plain)
                arrays[f"{name}.{field}"] = np.frombuffer(text.encode(), np.uint8)
            else:
                arrays[f"{name}.{field}"] = own.values[used]
        return arrays

    @classmethod
    def from_arrays(
        cls, kind: type[_Item], arrays: Mapping[str, np.ndarray], name: str, root: Path, skipped: Collection[str] = ()
    ) -> "Rows[_Item]":
        """Undo ``to_arrays``. A field that is ``skipped`` gets its default; any other that is missing is an error."""
        columns, count, start = dict[str, Any](), 0, os.path.join(root, "")  # noqa: PTH118
        for field, (own, hint) in zip(fields(kind), _hints(kind).items(), strict=True):  # type: ignore[arg-type]
            key, plain = f"{name}.{own}", _without_none(hint)
            if is_dataclass(hint):
                columns[own] = Rows.from_arrays(hint, arrays, key, root, skipped)  # type: ignore[arg-type]
                count = len(columns[own])
            elif key in skipped:
                columns[own] = _Column.of(plain, [field.default]).take(np.zeros(count, np.intp))
            else:
                values = arrays[key] if plain in (np.ndarray, bytes) else json.loads(arrays[key].tobytes())
                if plain is Path:
                    values = [path and start + path for path in values]
                elif plain not in (np.ndarray, bytes, str, int, float, bool):
                    values = [_restored(hint, value) for value in values]
                columns[own] = _Column(plain, values, arrays[f"{key}.codes"])
                count = len(columns[own].codes)
        return cls(kind, columns, count)


def _stored(rows: Rows[Any], path: str) -> Any:
    return functools.reduce(lambda own, name: own._columns[name], path.split("."), rows)


def each(items: Sequence[Any], path: str) -> Iterator[Any]:
    """Iterate over one field of every item, such as ``scan.name``, without making the items."""
    return iter(_stored(items, path) if isinstance(items, Rows) else map(attrgetter(path), items))


def column(items: Sequence[Any], path: str) -> list[Any]:
    """List one field of every item."""
    return list(each(items, path))


def picked(items: Sequence[Any], path: str, rows: Iterable[int]) -> list[Any]:
    """List one field of the items in these rows."""
    if isinstance(items, Rows):
        return list(map(_stored(items, path).__getitem__, rows))
    return column([items[row] for row in rows], path)


def without(items: Sequence[_Item], *names: str) -> Iterator[_Item]:
    """The items, for a reader who has no use for these fields. They may be None, which makes the items far quicker."""
    if not isinstance(items, Rows):
        return iter(items)
    return map(_maker(items._kind), *(repeat(None) if name in names else own for name, own in items._columns.items()))


class Stack:
    """A field of bytes as the int8 rows of an array, of which only those that are asked for are copied."""

    def __init__(self, items: Sequence[Any], path: str, width: int) -> None:
        own = _stored(items, path) if isinstance(items, Rows) else _Column.of(bytes, column(items, path))
        self._values, self._codes = own.values if len(own.values) else np.zeros((1, width), np.int8), own.codes

    @property
    def filled(self) -> np.ndarray:
        """Which rows have bytes. The others read as zeros."""
        return self._codes >= 0

    def __len__(self) -> int:
        return len(self._codes)

    def __getitem__(self, rows: Any) -> np.ndarray:
        found = self._values[codes := self._codes[rows]]
        found[codes < 0] = 0
        return found
