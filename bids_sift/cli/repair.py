"""``bids_sift repair BIDS_DIR [OUT_DIR]``: show a plan, apply it, or undo the last one."""

import argparse
import logging
import shlex
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.errors import BidsSiftError, MissingInputError, UsageError
from bids_sift.files import digest
from bids_sift.repair import journal, transaction
from bids_sift.repair.annex import Repositories
from bids_sift.repair.applying import apply_plan, check_plan, drop_journals, undo_last
from bids_sift.repair.locking import locked, require_own_journal
from bids_sift.repair.moves import read_moves, request_of
from bids_sift.repair.offers import read_offers
from bids_sift.repair.picking import picks_named, picks_reviewed, plan_for, plan_for_all
from bids_sift.repair.planning import Plan, make_plan
from bids_sift.repair.preview import caution_lines, preview
from bids_sift.repair.transaction import APPLY, UNDO, LostFilesError
from bids_sift.repair.tree import Tree

log = logging.getLogger(__name__)
_RUN_AGAIN = "Run both levels again: until then, the outputs describe the dataset as it was."


def _say(*lines: str) -> None:
    print("\n".join(lines), flush=True)


def _check_usage(args: argparse.Namespace) -> None:
    given = [flag for flag in ("case", "reviewed", "moves", "undo", "drop_journals") if getattr(args, flag)]
    if (args.moves or args.undo or args.drop_journals) and args.output_dir:
        raise UsageError(f"--{given[0].replace('_', '-')} takes no OUT_DIR: give the same command with BIDS_DIR alone")
    if not (args.moves or args.undo or args.drop_journals or args.output_dir):
        raise UsageError("give the OUT_DIR of a run before the flags, or --moves FILE, or --undo")
    if args.apply and not given:
        raise UsageError("--apply needs a choice of cases: --case ID or --reviewed FILE. Leave it out to see all plans")
    if not args.bids_dir.is_dir():
        raise MissingInputError(f"{args.bids_dir}: no such folder")


def _plan(args: argparse.Namespace) -> tuple[Plan | None, list[str]]:
    """Return the plan, and lines on the cases that are not in it."""
    tree, remarks = Tree(args.bids_dir), list[str]()
    if args.moves:
        return make_plan(tree, [request_of(tree, read_moves(args.moves, args.bids_dir))]), []
    offers = read_offers(args.output_dir)
    if not (args.case or args.reviewed):
        return plan_for_all(offers, tree, args.output_dir)
    picks = picks_named(args.case) if args.case else picks_reviewed(args.reviewed, offers, remarks)
    for remark in remarks:
        log.warning("%s", remark)
    return plan_for(picks, offers, tree, args.output_dir), []


def _show(args: argparse.Namespace) -> None:
    transaction.require_whole(args.bids_dir)
    plan, others = _plan(args)
    if plan is None:
        return _say(*others, "There is nothing to apply, unless the dataset has changed since the group level ran.")
    check_plan(args.bids_dir, plan)
    how = "--apply" if args.case or args.reviewed or args.moves else "--case ID --apply"
    everything = bool(args.verbose)
    title = f"Nothing is changed until you add {how}."
    _say(title, *preview(plan, everything), *others, *caution_lines(plan, everything))


def _how_to_save(root: Path, paths: list[str], message: str) -> list[str]:
    command = Repositories(root).save_command(paths, message)
    return [f"Nothing was committed. To record it: {command}"] if command else []


def _command(args: argparse.Namespace) -> str:
    """Hash what is asked for, in whatever order and from whichever file."""
    if args.moves:
        return digest(sorted(read_moves(args.moves, args.bids_dir)))
    return digest(
        picks_named(args.case) if args.case else picks_reviewed(args.reviewed, read_offers(args.output_dir), [])
    )


