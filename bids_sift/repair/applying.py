"""Applying a plan, undoing the last one, and dropping the journals. The caller holds the dataset's lock."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.files import remove
from bids_sift.repair import journal, transaction
from bids_sift.repair.links import ANNEXED, relinked
from bids_sift.repair.locking import require_own_journal
from bids_sift.repair.planning import Plan
from bids_sift.repair.transaction import APPLY, UNDO, Changes
from bids_sift.repair.tree import RefusedError

_ALL = 10**9


def _asked(plan: Plan) -> dict[str, str]:
    return {old: new for request in plan.requests for old, new in request.renames.items() if old != new}


def refuse_repeats(root: Path, renames: Mapping[str, str], case: str = "") -> None:
    """Refuse a case or a move that was applied before and is still in place: a second swap would undo the first."""
    for entry in journal.applied(root):
        moves, after, asked = (entry.content[key] for key in ("Moves", "After", "Asked"))
        for old, new in asked.items():
            is_same, end = renames.get(old) == new or case in entry.content["Cases"], moves.get(old)
            if is_same and end in after and journal.may_be_unchanged(root / end, after[end]):
                what = "its repair" if case else f"{old}: its move to {new}"
                raise RefusedError(f"{what} was applied already ({entry.path}); to take that back, use --undo")


def check_plan(root: Path, plan: Plan) -> None:
    """Raise if the plan could not be applied now."""
    require_own_journal(root)
    refuse_repeats(root, _asked(plan))
    transaction.check(root, plan.changes)


def apply_plan(root: Path, plan: Plan, command: str) -> str:
    """Make all changes or none, and return the path of their journal. ``command`` is a hash of what was asked."""
    check_plan(root, plan)
    changes = replace(plan.changes, contents=dict(plan.changes.contents))
    about = {
        "Command": command,
        "Cases": {request.case: request.title for request in plan.requests if request.case},
        "Cautions": plan.cautions(_ALL, with_values=False),
        "MergedRows": plan.draft.merged_rows,
        "Edits": plan.draft.edits,
        "Asked": _asked(plan),
        "Moves": plan.moves,
    }
    path, access = journal.add_entry(plan.draft.tree, root, changes, about)
    transaction.commit(root, changes, APPLY, access)
    return path


def _require_as_left(root: Path, entry: journal.Entry) -> None:
    after, before = entry.content["After"], entry.content["Before"]
    if changed := [path for path, state in after.items() if not journal.is_unchanged(root / path, state)]:
        raise RefusedError(
            f"{entry.path}: cannot be undone, as these have changed since, or are not fetched: {some(changed)}"
        )
    if added := journal.added_since(root, entry):
        raise RefusedError(
            f"{entry.path}: cannot be undone, as these were added since, and would be left with other data than "
            f"they are with now: {some(added, 20)}. Move them out of the dataset, undo, and file them again"
        )
    for old in (state["Carried"] for state in after.values() if "Carried" in state):
        link = before[old]["Link"]
        if ANNEXED in link and not ((root / old).parent.resolve() / link).resolve().is_file():
            raise RefusedError(f"{entry.path}: cannot be undone, as the content of {old} has left its old repository")


def undo_last(root: Path) -> journal.Entry:
    """Restore every byte that the last repair changed, and return its entry."""
    if not (applied := journal.applied(root)):
        raise RefusedError(f"{root}: there is no repair to undo")
    _require_as_left(root, entry := applied[-1])
    after, restorer = entry.content["After"], journal.Restorer(root, entry)
    back = {new: old for old, new in entry.content["Renamed"].items()}
    annexed_since = relinked(root, {new: old for new, old in back.items() if "Link" not in after[new]})
    renames = {new: old for new, old in back.items() if new not in annexed_since}
    changes = Changes(
        renames=renames,
        removals=[path for path in after if path not in renames],
        contents={old: restorer.file(old) for old in entry.content["Before"]}
        | {back[new]: content for new, content in annexed_since.items()},
        folders=restorer.folders(),
        prune=entry.content["NewFolders"],
    )
    journal.mark_undone(root, entry, changes)
    transaction.check(root, changes)
    transaction.commit(root, changes, UNDO, journal.access_of(root, entry))
    return entry


def drop_journals(root: Path) -> list[str]:
    """Delete all journals, and return their paths. The oldest goes first, so that what remains can still be undone."""
    transaction.require_whole(root)
    transaction.recover(root)  # which deletes the replaced files that a kill left behind
    for path in (paths := journal.paths(root)):
        remove(root / path)
    return paths
