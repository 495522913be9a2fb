"""``group/index/cohort``: the inventory of all participants, so that a rerun reads only those who have changed.

The table is a set of pieces, to which a run adds one. What a piece says of a participant counts while the stamps of
that participant's folders hold. So no piece is ever wrong, any may be lost, and runs need not take turns.
"""

import os
import re
import uuid
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

from bids_sift import __version__
from bids_sift.dataset.scan_names import MODALITIES, modality, parse_name
from bids_sift.dataset.scan_tree import list_root
from bids_sift.dataset.sources import Selection
from bids_sift.errors import BidsSiftError
from bids_sift.files import digest, file_digest, remove, sweep_partials
from bids_sift.keypoints.npz import write_arrays
from bids_sift.permissions import readers_of
from bids_sift.store.columns import UNREADABLE, Rows, each, layout, open_arrays
from bids_sift.store.finished import has_dipy
from bids_sift.store.freshness import EARLIER
from bids_sift.store.inventory import (
    FolderStamps,
    Inventory,
    ListedScan,
    OtherImage,
    outside_participants,
    take_inventory,
)
from bids_sift.store.origins import Origin, is_pack, participant_folders
from bids_sift.store.packs import pack_inventory
from bids_sift.store.protection import protect_shared
from bids_sift.store.stamps import map_patiently
from bids_sift.store.stored_scans import StoredScan
from bids_sift.store.versions import PREPARATION, key

#: Calls each reading, in any order and in any process, and passes its result to a function.
Reader = Callable[[Sequence[Callable[[], Inventory]], Callable[[Inventory], None]], None]
FORMAT_VERSION = 1
_KINDS: dict[str, type] = {"stamps": FolderStamps, "scans": ListedScan, "others": OtherImage}
KEPT_FROM = 50  # scans; fewer are read in an instant, and their outputs then hold no times
_PIECE, _MOST_PIECES = 1000, 32  # participants, unless that makes more pieces
_MOST_THIN = 8  # pieces of less than half the size, beyond which they are joined


def _folder(out_dir: Path) -> Path:
    return out_dir / "group" / "index" / "cohort"


def _pieces(out_dir: Path, start: str = "") -> list[Path]:
    paths = _folder(out_dir).glob(f"{start}*.npz")
    return sorted(path for path in paths if re.fullmatch("[0-9a-f]{12}-[0-9a-f]{12}", path.stem))


@dataclass(frozen=True)
class Dataset:
    """The participants' folders of a raw dataset, and a hash of what at its top applies to all of them."""

    participants: set[str]
    top: str

    @classmethod
    def at(cls, bids_dir: Path | None) -> "Dataset":
        """List the top of a dataset. A dataset that is not there has nothing."""
        with suppress(BidsSiftError, OSError):
            if bids_dir is not None:
                participants, files = list_root(bids_dir, "raw")
                shared = [bids_dir / ".bidsignore", *sorted(entry.path for entry in files if not entry.is_any_image)]
                names = sorted(name for name in os.listdir(bids_dir) if name.endswith(".json"))  # noqa: PTH208
                shared += [bids_dir / name for name in names if parse_name(name).suffix in MODALITIES]
                contents = [(path.name, file_digest(path)) for path in shared if path.is_file()]
                return cls(participants, digest([contents, vars(readers_of([bids_dir], bids_dir))]))
        return cls(set(), "")


def _release() -> str:
    """Name all that a table depends on in the program."""
    return key(FORMAT_VERSION, __version__, PREPARATION, [layout(kind) for kind in _KINDS.values()], has_dipy())[:6]


def _context(dataset: Dataset, selection: Selection) -> str:
    """Name all that an inventory depends on, beside the participants' own folders."""
    left_out = set(MODALITIES) - set(map(modality, selection.modalities or MODALITIES))
    chosen = [
        sorted(selection.session_labels),
        sorted(left_out),
        selection.filter_file and file_digest(selection.filter_file),
    ]
    return _release() + digest([chosen, dataset.top, bool(dataset.participants)])[:6]


@dataclass
class Known:
    """The participants whose stamps hold, by the piece that has them, and each piece's inventory of them."""

    pieces: dict[Path, set[str]] = field(default_factory=dict)
    parts: list[Inventory] = field(default_factory=list)
    outdated: set[Path] = field(default_factory=set)  # pieces that also have rows which no longer count


def _read_pieces(
    out_dir: Path,
    start: str,
    names: Collection[str],
    holds: Callable[[Path, FolderStamps], bool],
    skipped: Collection[str],
) -> Known:
    """Read the participants whose stamps hold from the pieces whose names ``start`` so. A damaged one has nobody."""
    known, left, root = Known(), set(names), out_dir.absolute()
    for path in _pieces(out_dir, start):
        with suppress(*UNREADABLE), open_arrays(path) as arrays:
            listed = Rows.from_arrays(FolderStamps, arrays, "stamps", root)
            stamps = [own for own in listed if own.participant in left]
            if found := {own.participant for own in compress(stamps, map_patiently(partial(holds, path), stamps))}:
                rest: Any = (Rows.from_arrays(_KINDS[n], arrays, n, root, skipped) for n in ("scans", "others"))
                known.parts.append(Inventory(listed, *rest).of(found))
                known.pieces[path] = found
                known.outdated.update([path] if len(found) < len(listed) else [])
                left -= found
    return known


