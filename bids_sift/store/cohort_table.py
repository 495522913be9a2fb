"""``group/index/cohort``: the holdings of all participants, so that a rerun reads only those who have changed.

The table is a set of pieces, to which a run adds one. What a piece says of a participant counts while the stamps of
that participant's folders hold. So no piece is ever wrong, any may be lost, and runs need not take turns.
"""

import uuid
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from bids_sift import __version__
from bids_sift.dataset.scan_names import MODALITIES, modality
from bids_sift.dataset.scan_tree import list_root
from bids_sift.dataset.sources import Selection
from bids_sift.errors import BidsSiftError
from bids_sift.files import digest, file_digest, remove, sweep_partials
from bids_sift.keypoints.npz import write_arrays
from bids_sift.store.columns import UNREADABLE, Rows, layout, open_arrays
from bids_sift.store.finished import has_dipy
from bids_sift.store.holdings import Held, Holdings, Other, Watch, examine, nobodys
from bids_sift.store.origins import Origin, participant_folders
from bids_sift.store.stamps import map_patiently

#: Calls each reading, in any order and in any process, and passes its result to a function.
Reader = Callable[[Sequence[Callable[[], Holdings]], Callable[[Holdings], None]], None]
FORMAT_VERSION = 1
_KINDS: dict[str, type] = {"watches": Watch, "held": Held, "others": Other}
KEPT_FROM = 50  # scans; fewer are read in an instant, and their outputs then hold no times
_PIECE, _MOST_PIECES = 1000, 32  # participants, unless that makes more pieces
_MOST_THIN = 8  # pieces of less than half the size, beyond which they are joined


def _folder(out_dir: Path) -> Path:
    return out_dir / "group" / "index" / "cohort"


@dataclass(frozen=True)
class Dataset:
    """The participants' folders of a raw dataset, and a hash of what at its top applies to all of them."""

    participants: set[str]
    top: str

    @classmethod
    def at(cls, bids_dir: Path | None) -> "Dataset":
        """One listing of its top. A dataset that is not there has nothing."""
        with suppress(BidsSiftError, OSError):
            if bids_dir is not None:
                participants, files = list_root(bids_dir, "raw")
                shared = [bids_dir / ".bidsignore", *sorted(entry.path for entry in files if not entry.is_any_image)]
                return cls(participants, digest([(path.name, file_digest(path)) for path in shared if path.is_file()]))
        return cls(set(), "")


def _context(dataset: Dataset, selection: Selection) -> str:
    """Names all that holdings depend on, beside the participants' own folders."""
    left_out = set(MODALITIES) - set(map(modality, selection.modalities or MODALITIES))
    chosen = [
        sorted(selection.session_labels),
        sorted(left_out),
        selection.filter_file and file_digest(selection.filter_file),
    ]
    program = [FORMAT_VERSION, __version__, [layout(kind) for kind in _KINDS.values()], has_dipy()]
    return digest([program, chosen, dataset.top, bool(dataset.participants)])[:12]


@dataclass
class Recalled:
    """The participants whose stamps hold, by the piece that has them, and those of whom only the images moved."""

    pieces: dict[Path, set[str]] = field(default_factory=dict)
    parts: list[Holdings] = field(default_factory=list)
    suspects: set[str] = field(default_factory=set)


def _recall_piece(path: Path, origin: Origin, left: set[str], into: Recalled, skipped: Collection[str]) -> None:
    root, unchanged = origin.out_dir.absolute(), origin.unchanged.get(path, frozenset())

    def state(watch: Watch) -> tuple[bool, bool]:
        name = watch.participant
        return watch.out.holds(root, name), watch.raw.holds(origin.bids_dir, name)

    with open_arrays(path) as arrays:
        watches = [watch for watch in Rows.from_arrays(Watch, arrays, "watches", root) if watch.participant in left]
        names = {watch.participant for watch in watches if watch.participant in unchanged}
        watches = [watch for watch in watches if watch.participant not in names]
        states = list(zip(watches, map_patiently(state, watches), strict=True))
        into.suspects.update(w.participant for w, state in states if state == (True, False) and w.raw.value)
        if names := names | {watch.participant for watch, state in states if all(state)}:
            tables: Any = (Rows.from_arrays(kind, arrays, name, root, skipped) for name, kind in _KINDS.items())
            into.parts.append(Holdings(*tables).of(names))
            into.pieces[path] = names
            left -= names


def recall(
    origin: Origin, dataset: Dataset, selection: Selection, names: Collection[str], skipped: Collection[str] = ()
) -> Recalled:
    """What the table still knows of these participants. The columns in ``skipped`` are not read."""
    found, left = Recalled(), set(names)
    for path in sorted(_folder(origin.out_dir).glob(f"{_context(dataset, selection)}-*.npz")):
        with suppress(*UNREADABLE):
            _recall_piece(path, origin, left, found, skipped)
    return found


def _add_piece(holdings: Holdings, out_dir: Path, context: str) -> Path:
    path, arrays = _folder(out_dir) / f"{context}-{uuid.uuid4().hex[:12]}.npz", {"format_version": FORMAT_VERSION}
    for name, table in holdings.tables.items():
        arrays |= table.to_arrays(name, out_dir.absolute())  # type: ignore[arg-type]
    write_arrays(arrays, path)
    return path


def _tidy(pieces: dict[Path, Holdings], out_dir: Path, context: str, size: int) -> None:
    """Remove the pieces that tell nothing any more, and join those that tell little."""
    thin = {path: part for path, part in pieces.items() if len(part.watches) < size / 2}
    kept = set(pieces)
    if len(thin) > _MOST_THIN:
        kept = (kept - thin.keys()) | {_add_piece(Holdings.join(list(thin.values())), out_dir, context)}
    for path in set(_folder(out_dir).glob("*.npz")) - kept:
        remove(path)
    sweep_partials(_folder(out_dir))


def in_turn(readings: Sequence[Callable[[], Holdings]], take: Callable[[Holdings], None]) -> None:
    """The ``Reader`` that needs no other process."""
    for reading in readings:
        take(reading())


def present_holdings(origin: Origin, selection: Selection, keep: bool = False, read: Reader = in_turn) -> Holdings:
    """Of the selected participants: from the table, or else from their files, which ``keep`` then adds to it."""
    dataset, stored = Dataset.at(origin.bids_dir), participant_folders(origin.out_dir)
    everyone, wanted = stored and stored | dataset.participants, selection.participant_ids
    names, context = everyone & (wanted or everyone), _context(dataset, selection)
    known, has_images = recall(origin, dataset, selection, names), bool(dataset.participants)
    pieces, parts = dict(zip(known.pieces, known.parts, strict=True)), list(known.parts)

    def take(part: Holdings) -> None:
        parts.append(part)
        if keep and sum(len(part.held) for part in parts) >= KEPT_FROM:
            pieces[_add_piece(part, origin.out_dir, context)] = part

    todo, size = sorted(names.difference(*known.pieces.values())), max(_PIECE, len(names) // _MOST_PIECES)
    batches = [todo[start : start + size] for start in range(0, len(todo), size)]
    read([partial(examine, origin, selection, own, has_images, known.suspects & {*own}) for own in batches], take)
    if keep and not wanted:
        _tidy(pieces, origin.out_dir, context, size)
    return Holdings.join(parts if wanted else [*parts, nobodys(origin, selection, has_images)])
