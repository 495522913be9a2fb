"""The participants of a large dataset whom the participant level can pass over unread.

The group level has found their scans finished, and nothing in their folders has changed since. The table of the
cohort is only read here, so jobs still share no state.
"""

import time
from collections.abc import Set
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

from bids_sift.dataset.discovery import raw_scans
from bids_sift.dataset.scan_names import modality
from bids_sift.dataset.sources import Selection
from bids_sift.errors import BidsSiftError
from bids_sift.settings import ScanSettings
from bids_sift.store.cohort_table import Dataset, read_table
from bids_sift.store.columns import column
from bids_sift.store.finished import stored_settings
from bids_sift.store.freshness import still_standing, why_left_out
from bids_sift.store.inventory import Inventory
from bids_sift.store.origins import Origin, participant_folders, reported_participants, selected_stored_scans

_SKIPPED_FROM = 1000  # scans; in a smaller dataset, the content of every file is checked each time
_TRIED = 20  # participants, to tell whether those who are left have any scan
_MOMENT_S = 60  # for which one look at a folder serves both levels
_NOT_NEEDED = ("scans.stored.sketch", "scans.stored.to_atlas", "scans.stored.view")


def _finished_scans(inventory: Inventory, selection: Selection, settings: ScanSettings) -> dict[str, int]:
    """Count the scans of each participant whose selected scans are all finished."""
    wanted, asked = set(map(modality, selection.modalities)), cache(lambda suffix: stored_settings(settings, suffix))
    others = zip(*(column(inventory.others, n) for n in ("participant", "image.contrast", "unprocessed")), strict=True)
    waiting, counts = (
        {name for name, suffix, unprocessed in others if unprocessed and suffix in wanted},
        dict[str, int](),
    )
    fields = ("participant", "stored.scan.contrast", "left_out", "changed", "finished_with")
    for name, suffix, left_out, changed, used in zip(*(column(inventory.scans, n) for n in fields), strict=True):
        if suffix in wanted and not left_out:
            counts[name] = counts.get(name, 0) + 1
            if changed or used != asked(suffix):
                waiting.add(name)
    return {name: count for name, count in counts.items() if name not in waiting}


@dataclass(frozen=True)
class Skipped:
    """``selection`` has those who need a look. The others have so many ``scans``, and are in these ``pieces``."""

    selection: Selection
    scans: int = 0
    pieces: dict[Path, set[str]] = field(default_factory=dict)
    seen_at: float = field(default_factory=time.monotonic)

    def unchanged(self, touched: Set[str]) -> dict[Path, set[str]]:
        """Return whom a group level that starts now need not look at again, as ``Origin`` takes them."""
        is_recent = time.monotonic() - self.seen_at < _MOMENT_S
        return {path: names - touched for path, names in self.pieces.items() if is_recent}


def skip_unchanged_participants(bids_dir: Path, out_dir: Path, selection: Selection, settings: ScanSettings) -> Skipped:
    """Leave out participants whose scans are processed and whose folders are unchanged, unless some were asked for."""
    if selection.participants or settings.keypoints_only or not (out_dir / "group").is_dir():
        return Skipped(selection)
    origin, dataset, skipped = Origin(out_dir, bids_dir=bids_dir), Dataset.at(bids_dir), dict[str, int]()
    try:
        for made_for in (selection, Selection(modalities=())):
            known = read_table(origin, dataset, made_for, dataset.participants, _NOT_NEEDED)
            for part in known.parts:
                skipped |= _finished_scans(part, selection, settings)
            if skipped:
                break
    except BidsSiftError:  # a fault in the filters or the atlas, which the level itself will name
        return Skipped(selection)
    spared = sorted(skipped.keys() & reported_participants(out_dir))
    if sum(skipped[name] for name in spared) < _SKIPPED_FROM:
        return Skipped(selection)
    left = sorted(dataset.participants.difference(spared))
    if not left or not raw_scans(bids_dir, replace(selection, participants=tuple(left[:_TRIED])))[0]:
        left.append(spared.pop(0))  # a selection of no scan is an error
    pieces = {path: names.difference(left) for path, names in known.pieces.items()}
    return Skipped(replace(selection, participants=tuple(left)), sum(skipped[name] for name in spared), pieces)


def mark_departed(bids_dir: Path, out_dir: Path, skipped: Skipped) -> list[str]:
    """Mark the outputs whose scans have left the dataset, among the participants who were not skipped, and say so."""
    names = skipped.selection.participant_ids
    if skipped.scans:
        names |= participant_folders(out_dir) - Dataset.at(bids_dir).participants
    selection = replace(skipped.selection, participants=tuple(names), modalities=())
    stored_scans = selected_stored_scans(Origin(out_dir), selection)
    causes, notes = why_left_out(stored_scans, bids_dir), list[str]()
    still_standing(stored_scans, causes, notes, mark=True)
    return notes
