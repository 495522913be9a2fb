"""Symbolic links, which must lead to the same content after a repair as before."""

import os
import posixpath
import shlex
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from bids_sift.repair import access
from bids_sift.repair.annex import Repositories
from bids_sift.repair.names import folder_of, folders_above
from bids_sift.repair.transaction import Content, Copy, Link
from bids_sift.repair.tree import RefusedError, lacks_content

ANNEXED = "annex/objects/"


def _text(root: Path, path: str) -> str:
    return os.readlink(f"{root}/{path}")  # noqa: PTH115 (the text, not a path)


def _real(root: Path, path: Path) -> str:
    """Make a path relative to the dataset, without the links on its way. Unlike ``resolve``, this bears a loop."""
    return os.path.relpath(os.path.realpath(path), os.path.realpath(root))


def _followed(root: Path, old: str, new: str, renames: Mapping[str, str], edited: Collection[str]) -> Content | None:
    """Return what must stand for a link at its new path, or None if it can stay as it is."""
    named = root / folder_of(old) / (text := _text(root, old))
    target = posixpath.normpath(f"{_real(root, named.parent)}/{named.name}") if ANNEXED not in text else ""
    if target in edited:
        return _copy(root, old)
    if renames.get(target, target) != target:
        named = root / renames[target]
    elif old == new or text.startswith("/"):
        return None
    link = os.path.relpath(named, root / folder_of(new))
    return Link(link) if link != text else None


def _copy(root: Path, old: str) -> Copy:
    if lacks_content(root / old):
        raise RefusedError(f"{old}: must be copied, and its content is not here; datalad get {shlex.quote(old)}")
    return Copy(old, access.of_file(root, old))


def relinked(root: Path, renames: Mapping[str, str], edited: Collection[str] = ()) -> dict[str, Content]:
    """Return a new link, or a copy of the content, for each link that a bare rename would break, by its old path.

    A link that stays is renamed to itself. One to a file that is ``edited`` or removed gets that file's content.
    """
    repositories, found = Repositories(root), dict[str, Content]()
    for old, new in renames.items():
        text = _text(root, old) if (root / old).is_symlink() else ""
        crosses = repositories.of(old) != repositories.of(new)
        if crosses and (ANNEXED in text if text else lacks_content(root / old)):
            found[old] = _copy(root, old)
        elif text and (content := _followed(root, old, new, renames, edited)):
            found[old] = content
    return found


def refuse_linked_folders(root: Path, links: Iterable[str], renames: Mapping[str, str]) -> None:
    """Refuse to move a link to a folder, whose files would keep their names, or to change a folder under a link."""
    changed = {*folders_above([*renames, *renames.values()]), *renames}
    for link in (link for link in links if ANNEXED not in _text(root, link)):
        is_folder = (root / link).is_dir() or not ((root / link).exists() or "." in link.rpartition("/")[2])
        if is_folder and link in renames:
            raise RefusedError(
                f"{link}: is a link to a folder, whose files cannot be renamed; put the folder in its place"
            )
        if is_folder and (target := _real(root, root / link)) in changed:
            raise RefusedError(f"{link}: is a link to the folder {target}, whose files change; put a copy in its place")
