"""The rows of ``--labels`` that are about one of several pooled datasets, whose ids begin with ``NAME:``."""

import re
from dataclasses import dataclass, replace

from bids_sift.dataset.notes import Notes
from bids_sift.labels.columns import LabelColumns, find_columns
from bids_sift.labels.tables import Table


@dataclass(frozen=True)
class Share:
    """One dataset of those called ``names``. The user's ``own`` also has the rows whose ids name none."""

    name: str = ""
    own: bool = True
    names: tuple[str, ...] = ()

    def _split(self, text: str) -> tuple[str, str]:
        """Return the dataset that a cell names, if any, and the rest of it."""
        name, colon, rest = (part.strip() for part in text.rpartition(":"))
        fits = [name] if name in self.names else [known for known in self.names if known.casefold() == name.casefold()]
        return (fits[0], rest) if colon and len(fits) == 1 and name else ("", text)

    def rows_of(self, table: Table, columns: LabelColumns, notes: Notes) -> Table:
        """Keep this dataset's rows, with its name taken off the ids."""
        ids, rows, lines = (find_columns(table, "participant", columns) or table.columns)[0], [], []
        for row, line in zip(table.rows, table.lines, strict=True):
            name = self._split(row[ids])[0]
            if name == self.name or (self.own and not name):
                parts = {column: self._split(text) for column, text in row.items() if ":" in text}
                rows.append(row | {column: rest for column, (named, rest) in parts.items() if named == self.name})
                lines.append(line)
            if self.own and not name and re.search(r"(?i):\s*sub-", row[ids]):
                notes.add(f"{table.path.name}: ids that name no --pool were not used", row[ids])
        return replace(table, rows=tuple(rows), lines=tuple(lines))
