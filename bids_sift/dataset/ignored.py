"""A dataset's ``.bidsignore``, read as the validator reads it: the patterns of git, in any letter case."""

import re
from collections.abc import Sequence
from pathlib import Path

from bids_sift.dataset.notes import Notes

_TOKENS = re.compile(r"(?:^|(?<=/))\*\*+(?:/|$)|\*+|\?|\[[!^]?\]?[^\]]*\]|\\?.")


def _token(text: str) -> str:
    if text.startswith("**") and text.endswith("/"):
        return "(?:[^/]+/)*"
    if text[0] == "[" and len(text) > 2:
        negated = text[1] in "!^"
        members = "".join(char if char == "-" else re.escape(char) for char in text[1 + negated : -1])
        return f"(?!/)[{'^' * negated}{members}]"
    return "[^/]*" if text[0] == "*" else "[^/]" if text == "?" else re.escape(text[-1])


def _expression(pattern: str) -> re.Pattern[str]:
    """What matches a whole relative path. That of a folder ends in a slash."""
    body = pattern.removesuffix("/")
    anywhere = "" if "/" in body else "(?:[^/]+/)*"
    if body.endswith("/**"):  # all that is inside, at any depth
        body += "/?*"
    tokens = "".join(map(_token, _TOKENS.findall(body.removeprefix("/"))))
    return re.compile(anywhere + tokens + ("/" if pattern.endswith("/") else "/?"), re.IGNORECASE)


class Ignored:
    """Tells by ``relative in ignored`` whether a path is to be left alone."""

    def __init__(self, lines: Sequence[str] = ()) -> None:
        self._rules: list[tuple[re.Pattern[str], bool]] = []
        self._folders: dict[str, bool] = {}
        self.unreadable: list[str] = []
        for line in lines:
            pattern = re.sub(r"(?<!\\)\s+$", "", line)
            if pattern and not pattern.startswith("#"):
                try:
                    self._rules.insert(0, (_expression(pattern.removeprefix("!")), not pattern.startswith("!")))
                except re.error:
                    self.unreadable.append(pattern)

    def __contains__(self, relative: str) -> bool:
        """The last pattern that matches decides, but nothing comes back from an ignored folder."""
        if not self._rules:
            return False
        if folder := relative[: relative.rfind("/", 0, -1) + 1]:
            if folder not in self._folders:
                self._folders[folder] = folder in self
            if self._folders[folder]:
                return True
        return next((ignores for rule, ignores in self._rules if rule.fullmatch(relative)), False)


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
