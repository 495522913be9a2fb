"""The tables of an output folder as data frames."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

# Ids such as 007 stay text.
_TEXT = ("scan", "session", "source", "path", "note", "scans", "scan_a", "scan_b", "odd_scan", "labelled", "family")


def read_frame(path: Path, text: Sequence[str] = _TEXT) -> pd.DataFrame:
    """Read a table of the outputs, with these columns as text."""
    frame = pd.read_csv(path, sep="\t", dtype=dict.fromkeys(text, str), na_values="n/a", keep_default_na=False)
    for column in frame.columns.intersection(list(text)):  # the apostrophe is there for spreadsheets
        frame[column] = frame[column].str.replace(r"^'(?=[-=+@])", "", regex=True)
    return frame


class Tables(dict[str, pd.DataFrame]):
    """Each table of ``group`` by its name, also as an attribute: ``scans``, ``cases``, ``leave_out`` and so on.

    Printed, it is the ``summary``, whose first line is the answer. ``report`` is the path of group.html.
    ``all_clear`` says that no case is open, and that every scan was judged.
    """

    def __init__(self, out_dir: Path, summary: Sequence[str], all_clear: bool) -> None:
        super().__init__({path.stem: read_frame(path) for path in sorted((out_dir / "group").glob("*.tsv"))})
        self.summary, self.report, self.all_clear = "\n".join(summary), out_dir / "group.html", all_clear

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name not in self:
            raise AttributeError(f"there is no table {name!r}, only {', '.join(self)}")
        return self[name]

    def __repr__(self) -> str:
        return f"{self.summary}\nTables: {', '.join(self)}\nReport: {self.report}"
