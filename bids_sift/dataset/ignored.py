"""A dataset's ``.bidsignore``, read as the validator reads it: the patterns of git, in any letter case."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

from pathspec import GitIgnoreSpec

from bids_sift.dataset.notes import Notes

# pathspec lets a pattern for a folder speak for all that is in it, even against a nearer one. The validator asks about
# each level of a path in turn. With a mark at the end of both pattern and path, so does pathspec.
_END = "\N{END OF PROOF}"
_CLASSES = {"digit": "0-9", "alpha": "a-z", "lower": "a-z", "upper": "a-z", "alnum": "a-z0-9", "xdigit": "0-9a-f"}


def _marked(pattern: str) -> str:
    """A pattern in lower case that matches only a whole marked path. Raises a ValueError if it is malformed."""
    body = re.sub(r"\[:(\w+):\]", lambda found: _CLASSES.get(found[1], found[0]), pattern.lower().removesuffix("/"))
    marked = re.sub(r"(?<=/)\*\*+$", "**/*", body) + _END
    with warnings.catch_warnings(action="ignore"):
        if (len(body) - len(body.rstrip("\\"))) % 2 or GitIgnoreSpec.from_lines([marked]).patterns[0].include is None:
            raise ValueError(pattern)
    return marked


class Ignored:
    """Tells by ``relative in ignored`` whether a path is to be left alone. That of a folder ends in a slash."""

    def __init__(self, lines: Sequence[str] = ()) -> None:
        self._folders: dict[str, bool] = {}
        self.unreadable: list[str] = []
        rules = []
        for line in lines:
            pattern = re.sub(r"(?<!\\) +$", "", line.rstrip("\r"))
            if pattern.strip() and not pattern.startswith("#"):
                try:
                    rules.append((_marked(pattern), pattern.endswith("/")))
                except (ValueError, re.error):
                    self.unreadable.append(pattern)
        with warnings.catch_warnings(action="ignore"):
            self._for_folders = GitIgnoreSpec.from_lines([rule for rule, _ in rules])
            self._for_files = GitIgnoreSpec.from_lines([rule for rule, only_folders in rules if not only_folders])

    def __contains__(self, relative: str) -> bool:
        """The last pattern that matches decides, but nothing comes back from an ignored folder."""
        if not self._for_folders.patterns:
            return False
        if folder := relative[: relative.rfind("/", 0, -1) + 1]:
            if folder not in self._folders:
                self._folders[folder] = folder in self
            if self._folders[folder]:
                return True
        rules = self._for_folders if relative.endswith("/") else self._for_files
        return rules.match_file(relative.lower().removesuffix("/") + _END)


def read_ignored(root: Path, notes: Notes) -> Ignored:
    """The patterns at the top of a dataset, if it has any."""
    path = root / ".bidsignore"
    try:
        content = path.read_bytes()
    except OSError as error:
        if path.is_symlink() or not isinstance(error, FileNotFoundError | NotADirectoryError):
            notes.add(f".bidsignore cannot be read, so nothing was ignored ({error.strerror})")
        return Ignored()
    encoding = "utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    ignored = Ignored(content.decode(encoding, "replace").splitlines())
    if ignored.unreadable:
        notes.add("Patterns in .bidsignore were not understood", *ignored.unreadable)
    return ignored
