"""Keeping for every file, moved or not, the sidecar, gradients and events that apply to it.

What a file would lose is written out beside it. What would newly apply to it gives way: a general file is replaced by
one for each scan that it stood for, and a run whose own files would apply to another gets a run number.
"""

import functools
import itertools
import posixpath
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from bids_sift.dataset.inheritance import Inheritance
from bids_sift.dataset.notes import some
from bids_sift.inference.graphs import grouped
from bids_sift.repair.companions import Kind, associated, is_calibration, told_apart_by, whole_run
from bids_sift.repair.draft import Draft
from bids_sift.repair.field_maps import relinked_field_maps
from bids_sift.repair.names import (
    allowed_entities,
    datatype_of,
    file_name,
    folder_of,
    is_aside,
    is_listing,
    name_of,
    participant_of,
    renamed,
    session_of,
)
from bids_sift.repair.tree import RefusedError
from bids_sift.repair.verbatim import edited_json, parse_json

_ROUNDS = 8


def _is_data(path: str) -> bool:
    """Tell whether anything can apply to a file. Tables of events are such files too, as they have sidecars."""
    described = not path.endswith((".json", ".bval", ".bvec")) and not is_listing(path)
    return described and "sub" in name_of(path).entities


def _sidecar(path: str) -> str:
    return posixpath.join(folder_of(path), f"{name_of(path).stem}.json")


def _own(path: str, general: str) -> str:
    """Return the name that a general file has if it is written out for one scan."""
    name, own = name_of(general), name_of(path)
    if is_calibration(general):
        return f"{folder_of(path)}/{renamed(general, participant_of(path), session_of(path)).rpartition('/')[2]}"
    if name.suffix == own.suffix:
        return f"{folder_of(path)}/{own.stem}{name.extension}"
    allowed = allowed_entities(name.suffix, datatype_of(path))
    changes: dict[str, str | None] = {key: None for key in own.entities if key not in allowed}
    changes |= told_apart_by(general)
    return f"{folder_of(path)}/{file_name(path, changes, name.suffix + name.extension)}"


class _Before:
    """What applies to each file now. All paths are old ones."""

    def __init__(self, draft: Draft) -> None:
        self.tree = draft.tree
        self.sidecars = functools.cache(self.tree.inheritance.sidecars)
        self.members = functools.cache(lambda path: parse_json(self.tree.read(path), path))
        self.scans: dict[str, dict[Kind, str]] = {}
        self.data: list[str] = []
        self.users: dict[str, list[str]] = {}
        self.include(draft.items())

    def include(self, items: Iterable[str]) -> None:
        data = [path for path in items if _is_data(path)]
        found = {path: associated(self.tree.inheritance, path) for path in data}
        serving = {file for kinds in found.values() for files in kinds.values() for file in files}
        for path in data:
            if path not in serving:
                self.scans[path] = {kind: files[-1] for kind, files in found[path].items()}
            for file in (*self.sidecars(path), *self.scans.get(path, {}).values()):
                self.users.setdefault(file, []).append(path)
        self.data += data

    def merged(self, sidecars: Iterable[str]) -> dict[str, Any]:
        return {key: value for path in sidecars for key, value in self.members(path).items()}


