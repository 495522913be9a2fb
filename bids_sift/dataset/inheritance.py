"""The inheritance principle of BIDS: which sidecars, gradients, events and recordings apply to a file.

A file applies to a data file in its own folder or below, if it has no entity that the data file lacks or has
with another value. Where several apply, the nearest and most specific comes last, and wins.
"""

import os
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from itertools import combinations
from pathlib import Path

from bids_sift.dataset.scan_names import FileName, comparable, name_in
from bids_sift.dataset.schema import Association, associations

_MOST_ENTITIES = 8
_DEEPEST = 4  # folders from an image up to its participant's


def applies(entities: Mapping[str, str], to: Mapping[str, str], free: Collection[str] = ()) -> bool:
    """Whether a file with these entities is general enough for one with those. ``free`` keys are not compared."""
    return all(
        key in free or (key in to and comparable(key, value) == comparable(key, to[key]))
        for key, value in entities.items()
    )


class Inheritance:
    """Answers for the files of one dataset. Paths are relative to it, with slashes; a folder is listed once."""

    def __init__(self, files_in: Callable[[tuple[str, ...]], Iterable[str]]) -> None:
        self._files_in = files_in
        self._parsed: dict[tuple[str, ...], list[tuple[str, FileName]]] = {}

    @classmethod
    def of_names(cls, paths: Iterable[str]) -> "Inheritance":
        """For a list of files, which need not exist."""
        by_folder: dict[tuple[str, ...], list[str]] = {}
        for path in paths:
            *folders, file = path.split("/")
            by_folder.setdefault(tuple(folders), []).append(file)
        return cls(lambda folders: by_folder.get(folders, ()))

    def _names(self, folders: tuple[str, ...]) -> list[tuple[str, FileName]]:
        if folders not in self._parsed:
            files = (file for file in self._files_in(folders) if file[0] != "." and "." in file)
            self._parsed[folders] = [(file, name_in(folders, file)) for file in files]
        return self._parsed[folders]

    def matching(self, path: str, kind: Association) -> list[str]:
        """The files of one kind that apply to ``path``, from the most general to its own.

        The folders' sub and ses overrule those of the names.
        """
        *folders, file = path.split("/")
        own = name_in(folders, file)
        entities, found = own.entities | _labels(folders), []
        for depth in range(0 if kind.inherited else len(folders), len(folders) + 1):
            above, fits = folders[:depth], []
            for other, name in self._names(tuple(above)):
                of_kind = name.suffix == kind.suffix and name.extension in kind.extensions
                if of_kind and applies(name.entities | _labels(above), entities, kind.free):
                    fits.append((name.stem == own.stem, len(name.entities), other))
            found += ["/".join((*above, other)) for *_, other in sorted(fits)]
        return [other for other in found if other != path]

    def inherited(self, path: str, extension: str, suffix: str | None = None) -> list[str]:
        """The files with this extension that apply, in order. They have the suffix of ``path`` unless one is given."""
        *folders, file = path.split("/")
        suffix = suffix or name_in(folders, file).suffix
        return self.matching(path, Association(suffix, suffix, (extension,), inherited=True))

    def sidecars(self, path: str) -> list[str]:
        """The JSON files that apply, in the order in which they are merged."""
        return self.inherited(path, ".json")

    def associated(self, path: str) -> dict[str, list[str]]:
        """All that applies, by kind: ``json``, and BIDS's own ``bval``, ``bvec``, ``events``, ``physio`` and so on.

        Each list is in order, and none is empty. Sidecars are merged. Of the other kinds only the last counts, or the
        last for each ``recording`` or ``space``. Associated files have sidecars of their own.
        """
        *folders, file = path.split("/")
        name = name_in(folders, file)
        kinds = associations(name.suffix, name.extension, folders[-1] if folders else "")
        found = {kind.name: self.matching(path, kind) for known in kinds for kind in _with_recordings(known)}
        return {kind: files for kind, files in ({"json": self.sidecars(path)} | found).items() if files}


def _with_recordings(kind: Association) -> list[Association]:
    """The schema has only ``physio``; the specification's text adds several recordings, their events and stimuli."""
    if kind.name != "physio":
        return [kind]
    physio = replace(kind, free=(*kind.free, "recording"))
    events = replace(physio, name="physioevents", suffix="physioevents")
    return [physio, events, replace(physio, name="stim", suffix="stim", inherited=True)]


def _labels(folders: Iterable[str]) -> dict[str, str]:
    return {folder[:3]: folder[4:] for folder, key in zip(folders, ("sub-", "ses-"), strict=False) if folder[:4] == key}


def _listed(folder: str, extension: str) -> list[str]:
    try:
        return [name for name in os.listdir(folder) if name.lower().endswith(extension)]  # noqa: PTH208 (quicker)
    except OSError:
        return []


def _top_files(root: str, entities: Mapping[str, str], endings: Iterable[str]) -> list[str]:
    """Those that could apply at the top of a dataset, which is too large to list for every scan."""
    parts = [f"{key}-{value}" for key, value in entities.items() if key != "sub"][:_MOST_ENTITIES]
    starts = [some for size in range(len(parts) + 1) for some in combinations(parts, size)]
    names = ("_".join((*start, ending)) for ending in endings for start in starts)
    return [name for name in names if os.path.lexists(f"{root}/{name}")]


def inherited_files(image: Path, suffix: str, extension: str) -> list[Path]:
    """The files with this suffix and extension that apply to an image, from the most general to its own.

    An image that is in no participant's folder inherits only from its own folder.
    """
    *way, file = str(image.absolute()).split("/")  # text, as paths would take most of the time
    home = next((n for n in range(len(way))[::-1][:_DEEPEST] if way[n].startswith("sub-")), None)
    root, folders = "/".join(way[:home]), way[home:] if home else []
    name = name_in(folders, file)
    spellings = {suffix, name.stem.rpartition("_")[2]} if suffix == name.suffix else {suffix}
    top = _top_files(root, _labels(folders) | name.entities, [s + extension for s in spellings]) if home else None
    files = Inheritance(lambda above: _listed("/".join((root, *above, "")), extension) if above or top is None else top)
    return [Path(f"{root}/{found}") for found in files.inherited("/".join((*folders, file)), extension, suffix)]
