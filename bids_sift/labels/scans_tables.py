"""The ``*_scans.tsv`` of a participant or session. It only adds to the evidence, so what can be saved of it is used."""

import functools
import os
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_sift.dataset.notes import some
from bids_sift.errors import BidsSiftError
from bids_sift.labels.codebook import Codebook
from bids_sift.labels.columns import LabelColumns, find_columns
from bids_sift.labels.headers import column_key
from bids_sift.labels.tables import Table, read_table
from bids_sift.labels.values import day_comes_first, is_missing, read_moment


@dataclass(frozen=True)
class ScansTable:
    """The ``acq_time`` of each ``filename`` as it is written, None if unknown, and sentences on what was lost."""

    times: dict[str, str | None]
    notes: list[str]
    #: The ``sex``, ``age`` and ``acq_time`` of each, as far as they are understood.
    values: dict[str, dict[str, Any]] = field(default_factory=dict)


def _values(table: Table, filename: str, times: dict[str, str | None]) -> dict[str, dict[str, Any]]:
    day_first = day_comes_first(filter(None, times.values()))
    values: dict[str, dict[str, Any]] = {
        name: {"acq_time": read_moment(t or "", day_first)} for name, t in times.items()
    }
    for role, kind in (("sex", str), ("age", float)):
        for column in find_columns(table, role, LabelColumns()):
            meanings, _ = Codebook(column, {}).read(role, [row[column] for row in table.rows])
            for row in table.rows:
                if row[filename] and (meaning := meanings[row[column]]):
                    values[row[filename]][role] = kind(meaning)
    return values


def read_scans_table(path: Path) -> ScansTable:
    """Never raises: a damaged cell costs only itself, and a table that cannot be read at all gives a note."""
    try:
        table = read_table(path, header_names=("filename", "acq_time"), salvage=True)
    except BidsSiftError as error:
        return ScansTable({}, [f"Its times of acquisition were not used: {error}."])
    columns = {re.sub("[^a-z]", "", column_key(name)): name for name in table.columns}
    notes = [f"{path}: {note}." for note in table.notes]
    if "filename" not in columns:
        return ScansTable({}, [*notes, f"{path}: has no filename column, so its times of acquisition were not used."])
    times: dict[str, str | None] = {}
    lost = []
    for row, line in zip(table.rows, table.lines, strict=True):
        time = row[columns["acqtime"]] if "acqtime" in columns else ""
        if not (readable := time.replace("\xa0", " ").isascii()):
            lost.append(str(line))
        if name := row[columns["filename"]]:
            times[name] = time if readable and not is_missing(time) else None
    if lost:
        notes.append(f"{path}: an acq_time with a stray character counts as unknown (line {some(lost)}).")
    return ScansTable(times, notes, _values(table, columns["filename"], times))


@functools.lru_cache(maxsize=4)  # the scans of a session come one after another
def _by_file_name(path: str, *stamp: int) -> dict[str, dict[str, Any]]:
    return {
        name.replace("\\", "/").rpartition("/")[2]: own for name, own in read_scans_table(Path(path)).values.items()
    }


def listed_values(image: Path) -> dict[str, Any]:
    """Return the ``values`` that the table of its session, or of its participant, has for an image in BIDS."""
    parts = image.parts
    for depth, ids in ((2, parts[-4:-2]), (2, parts[-3:-2]), (3, parts[-4:-3])):
        if ids and ids[0].startswith("sub-"):
            with suppress(OSError):
                status = os.stat(path := f"{'/'.join(parts[:-depth])}/{'_'.join(ids)}_scans.tsv")  # noqa: PTH116
                if found := _by_file_name(path, status.st_ino, status.st_size, status.st_mtime_ns).get(image.name):
                    return found
    return {}
