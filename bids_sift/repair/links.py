"""Symbolic links, which must lead to the same content after a repair as before."""

import os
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


def _target(root: Path, link: str, text: str) -> str:
    """Return the file that a link names, relative to the dataset, though the way there may lead through links."""
    named = root / folder_of(link) / text
    if ANNEXED in text:  # where .git is itself a link, the way through it must stay
        return os.path.relpath(named, root)
    return os.path.relpath(named.parent.resolve() / named.name, root.resolve())


def _link_to(root: Path, target: str, new: str) -> Link:
    return Link(os.path.relpath(root / target, root / folder_of(new)))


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
        if repositories.of(old) != repositories.of(new) and (
            ANNEXED in text or (not text and lacks_content(root / old))
        ):
            found[old] = _copy(root, old)
        elif text and (old != new or ANNEXED not in text):
            target = _target(root, old, text)
            if target in edited:
                found[old] = _copy(root, old)
            elif renames.get(target, target) != target or (old != new and not text.startswith("/")):
                found[old] = _link_to(root, renames.get(target, target), new)
    return {
        old: content for old, content in found.items() if isinstance(content, Copy) or content != Link(_text(root, old))
    }


def refuse_linked_folders(root: Path, links: Iterable[str], renames: Mapping[str, str]) -> None:
    """Refuse to move a link to a folder, whose files would keep their names, or to change a folder under a link."""
    changed = {*folders_above([*renames, *renames.values()]), *renames}
    for link in (link for link in links if ANNEXED not in _text(root, link)):
        is_folder = (root / link).is_dir() or not ((root / link).exists() or "." in link.rpartition("/")[2])
        if is_folder and link in renames:
            raise RefusedError(
                f"{link}: is a link to a folder, whose files cannot be renamed; put the folder in its place"
            )
        if is_folder and (target := os.path.relpath((root / link).resolve(), root.resolve())) in changed:
            raise RefusedError(f"{link}: is a link to the folder {target}, whose files change; put a copy in its place")
