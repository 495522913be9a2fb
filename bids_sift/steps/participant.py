"""What the participant level does to an output folder before its scans are processed, and after."""

from collections.abc import Set
from pathlib import Path

from bids_sift.dataset.sources import Discovery, Source
from bids_sift.permissions import InputReaders, Readers
from bids_sift.repair.reruns import follow_repairs
from bids_sift.scans.atlases import load_atlas
from bids_sift.scans.masks import require_deepbet
from bids_sift.settings import ScanSettings
from bids_sift.store.derivatives import describe_dataset
from bids_sift.store.ownership import require_own_names
from bids_sift.store.protection import protect_participant, protect_shared, protect_sources
from bids_sift.store.stored_facts import refresh_facts
from bids_sift.store.stored_scans import StoredScan, files_of, read_stored_scan
from bids_sift.store.trackers import mark_session


def _check_requirements(settings: ScanSettings) -> None:
    """Fail once and early on what would fail for every scan."""
    if settings.skull_strip == "deepbet":
        require_deepbet()
    if settings.atlas:
        load_atlas(settings.atlas, settings.orientation)


def _participants(discovery: Discovery) -> set[str]:
    return {*(source.participant for source in discovery.sources), *(name for name, _ in discovery.idle)}


def start_outputs(discovery: Discovery, out_dir: Path, settings: ScanSettings) -> tuple[set[str], Readers]:
    """Claim the folder, and let what it stores follow the dataset.

    Returns the participants who lost outputs to a repair, and who may read the outputs of all.
    """
    _check_requirements(settings)
    require_own_names(out_dir, _participants(discovery))
    describe_dataset(out_dir, discovery.links, is_checked=True)
    bereft = follow_repairs(discovery, out_dir)
    readers = protect_sources(out_dir, [s for s in discovery.sources if s.is_declared], discovery.links.values())
    protect_shared(out_dir, readers)
    for source in (*discovery.sources, *discovery.others):
        refresh_facts(source, files_of(source, out_dir))
    return bereft, readers


def finish_outputs(discovery: Discovery, out_dir: Path, bereft: Set[str], readers: Readers) -> None:
    """Mark the sessions as done, and close all outputs as far as their inputs are closed."""
    for participant, session in {*discovery.idle, *((s.participant, s.session) for s in discovery.sources)}:
        mark_session(out_dir / participant, session)
    inputs, listed = InputReaders(out_dir), {image.participant for image in discovery.passed_over}
    for name in {*_participants(discovery), *bereft, *listed, *(source.participant for source in discovery.others)} - {
        ""
    }:
        own = inputs.of([out_dir / name, *discovery.links.values()])
        protect_participant(out_dir, name, own)
        readers &= own
    protect_shared(out_dir, readers)


def stored_scan_of(source: Source, out_dir: Path) -> StoredScan:
    """Read what is stored of a scan that has been processed."""
    files = files_of(source, out_dir)
    return read_stored_scan(files.any_sidecar, files.participant_dir)
