"""The rows of label tables as single statements: who, in which session, what value, and who says so."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from bids_sift.dataset.notes import Notes, some
from bids_sift.errors import BadDataError, BidsSiftError
from bids_sift.files import read_json
from bids_sift.inference.kinship.relationships import known_id
from bids_sift.labels import values
from bids_sift.labels.codebook import Codebook
from bids_sift.labels.columns import SPELLINGS, LabelColumns, find_columns
from bids_sift.labels.headers import column_key
from bids_sift.labels.ids import bare, match_ids
from bids_sift.labels.tables import Table

ROLES = tuple(role for role in SPELLINGS if role not in ("participant", "session"))
_ADVICE = {
    "sex": "write F, M or O, or explain codes under Levels in the table's JSON sidecar",
    "zygosity": "write MZ, DZ or NotTwin, or explain codes under Levels in the table's JSON sidecar",
    "age": "write one number of years, or name another unit under Units in the table's JSON sidecar",
    "acq_time": "write dates as 2024-01-31",
}


def role_key(role: str) -> str:
    """The key of a recognised label, which no column's own key can equal."""
    return f"@{role}"


class Statement(NamedTuple):
    """One filled cell. ``preferred`` marks those of the user's own labels file."""

    value: str
    session: str | None
    place: str
    preferred: bool


@dataclass(frozen=True)
class LabelTable:
    """A table and how to read it. ``owner`` is the participant whom a sessions file is about."""

    table: Table
    name: str
    sidecars: tuple[Path, ...]
    owner: str | None = None
    preferred: bool = False

    @property
    def kind(self) -> str:
        """A name under which the notes on all sessions files gather."""
        return "sessions files" if self.owner else self.name


