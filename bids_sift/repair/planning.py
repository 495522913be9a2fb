"""From the renames that were asked for to all the changes that keep a dataset whole. Nothing is written here."""

import os
import stat
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.dataset.scan_names import IMAGE_EXTENSIONS
from bids_sift.dataset.schema import DATATYPES
from bids_sift.inference.graphs import grouped
from bids_sift.repair.annex import Repositories, relinked
from bids_sift.repair.bookkeeping import keep_ignored, list_stale, note_changes
from bids_sift.repair.draft import Draft
from bids_sift.repair.inheritance import keep_inherited
from bids_sift.repair.listings import move_rows
from bids_sift.repair.names import datatype_of, home_of, is_aside, participant_of, session_of
from bids_sift.repair.people import update_people
from bids_sift.repair.recordings import file_renames, keep_readable
from bids_sift.repair.references import follow_references
from bids_sift.repair.transaction import Changes, Copy, Data, folders_above
from bids_sift.repair.tree import RefusedError, Tree

_MOST_NOTED = 20  # lines in CHANGES; the journal has all


@dataclass
class Request:
    """The new path of each item by its old one, for one ``case`` or for a table of moves.

    ``people`` are ids that are known to be people of their own, and are not merged even if all their data leaves.
    """

    case: str = ""
    title: str = ""
    renames: dict[str, str] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    people: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Plan:
    """``moves`` has every file that gets another path, and ``changes`` all that is done on disk."""

    requests: Sequence[Request]
    draft: Draft
    moves: dict[str, str]
    changes: Changes

    def cautions(self, most: int = 5) -> list[str]:
        """Return all that to know before applying, with at ``most`` so many files named in each sentence."""
        return [
            *dict.fromkeys(text for request in self.requests for text in request.cautions),
            *self.draft.cautions(most),
        ]


def _refuse_collisions(draft: Draft, among_data: bool) -> None:
    """Refuse two files in one place, also if one is compressed. ``among_data`` spares sidecars and the like."""

    def key(path: str) -> str:
        return draft.place(path).removesuffix(".gz") if path.endswith(IMAGE_EXTENSIONS) else draft.place(path)

    items = [path for path in draft.items() if path not in draft.removed]
    if among_data:
        items = [path for path in items if not path.endswith((".json", ".tsv", ".tsv.gz", ".bval", ".bvec"))]
    for same in grouped(items, key).values():
        if len(same) > 1 and (moving := [path for path in same if path in draft.renames]):
            other = next(path for path in same if path != moving[0])
            holder = f"{other}, which moves there too" if other in draft.renames else f"{other}, which stays"
            raise RefusedError(
                f"{moving[0]}: its new path {draft.place(moving[0])} collides with {holder}; "
                "choose a free session label or run number"
            )


def _tell_of_mixed_levels(draft: Draft) -> None:
    data = [path for path in draft.items() if datatype_of(path) in DATATYPES]
    ends = grouped((new for new in map(draft.place, data) if not is_aside(new)), participant_of)
    starts = grouped(data, participant_of)
    for name, paths in ends.items():
        before, after = ({session_of(path) is None for path in own} for own in (starts.get(name, ()), paths))
        if len(after) > max(len(before), 1):
            draft.caution("These get data both in sessions and outside them, which BIDS does not provide for", name)


def _summary(requests: Sequence[Request], draft: Draft) -> list[str]:
    ways = grouped(draft.renames.items(), lambda pair: (home_of(pair[0]), home_of(pair[1])))
    lines = [f"{request.title.rstrip('.')} ({request.case})." for request in requests if request.case] or [
        f"Moved {len(own)} file{'s' * (len(own) > 1)} from {old} to {new}." for (old, new), own in ways.items()
    ]
    return lines[:_MOST_NOTED] + [f"{len(lines) - _MOST_NOTED} more; see code/bids_sift."] * (len(lines) > _MOST_NOTED)


