"""An output folder to a pack under random codes, and the key from those codes to the study's ids."""

import itertools
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.dataset.sources import Selection
from bids_sift.errors import BadDataError, MissingInputError, UsageError
from bids_sift.files import PARTIAL_PREFIX, write_error, writer_name
from bids_sift.inference.graphs import components, grouped
from bids_sift.inference.identity.kinds import one_acquisition
from bids_sift.permissions import Readers, readers_of
from bids_sift.store.cohort_table import current_inventory
from bids_sift.store.derivatives import linked_dataset
from bids_sift.store.freshness import still_standing
from bids_sift.store.origins import Origin, is_pack
from bids_sift.store.packs import can_be_packed, write_pack
from bids_sift.store.stored_scans import StoredScan
from bids_sift.store.tsv import write_tsv
from bids_sift.store.unchecked import unchecked_stored_scan

KEYS = "pack-keys"
_LETTERS = "bcdfghjklmnpqrstvwxz"  # no vowels, so that no code is a word or a name
_COLUMNS = {
    "code": "The participant's code in the pack",
    "participant_id": "The participant in this study",
    "scan_code": "The scan's name in the pack",
    "scan": "The scan in this study",
}


@dataclass(frozen=True)
class Exported:
    """What a pack holds, and the names of the images that it lacks though they could show somebody."""

    participants: int
    scans: int
    size: int
    checksum: str
    key: Path
    missing: list[str]


def _codes(length: int) -> Iterator[str]:
    seen = set()
    while True:
        if (code := "".join(secrets.choice(_LETTERS) for _ in range(length))) not in seen:
            seen.add(code)
            yield code


def _names_in_visit(visit: list[StoredScan]) -> Iterator[tuple[str, StoredScan]]:
    """Number a visit's scans at random. Those of one acquisition share a run, as they may rightly be one picture."""
    secrets.SystemRandom().shuffle(visit)
    pairs = itertools.combinations(range(len(visit)), 2)
    runs = components(len(visit), [(a, b) for a, b in pairs if one_acquisition(visit[a].scan, visit[b].scan)])
    for run, numbers in enumerate(grouped(range(len(visit)), runs.item).values(), 1):
        for version, stored in enumerate(map(visit.__getitem__, numbers), 1):
            yield f"run-{run}{f'_rec-{version}' * (len(numbers) > 1)}_{stored.scan.contrast}", stored


def _coded(stored_scans: Sequence[StoredScan]) -> dict[str, StoredScan]:
    """Give the scans names that keep nothing but who and which visit they share, and their contrast."""
    named, people = dict[str, StoredScan](), grouped(stored_scans, lambda stored: stored.scan.participant)
    for person, own in zip(_codes(10), people.values(), strict=False):
        for session, visit in zip(_codes(4), grouped(own, lambda stored: stored.scan.session).values(), strict=False):
            named |= {f"sub-{person}_ses-{session}_{name}": stored for name, stored in _names_in_visit(visit)}
    return named


def _scans_of(out_dir: Path) -> tuple[list[StoredScan], list[str]]:
    """Return the scans that can be packed, and the names of the other images that could show somebody."""
    inventory = current_inventory(Origin(out_dir, "", linked_dataset(out_dir, "raw")), Selection(modalities=()))
    listed = list(inventory.scans)
    listed = [listed[n] for n in still_standing([own.stored for own in listed], [own.left_out for own in listed], [])]
    if changed := [own.stored.scan.name for own in listed if own.changed]:
        raise BadDataError(f"{out_dir}: is out of date, as {some(changed)} changed; run the participant level again")
    packed, missing = [], [other.image.name for other in inventory.others if other.image.reason.bars_all_clear]
    for stored in (own.stored for own in listed):
        if can_be_packed(stored):
            packed.append(stored)
        elif not stored.unchecked or unchecked_stored_scan(stored).reason.bars_all_clear:
            missing.append(stored.scan.name)
    if not packed:
        raise MissingInputError(f"{out_dir}: has no scans of heads to export; run the participant level first")
    return packed, missing


def _require_places(out_dir: Path, pack_dir: Path, key: Path) -> None:
    if not out_dir.is_dir():
        raise MissingInputError(f"{out_dir}: no such folder")
    if is_pack(out_dir):
        raise UsageError(f"{out_dir}: is a pack already; give the output folder of a run")
    if pack_dir.resolve().is_relative_to(out_dir.resolve()):
        raise UsageError(f"{pack_dir}: lies in the output folder, which holds ids; choose a folder beside it")
    if os.path.lexists(pack_dir) and (not pack_dir.is_dir() or any(pack_dir.iterdir())):
        raise UsageError(f"{pack_dir}: exists, and is not an empty folder; choose another, or remove it")
    if key.resolve().is_relative_to(pack_dir.resolve()):
        raise UsageError(f"--key {key}: lies in the pack, which must not hold its key")
    if key.suffix == ".json":
        raise UsageError(f"--key {key}: is a table with tabs; let it end in .tsv")
    if taken := [path for path in (key, key.with_suffix(".json")) if os.path.lexists(path)]:
        raise UsageError(f"--key: {taken[0]} exists, and may belong to an earlier pack; choose another name")


def _write_key(key: Path, named: dict[str, StoredScan], readers: Readers) -> None:
    rows = ((name.partition("_")[0], own.scan.participant, name, own.scan.name) for name, own in named.items())
    write_tsv(key, (dict(zip(_COLUMNS, row, strict=True)) for row in rows), _COLUMNS)
    for path in (key, key.with_suffix(".json"), *([key.parent] if key.parent.name == KEYS else [])):
        readers.narrow(path)


def export(out_dir: Path, pack_dir: Path, key: Path | None) -> Exported:
    """Write a pack, which appears only when it is complete and its key is written. Each pack has codes of its own."""
    key = key or out_dir / KEYS / f"key-{next(_codes(8))}.tsv"
    _require_places(out_dir, pack_dir, key)
    stored_scans, missing = _scans_of(out_dir)
    named, inputs, place = _coded(stored_scans), [own.files.keypoints for own in stored_scans], pack_dir.resolve()
    partial, readers = place.with_name(f"{PARTIAL_PREFIX}{writer_name()}"), readers_of(inputs, place)
    try:
        partial.mkdir(parents=True)
        readers.narrow(partial)
        checksum = write_pack(partial, named, len(missing))
        for path in (paths := list(partial.rglob("*"))):
            readers.narrow(path)
        size = sum(path.stat().st_size for path in paths if path.is_file())
        _write_key(key, named, readers_of(inputs, key))
        partial.replace(place)
    except OSError as error:
        raise write_error(pack_dir, error) from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    return Exported(len({own.scan.participant for own in stored_scans}), len(named), size, checksum, key, missing)
