"""Applying a plan, and undoing the last one. The caller holds the dataset's lock."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.repair import journal, transaction
from bids_sift.repair.annex import Repositories, relinked
from bids_sift.repair.planning import Plan
from bids_sift.repair.transaction import Changes
from bids_sift.repair.tree import RefusedError

APPLY, UNDO = "apply", "undo"


def _asked(plan: Plan) -> dict[str, str]:
    return {old: new for request in plan.requests for old, new in request.renames.items() if old != new}


def refuse_repeats(root: Path, renames: Mapping[str, str], case: str = "") -> None:
    """Refuse a case or a move that was applied before and is still in place: a second swap would undo the first."""
    for entry in (entry for entry in journal.entries(root) if not entry.undone):
        moves, after, asked = (entry.content[key] for key in ("Moves", "After", "Asked"))
        for old, new in asked.items():
            is_same, end = renames.get(old) == new or case in entry.content["Cases"], moves.get(old)
            if is_same and end in after and journal.is_unchanged(root / end, after[end]):
                what = "its repair" if case else f"{old}: its move to {new}"
                raise RefusedError(f"{what} was applied already ({entry.path}); to take that back, use --undo")


def check_plan(root: Path, plan: Plan) -> None:
    """Raise if the plan could not be applied now."""
    refuse_repeats(root, _asked(plan))
    transaction.check(root, plan.changes)


def apply_plan(root: Path, plan: Plan) -> str:
    """Make all changes or none, and return the path of their journal."""
    check_plan(root, plan)
    changes = replace(plan.changes, contents=dict(plan.changes.contents))
    about = {
        "Cases": {request.case: request.title for request in plan.requests if request.case},
        "Cautions": plan.cautions(most=len(plan.moves) + 10**6),
        "MergedRows": plan.draft.merged_rows,
        "Edits": plan.draft.edits,
        "Asked": _asked(plan),
        "Moves": plan.moves,
    }
    path = journal.add_entry(root, changes, about)
    transaction.commit(root, changes, APPLY)
    return path


def undo_last(root: Path) -> journal.Entry:
    """Restore every byte that the last repair changed, and return its entry."""
    if not (applied := [entry for entry in journal.entries(root) if not entry.undone]):
        raise RefusedError(f"{root}: there is no repair to undo")
    entry = applied[-1]
    after, before, renamed = (entry.content[key] for key in ("After", "Before", "Renamed"))
    if changed := [path for path, state in after.items() if not journal.is_unchanged(root / path, state)]:
        raise RefusedError(
            f"{entry.path}: cannot be undone, as these have changed since, or are not fetched: {some(changed)}"
        )
    for old in (state["Carried"] for state in after.values() if "Carried" in state):
        link = root / old
        if not (link.parent.resolve() / before[old]["Link"]).resolve().is_file():
            raise RefusedError(f"{entry.path}: cannot be undone, as the content of {old} has left its old repository")
    back = {new: old for old, new in renamed.items()}
    annexed_since = relinked(Repositories(root), {new: old for new, old in back.items() if "Link" not in after[new]})
    renames = {new: old for new, old in back.items() if new not in annexed_since}
    changes = Changes(
        renames=renames,
        removals=[path for path in after if path not in renames],
        contents={old: journal.restored(kept) for old, kept in before.items()}
        | {back[new]: content for new, content in annexed_since.items()},
        folders=entry.content["OldFolders"],
        prune=entry.content["NewFolders"],
    )
    journal.mark_undone(entry, changes)
    transaction.check(root, changes)
    transaction.commit(root, changes, UNDO)
    return entry
