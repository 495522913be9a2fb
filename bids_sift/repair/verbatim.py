"""Editing JSON and tables so that all else in them stays as it is, to the byte."""

import functools
import json
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from bids_sift.labels.headers import column_key
from bids_sift.labels.table_text import read_text
from bids_sift.repair.tree import RefusedError, Tree

MISSING = "n/a"
_LONGEST_HEADER = 1 << 18  # bytes
_PREFIXES = {"participant_id": "sub-", "session_id": "ses-", "sample_id": "sample-", "derived_from": "sample-"}
_MARK = "\ufeff"
_DECODER = json.JSONDecoder(strict=False)
_GAP = re.compile(r"[\s,:]*")
_CELL = re.compile(r'("(?:[^"]|"")*"(?=[\t\r\n]|\Z)|[^\t\r\n]*)(\t|\r*\n|\r|\Z)')


def decoded(content: bytes) -> tuple[str, str]:
    """Return the text, with its byte-order mark, and the encoding that gives the very same bytes again."""
    encoding = json.detect_encoding(content).removesuffix("-sig")
    if encoding in ("utf-16", "utf-32"):
        encoding += "-le" if content.startswith(b"\xff") else "-be"
    try:
        return content.decode(encoding), encoding
    except UnicodeDecodeError:
        return content.decode("latin-1"), "latin-1"


def line_end(text: str) -> str:
    """Return that of the first line."""
    found = re.search(r"\r*\n|\r", text)
    return found[0] if found else "\n"


def parse_json(content: bytes, path: str) -> dict[str, Any]:
    """Return the members of a sidecar. An empty file has none."""
    try:
        members = _DECODER.decode(decoded(content)[0].lstrip(_MARK).strip() or "{}")
    except (ValueError, RecursionError) as error:
        raise RefusedError(f"{path}: is not valid JSON ({error}), and the repair needs it; correct it first") from error
    if not isinstance(members, dict):
        raise RefusedError(f"{path}: is not a JSON object, and the repair needs it; correct it first")
    return members


def _parts(text: str) -> list[tuple[Any, int, int]]:
    """List each value of an array, or each key and value of an object, with where it starts and ends."""
    parts, end = [], 1
    while (start := _GAP.match(text, end).end()) < len(text) - 1:  # type: ignore[union-attr]
        value, end = _DECODER.raw_decode(text, start)
        parts.append((value, start, end))
    return parts


def _rewritten(text: str, old: Any, new: Any, ascii_only: bool) -> str:
    def dumped(value: Any) -> str:
        return json.dumps(value, ensure_ascii=ascii_only)

    if dumped(old) == dumped(new):
        return text
    if not (old and new and type(old) is type(new) and isinstance(old, dict | list)):
        return dumped(new)
    parts, step = _parts(text), 2 if isinstance(old, dict) else 1
    head, tail = text[: parts[0][1]], text[parts[-1][2] :]
    comma = text[parts[step - 1][2] : parts[step][1]] if len(parts) > step else "," + (head[1:] or " ")
    items = []
    if isinstance(old, dict):
        for (key, first, _), (value, start, end) in zip(parts[::2], parts[1::2], strict=True):
            if key in new:
                items.append((first, text[first:start] + _rewritten(text[start:end], value, new[key], ascii_only)))
        colon = text[parts[0][2] : parts[1][1]]
        items += [(-1, dumped(key) + colon + dumped(value)) for key, value in new.items() if key not in old]
    elif len(old) == len(new):
        items = [(a, _rewritten(text[a:b], was, now, ascii_only)) for (was, a, b), now in zip(parts, new, strict=True)]
    else:
        items = [(-1, dumped(value)) for value in new]
    gaps = {parts[i][1]: text[parts[i - 1][2] : parts[i][1]] for i in range(step, len(parts), step)}
    return head + items[0][1] + "".join(gaps.get(start, comma) + item for start, item in items[1:]) + tail


def edited_json(content: bytes | None, members: Mapping[str, Any]) -> bytes:
    """Return a sidecar with these members: a new one, or ``content`` with only what differs written anew."""
    text, encoding = decoded(content or b"")
    body = text.lstrip(_MARK).strip()
    if not (old := parse_json(content or b"", "")):
        fresh = json.dumps(members, indent=2, ensure_ascii=False).replace("\n", line_end(text))
        return (text.replace(body, fresh) if body else text + fresh + "\n").encode(encoding, "backslashreplace")
    new = _rewritten(body, old, dict(members), encoding == "latin-1")
    return text.replace(body, new, 1).encode(encoding, "backslashreplace")


def plain(cell: str) -> str:
    """Return a cell's value without quotes and padding; empty if it is missing."""
    value = cell.strip()
    value = value[1:-1].replace('""', '"') if len(value) > 1 and value[0] == value[-1] == '"' else value
    return "" if value.lower() == MISSING else value


@dataclass(eq=False)
class Line:
    """The cells of a row as they are written, and its line end."""

    cells: list[str]
    end: str


@functools.lru_cache
def _column(header: tuple[str, ...], name: str) -> str | None:
    return next((own for own in map(plain, header) if column_key(own) == column_key(name)), None)


@functools.cache
def _prefix(column: str) -> str:
    return next((prefix for name, prefix in _PREFIXES.items() if column_key(name) == column_key(column)), "")


def _label(line: Line, place: int | None, prefix: str) -> str:
    value = plain(line.cells[place]) if place is not None and place < len(line.cells) else ""
    return value and prefix + value.removeprefix(prefix)


