"""A plan in words, short enough to read: moves and edits by case, and the cautions last."""

from collections.abc import Mapping, Sequence

from bids_sift.dataset.notes import some
from bids_sift.inference.graphs import grouped
from bids_sift.repair.names import datatype_of, folder_of, home_of, is_aside, name_of, participant_of
from bids_sift.repair.planning import Plan

_MOST_LINES = 12
_ALL = 10**9


def _cut(lines: list[str], most: int) -> list[str]:
    return lines if len(lines) <= most + 1 else [*lines[:most], f"and {len(lines) - most:,} more (--verbose lists all)"]


def _way(old: str, new: str) -> tuple[str, str]:
    return home_of(old), folder_of(new).removesuffix(f"/{datatype_of(old)}") if is_aside(new) else home_of(new)


def move_lines(renames: Mapping[str, str], everything: bool = False) -> list[str]:
    """Return a line for each file if they are few, or else for all that go from one session to another."""
    lines: list[str] = []
    for (start, end), own in grouped(renames.items(), lambda pair: _way(*pair)).items():
        if everything or len(own) == 1 or len(renames) <= 4:
            lines += (f"{old} -> {new}" for old, new in own)
        else:
            suffixes = some(dict.fromkeys(name_of(old).suffix for old, _ in own), 8)
            lines.append(f"{start} -> {end}: {len(own)} files ({suffixes})")
    return _cut(lines, _ALL if everything else _MOST_LINES)


def edit_lines(edits: Mapping[str, Sequence[str]], everything: bool = False) -> list[str]:
    """Return a line for each file, or for each kind of edit that many get."""
    lines: list[str] = []
    for what, paths in grouped(edits, lambda path: "; ".join(edits[path])).items():
        if everything or len(paths) <= 2:
            lines += (f"{path}: {what}" for path in paths)
        else:
            lines.append(f"{paths[0]} and {len(paths) - 1:,} more: {what}")
    return _cut(lines, _ALL if everything else _MOST_LINES)


def preview(plan: Plan, everything: bool = False) -> list[str]:
    """Return all but the cautions. An edit is shown under the first case that involves its participant."""
    requests, draft = plan.requests, plan.draft
    case_of: dict[str, int] = {}
    for number, request in enumerate(requests):
        for path in (*request.renames, *(new for new in request.renames.values() if not is_aside(new))):
            case_of.setdefault(participant_of(path), number)
    own = {old: number for number, request in enumerate(requests) for old in request.renames}

    def case(path: str) -> int:
        name = next((part for part in path.split("/") if part.startswith("sub-")), "")
        return 0 if len(requests) == 1 else own.get(path, case_of.get(name, -1))

    moves, edits, lines = grouped(draft.renames, case), grouped(draft.edits, case), []
    titles = [f"{request.case}: {request.title}" if request.case else "The plan:" for request in requests]
    for number, title in (*enumerate(titles), (-1, "In the whole dataset:")):
        body = [
            f"  move  {line}" for line in move_lines({p: draft.renames[p] for p in moves.get(number, ())}, everything)
        ]
        body += [
            f"  edit  {line}" for line in edit_lines({p: draft.edits[p] for p in edits.get(number, ())}, everything)
        ]
        lines += [title, *body] if body else []
    return lines


def caution_lines(plan: Plan, everything: bool = False) -> list[str]:
    """Return all cautions, each naming only a few files unless ``everything`` is wanted."""
    cautions = plan.cautions(_ALL if everything else 5)
    return ["Cautions:", *(f"  - {caution}" for caution in cautions)] if cautions else []
