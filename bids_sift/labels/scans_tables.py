"""The ``*_scans.tsv`` of a participant or session. It only adds to the evidence, so what can be saved of it is used."""

import re
from dataclasses import dataclass
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.errors import BidsSiftError
from bids_sift.labels.headers import column_key
from bids_sift.labels.tables import read_table
from bids_sift.labels.values import is_missing


@dataclass(frozen=True)
class ScansTable:
    """The ``acq_time`` of each ``filename`` as it is written, None if unknown, and sentences on what was lost."""

    times: dict[str, str | None]
    notes: list[str]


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
    return ScansTable(times, notes)
