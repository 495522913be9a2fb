"""The table of ``--manifest``: the id, session, contrast and labels of each file."""

import csv
import io
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_sift.dataset.notes import Notes, some
from bids_sift.errors import BadDataError
from bids_sift.files import write_bytes, write_text
from bids_sift.intake.image_files import named_contrast
from bids_sift.labels.columns import SPELLINGS, LabelColumns, find_columns, needed_columns
from bids_sift.labels.headers import column_key
from bids_sift.labels.tables import read_table
from bids_sift.labels.values import is_missing

_PATH_NAMES = ("path", "source", "file", "filename", "filepath", "image")
_CONTRAST_NAMES = ("contrast", "modality", "suffix")
_ALIASES = {"t1": "T1w", "t2": "T2w", "fmri": "bold", "dti": "dwi"}
_WHOLE = re.compile(r"^(\d+)\.0+$")  # as pandas writes a column of numbers that has a gap
_KIN = ("family", "mother", "father", "zygosity", "twin_set")


@dataclass(frozen=True)
class Row:
    """One line of the table. What it does not say is empty."""

    line: int
    path: str
    id: str
    session: str
    contrast: str
    labels: dict[str, str]


def _key(path: str) -> str:
    """macOS keeps accents apart from their letters, and Windows writes backslashes."""
    return os.path.normpath(unicodedata.normalize("NFC", path).replace("\\", "/"))


class Manifest:
    """A row names a file, a DICOM series as ``folder#number``, or a folder and so all that is in it."""

    def __init__(self, path: Path, notes: Notes, predict: Sequence[str]) -> None:
        self.path, self._notes = path, notes
        is_needed = needed_columns([*_PATH_NAMES, *_CONTRAST_NAMES, *predict])
        table = read_table(path, header_names=_PATH_NAMES, is_needed=is_needed)

        def column(names: Sequence[str]) -> list[str]:
            return [own for name in names for own in table.columns if column_key(own) == name][:1]

        roles = [column(_PATH_NAMES), column(["id"]) or find_columns(table, "participant", LabelColumns())]
        roles += [find_columns(table, "session", LabelColumns()), column(_CONTRAST_NAMES)]
        if not roles[0]:
            raise BadDataError(f"{path}: has no column path (found: {some(table.columns, 20)})")
        if not table.rows:
            raise BadDataError(f"{path}: has a header, and no rows")
        ids = {column_key(name) for name in SPELLINGS["participant"]}
        self.label_columns = [
            c for c in table.columns if is_needed(c) and [c] not in roles and column_key(c) not in ids
        ]
        self.has_sex = bool(find_columns(table, "sex", LabelColumns()))
        self.kin_columns = [name for role in _KIN for name in find_columns(table, role, LabelColumns())]
        self._rows: dict[str, list[Row]] = defaultdict(list)
        self._used: set[int] = set()
        for sentence in table.notes:
            notes.add(f"{path.name}: {sentence}")
        for line, cells in zip(table.lines, table.rows, strict=True):
            file, *said = (cells[found[0]] if found else "" for found in roles)
            name, session, contrast = ("" if is_missing(text) else _WHOLE.sub(r"\1", text) for text in said)
            if not file:
                raise BadDataError(f"{path}: line {line}: has no path")
            row = Row(line, file, name, session, self._contrast(contrast), {c: cells[c] for c in self.label_columns})
            places = {os.path.abspath(base / _key(file)) for base in (path.parent, Path())}  # noqa: PTH100 (links stay)
            for key in {_key(file), *map(_key, places)}:
                self._rows[key].append(row)

    def has_column(self, name: str) -> bool:
        """Whether there is such a label."""
        return column_key(name) in map(column_key, self.label_columns) or (name.lower() == "sex" and self.has_sex)

    def _contrast(self, text: str) -> str:
        if (contrast := named_contrast(_ALIASES.get(text.lower(), text))) is None and text:
            self._notes.add(f"{self.path.name}: contrasts that are no BIDS suffix count as unknown", text)
        return contrast or ""

    def _nearest(self, spelling: str) -> Iterator[tuple[int, Row]]:
        """The rows that name this or what it lies in, with the number of steps up."""
        key = _key(spelling)
        ends = [found.start() for found in re.finditer(r"[/#]|\Z", key)]
        for steps, end in enumerate(reversed(ends)):
            yield from ((steps, row) for row in self._rows.get(key[:end], ()))

    def row_of(self, spellings: Sequence[str]) -> Row | None:
        """The row that names an image most closely. Its spellings come in the order in which they count."""
        found = [(steps, n, row) for n, spelling in enumerate(spellings) for steps, row in self._nearest(spelling)]
        if not found:
            return None
        best = min(rank[:2] for rank in found)
        first, *others = (row for *rank, row in found if tuple(rank) == best)
        for other in others:
            if (other.id, other.session, other.contrast) != (first.id, first.session, first.contrast):
                raise BadDataError(f"{self.path}: lines {first.line} and {other.line} disagree on one image")
        self._used.update(row.line for row in (first, *others))
        return first

    def unused(self) -> list[str]:
        """The paths of the rows that have named no image."""
        rows = {row.line: row.path for own in self._rows.values() for row in own if row.line not in self._used}
        return [rows[line] for line in sorted(rows)]

    def write_labels(self, owners: Sequence[tuple[Row, str, str | None]], folder: Path) -> Path | None:
        """The label columns by participant and session, as ``--labels`` takes them, each row on its own line."""
        if not self.label_columns:
            return None
        text = io.StringIO()
        writer, line = csv.writer(text, "excel-tab", lineterminator="\n"), 1
        writer.writerow(["participant_id", "session_id", *self.label_columns])
        distinct = {(row.line, participant, session or "n/a"): row for row, participant, session in owners}
        for (wanted, *owner), row in sorted(distinct.items()):
            text.write("\n" * (wanted - line - 1))
            writer.writerow([*owner, *row.labels.values()])
            line = max(wanted, line + 1)
        write_text(table := folder / f"{self.path.stem}.tsv", text.getvalue())
        if (codes := self.path.with_suffix(".json")).is_file():
            write_bytes(table.with_suffix(".json"), codes.read_bytes())
        return table
