"""Links, and the repositories of git-annex and DataLad. Nothing here or elsewhere writes in a ``.git``."""

import functools
import os
import re
import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path

from bids_sift.repair.names import folder_of
from bids_sift.repair.transaction import Content, Copy, Link
from bids_sift.repair.tree import RefusedError, lacks_content


class Repositories:
    """Which repository holds each path of a dataset."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._of_folder = functools.cache(self._find)

    @functools.cached_property
    def _registered(self) -> set[str]:
        try:
            return set(re.findall(r"(?m)^\s*path\s*=\s*(.*?)\s*$", (self.root / ".gitmodules").read_text("utf-8")))
        except (OSError, ValueError):
            return set()

    def _find(self, folder: str) -> str:
        if not folder or os.path.lexists(f"{self.root}/{folder}/.git"):
            return folder
        if folder in self._registered:
            raise RefusedError(f"{folder}: is a subdataset that is not installed; run datalad get -n {folder}")
        return self._of_folder(folder_of(folder))

    def of(self, path: str) -> str:
        """Return the folder of the subdataset; empty for the dataset itself."""
        return self._of_folder(folder_of(path))

    def save_command(self, paths: Iterable[str], message: str) -> str | None:
        """Return what records the changes of these paths, if they are under version control."""
        inner = sorted({self.of(path) for path in paths} - {""})
        tops = [self.root] if os.path.lexists(self.root / ".git") else [self.root / folder for folder in inner]
        recursive = ["-r"] if inner and tops == [self.root] else []
        commands = (shlex.join(["datalad", "save", "-d", str(top), *recursive, "-m", message]) for top in tops)
        return " && ".join(commands) or None


def relinked(repositories: Repositories, renames: Mapping[str, str], staying: Iterable[str] = ()) -> dict[str, Content]:
    """Return a new link, or a copy of the content, for each link that a bare rename would break, by its old path.

    Links among the ``staying`` files follow their targets.
    """
    root, found = repositories.root, dict[str, Content]()
    for old, new in (dict(zip(staying := list(staying), staying, strict=True)) | dict(renames)).items():
        path, crosses = root / old, repositories.of(old) != repositories.of(new)
        text = os.readlink(path) if path.is_symlink() else None  # noqa: PTH115 (the text, not a path)
        annexed = text is not None and "annex/objects/" in text
        if crosses and (annexed or text is None) and lacks_content(path):
            raise RefusedError(f"{old}: moves to another repository, and its content is not here; datalad get {old}")
        if crosses and annexed:
            found[old] = Copy(old)
        elif text is not None:
            target = os.path.relpath(os.path.join(root.absolute(), folder_of(old), text), root)  # noqa: PTH118
            if target in renames or (old != new and not text.startswith("/")):
                link = os.path.relpath(root / renames.get(target, target), root / folder_of(new))
                if link != text:
                    found[old] = Link(link)
    return found
