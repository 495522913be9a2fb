"""What the raw dataset has around a scan: the files that go with it, and the entries that mention it. Read only."""

import functools
import os
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from bids_sift.dataset.scan_names import FileName, comparable, parse_name
from bids_sift.errors import BidsSiftError
from bids_sift.files import read_json
from bids_sift.labels.tables import column_key, read_table

# Entities that tell the files of one run apart, in the order of BIDS, in which run- comes before them.
_WITHIN_RUN = ("mod", "echo", "flip", "inv", "mt", "part", "recording", "chunk")
_RECORDINGS = ("physio", "physioevents", "stim")
_COMPANIONS = {
    "bold": ("events", "sbref", "phase", *_RECORDINGS),
    "dwi": ("sbref", *_RECORDINGS),
    "asl": ("aslcontext", "asllabeling", "m0scan", "events", *_RECORDINGS),
}


@dataclass(frozen=True)
class Mention:
    """A place in ``file`` (a row's ``filename``, or ``IntendedFor``) that names a file which is to be renamed."""

    file: str
    field: str
    entry: str


def name_of(path: str) -> FileName:
    """The parts of the name of a file in a participant's folder."""
    *folders, name = path.split("/")
    return parse_name(name, tuple(folder for folder in folders if folder.startswith(("sub-", "ses-"))))


def run_of(path: str) -> tuple[str, frozenset[tuple[str, str]]]:
    """Equal for the files of one run."""
    entities = name_of(path).entities.items()
    return path.rpartition("/")[0], frozenset((k, comparable(k, v)) for k, v in entities if k not in _WITHIN_RUN)


def renamed(path: str, participant: str, session: str | None, run: int | None = None) -> str:
    """The path of a file under another participant and session, and with another run number if one is given."""
    _, *folders, file = path.split("/")
    name, ids = name_of(path), [participant, *([] if session is None else [f"ses-{session}"])]
    folders = [folder for place, folder in enumerate(folders) if place or not folder.startswith("ses-")]
    if "sub" in name.entities:
        rest = [(k, v) for k, v in name.entities.items() if k not in ("sub", "ses") and (k != "run" or run is None)]
        if run is not None:
            width = len(name.entities.get("run", ""))
            rest.insert(
                next((i for i, (k, _) in enumerate(rest) if k in _WITHIN_RUN), len(rest)), ("run", f"{run:0{width}}")
            )
        ending = name.stem.rpartition("_")[2] + file[len(name.stem) :]
        file = "_".join([*ids, *(f"{key}-{value}" if value else key for key, value in rest), ending])
    return "/".join([*ids, *folders, file])


class RawFiles:
    """Paths are relative to the dataset. A participant's folder is listed once, and only if it is asked for."""

    def __init__(self, root: Path | None) -> None:
        self.root = root
        self.of = functools.cache(self._list)
        self._scans_tables = functools.cache(self._read_scans_tables)

    def _list(self, participant: str) -> list[str]:
        """Links count as files, whether or not their content is there."""
        if self.root is None:
            return []
        found = []
        for folder, inner, files in os.walk(self.root / participant):
            links = [name for name in inner if Path(folder, name).is_symlink()]
            found += [Path(folder, name).relative_to(self.root).as_posix() for name in files + links if name[0] != "."]
        return sorted(found)

    def companions(self, image: str, staying: Collection[str]) -> list[str]:
        """An image, its sidecars and the other files of its run, but for ``staying`` images and their sidecars."""
        own, run, kept = name_of(image), run_of(image), {name_of(path).stem for path in staying}
        found = []
        for path in self.of(image.partition("/")[0]):
            if path.rpartition("/")[0] == run[0] and run_of(path) == run and (name := name_of(path)).stem not in kept:
                defacing = name.suffix == "defacemask" and name.entities.get("mod", own.suffix) == own.suffix
                if defacing or name.suffix in (own.suffix, *_COMPANIONS.get(own.suffix, ())):
                    found.append(path)
        return found or [image]

    def _read_scans_tables(self, participant: str) -> dict[str, tuple[str, str, str]]:
        """By the path of a file: the table that lists it, its entry, and its ``acq_time``."""
        rows = {}
        for path in self.of(participant):
            if self.root and path.endswith("_scans.tsv"):
                try:
                    table = read_table(self.root / path, header_names=("filename",))
                except BidsSiftError:  # it only adds to the evidence
                    continue
                for cells in ({column_key(name): cell for name, cell in row.items()} for row in table.rows):
                    entry = cells.get("filename", "")
                    file = PurePosixPath(path).parent / entry.replace("\\", "/")
                    rows[str(file)] = path, entry, cells.get("acqtime", "")
        return rows

    def acq_time(self, image: str) -> str | None:
        """What a ``*_scans.tsv`` says of an image."""
        time = self._scans_tables(image.partition("/")[0]).get(image, ("", "", ""))[2]
        return None if time.lower() in ("", "n/a") else time

    def _intended_for(self, path: str) -> list[str]:
        try:
            entries = read_json(self.root / path).get("IntendedFor", []) if self.root else []
        except (BidsSiftError, AttributeError):
            return []
        return [entry for entry in (entries if isinstance(entries, list) else [entries]) if isinstance(entry, str)]

    def mentions(self, renames: Mapping[str, str]) -> Iterator[Mention]:
        """The entries that the renames would leave wrong. Files are given by their old names."""
        for participant in sorted({path.partition("/")[0] for path in renames}):
            for file, (table, entry, _) in self._scans_tables(participant).items():
                if file in renames:
                    yield Mention(table, "filename", entry)
            for path in self.of(participant):
                for entry in self._intended_for(path) if path.endswith(".json") else []:
                    if path in renames or {entry.removeprefix("bids::"), f"{participant}/{entry}"} & renames.keys():
                        yield Mention(path, "IntendedFor", entry)
