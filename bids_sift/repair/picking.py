"""Which cases to repair and in which way: by ``--case``, by ``--reviewed``, or all that the scans decide."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.errors import UsageError
from bids_sift.inference.cases.review import REPAIR
from bids_sift.labels.decisions import read_decisions
from bids_sift.repair.applying import refuse_repeats
from bids_sift.repair.choosing import Choice, requests_for, why_unsafe
from bids_sift.repair.offers import Offer, require_unchanged
from bids_sift.repair.planning import Plan, make_plan
from bids_sift.repair.tree import RefusedError, Tree

Picks = dict[str, int | None]


def picks_named(words: Sequence[str]) -> Picks:
    """The way for each case, of ``ID`` or ``ID:2``; None stands for the one that the scans speak for."""
    picks: Picks = {}
    for word in words:
        if not (found := re.fullmatch(r"([^:]+)(?::([0-9]+))?", word.strip().lower())):
            raise UsageError(f"--case {word}: is neither a case's id, nor an id with the number of a way, as in ID:2")
        number = int(found[2]) if found[2] else None
        if picks.setdefault(found[1], number) != number:
            raise UsageError(f"--case: {found[1]} is given with two ways; choose one")
    return picks


def picks_reviewed(path: Path, offers: Mapping[str, Offer], remarks: list[str]) -> Picks:
    """The cases whose decision is ``repair``. The table may go on naming those that an earlier repair has closed."""
    picks = {case: found.choice for case, found in read_decisions(path, remarks).items() if found.decision == REPAIR}
    if not picks:
        raise RefusedError(f"{path}: no case has the decision {REPAIR}; tick Repair on its card, and save again")
    if (gone := picks.keys() - offers.keys()) and len(gone) < len(picks):
        remarks.append(f"{path.name}: these cases are not in the last run, and are passed over: {some(sorted(gone))}.")
        return {case: number for case, number in picks.items() if case in offers}
    return picks


def _ways_of(offer: Offer, first: int = 1) -> list[str]:
    """A line for each way from the ``first``, with the words that choose it."""
    return [f"  --case {offer.case}:{n}  {way.text}" for n, way in enumerate(offer.ways, 1) if n >= first]


def _choice(offer: Offer, number: int | None) -> Choice:
    if not offer.ways:
        raise RefusedError("no move mends this case; its card in the report says what to do")
    if number is None and not offer.decided:
        raise RefusedError("\n".join(["no way is preferred, so choose by your records:", *_ways_of(offer)]))
    if not 1 <= (number := 1 if number is None else number) <= len(offer.ways):
        raise RefusedError("\n".join([f"it has no way {number}, but these:", *_ways_of(offer)]))
    if (way := offer.ways[number - 1]).obstacle:
        raise RefusedError(f"it cannot be repaired, since {way.obstacle}")
    return offer, way


def _checked_choice(offer: Offer, number: int | None, tree: Tree, out_dir: Path) -> Choice:
    choice = _choice(offer, number)
    refuse_repeats(tree.root or Path(), {}, offer.case)
    require_unchanged(offer, tree, out_dir)
    return choice


def _plan(tree: Tree, choices: Sequence[Choice], everywhere: bool = True) -> Plan:
    requests = requests_for(tree, choices)
    for (offer, _), request in zip(choices, requests, strict=True):
        if why := why_unsafe(offer, request):
            raise RefusedError(f"{offer.case} cannot be repaired, since {why}")
    return make_plan(tree, requests, everywhere=everywhere)


def plan_for(picks: Picks, offers: Mapping[str, Offer], tree: Tree, out_dir: Path) -> Plan:
    """The plan for these cases, all or none."""
    if unknown := [case for case in picks if case not in offers]:
        raise RefusedError(
            f"{out_dir}: its last run has no case {some(unknown)}; if that is repaired already, leave it out. "
            "The ids are in group/cases.tsv"
        )
    choices = []
    for case in (case for case in offers if case in picks):
        try:
            choices.append(_checked_choice(offers[case], picks[case], tree, out_dir))
        except RefusedError as error:
            raise RefusedError(f"{case}: {error}") from error
    return _plan(tree, choices)


def plan_for_all(offers: Mapping[str, Offer], tree: Tree, out_dir: Path) -> tuple[Plan | None, list[str]]:
    """The plan for the open cases that can be repaired without a choice, and lines on why the others cannot."""
    choices, lines = [], []
    for offer in (offer for offer in offers.values() if offer.ways and not offer.accepted):
        try:
            choice = _checked_choice(offer, None, tree, out_dir)
            _plan(tree, [choice], everywhere=False)
        except RefusedError as error:
            lines += [f"{offer.case}: {offer.explanation}", *f"  Not planned: {error}".splitlines()]
        else:
            choices.append(choice)
    if others := [line for offer, _ in choices for line in _ways_of(offer, 2)]:
        lines += ["Less likely ways:", *others]
    if rest := [offer.case for offer in offers.values() if not offer.ways and not offer.accepted]:
        lines.append(f"No move mends {some(rest)}.")
    return (_plan(tree, choices) if choices else None), lines
