"""The patterns of ``--exclude``: which sources the user leaves out on purpose."""

import fnmatch
import os
import re
from collections.abc import Iterable, Sequence
from functools import cache


@cache
def _compiled(pattern: str) -> re.Pattern[str]:
    """Match whole names, from a slash or the start to a slash, a series' ``#`` or the end."""
    glob = os.path.normpath(pattern).replace("**/", "*").replace("/**", "/*")
    body = fnmatch.translate(glob).removesuffix(r"\Z").removesuffix(r"\z")
    return re.compile(rf"(?:^|/)(?:{body}|{re.escape(glob)})(?:[/#]|\Z)")


def matching(patterns: Sequence[str], names: Iterable[str], place: str = "") -> list[str]:
    """Return the patterns that leave a source out.

    A pattern may fit any run of folders and file in one of its ``names``, so a folder stands for all that it holds, and
    ``*`` also crosses slashes. It may also be a path to the ``place`` of the source, as a shell makes of a glob.
    """

    def fits(pattern: str) -> bool:
        whole = os.path.abspath(pattern)  # noqa: PTH100 (links stay)
        is_path = bool(place) and "/" in pattern and not pattern.startswith("*")
        return any(map(_compiled(pattern).search, names)) or bool(is_path and _compiled(whole).match(place))

    names = list(names)
    return list(filter(fits, patterns))
