"""Letting the outputs of scans follow a repair, or its undoing, so that no scan is processed again."""

import fcntl
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from bids_sift.dataset.sources import Discovery, Source
from bids_sift.files import read_json
from bids_sift.inference.graphs import joined
from bids_sift.repair import journal
from bids_sift.repair.names import is_aside, participant_of
from bids_sift.repair.tree import lacks_content
from bids_sift.store.derivatives import split_uri
from bids_sift.store.freshness import has_changed, raw_path
from bids_sift.store.spares import put_aside, take_back
from bids_sift.store.stored_scans import DAMAGE, StoredScan, files_of, read_stored_scan, sidecars
from bids_sift.store.trackers import mark_group_outdated

_History = Sequence[tuple[float, dict[str, str]]]


@contextmanager
def _in_turn(out_dir: Path) -> Iterator[None]:
    """The jobs of two participants whose scans were swapped would each take the other's outputs."""
    descriptor = os.open(out_dir, os.O_RDONLY)
    try:
        with suppress(OSError):  # without locks, a race costs only the processing
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _path_today(path: str, stored: StoredScan, history: _History) -> str:
    written = stored.files.any_sidecar.stat().st_mtime
    for time, moves in history:
        path = moves.get(path, path) if time > written else path
    return path


def was_refiled(stored: StoredScan, bids_dir: Path) -> bool:
    """Tell whether a repair has given a scan another place in the dataset since it was described."""
    if (path := raw_path(stored)) is None:
        return False
    today = _path_today(path, stored, journal.history(bids_dir))
    return today != path and not is_aside(today)


def moved_paths(bids_dir: Path) -> set[str]:
    """List the paths from and to which repairs have moved files."""
    return {path for _, moves in journal.history(bids_dir) for pair in moves.items() for path in pair}


def repaired_participants(bids_dir: Path) -> set[str]:
    """List all whose outputs may follow a repair."""
    return set(map(participant_of, moved_paths(bids_dir)))


def _concerned(root: Path, history: _History, selected: set[str]) -> list[str]:
    """List the participants who have exchanged files with the selected ones, and those whom a repair has removed."""
    pairs = (pair for _, moves in history for pair in moves.items())
    group = joined((participant_of(old), participant_of(old if is_aside(new) else new)) for old, new in pairs)
    wanted = {group[name] for name in selected.intersection(group)}
    return sorted(name for name in group if group[name] in wanted or not (root / name).exists())


def _displaced(root: Path, folder: Path, history: _History, moved: set[str]) -> Iterator[tuple[StoredScan, str]]:
    """Yield a participant's stored scans whose files are no longer where they were, each with its present path."""
    for stored in [read_stored_scan(path, folder) for path in sidecars(folder)]:
        dataset, path = split_uri(stored.source)
        if dataset == "raw" and path in moved:
            today = _path_today(path, stored, history)
            if today != path or not os.path.lexists(root / path) or has_changed(stored, root, folder.parent):
                yield stored, today


def _hand_back(source: Source, out_dir: Path, content: str | None) -> None:
    """Give a scan without outputs those of its content, or if that is not fetched, those of the given hash."""
    if not (files := files_of(source, out_dir)).any_sidecar.exists():
        mark_group_outdated(out_dir)
        take_back(source, files, out_dir, content if lacks_content(source.path) else None)


def follow_repairs(discovery: Discovery, out_dir: Path) -> set[str]:
    """Put aside the outputs of scans that were moved, and give each to the scan with that content.

    For a scan whose content is not fetched, the journal says which outputs are its own.
    Returns the participants who lost outputs and have others left.
    """
    if (root := discovery.links.get("raw")) is None or not (history := journal.history(root)):
        return set()
    moved = {path for _, moves in history for pair in moves.items() for path in pair}
    scans, losers, contents = [*discovery.sources, *discovery.others], set(), {}
    with _in_turn(out_dir):
        for name in _concerned(root, history, {source.participant for source in scans}):
            for stored, today in _displaced(root, out_dir / name, history, moved):
                with suppress(*DAMAGE):  # a failure has no digest
                    contents[today] = read_json(stored.files.any_sidecar)["InputDigest"]
                mark_group_outdated(out_dir)
                put_aside(stored.files, out_dir)
                losers.add(name)
        for source in (source for source in scans if source.dataset == "raw" and source.relative in moved):
            _hand_back(source, out_dir, contents.get(source.relative))
    return {name for name in losers if sidecars(out_dir / name)}
