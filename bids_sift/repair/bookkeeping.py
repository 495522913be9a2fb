"""What a repair means for the rest of a dataset: ``CHANGES``, ``.bidsignore``, and derivatives that go stale."""

import datetime
import functools
import os
import re
from collections.abc import Iterator, Sequence

from bids_sift.dataset.ignored import read_ignored
from bids_sift.dataset.notes import Notes
from bids_sift.inference.graphs import grouped
from bids_sift.repair.draft import Draft
from bids_sift.repair.names import ASIDE, SET_ASIDE, is_aside, participant_of, session_of
from bids_sift.repair.tree import Tree
from bids_sift.repair.verbatim import decoded, line_end

_RELEASE = re.compile(r"(?m)(?:^|(?<=\ufeff))v?(\d+(?:\.\d+)+)\b")
_DEEPEST = 4  # folders from derivatives down to a participant's


def _text(draft: Draft, path: str) -> tuple[str, str]:
    return decoded(draft.tree.read(path) if draft.tree.has(path) else b"")


def _ended(text: str) -> str:
    return text + line_end(text) if text and text[-1] not in "\r\n" else text


def note_changes(draft: Draft, lines: Sequence[str]) -> None:
    """Add a release to ``CHANGES``, at the end at which it has its latest."""
    path = next(
        (name for name in ("CHANGES", "CHANGES.md", "CHANGES.txt", "CHANGES.rst") if draft.tree.has(name)), "CHANGES"
    )
    text, encoding = _text(draft, path)
    releases, end = list(_RELEASE.finditer(text)), line_end(text)
    numbers = [tuple(map(int, release[1].split("."))) for release in releases]
    *major, minor = max(numbers, default=(1, 0, 0))
    title = f"{'.'.join(map(str, [*major, minor + 1]))} {datetime.date.today().isoformat()}"
    entry = end.join([title, *(f"  - bids_sift repair: {line}" for line in lines), ""])
    if not releases or numbers[0] < numbers[-1]:
        text = _ended(text) + (end if text else "") + entry
    else:
        text = text[: releases[0].start()] + entry + end + text[releases[0].start() :]
    draft.write(path, text.encode(encoding, "replace"), "gains an entry")


def keep_ignored(draft: Draft) -> None:
    """Extend ``.bidsignore`` to the new names of the files that it covered."""
    ignored = read_ignored(draft.root, Notes())
    slash = {old: "/" if old in draft.tree.bundles else "" for old in draft.renames}
    pairs = [(old + slash[old], new + slash[old]) for old, new in draft.renames.items()]
    pairs += [(old, new) for new, old in draft.written_for.items() if not draft.tree.has(new)]
    pairs = [(old, new) for old, new in pairs if not is_aside(new)]
    if hidden := [new for old, new in pairs if new in ignored and old not in ignored]:
        draft.caution(".bidsignore covers these new names, and did not cover the old ones", *hidden)
    if paths := sorted({new for old, new in pairs if old in ignored and new not in ignored}):
        text, encoding = _text(draft, ".bidsignore")
        patterns = ("/" + re.sub(r"([][*?\\ ])", r"\\\1", path) + line_end(text) for path in paths)
        draft.write(".bidsignore", (_ended(text) + "".join(patterns)).encode(encoding, "replace"), "follows the moves")


def _names(tree: Tree, folder: str) -> list[str]:
    try:
        return sorted(name for name in os.listdir(f"{tree.root}/{folder}") if name[0] != ".")  # noqa: PTH208
    except OSError:
        return []


def _search(tree: Tree, folder: str, ids: set[str], depth: int) -> Iterator[tuple[str, str]]:
    names = _names(tree, folder)
    if "group.html" in names and tree.occupied(f"{folder}/group/cases.tsv"):
        return  # the next run brings bids_sift's own outputs up to date
    for name in names:
        if found := ids & {name, f"sub-{name}", re.split(r"[_.]", name)[0]}:
            yield min(found), f"{folder}/{name}"
        elif depth and not name.startswith(("sub-", SET_ASIDE)):
            yield from _search(tree, f"{folder}/{name}", ids, depth - 1)


@functools.lru_cache(maxsize=1)
def _named_after(tree: Tree) -> dict[str, list[tuple[str, str]]]:
    """Return the files and folders that are named after each participant. A report's many plans share one search."""
    found = (pair for top in ("derivatives", ASIDE) for pair in _search(tree, top, {*tree.participants}, _DEEPEST))
    return grouped(found, lambda pair: pair[0])


def _concerned(tree: Tree, path: str, sessions: set[str | None]) -> list[str]:
    """Return all of it, unless it is clearly kept by session."""
    if None in sessions:
        return [path]
    if named := re.search(r"_ses-([^_./]+)[^/]*$", path):
        return [path] if named[1] in sessions else []
    if (inner := _names(tree, path)) and all(name.startswith("ses-") for name in inner):
        return [f"{path}/{name}" for name in inner if name[4:] in sessions]
    return [path]


def list_stale(draft: Draft) -> None:
    """Add a caution on the derivatives and source data of the ids from which something moves."""
    for name, moved in grouped(draft.renames, participant_of).items():
        for _, path in _named_after(draft.tree).get(name, ()):
            if stale := _concerned(draft.tree, path, set(map(session_of, moved))):
                draft.caution("Derivatives and source data under the old ids are not moved, and are now stale", *stale)
