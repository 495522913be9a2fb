"""From the renames that were asked for to all the changes that keep a dataset whole. Nothing is written here."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.dataset.scan_names import IMAGE_EXTENSIONS
from bids_sift.dataset.schema import DATATYPES
from bids_sift.inference.graphs import grouped
from bids_sift.repair import access
from bids_sift.repair.annex import Repositories
from bids_sift.repair.bookkeeping import keep_ignored, list_stale, note_changes
from bids_sift.repair.draft import Draft
from bids_sift.repair.inheritance import keep_inherited
from bids_sift.repair.links import refuse_linked_folders, relinked
from bids_sift.repair.listings import move_rows
from bids_sift.repair.names import datatype_of, folders_above, home_of, is_aside, participant_of, session_of
from bids_sift.repair.people import People
from bids_sift.repair.recordings import file_renames, keep_readable
from bids_sift.repair.references import follow_references
from bids_sift.repair.sample_rows import move_sample_rows
from bids_sift.repair.transaction import Changes, Copy, Data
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

    def cautions(self, most: int = 5, *, with_values: bool = True) -> list[str]:
        """Return all that to know before applying, with at ``most`` so many files named in each sentence."""
        asked = dict.fromkeys(text for request in self.requests for text in request.cautions)
        return [*asked, *self.draft.cautions(most), *(self.draft.disputes if with_values else ())]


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


def _written(draft: Draft, origin: Mapping[str, str], new: str) -> Data:
    """Return a new content, with the access of the file that it was, or else of that which it stands for."""
    is_edit = draft.tree.occupied(new) and new not in draft.renames and new not in draft.removed
    model = origin.get(new) or (new if is_edit else draft.models.get(new, new))
    if is_edit and is_aside(new) and new in draft.written_for and draft.tree.peek(new) != draft.written[new]:
        raise RefusedError(f"{new}: is taken, and would be overwritten; choose another folder")
    return Data(draft.written[new], access.of_file(draft.root, model))


def _changes(draft: Draft, moves: Mapping[str, str], links: set[str]) -> Changes:
    origin = {new: old for old, new in moves.items()}
    plain = {old: new for old, new in moves.items() if new not in draft.written}
    overwritten = [new for new in draft.written if new not in moves and draft.tree.occupied(new)]
    edited = dict.fromkeys([*(old for old in moves if old not in plain), *sorted(draft.removed), *overwritten])
    staying = {link: link for link in sorted(links - moves.keys() - edited.keys())}
    special = relinked(draft.root, staying | plain, edited)
    for old, content in special.items():
        draft.harm(old, "the link needs its content" if isinstance(content, Copy) else "the link dangles or misleads")
        if old in staying:
            draft.edit(old, "a link, which keeps its content")
    changes = Changes(
        renames={old: new for old, new in plain.items() if old not in special},
        removals=[*special, *edited],
        contents={moves.get(old, old): content for old, content in special.items()}
        | {new: _written(draft, origin, new) for new in draft.written},
        folders=access.of_folders(draft.root, moves),
    )
    changes.prune = _left_folders(draft, changes.leaving)
    return changes


def _refuse_case_clashes(draft: Draft) -> None:
    """Refuse a new label that differs from another in letter case alone, which BIDS forbids."""

    def labels(paths: Iterable[str]) -> set[str]:
        return {part for path in paths if not is_aside(path) for part in re.split("[/_]", path)[:-1] if "-" in part}

    tree, own = draft.tree, draft.items()
    if not (new := labels(draft.renames.values()) - labels(own)):
        return
    others = [name for name in tree.participants if name not in draft.scope]
    lowered = {label.lower() for label in new}
    files = [*map(draft.place, own), *(f"{name}/" for name in others if name.lower() in lowered)]
    if draft.everywhere and any(not label.startswith("sub-") for label in new):
        files += (item for name in others for item in tree.items(name))
    for same in grouped(sorted(labels(files)), str.lower).values():
        if len(same) > 1 and (clashing := new.intersection(same)):
            other = next(label for label in same if label != min(clashing))
            raise RefusedError(f"{min(clashing)}: differs from {other} only in letter case, which BIDS forbids")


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
    _refuse_case_clashes(draft)
    links = tree.all_links() if everywhere else tree.links.intersection(draft.items())
    refuse_linked_folders(root, sorted(link for link in links if link.startswith("sub-")), draft.renames)
    _tell_of_mixed_levels(draft)
    keep_inherited(draft)
    _refuse_collisions(draft, among_data=False)
    follow_references(draft)
    keep_readable(draft)
    move_rows(draft)
    repositories = Repositories(root)
    people = People(draft, {name for request in requests for name in request.people})
    for folder in (*people.heirs, "phenotype") if people.heirs else ():
        repositories.require_installed(folder)
    people.update_tables(_tell_of_repositories(draft, repositories))
    move_sample_rows(draft, people.heirs)
    keep_ignored(draft)
    list_stale(draft)
    note_changes(draft, _summary(requests, draft))
    moves = file_renames(draft)
    return Plan(requests, draft, moves, _changes(draft, moves, links))