class _Attempt:
    """The dataset after the renames, without the ``dissolved`` files, and with all written out that would be lost.

    ``origin`` has the old path of each final one. ``intruders`` are final paths that still apply where they must not,
    each with the final path of such a place.
    """

    def __init__(self, draft: Draft, before: _Before, dissolved: set[str], changed: Mapping[str, dict]) -> None:
        self.draft, self.before, self.changed = draft, before, changed
        files = [path for path in (*draft.tree.beside(""), *draft.items()) if path not in dissolved]
        self.origin = {draft.place(path): path for path in files}
        self.copies: dict[str, str] = {}
        self.sidecars: dict[str, dict[str, Any]] = {}
        self.holders: dict[str, str] = {}  # the scan whose own each file is
        self.intruders: dict[str, str] = {}
        self.used: set[str] = set()
        self.gains: list[tuple[str, str]] = []
        self._keep_associated()
        idle = {new for new, old in self.origin.items() if old in before.users and new not in self.used}
        data = {*before.data, *(old for new, old in self.copies.items() if _is_data(new))}
        self._keep_sidecars({new: old for new, old in self.origin.items() if old in data and new not in idle})

    def _inheritance(self) -> Inheritance:
        return Inheritance.of_names({*self.origin, *self.sidecars})

    def _same(self, new: str, old: str) -> bool:
        return self.origin[new] == old or self.draft.tree.read(self.origin[new]) == self.draft.tree.read(old)

    def _associated(self, scans: Iterable[str]) -> dict[str, dict[Kind, list[str]]]:
        inheritance = self._inheritance()
        found = {new: associated(inheritance, new).items() for new in scans}
        return {new: {k: f for k, f in own if is_aside(f[-1]) or not is_aside(new)} for new, own in found.items()}

    def _keep_associated(self) -> None:
        scans = {self.draft.place(old): old for old in self.before.scans}
        found = self._associated(scans)
        for new, old in scans.items():
            for kind, file in self.before.scans[old].items():
                self.holders[_own(new, file)] = new
                if kind not in found[new] or not self._same(found[new][kind][-1], file):
                    self.copies[_own(new, file)] = file
                    self.gains.append((old, file))
        self.origin |= self.copies
        for new, kinds in (self._associated(scans) if self.copies else found).items():
            self.used.update(files[-1] for files in kinds.values())
            if not is_aside(new):
                self._find_foreign(scans[new], new, kinds)

    def _find_foreign(self, old: str, new: str, found: Mapping[Kind, list[str]]) -> None:
        """Note the events, gradients and the like that would apply to a scan and are not its own."""
        own = self.before.scans[old]
        for kind, files in found.items():
            if kind not in own or not self._same(files[-1], own[kind]):
                self.intruders[files[-1]] = new
            if len(files) > 1:
                self._rivals(old, new, files, associated(self.before.tree.inheritance, old).get(kind, []))

    def _rivals(self, old: str, new: str, files: list[str], earlier: list[str]) -> None:
        """Note two files of a kind in one folder, which BIDS forbids, unless they came together."""
        for general, specific in itertools.pairwise(files):
            if folder_of(general) == folder_of(specific):
                holder = self.origin.get(self.holders.get(general, ""), "")
                together = holder and holder != old and folder_of(holder) == folder_of(old)
                if not together and not {self.origin.get(general), self.origin.get(specific)} <= set(earlier):
                    self.intruders[general] = new

    def _members(self, files: Iterable[str]) -> dict[str, Any]:
        sources = (self.sidecars[f] if f in self.sidecars else self.before.members(self.origin[f]) for f in files)
        return {key: value for members in sources for key, value in members.items()}

    def _wanted(self, old: str) -> dict[str, Any]:
        members = self.before.merged(self.before.sidecars(old))
        changed = self.changed.get(old, {})
        return {key: value for key, value in (members | changed).items() if value or key not in changed}

    def _is_unchanged(self, old: str, files: list[str]) -> bool:
        origins = [None if file in self.sidecars else self.origin[file] for file in files]
        return old not in self.changed and origins == self.before.sidecars(old)

    def _applying(self, data: Iterable[str]) -> dict[str, list[str]]:
        inheritance = self._inheritance()
        return {new: [file for file in inheritance.sidecars(new) if is_aside(file) == is_aside(new)] for new in data}

    def _write_out(self, old: str, new: str, files: list[str]) -> None:
        """Give a file's own sidecar all that applied to it and that the folders above will not supply."""
        own, wanted = _sidecar(new), self._wanted(old)
        above = self._members(file for file in files if folder_of(file) != folder_of(new))
        kept = self.before.members(self.origin[own]) if own in self.origin else {}
        members = {k: v for k, v in wanted.items() if k in kept or k not in above or above[k] != v}
        members |= {key: [] for key in self.changed.get(old, {}) if key in above and key not in wanted}
        if members != kept:
            self.sidecars[own] = members
            self.gains += [(old, f) for f in self.before.sidecars(old) if f not in map(self.origin.get, files)]

    def _find_intruders(self, old: str, new: str, files: list[str]) -> None:
        """Note the sidecars that would give a file a value which it did not have."""
        wanted = self._wanted(old) | {key: value for key, value in self.changed.get(old, {}).items() if not value}
        for key, value in self._members(files).items():
            if key not in wanted or (wanted[key] != value and wanted[key] == wanted[key]):  # NaN is itself
                self.intruders[next(f for f in reversed(files) if key in self._members([f]))] = new
        self._rivals(old, new, files, self.before.sidecars(old))

    def _keep_sidecars(self, data: Mapping[str, str]) -> None:
        found = self._applying(data)
        for new, old in data.items():
            own, files = _sidecar(new), found[new]
            if own not in self.origin or self.origin[own] in self.before.sidecars(old):
                self.holders[own] = new
            if self._is_unchanged(old, files) or self._members(files) == self._wanted(old):
                continue
            if self.holders.get(own) == new:
                self._write_out(old, new, files)
            else:
                self.intruders[own] = new
        for new, files in (self._applying(data) if self.sidecars else found).items():
            self.used.update(files)
            if not is_aside(new) and not self._is_unchanged(data[new], files):
                self._find_intruders(data[new], new, files)


