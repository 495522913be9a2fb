"""A raw dataset as it is before a repair. Read only."""

import functools
import os
import shlex
from collections.abc import Iterable, Iterator
from pathlib import Path

from bids_sift.dataset.inheritance import Inheritance
from bids_sift.dataset.scan_tree import DEEPEST
from bids_sift.errors import BadDataError
from bids_sift.inference.graphs import grouped
from bids_sift.repair.names import datatype_of, folder_of, participant_of

_OF_REPOSITORIES = (".git", ".datalad", ".noannex")
_POINTERS = (b"/annex/objects/", b"version https://git-lfs")


class RefusedError(BadDataError):
    """A repair would do harm, or cannot be made. Nothing was changed."""


def lacks_content(path: Path) -> bool:
    """Tell whether a file is a dangling link, or a pointer of git-annex or Git LFS to content not fetched."""
    try:
        with path.open("rb") as stream:
            return stream.read(64).startswith(_POINTERS)
    except OSError:
        return True


def _entries(folder: str, strict: bool) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as entries:
            return sorted((e for e in entries if not e.name.startswith(_OF_REPOSITORIES)), key=lambda e: e.name)
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        if not strict:
            return []
        raise RefusedError(f"{folder}: cannot be listed: {error.strerror}") from error


class Tree:
    """Its *items* are files, links with or without content, and recordings that are folders, such as CTF's.

    A participant's folder is listed once, and only if it is asked for. Without a ``root`` there are only the
    ``known`` files. What belongs to git and DataLad is never listed. Unless it is ``strict``, a folder that cannot
    be read counts as empty, which will do for a report.
    """

    def __init__(self, root: Path | None, known: Iterable[str] = (), *, strict: bool = True) -> None:
        self._strict = strict
        self.root, self._known = root, grouped(sorted(known), participant_of)
        self.bundles: set[str] = set()
        self.links: set[str] = set()  # among the items listed so far
        self.items = functools.cache(self._items)
        self._by_folder = functools.cache(lambda participant: grouped(self.items(participant), folder_of))
        self._contents: dict[str, bytes] = {}
        self.inheritance = Inheritance(lambda at: [path.rpartition("/")[2] for path in self.beside("/".join(at))])

    def _walk(self, folder: str, whole: bool = False) -> Iterator[str]:
        if folder.count("/") > DEEPEST:
            if self._strict:
                raise RefusedError(
                    f"{self.root}/{participant_of(folder)}: has folders over {DEEPEST} deep, which is the limit"
                )
            return
        for entry in _entries(f"{self.root}/{folder}", self._strict):
            path = f"{folder}/{entry.name}"
            if not entry.is_dir(follow_symlinks=False):
                self.links.update([path] if entry.is_symlink() else ())
                yield path
            elif not whole and entry.name.startswith("sub-") and datatype_of(path):
                self.bundles.add(path)
                yield path
            else:
                yield from self._walk(path, whole)

    def _items(self, participant: str) -> list[str]:
        return self._known.get(participant, []) if self.root is None else list(self._walk(participant))

    @functools.cached_property
    def _top(self) -> list[os.DirEntry[str]]:
        return _entries(str(self.root), self._strict) if self.root else []

    @functools.cached_property
    def participants(self) -> list[str]:
        """The folders of all participants."""
        return [entry.name for entry in self._top if entry.name.startswith("sub-") and entry.is_dir()]

    @functools.cached_property
    def _top_files(self) -> list[str]:
        return [entry.name for entry in self._top if not entry.is_dir()]

    def all_links(self) -> set[str]:
        """Return the links of the whole dataset, also those in derivatives and source data, but not the journals'."""
        for name in self.participants:
            self.items(name)
        others = [e.name for e in self._top if e.is_dir(follow_symlinks=False) and not e.name.startswith((".", "sub-"))]
        lenient = Tree(self.root, strict=False)
        for name in others:
            lenient.items(name)
        top = {entry.name for entry in self._top if entry.is_symlink()}
        return self.links | top | {link for link in lenient.links if not link.startswith("code/bids_sift/")}

    def beside(self, folder: str) -> list[str]:
        """Return the items that lie directly in a folder."""
        return self._by_folder(participant_of(folder)).get(folder, []) if folder else self._top_files

    def below(self, folder: str) -> list[str]:
        """Return the items at any depth of a participant's folder, or of one in it."""
        return [path for path in self.items(participant_of(folder)) if path.startswith(f"{folder}/")]

    def files_of(self, item: str) -> list[str]:
        """Return the item itself, or the files in it."""
        return list(self._walk(item, whole=True)) if item in self.bundles else [item]

    def has(self, path: str) -> bool:
        """Tell whether there is such an item."""
        return path in self.beside(folder_of(path))

    def occupied(self, path: str) -> bool:
        """Tell whether anything at all has this name."""
        return os.path.lexists(f"{self.root}/{path}") if self.root else self.has(path)

    def peek(self, path: str) -> bytes | None:
        """Read a file without remembering it. Returns None if its content is not at hand."""
        try:
            with open(f"{self.root}/{path}", "rb") as stream:  # noqa: PTH123 (there may be a million)
                content = stream.read()
        except OSError:
            return None
        return None if content.startswith(_POINTERS) else content

    def read(self, path: str) -> bytes:
        """Return the content of a file that the repair cannot do without."""
        if path not in self._contents:
            if (content := self.peek(path)) is None:
                raise RefusedError(
                    f"{path}: cannot be read, and the repair needs it; in DataLad: datalad get {shlex.quote(path)}"
                )
            self._contents[path] = content
        return self._contents[path]
