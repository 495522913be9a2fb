"""The rows of ``participants.tsv`` and of the phenotype tables, when an id is renamed, merged or new."""

from collections.abc import Collection, Mapping

from bids_sift.inference.graphs import grouped
from bids_sift.repair.draft import Draft
from bids_sift.repair.names import ASIDE, home, participant_of, session_of
from bids_sift.repair.tree import RefusedError
from bids_sift.repair.verbatim import Line, Sheet, plain

_PARTICIPANTS, _ID = "participants.tsv", "participant_id"
_OTHER_TABLES = ("phenotype/**/*.tsv", "samples.tsv")
_FEW = 10  # ids, whose rows are quicker to find than a large table is to read


def _id(text: str) -> str:
    return f"sub-{plain(text).removeprefix('sub-')}"


def _heirs(draft: Draft, listed: set[str], distinct: Collection[str]) -> dict[str, str]:
    """Return the id to which each id's rows go.

    They follow if all of its data goes to one id and nothing takes its place: that is a merge, or a new name. Where
    data takes the place of other data, it was filed under the wrong people, whose rows are right. A chain of such
    moves is a renaming only if it ends in a new id.
    """
    ends = {name: set(map(participant_of, draft.destinations(name))) for name in draft.scope}
    whole = {name: min(to) for name, own in ends.items() if len(to := own - {ASIDE}) == 1 and name not in to}
    arrivals = {end for name, own in ends.items() for end in own if end != name}
    heirs: dict[str, str] = {}
    for name in sorted(whole.keys() - arrivals - {*distinct}):
        chain = [name]
        while chain[-1] in whole and whole[chain[-1]] not in chain:
            chain.append(whole[chain[-1]])
        is_new = not ends[chain[-1]] and chain[-1] not in listed
        if is_new or (len(chain) == 2 and (chain[1] in ends[chain[1]] or not ends[chain[1]])):
            heirs |= {link: whole[link] for link in chain[:-1]}
    if merged := [f"{old} into {new}" for old, new in heirs.items() if new in ends[new]]:
        draft.caution("All data of these ids joins another's, so they count as one person, and are merged", *merged)
    for name in sorted(listed.intersection(draft.scope) - heirs.keys()):
        if ends[name] and name not in ends[name]:
            cause = "get other data in place of all theirs" if name in arrivals else "are left without data"
            draft.caution(f"These ids {cause}, and their rows in {_PARTICIPANTS} stay as they are", name)
    return heirs


def _relabel(draft: Draft, sheet: Sheet, heirs: Mapping[str, str]) -> bool:
    """A table with a row for each session, or for each run of a test, keeps one for each. Returns if it changed."""
    column, session = sheet.column(_ID) or _ID, sheet.column("session_id")
    keys = [column, *filter(None, (session, sheet.column("run_id"), sheet.column("sample_id")))]
    place, involved = sheet.columns.index(column), {*heirs, *heirs.values()}
    rows = [line for line in sheet.rows if place < len(line.cells) and _id(line.cells[place]) in involved]
    before = {line: sheet.cells(line) for line in rows}
    moving = [line for line in rows if _id(before[line][column]) in heirs]
    for line in moving:
        name = _id(cell := before[line][column])
        prefix = "" if plain(cell).startswith("sub-") else "sub-"
        sheet.put(line, column, cell.replace(plain(cell), heirs[name].removeprefix(prefix)))
        if session and (label := plain(before[line].get(session, ""))):
            files = draft.destinations(home(name, label.removeprefix("ses-")))
            if len(labels := {session_of(path) for path in files if participant_of(path) == heirs[name]}) == 1:
                sheet.put(line, session, ("ses-" if label.startswith("ses-") else "") + (labels.pop() or label))

    def key(line: Line) -> tuple[str, ...]:
        cells = sheet.cells(line)
        return _id(cells[column]), *(plain(cells.get(name, "")) for name in keys[1:])

    for same in grouped(sorted(rows, key=moving.__contains__), key).values():
        if len({_id(before[line][column]) for line in same}) < len(same):
            if any(line in moving for line in same):
                draft.caution("These tables have several rows for one id, which are all kept", sheet.path)
            continue
        for line in same[1:]:
            draft.merge_row(sheet, same[0], before[line], keys)
            same[0].end = same[0].end or line.end
            sheet.lines.remove(line)
    return bool(moving)


def _phenotypes(draft: Draft) -> list[str]:
    root = draft.root
    return sorted(path.relative_to(root).as_posix() for glob in _OTHER_TABLES for path in root.glob(glob))


def update_people(draft: Draft, distinct: Collection[str], emptied: Collection[str]) -> None:
    """Add the edits of the tables that have a row for each participant.

    The ``distinct`` ids are never merged.
    The validator wants a row for each folder, and so for the ``emptied`` subdatasets, which remain.
    """
    tree = draft.tree
    if all(name in map(participant_of, draft.destinations(name)) for name in draft.scope):
        return
    labels = [] if draft.everywhere or len(draft.scope) > _FEW else [name[4:] for name in draft.scope]
    people = Sheet.read(tree, _PARTICIPANTS, labels) if tree.has(_PARTICIPANTS) else None
    column = people.column(_ID) if people else None
    if people and not column:
        raise RefusedError(f"{_PARTICIPANTS}: has no column {_ID} between tabs, so its rows cannot follow")
    place = people.columns.index(column) if people and column else 0
    listed = {_id(line.cells[place]) for line in people.rows if place < len(line.cells)} if people else set()
    heirs = _heirs(draft, listed, distinct)
    told = ", ".join(f"{old} becomes {new}" for old, new in list(heirs.items())[:3]) + (
        ", ..." if len(heirs) > 3 else ""
    )
    for old in draft.renames:
        if participant_of(old) in heirs and participant_of(old) in listed:
            draft.harm(old, f"{_PARTICIPANTS} keeps a row for {participant_of(old)}")
    for path in _phenotypes(draft) if heirs else ():
        if not (sheet := Sheet.read(tree, path, labels)).column(_ID):
            draft.caution(f"These tables have no column {_ID} between tabs, and stay as they are", path)
        elif _relabel(draft, sheet, heirs):
            draft.write(path, sheet.content(), told)
    if people and column:
        edits = [told] if _relabel(draft, people, heirs) else []
        for name in sorted(listed.intersection(heirs, emptied)):
            people.add({column: name})
            draft.caution(f"These keep an empty row in {_PARTICIPANTS}, to be removed with their subdataset", name)
        arrivals = set(map(participant_of, draft.renames.values())) - {ASIDE, *(heirs.get(n, n) for n in listed)}
        if new := sorted(name for name in arrivals if not tree.items(name)):
            for name in new:
                people.add({column: name})
            edits.append("gains a row for each new id")
            draft.caution(f"These ids are new, and their rows in {_PARTICIPANTS} are yours to fill in", *new)
        if edits:
            draft.write(_PARTICIPANTS, people.content(), "; ".join(edits))