def _number(draft: Draft, attempt: _Attempt, holder: str, other: str) -> None:
    """Tell two runs apart by a number: for the one that has none, or else for the one that arrives."""
    stays = attempt.origin[holder] == holder
    new = other if "run" in name_of(holder).entities and stays and attempt.origin[other] != other else holder
    old, name, folder = attempt.origin[new], name_of(new), folder_of(new)
    if draft.place(old) != new:  # it was numbered for another of its files
        return
    arriving = (path for path in draft.renames.values() if folder_of(path) == folder)
    beside = [name_of(path) for path in (*map(draft.place, draft.tree.beside(folder)), *arriving)]
    alike = [n for n in beside if n.entities.get("task") == name.entities.get("task")]
    alike = [n for n in alike if datatype_of(new) != "anat" or n.suffix == name.suffix]
    taken = [run for n in alike if (run := n.entities.get("run", "")).isdigit()]
    number = next(n for n in itertools.count(1) if n not in map(int, taken))
    label = f"{number:0{max(map(len, taken), default=1)}}"
    for path in whole_run(draft.tree, old):
        place = draft.place(path)
        if folder_of(place) == folder and "run" in allowed_entities(name_of(place).suffix, datatype_of(place)):
            draft.renames[path] = f"{folder}/{file_name(place, {'run': label})}"
    draft.caution(
        "So that no run inherits another's sidecar or events, these get a run number",
        f"{name.stem} (run-{label})",
    )


def _clashing(draft: Draft, before: _Before) -> set[str]:
    """Return the general files whose new names are taken."""
    ends, clashing = Counter(map(draft.place, draft.items())), set()
    for old, new in draft.renames.items():
        if old in before.users and ends[new] > 1:
            ends[new] -= 1
            clashing.add(old)
    return clashing


def _is_needed_elsewhere(draft: Draft, path: str) -> bool:
    """Tell whether a file at the top of the dataset applies to a participant who is not involved."""
    tree, suffix = draft.tree, name_of(path).suffix
    others = (item for name in tree.participants if name not in draft.scope for item in tree.items(name))
    alike = (item for item in itertools.chain(tree.beside(""), others) if name_of(item).suffix == suffix)
    described = (item for item in alike if not item.endswith((".json", ".bval", ".bvec")))
    return not path.endswith(".json") or any(path in tree.inheritance.sidecars(item) for item in described)


