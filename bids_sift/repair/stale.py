"""The derivatives and source data that stay under the old ids when raw files move."""

import functools
import os
import re
from collections.abc import Iterator

from bids_sift.inference.graphs import grouped
from bids_sift.repair.draft import Draft
from bids_sift.repair.names import ASIDE, SET_ASIDE, participant_of, session_of
from bids_sift.repair.tree import Tree

_DEEPEST = 4  # folders from derivatives down to a participant's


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
    """The files and folders that are named after each participant. A report's many plans share one search."""
    found = (pair for top in ("derivatives", ASIDE) for pair in _search(tree, top, {*tree.participants}, _DEEPEST))
    return grouped(found, lambda pair: pair[0])


def _concerned(tree: Tree, path: str, sessions: set[str | None]) -> list[str]:
    """All of it, unless it is clearly kept by session."""
    if None in sessions:
        return [path]
    if named := re.search(r"_ses-([^_./]+)[^/]*$", path):
        return [path] if named[1] in sessions else []
    if (inner := _names(tree, path)) and all(name.startswith("ses-") for name in inner):
        return [f"{path}/{name}" for name in inner if name[4:] in sessions]
    return [path]


def list_stale(draft: Draft) -> None:
    """Name what there is under the ids from which something moves."""
    for name, moved in grouped(draft.renames, participant_of).items():
        for _, path in _named_after(draft.tree).get(name, ()):
            if stale := _concerned(draft.tree, path, set(map(session_of, moved))):
                draft.caution("Derivatives and source data under the old ids are not moved, and are now stale", *stale)