def _apply(args: argparse.Namespace) -> None:
    plan, everything = _plan(args)[0], bool(args.verbose)
    assert plan is not None  # cases were chosen
    path = apply_plan(args.bids_dir, plan, _command(args))
    _say(
        f"Repaired. The journal is {args.bids_dir / path}.",
        f"To take it back: bids_sift repair {shlex.quote(str(args.bids_dir.absolute()))} --undo",
        _RUN_AGAIN,
        *preview(plan, everything),
        *_how_to_save(args.bids_dir, [path, *plan.changes.leaving, *plan.changes.arriving], "bids_sift repair"),
        *caution_lines(plan, everything),
    )


def _undo(root: Path) -> None:
    entry = undo_last(root)
    paths = [entry.path, *entry.content["After"], *entry.content["Moves"]]
    _say(
        f"Undone: {entry.path}. Every file is as it was before.",
        _RUN_AGAIN,
        *_how_to_save(root, paths, "bids_sift repair --undo"),
    )


def _drop(root: Path) -> None:
    dropped = drop_journals(root)
    if not dropped:
        return _say(f"{root} has no journals.")
    _say(
        f"Deleted {some(dropped)}. These repairs can no longer be undone.",
        "CHANGES still tells of the moves, and a version history keeps any journal that was committed.",
        *_how_to_save(root, dropped, "bids_sift repair --drop-journals"),
    )


def _recover(root: Path) -> transaction.Recovered | None:
    """Finish or take back what was cut short, and say so."""
    if not (found := transaction.recover(root)):
        return None
    what = "An undo" if found.purpose == UNDO else "A repair"
    if found.lost:
        transaction.hold_back_undo(root, APPLY)
        raise LostFilesError(
            f"{root}: {what.lower()} had been cut short, and is now taken back but for these files, which were deleted "
            f"or moved in the meantime; restore them from a backup: {', '.join(found.lost)}"
        )
    _say(f"{what} had been cut short, and is now {'finished' if found.finished else 'taken back'}.")
    return found


def _resume_or_apply(args: argparse.Namespace) -> None:
    root = args.bids_dir
    found = _recover(root)
    is_made = found and found.purpose == APPLY and found.finished
    if is_made and [entry.content.get("Command") for entry in journal.applied(root)[-1:]] == [_command(args)]:
        return
    transaction.hold_back_undo(root, APPLY)
    _apply(args)


def _resume_or_undo(root: Path) -> None:
    """Undo the last repair, unless the command that was cut short meant another than the last journal's."""
    found, marks = _recover(root), transaction.cut_short(root)
    if found and (found.purpose == UNDO) == found.finished:
        return
    if not marks:
        return _undo(root)
    state = "An undo had been cut short when it was done" if UNDO in marks else "A repair was cut short, and not made"
    before = [f"To take back {entry.path}, run --undo once more." for entry in journal.applied(root)[-1:]]
    _say(f"{state}, so there is nothing to undo.", *before)


def _change(args: argparse.Namespace) -> None:
    with locked(root := args.bids_dir):
        if args.drop_journals:
            _drop(root)
            transaction.allow_undo(root)  # so that no file is left in the folder
        elif args.undo:
            _resume_or_undo(root)
        else:
            _resume_or_apply(args)


def run(args: argparse.Namespace) -> int:
    """Run the command. Without ``--apply``, ``--undo`` or ``--drop-journals``, nothing is written."""
    _check_usage(args)
    if not (args.apply or args.undo or args.drop_journals):
        _show(args)
        return 0
    # The mark is the first thing written and the last removed, so that a kill at any step leaves it standing.
    root, was_marked = args.bids_dir, transaction.cut_short(args.bids_dir)
    require_own_journal(root)
    try:
        if not (args.undo or args.drop_journals):
            transaction.hold_back_undo(root, APPLY)
        _change(args)
    except BidsSiftError as error:
        if not was_marked and not isinstance(error, LostFilesError) and not transaction.is_pending(root):
            transaction.allow_undo(root)
        raise
    transaction.allow_undo(root)
    return 0
