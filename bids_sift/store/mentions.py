"""Finding some participants in tables, JSON files and logs, and taking them out while all other rows stay."""

import codecs
import mmap
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from bids_sift.files import read_json, write_bytes, write_json

#: The columns that say whom a row is about.
_SUBJECTS = re.compile(r"participant_(id|a|b)|candidate|scans?|scan_[ab]|(old_|new_)?path|source")
_DISTINCT = re.compile(r"sub-|[^\W\d].*\d|\d.*[^\W\d]|\d{7}")
_IN_THEIR_PLACE = "forgotten"
_AROUND = 4096  # bytes of a line that are read on each side of an id


class Mentions:
    """Finds ``ids`` anywhere, also within a file's name, and the ``names`` of scans where they stand whole.

    An id that is a plain word or a short number counts only as the start of a file's or folder's name.
    An equal id of one of the ``pools``, as in ``other:sub-01``, is somebody else's. So is one that is part of the ids
    or names of ``others``, as in ``sub-01_b``.
    """

    def __init__(
        self, ids: Collection[str], names: Collection[str], pools: Collection[str], others: Iterable[str] = ()
    ) -> None:
        def any_of(words: Iterable[str]) -> str:
            return "|".join(map(re.escape, sorted(filter(None, words), key=len, reverse=True))) or "(?!)"

        plain = {word for word in ids if not _DISTINCT.search(word)}
        whole = rf"(?<![\w/.-])(?:{any_of(names)})(?![\w#])"
        own = "|".join(
            [
                whole,
                rf"(?<![^\W_])(?:{any_of(set(ids) - plain)})(?![^\W_]|[-+@][^\W_])",
                rf"(?<![\w.-])(?:{any_of(word for word in plain if len(word) > 2)})(?=[/_]|\.[a-z])",
            ]
        )
        alike = filter(re.compile(own).search, set(others).difference(ids, names))
        theirs = rf"(?<![\w-])(?:{any_of(pools)}):[^\s,]*|(?<![^\W_])(?!{whole})(?:{any_of(alike)})(?![^\W_])"
        self._pattern = re.compile(f"{theirs}|(?P<own>{own})")
        self._prefixes = tuple(f"{pool}:" for pool in pools)
        self._bytes = re.compile(own.encode("utf-8", "surrogateescape"))

    def are_in(self, text: str) -> bool:
        """Tell whether a text names any of them."""
        return any(found["own"] for found in self._pattern.finditer(text))

    def is_pooled(self, row: dict[str, str]) -> bool:
        """Tell whether a row is of one of the pools. Its source does not say so."""
        return any(row.get(column, "").startswith(self._prefixes) for column in ("scan", "path"))

    def hidden(self, text: str) -> str:
        """Put one word in place of each."""
        return self._pattern.sub(lambda found: _IN_THEIR_PLACE if found["own"] else found[0], text)

    def are_in_file(self, path: Path) -> bool:
        """Tell whether a file of any size and kind names any of them."""
        with suppress(OSError, ValueError), path.open("rb") as stream:  # an empty file cannot be mapped
            content = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
            if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):  # as spreadsheets save "Unicode text"
                return self.are_in(content[:].decode("utf-16", "replace"))
            for found in self._bytes.finditer(content):
                before = content[max(found.start() - _AROUND, 0) : found.start()].rpartition(b"\n")[2]
                after = content[found.end() : found.end() + _AROUND].partition(b"\n")[0]
                if self.are_in((before + found[0] + after).decode("utf-8", "surrogateescape")):
                    return True
        return False


def _lines(path: Path) -> list[str]:
    return [line.decode("utf-8", "surrogateescape") for line in path.read_bytes().splitlines(keepends=True)]


def _rewrite(path: Path, old: list[str], new: list[str]) -> None:
    if new != old:
        write_bytes(path, "".join(new).encode("utf-8", "surrogateescape"), like=path)


def _cells(line: str) -> list[str]:
    return [cell.strip('\ufeff"') for cell in line.rstrip("\r\n").split("\t")]


def table_rows(path: Path) -> list[dict[str, str]]:
    """Read one of this program's tables. One that is not there has no rows."""
    header, *rows = map(_cells, (_lines(path) if path.is_file() else []) or [""])
    return [dict(zip(header, row, strict=False)) for row in rows]


def is_about(row: dict[str, str], mentions: Mentions) -> bool:
    """Tell whether a row is about one of them. A source counts only in a row that has no id and no pool."""
    unread = "source" if "participant_id" in row or mentions.is_pooled(row) else ""
    return any(mentions.are_in(row[name]) for name in row if _SUBJECTS.fullmatch(name) and name != unread)


def scrub_table(path: Path, mentions: Mentions, cases: Collection[str]) -> None:
    """Drop the rows that are about them or their ``cases``, and hide them where another's row refers to them.

    A ``split_group`` that was called after one of them takes the first id that is left in it.
    """
    lines, heirs = _lines(path), dict[str, str]()
    header, kept = _cells(lines[0]) if lines else [], lines[:1]
    for line in lines[1:]:
        row = dict(zip(header, _cells(line), strict=False))
        if row.get("case") in cases:
            continue
        if not mentions.are_in(line):
            kept.append(line)
        elif is_about(row, mentions):
            continue
        elif header == ["participant_id", "split_group"]:
            name, group = row.values()
            kept.append(f"{name}\t{heirs.setdefault(group, name)}\n")
        else:
            pooled_source = mentions.is_pooled(row) and row.get("source")
            kept.append("\t".join(c if c.strip() == pooled_source else mentions.hidden(c) for c in line.split("\t")))
    _rewrite(path, lines, kept)


def scrub_log(path: Path, mentions: Mentions) -> None:
    """Drop the lines that name them."""
    lines = _lines(path)
    _rewrite(path, lines, [line for line in lines if not mentions.are_in(line)])


def scrub_json(path: Path, mentions: Mentions) -> None:
    """Drop each item of a list that names them anywhere, and each key that does."""

    def without(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: without(own) for key, own in value.items() if not mentions.are_in(key)}
        if isinstance(value, list):
            return [own for own in value if not mentions.are_in(repr(own))]
        return mentions.hidden(value) if isinstance(value, str) else value

    if mentions.are_in_file(path) and (new := without(old := read_json(path))) != old:
        write_json(path, new, like=path)