@dataclass(eq=False)
class Sheet:
    """A table with tabs. ``lines`` are those below the header, empty ones too."""

    path: str
    encoding: str
    start: str
    header: Line
    lines: list[Line]

    @classmethod
    def read(cls, tree: Tree, path: str, about: Collection[str] = ()) -> "Sheet":
        """Read a table of the dataset; if it is only to be looked at, just the rows that hold a word of ``about``."""
        text, encoding = decoded(content := tree.read(path))
        if encoding == "latin-1" and tree.root:
            try:  # its true code page, so that a row can go to a table in another
                page = read_text(tree.root / path)[1] or encoding
                text, encoding = (
                    (other, page) if (other := content.decode(page)).encode(page) == content else (text, encoding)
                )
            except ValueError:
                pass
        body = text.lstrip(f"{_MARK}\r\n")
        if about:
            header, *rows = body.splitlines(keepends=True) or [""]
            body = header + "".join(filter(re.compile("|".join(map(re.escape, about))).search, rows))
        lines, cells = list[Line](), []
        for cell, end in _CELL.findall(body):
            cells.append(cell)
            if end != "\t":
                lines += [Line(cells, end)] if end or cells != [""] or not lines else []
                cells = []
        return cls(path, encoding, text[: len(text) - len(body)], lines[0], lines[1:])

    @classmethod
    def heading(cls, tree: Tree, path: str) -> "Sheet":
        """Read only the header of a table."""
        text, encoding = decoded(tree.read(path)[:_LONGEST_HEADER])
        return cls(path, encoding, "", Line(re.split(r"[\r\n]", text.lstrip(f"{_MARK}\r\n"))[0].split("\t"), ""), [])

    def blank(self, path: str) -> "Sheet":
        """Return a table of the same form and columns, without rows."""
        return replace(self, path=path, header=Line([*self.header.cells], self.header.end), lines=[])

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return [plain(cell) for cell in self.header.cells]

    @property
    def rows(self) -> list[Line]:
        """The lines that are not empty."""
        return [line for line in self.lines if any(cell.strip() for cell in line.cells)]

    def column(self, name: str) -> str | None:
        """Return the column of this name, in any spelling."""
        return _column(tuple(self.header.cells), name)

    def cells(self, line: Line) -> dict[str, str]:
        """Return a row by column, as it is written. Columns with no name, or a repeated one, go by their place."""
        names = self.columns
        keys = [name if name and name not in names[:i] else f"#{i + 1}" for i, name in enumerate(names)]
        keys += [f"#{i + 1}" for i in range(len(keys), len(line.cells))]
        return dict(zip(keys, line.cells, strict=False))

    def put(self, line: Line, column: str, cell: str) -> None:
        """Set a cell, in a new last column if need be."""
        keys = list(self.cells(self.header))
        if column not in keys:
            if column.startswith("#") and not plain(cell):
                return
            for row in self.rows:
                row.cells += [MISSING] * (len(keys) + 1 - len(row.cells))
            self.header.cells.append(column)
            keys.append(column)
        line.cells += [MISSING] * (keys.index(column) + 1 - len(line.cells))
        line.cells[keys.index(column)] = cell

    def _place(self, name: str) -> int | None:
        return self.columns.index(column) if (column := self.column(name)) else None

    def label(self, line: Line, column: str) -> str:
        """Return a cell's value, if it is an id with its prefix, such as ``sub-``. Empty if there is none."""
        return _label(line, self._place(column), _prefix(column))

    def rows_of(self, column: str, labels: Collection[str]) -> list[Line]:
        """Return the rows that have one of these ids in a column."""
        place, prefix = self._place(column), _prefix(column)
        return [line for line in self.lines if _label(line, place, prefix) in labels]

    def put_label(self, line: Line, column: str, label: str) -> None:
        """Replace an id, with its prefix only if the old one had it."""
        if (place := self._place(column)) is not None:
            old, prefix = plain(line.cells[place]), _prefix(column)
            new = label if old.startswith(prefix) else label.removeprefix(prefix)
            line.cells[place] = line.cells[place].replace(old, new)

    def remove(self, line: Line) -> None:
        """Remove a row. If it was the last and had no line end, neither has the one before."""
        place = self.lines.index(line)
        if place and not line.end:
            self.lines[place - 1].end = ""
        del self.lines[place]

    def add(self, cells: Mapping[str, str], place: int | None = None) -> Line:
        """Add a row: by default after the last, and before any empty lines at the end."""
        line = Line([MISSING] * len(self.header.cells), self.header.end)
        if place is None:
            place = next((n for n in range(len(self.lines), 0, -1) if "".join(self.lines[n - 1].cells).strip()), 0)
        self.lines.insert(place, line)
        for column, cell in cells.items():
            self.put(line, column, cell)
        return line

    def content(self) -> bytes:
        """Return the bytes of the file."""
        lines, usual = [self.header, *self.lines], self.header.end or "\n"
        closed = all(line.end for line in lines)
        ends = [*(line.end or usual for line in lines[:-1]), lines[-1].end if closed else ""]
        text = self.start + "".join("\t".join(line.cells) + end for line, end in zip(lines, ends, strict=True))
        try:
            return text.encode(self.encoding)
        except UnicodeEncodeError as error:
            raise RefusedError(
                f"{self.path}: its encoding, {self.encoding}, cannot hold a row that moves there; save it as UTF-8"
            ) from error