def _refuse_lost_files(draft: Draft, before: _Before, attempt: _Attempt, dissolved: set[str]) -> None:
    """Refuse to replace electrodes, events or the like that serve no recording, as no copy of them would be left."""
    tree = draft.tree
    replaced = (new for new, old in attempt.copies.items() if tree.has(new) and tree.peek(new) != tree.peek(old))
    for path in (*replaced, *dissolved):
        is_sidecar = path.endswith(".json") and name_of(path).suffix != "coordsystem"
        if not is_sidecar and path not in before.users and path not in draft.renames:
            raise RefusedError(
                f"{path}: would apply to a recording that arrives, and is not its own; move it away first"
            )


def _adopt(draft: Draft, before: _Before, attempt: _Attempt, dissolved: set[str]) -> None:
    tree = draft.tree
    _refuse_lost_files(draft, before, attempt, dissolved)
    for old in sorted(dissolved):
        draft.remove(old, "written out for each file that it applied to, as it must not apply to the others")
    for new, old in attempt.origin.items():
        idle = old in before.users and new not in attempt.used and new not in attempt.copies
        if idle and ("/" in old or not _is_needed_elsewhere(draft, old)):
            draft.remove(old, "all that it applied to has moved, with a copy of it")
    for new, old in attempt.copies.items():
        draft.write(new, tree.read(old), f"a copy of {old}", old)
        draft.copies.setdefault(old, []).append(new)
        draft.written_for[new] = old
    for own, members in attempt.sidecars.items():
        old = attempt.origin[attempt.holders[own]]
        alike = (file for file in before.sidecars(old) if before.members(file) == members)
        model = attempt.origin.get(own) or next(alike, None)
        what = "field map links changed" if old in attempt.changed else "what it inherited is written out"
        draft.write(
            own,
            edited_json(tree.read(model) if model else None, members),
            what,
            model or [old, *before.sidecars(old)][-1],
        )
        draft.written_for[own] = old
    for old, gains in grouped(attempt.gains, lambda gain: gain[0]).items():
        draft.harm(old, f"it loses what it inherits from {some(dict.fromkeys(file for _, file in gains))}")


def _refusal(attempt: _Attempt) -> RefusedError:
    """Say why no naming of the files lets each scan keep what applies to it."""
    file, victim = next(iter(attempt.intruders.items()))
    files = [*attempt.intruders, *(file for _, file in attempt.gains)]
    if kinds := sorted({name_of(file).suffix for file in files} - {name_of(victim).suffix}):
        return RefusedError(
            f"{folder_of(victim)}: its recordings would differ in their {' and '.join(kinds)}, and BIDS has no names "
            f"that keep these apart ({file}); give the one that moves a session of its own, or move them all"
        )
    return RefusedError(f"{victim}: would inherit from {file}, which is not its own; choose another name for it")


def keep_inherited(draft: Draft) -> None:
    """Add the renames, new files and removals after which all that applied to each file still does, and no more."""
    before = _Before(draft)
    for old in draft.renames:
        if (users := before.users.get(old)) and not any(user in draft.renames for user in users):
            raise RefusedError(f"{old}: belongs to {users[0]}, which stays; move that, and its companions follow")
    changed = relinked_field_maps(draft, before.sidecars, before.scans)
    dissolved = _clashing(draft, before)
    for _ in range(_ROUNDS):
        attempt = _Attempt(draft, before, dissolved, changed)
        if not attempt.intruders:
            return _adopt(draft, before, attempt, dissolved)
        for file, victim in attempt.intruders.items():
            draft.harm(attempt.origin[victim], f"it inherits from {file}, which is not its own")
            if (holder := attempt.holders.get(file, victim)) != victim:
                _number(draft, attempt, holder, victim)
            elif file in attempt.origin:
                dissolved.add(attempt.origin[file])
        if general := [file for file in dissolved if "/" not in file]:
            draft.caution("These would apply to a moved file, and so are written out in the whole dataset", *general)
            others = [name for name in draft.tree.participants if name not in draft.scope]
            draft.scope.update(others)
            before.include(path for name in others for path in draft.tree.items(name))
    raise _refusal(attempt)