def read_table(
    origin: Origin, dataset: Dataset, selection: Selection, names: Collection[str], skipped: Collection[str] = ()
) -> Known:
    """Read what the table still knows of these participants. The columns in ``skipped`` are not read."""

    def holds(piece: Path, own: FolderStamps) -> bool:
        if (name := own.participant) in origin.unchanged.get(piece, ()):
            return True
        return own.out.holds(origin.out_dir, name) and own.raw.holds(origin.bids_dir, name)

    return _read_pieces(origin.out_dir, _context(dataset, selection), names, holds, skipped)


def all_stored(origin: Origin) -> Rows[StoredScan]:
    """Return every scan that a folder stores now, whatever was selected. No dataset is looked at, and little else."""
    if is_pack(origin.out_dir):
        return pack_inventory(origin.out_dir, Selection(modalities=())).named(origin.prefix).part("stored")
    out_dir, names = origin.out_dir, participant_folders(origin.out_dir)
    unread = ("scans.stored.sizes", "scans.stored.notes")
    known = _read_pieces(out_dir, _release(), names, lambda _, own: own.listing.holds(out_dir, own.participant), unread)
    if todo := sorted(names.difference(*known.pieces.values())):
        known.parts.append(take_inventory(Origin(out_dir), Selection(modalities=()), todo, False))
    scans = Inventory.join(known.parts).named(origin.prefix)
    return scans.take(n for n, cause in enumerate(each(scans, "left_out")) if cause != EARLIER).part("stored")


def drop_from_table(out_dir: Path, names: Collection[str]) -> None:
    """Leave no row of these participants, and no piece that cannot be read to tell."""
    for path in _pieces(out_dir):
        known = _read_pieces(out_dir, path.stem, participant_folders(out_dir).difference(names), lambda *_: True, ())
        if path in known.outdated and path.name.startswith(_release()):
            _add_piece(known.parts[0], out_dir, path.stem.partition("-")[0])
        if path in known.outdated or not known.parts or not path.name.startswith(_release()):
            remove(path)


def _add_piece(inventory: Inventory, out_dir: Path, context: str) -> Path:
    path, arrays = _folder(out_dir) / f"{context}-{uuid.uuid4().hex[:12]}.npz", {"format_version": FORMAT_VERSION}
    for name, table in inventory.tables.items():
        arrays |= table.to_arrays(name, out_dir.absolute())  # type: ignore[arg-type]
    write_arrays(arrays, path)
    return path


def _tidy(pieces: dict[Path, Inventory], outdated: set[Path], out_dir: Path, context: str, size: int) -> None:
    """Leave no row that no longer counts, as it may hold what the dataset has been scrubbed of. Join small pieces."""
    thin = {path for path, part in pieces.items() if len(part.stamps) < size / 2}
    thin = thin if len(thin) > _MOST_THIN else set()
    kept = pieces.keys() - thin - outdated
    for paths in filter(None, [sorted(thin), *([path] for path in outdated - thin)]):
        kept.add(_add_piece(Inventory.join([pieces[path] for path in paths]), out_dir, context))
    for path in set(_pieces(out_dir)) - kept:
        remove(path)
    sweep_partials(_folder(out_dir))


def in_turn(readings: Sequence[Callable[[], Inventory]], take: Callable[[Inventory], None]) -> None:
    """The ``Reader`` that needs no other process."""
    for reading in readings:
        take(reading())


def current_inventory(origin: Origin, selection: Selection, read: Reader = in_turn) -> Inventory:
    """Take the selected participants from the table, or else from their files, which are then added to it."""
    if is_pack(origin.out_dir):
        return pack_inventory(origin.out_dir, selection)
    dataset, stored = Dataset.at(origin.bids_dir), participant_folders(origin.out_dir)
    everyone, wanted = stored and stored | dataset.participants, selection.participant_ids
    names, context = everyone & (wanted or everyone), _context(dataset, selection)
    known, has_images = read_table(origin, dataset, selection, names), bool(dataset.participants)
    pieces, parts = dict(zip(known.pieces, known.parts, strict=True)), list(known.parts)

    def take(part: Inventory) -> None:
        parts.append(part)
        if origin.is_kept_current and sum(len(part.scans) for part in parts) >= KEPT_FROM:
            folders = (origin.out_dir / name for name in each(part.stamps, "participant"))
            protect_shared(origin.out_dir, readers_of(folders, origin.out_dir), group=True)
            pieces[_add_piece(part, origin.out_dir, context)] = part

    todo, size = sorted(names.difference(*known.pieces.values())), max(_PIECE, len(names) // _MOST_PIECES)
    batches = [todo[start : start + size] for start in range(0, len(todo), size)]
    read([partial(take_inventory, origin, selection, own, has_images) for own in batches], take)
    if origin.is_kept_current and not wanted:
        _tidy(pieces, known.outdated, origin.out_dir, context, size)
    return Inventory.join(parts if wanted else [*parts, outside_participants(origin, selection, has_images)])