@dataclass
class Statements:
    """All that the tables say, by participant and column key, including about people without scans."""

    scanned: Collection[str]
    named: LabelColumns
    notes: Notes
    about: dict[str, dict[str, list[Statement]]] = field(default_factory=dict)
    keys: dict[str, str] = field(default_factory=dict)
    titles: dict[str, str] = field(default_factory=dict)
    _spellings: dict[tuple[str, str], str] = field(default_factory=dict)
    _sex_texts: list[str] = field(default_factory=list)

    def add(self, source: LabelTable) -> None:
        """Take in the rows of one table."""
        table = source.table
        ids = find_columns(table, "participant", self.named)[:1] if source.owner else [self._id_column(source)]
        owners = [source.owner] * len(table.rows) if source.owner else self._owners(source, ids[0])
        sessions = find_columns(table, "session", self.named)
        roles = {role: found for role in ROLES if (found := find_columns(table, role, self.named))}
        cells = {role_key(role): self._role_values(source, role, found) for role, found in roles.items()}
        for role in ("mother", "father"):
            if role in roles and not source.owner:
                cells[role_key(role)] = self._link_parents(source, cells[role_key(role)], owners)
        self._register(table, roles)
        for column in table.rows[0] if table.rows else ():
            if column not in ids and not any(found[0] == column for found in roles.values()):
                key = column_key(column)
                texts = [row[column] for row in table.rows]
                spelled = {text: self._category(key, text) for text in dict.fromkeys(texts)}
                cells.setdefault(key, [spelled[text] for text in texts])
        for index, (owner, row, line) in enumerate(zip(owners, table.rows, table.lines, strict=True)):
            if owner is None:
                continue
            session = row[sessions[0]] if sessions else ""
            label = None if values.is_missing(session) else bare(session, "ses")
            if source.owner and label is None:
                self.notes.add("Rows of sessions files without a session_id were not used", source.name)
                continue
            said, place = self.about.setdefault(owner, defaultdict(list)), f"{source.name} line {line}"
            for key, column_values in cells.items():
                if (value := column_values[index]) is not None:
                    said[key].append(Statement(value, label, place, source.preferred))

    def _register(self, table: Table, roles: Mapping[str, list[str]]) -> None:
        for column in table.columns:
            self.keys.setdefault(column_key(column), column_key(column))
            self.titles.setdefault(column_key(column), column)
        for role, found in roles.items():
            self.keys[column_key(role)] = self.keys[column_key(found[0])] = role_key(role)
            self.titles[role_key(role)] = role

    def _owners(self, source: LabelTable, column: str) -> list[str | None]:
        ids = [row[column] for row in source.table.rows]
        for text, line in zip(ids, source.table.lines, strict=True):
            if not text:
                self.notes.add(f"{source.name}: rows without an id were not used", f"line {line}")
        matches = match_ids(filter(None, ids), {*self.scanned, *self.about}, source.name, self.notes)
        return [matches.get(text) for text in ids]

    def _id_column(self, source: LabelTable) -> str:
        """The column with a usual name, or else the only one that holds the participants' ids."""
        table = source.table
        if found := find_columns(table, "participant", self.named):
            return found[0]
        labels = {bare(name) for name in self.scanned}
        fits = [name for name in table.columns if any(bare(row.get(name, "")) in labels for row in table.rows)]
        if len(fits) != 1 or fits[0] != table.columns[0] or bare(fits[0]) in labels:
            raise BadDataError(
                f"{table.path}: has no participant_id column among {some(table.columns, 40)}; "
                "add a header row or name the column with --participant-column"
            )
        self.notes.add(f"{source.name}: the column {fits[0]!r} was taken to hold the participant ids")
        return fits[0]

    def _category(self, key: str, text: str) -> str | None:
        """The first spelling that was met of this value."""
        if values.is_missing(text):
            return None
        return self._spellings.setdefault((key, values.category_key(text)), " ".join(text.split()))

    def _role_values(self, source: LabelTable, role: str, columns: list[str]) -> list[str | None]:
        found: list[str | None] = [None] * len(source.table.rows)
        for column in columns:
            texts = [row[column] for row in source.table.rows]
            meanings = self._meanings(
                source, role, column, [t for t in dict.fromkeys(texts) if not values.is_missing(t)]
            )
            for index, text in enumerate(texts):
                if found[index] is not None or text not in meanings:
                    continue
                found[index] = meanings[text]
                case = f"{text!r} ({source.name} line {source.table.lines[index]})"
                if found[index] is None and role in _ADVICE:
                    cause = f"{column} values that were not understood count as unknown ({_ADVICE[role]})"
                    self.notes.add(f"{source.kind}: {cause}", case)
                elif found[index] is None and role == "family":
                    self.notes.add(f"{source.kind}: {column} {text!r} was taken to mean no known family")
        return found

    def _meanings(self, source: LabelTable, role: str, column: str, texts: list[str]) -> Mapping[str, str | None]:
        """The value of each of a column's distinct texts."""
        if role not in _ADVICE:
            return {text: self._category(role_key(role), known_id(values.plain_digits(text)) or "") for text in texts}
        book = Codebook(column, {} if role == "acq_time" else self._description(source, column))
        # A sessions file shows one person's letter only, which takes its meaning from those of the whole dataset.
        beside = self._sex_texts if source.owner else []
        if role == "sex" and not (source.owner or source.preferred):
            self._sex_texts += texts
        meanings, remark = book.read(role, texts, beside)
        if remark:
            self.notes.add(f"{source.kind}: {column}: {remark}")
        return meanings

    def _description(self, source: LabelTable, column: str) -> Mapping[str, Any]:
        for path in source.sidecars:
            if not (path.is_symlink() or path.exists()):
                continue
            try:
                content = read_json(path)
            except BidsSiftError as error:
                self.notes.add("Sidecars that cannot be read were not used", str(error))
                continue
            for name, described in content.items() if isinstance(content, dict) else ():
                if column_key(name) == column_key(column) and isinstance(described, dict):
                    return described
        return {}

    def _link_parents(
        self, source: LabelTable, parents: list[str | None], owners: Iterable[str | None]
    ) -> list[str | None]:
        """Name parents who take part as participants, unless parents have a numbering of their own."""
        column = self._id_column(source)
        names = {bare(name): name for name in self.scanned}
        rows = zip(source.table.rows, owners, strict=True)
        names |= {bare(row[column]): owner for row, owner in rows if owner}
        linked = [names.get(bare(parent), parent) if parent else None for parent in parents]
        rows_of_parents = zip(linked, parents, owners, strict=True)
        if any(link == owner != parent for link, parent, owner in rows_of_parents if link):
            cause = "a participant has their own id as a parent's, so parent ids are not taken as participants"
            self.notes.add(f"{source.name}: {cause}")
            return parents
        return linked
