"""``bids_sift repair BIDS_DIR [OUT_DIR]``: show a plan, apply it, or undo the last one."""

import argparse
import logging
from pathlib import Path

from bids_sift.errors import MissingInputError, UsageError
from bids_sift.repair import transaction
from bids_sift.repair.annex import Repositories
from bids_sift.repair.applying import APPLY, UNDO, apply_plan, check_plan, undo_last
from bids_sift.repair.moves import read_moves, request_of
from bids_sift.repair.offers import read_offers
from bids_sift.repair.picking import picks_named, picks_reviewed, plan_for, plan_for_all
from bids_sift.repair.planning import Plan, make_plan
from bids_sift.repair.preview import caution_lines, preview
from bids_sift.repair.tree import Tree

log = logging.getLogger(__name__)
_RUN_AGAIN = "Run both levels again: until then, the outputs describe the dataset as it was."


def _say(*lines: str) -> None:
    print("\n".join(lines), flush=True)


def _check_usage(args: argparse.Namespace) -> None:
    given = [flag for flag in ("case", "reviewed", "moves", "undo") if getattr(args, flag)]
    if (args.moves or args.undo) and args.output_dir:
        raise UsageError(f"--{given[0]} takes no OUT_DIR")
    if not (args.moves or args.undo or args.output_dir):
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
        return _say(*others, "There is nothing to apply.")
    check_plan(args.bids_dir, plan)
    how = "--apply" if args.case or args.reviewed or args.moves else "--case ID --apply"
    everything = bool(args.verbose)
    title = f"Nothing is changed until you add {how}."
    _say(title, *preview(plan, everything), *others, *caution_lines(plan, everything))


def _how_to_save(root: Path, paths: list[str], message: str) -> list[str]:
    command = Repositories(root).save_command(paths, message)
    return [f"Nothing was committed. To record it: {command}"] if command else []


def _apply(args: argparse.Namespace) -> None:
    plan, everything = _plan(args)[0], bool(args.verbose)
    assert plan is not None  # cases were chosen
    path = apply_plan(args.bids_dir, plan)
    _say(
        f"Repaired. The journal is {args.bids_dir / path}, and --undo takes it back.",
        _RUN_AGAIN,
        *preview(plan, everything),
        *_how_to_save(args.bids_dir, [*plan.changes.leaving, *plan.changes.arriving], "bids_sift repair"),
        *caution_lines(plan, everything),
    )


def _undo(root: Path) -> None:
    entry = undo_last(root)
    paths = [*entry.content["After"], *entry.content["Moves"]]
    _say(
        f"Undone: {entry.path}. Every file is as it was before.",
        _RUN_AGAIN,
        *_how_to_save(root, paths, "bids_sift repair --undo"),
    )


def _resume(root: Path, purpose: str) -> bool:
    """Finish or take back what was cut short, and return whether that is all that this call asked for."""
    if not (found := transaction.recover(root)):
        return False
    what = "An undo" if found.purpose == UNDO else "A repair"
    _say(f"{what} had been cut short, and is now {'finished' if found.finished else 'taken back'}.")
    if purpose == UNDO:  # which must not go on to the repair before
        return (found.purpose == UNDO) == found.finished
    return found.purpose == APPLY and found.finished


def run(args: argparse.Namespace) -> int:
    """Run the command. Without ``--apply`` or ``--undo``, nothing is written."""
    _check_usage(args)
    if not (args.apply or args.undo):
        _show(args)
        return 0
    with transaction.locked(args.bids_dir):
        if not _resume(args.bids_dir, UNDO if args.undo else APPLY):
            _undo(args.bids_dir) if args.undo else _apply(args)
    return 0
