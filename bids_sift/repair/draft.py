"""A repair while it is being planned: what the dataset will hold, and what to tell the user."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from bids_sift.dataset.notes import some
from bids_sift.repair.names import ASIDE, folder_of, home_of, is_aside, is_listing, participant_of, renamed, session_of
from bids_sift.repair.tree import Tree
from bids_sift.repair.verbatim import Line, Sheet, plain

_MOST_SHOWN = 12  # columns in which two merged rows disagree


def _agree(a: str, b: str) -> bool:
    try:
        return a == b or float(a) == float(b)
    except ValueError:
        return False


class Draft:
    """``renames`` has the items that move, and ``written`` each new content by its final path.

    ``removed`` files, by their old paths, have handed on all that they said. ``listings`` are tables that were
    asked to move; their rows do, one by one. ``harms`` says by old path what a bare rename would break.
    A draft that has not looked ``everywhere`` can be shown, but not applied.
    """

    def __init__(self, root: Path, tree: Tree, renames: Mapping[str, str], everywhere: bool) -> None:
        self.root, self.tree, self.everywhere = root, tree, everywhere
        self.renames = {old: new for old, new in renames.items() if not is_listing(old) and old != new}
        self.listings = {old: new for old, new in renames.items() if is_listing(old) and old != new}
        self.scope = {participant_of(path) for pair in self.renames.items() for path in pair} - {ASIDE}
        self.written: dict[str, bytes] = {}
        self.written_for: dict[str, str] = {}  # the old path from which a new file's references count
        self.copies: dict[str, list[str]] = {}  # the final paths of the copies of a file, by its old one
        self.models: dict[str, str] = {}  # the old path of the file whose permissions a new one gets
        self.removed: set[str] = set()
        self.edits: dict[str, list[str]] = {}
        self.harms: dict[str, list[str]] = {}
        self.merged_rows: list[dict[str, Any]] = []
        self.disputes: list[str] = []  # cautions that quote the tables, which no journal may repeat
        self._cautions: dict[str, dict[str, None]] = {}

    def place(self, path: str) -> str:
        """Return where an item will be."""
        return self.renames.get(path, path)

    def items(self) -> list[str]:
        """Return the old paths of all items of the participants that are involved."""
        return [path for participant in sorted(self.scope) for path in self.tree.items(participant)]

    def destinations(self, folder: str) -> set[str]:
        """Return the final paths of the data below a folder. Sidecars, tables of rows and hidden files are no data."""
        below = (path for path in self.tree.below(folder) if path not in self.removed and "/." not in path)
        return {self.place(path) for path in below if not is_listing(path) and not path.endswith(".json")}

    def follow(self, path: str) -> str | None:
        """Return where a file or folder will be. One that does not exist goes with its folder, or else gives None."""
        if path in self.removed:
            return next((new for new, old in self.written_for.items() if old == path), None)
        if self.tree.has(path):
            return self.place(path)
        if (item := "/".join(path.split("/")[: home_of(path).count("/") + 3])) in self.tree.bundles:
            old, new = (bundle.rpartition("/")[2].partition(".")[0] for bundle in (item, self.place(item)))
            return self.place(item) + path[len(item) :].replace(old, new)
        is_folder = bool(self.tree.below(path))
        ends = self.destinations(path if is_folder else folder_of(path))
        if len(set(map(home_of, ends))) != 1 or is_aside(end := min(ends)):
            return path if is_folder else None
        new = renamed(f"{path}/." if is_folder else path, participant_of(end), session_of(end)).removesuffix("/.")
        return new if is_folder or new != path else None

    def edit(self, path: str, what: str) -> None:
        """Say what happens to a file besides its move."""
        if what not in self.edits.setdefault(path, []):
            self.edits[path].append(what)

    def write(self, path: str, content: bytes, what: str, model: str | None = None) -> None:
        """Give the file at a final path this content. If it is new, it stands for the ``model``."""
        self.written[path] = content
        if model:
            self.models.setdefault(path, model)
        self.edit(path, what)

    def remove(self, path: str, why: str) -> None:
        """Take away the file at an old path."""
        self.renames.pop(path, None)
        self.removed.add(path)
        self.edit(path, f"removed: {why}")

    def harm(self, path: str, what: str) -> None:
        """Say what renaming this item, and no more, would break."""
        if what not in self.harms.setdefault(path, []):
            self.harms[path].append(what)

    def caution(self, cause: str, *cases: str) -> None:
        """Add something to know before applying, worded so that a colon and the ``cases`` can follow."""
        self._cautions.setdefault(cause, {}).update(dict.fromkeys(cases))

    def cautions(self, most: int = 5) -> list[str]:
        """Return a sentence for each cause, with at ``most`` so many of its cases."""
        return [f"{cause}: {some(cases, most)}." if cases else f"{cause}." for cause, cases in self._cautions.items()]

    def merge_row(self, sheet: Sheet, kept: Line, other: Mapping[str, str], keys: Collection[str]) -> None:
        """Fill the gaps of a row from ``other``. Where they disagree it keeps its value, and a caution gives both."""
        own, disputes, lost = sheet.cells(kept), [], {}
        for column, cell in other.items():
            if column in keys or not (value := plain(cell)):
                continue
            if not (mine := plain(own.get(column, ""))):
                sheet.put(kept, column, cell)
            elif not _agree(mine, value):
                disputes.append(f"{column} stays {mine}, not {value}")
                lost[column] = value
        first, second = (" ".join(plain(row.get(key, "")) for key in keys).strip() for row in (own, other))
        self.merged_rows.append({"Table": sheet.path, "Kept": first, "Merged": second, "Dropped": lost})
        if disputes:
            self.disputes.append(
                f"In {sheet.path}, the row of {first} disagrees with that of {second}, which joins it: "
                f"{some(disputes, _MOST_SHOWN)}. Check which is right; the journal keeps what is dropped."
            )