def _left_folders(draft: Draft, leaving: Sequence[str]) -> list[str]:
    """Return the folders that may be left empty, with the empty ones in a session or participant that is gone."""
    root, folders = draft.root, folders_above(leaving)
    filled = {home_of(draft.place(path)) for path in draft.items() if path not in draft.removed}
    filled |= set(map(participant_of, filled))
    for home in sorted({home for path in leaving if "/" in path for home in (home_of(path), participant_of(path))}):
        for folder, inner, _ in os.walk(root / home) if home not in filled and home.startswith("sub-") else ():
            inner[:] = [name for name in inner if name[0] != "."]
            folders.append(Path(folder).relative_to(root).as_posix())
    return sorted(set(folders))


def _changes(draft: Draft, moves: Mapping[str, str], repositories: Repositories) -> Changes:
    changes, origin = Changes(), {new: old for old, new in moves.items()}
    plain = {old: new for old, new in moves.items() if new not in draft.written}
    staying = (p for p in draft.items() if p not in draft.renames and p not in draft.removed and p not in draft.written)
    special = relinked(repositories, plain, staying)
    changes.renames = {old: new for old, new in plain.items() if old not in special}
    changes.removals = [*special, *(old for old in moves if old not in plain), *sorted(draft.removed)]
    for old, content in special.items():
        changes.contents[moves.get(old, old)] = content
        draft.harm(old, "its content is in another repository" if isinstance(content, Copy) else "the link dangles")
    gone = {*changes.leaving}
    for new, data in draft.written.items():
        model = draft.root / origin.get(new, new)
        mode = stat.S_IMODE(model.stat().st_mode) if model.is_file() and not model.is_symlink() else None
        changes.contents[new] = Data(data, mode)
        if new not in gone and draft.tree.occupied(new):
            if is_aside(new) and new in draft.written_for and draft.tree.peek(new) != data:
                raise RefusedError(f"{new}: is taken, and would be overwritten; choose another folder")
            changes.removals.append(new)
    changes.prune = _left_folders(draft, changes.leaving)
    return changes


def _tell_of_repositories(draft: Draft, repositories: Repositories) -> list[str]:
    """Add cautions on moves between repositories, and return the subdatasets that are left without data."""
    crossing = {old: new for old, new in draft.renames.items() if repositories.of(old) != repositories.of(new)}
    for old, new in crossing.items():
        ends = (repositories.of(path) or "the dataset itself" for path in (old, new))
        draft.caution("The move crosses repositories, so content goes along and history stays", " to ".join(ends))
        draft.harm(old, "the move crosses repositories")
    filled = {repositories.of(draft.place(path)) for path in draft.items() if path not in draft.removed}
    emptied = sorted({repositories.of(old) for old in crossing} - filled - {""})
    if emptied:
        draft.caution("These subdatasets are left empty; remove them with datalad once you will not undo", *emptied)
    return emptied


def make_plan(tree: Tree, requests: Sequence[Request], *, everywhere: bool = True) -> Plan:
    """Plan the requests as one change, or raise ``RefusedError``.

    Unless ``everywhere``, only what concerns the participants involved is read: enough to show a plan, not to apply it.
    """
    if (root := tree.root) is None:
        raise RefusedError("nothing would move")
    draft = Draft(root, tree, {old: new for r in requests for old, new in r.renames.items()}, everywhere)
    if not draft.renames:
        raise RefusedError(f"nothing would move{': ' + some(draft.listings) if draft.listings else ''}")
    _refuse_collisions(draft, among_data=True)
    _tell_of_mixed_levels(draft)
    keep_inherited(draft)
    _refuse_collisions(draft, among_data=False)
    follow_references(draft)
    keep_readable(draft)
    move_rows(draft)
    repositories = Repositories(root)
    people = {name for request in requests for name in request.people}
    update_people(draft, people, _tell_of_repositories(draft, repositories))
    keep_ignored(draft)
    list_stale(draft)
    note_changes(draft, _summary(requests, draft))
    moves = file_renames(draft)
    return Plan(requests, draft, moves, _changes(draft, moves, repositories))
