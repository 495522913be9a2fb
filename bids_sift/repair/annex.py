"""The repositories of git-annex and DataLad. Nothing here or elsewhere writes in a ``.git``."""

import functools
import os
import posixpath
import re
import shlex
from collections.abc import Iterable
from pathlib import Path

from bids_sift.repair.names import folder_of
from bids_sift.repair.tree import RefusedError


class Repositories:
    """Which repository holds each path of a dataset."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._of_folder, self._registered = functools.cache(self._find), functools.cache(self._subdatasets)

    def _subdatasets(self, repository: str) -> set[str]:
        try:
            text = (self.root / repository / ".gitmodules").read_text("utf-8")
        except (OSError, ValueError):
            return set()
        return {posixpath.join(repository, path) for path in re.findall(r'(?m)^\s*path\s*=\s*"?(.*?)/?"?\s*$', text)}

    def _find(self, folder: str) -> str:
        if not folder or os.path.lexists(f"{self.root}/{folder}/.git"):
            return folder
        if folder in self._registered(above := self._of_folder(folder_of(folder))):
            raise RefusedError(
                f"{folder}: is a subdataset that is not installed; run datalad get -n {shlex.quote(str(folder))}"
            )
        return above

    def require_installed(self, folder: str) -> None:
        """Refuse if a folder is, lies in or holds a subdataset that is not installed, whose files cannot be seen."""
        for inner in self._registered(self._of_folder(folder)):
            if inner.startswith(f"{folder}/"):
                self.require_installed(inner)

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
