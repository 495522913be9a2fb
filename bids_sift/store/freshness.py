"""Whether stored outputs still stand for the dataset. A clean verdict must not cover scans that were never seen."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bids_sift.dataset.discovery import Located, Selection, Source, discover
from bids_sift.dataset.notes import some
from bids_sift.errors import BidsSiftError
from bids_sift.files import read_json
from bids_sift.store.derivatives import linked_dataset, split_uri
from bids_sift.store.records import Record, files_of, input_digest


def _has_changed(source: Source, record: Record, out_dir: Path) -> bool:
    """Only an image that was written or renamed after its outputs is read. What cannot be read tells nothing."""
    try:
        if max(source.path.stat().st_ctime, source.path.lstat().st_ctime) < record.files.sidecar.stat().st_mtime:
            return False
        stored, mask = read_json(record.files.sidecar), None
        for link, relative in map(split_uri, stored["Sources"][1:]):
            if (root := linked_dataset(out_dir, link)) is None:
                return False
            mask = Located(path=root / relative, dataset=link, relative=relative)
        return bool(stored["InputDigest"] != input_digest(replace(source, mask=mask)))
    except (OSError, BidsSiftError, LookupError, TypeError):
        return False


def stale_outputs(bids_dir: Path, out_dir: Path, records: Sequence[Record], selection: Selection) -> list[str]:
    """Sentences on the selected scans of the dataset that have no outputs, or have changed since."""
    modalities = selection.modalities or tuple(sorted({record.scan.contrast for record in records}))
    there = tuple(name for name in selection.participant_ids if (bids_dir / name).is_dir())
    if selection.participants and not there:
        return []
    try:
        sources = discover(
            bids_dir, replace(selection, participants=there, modalities=modalities), validate=False
        ).sources
    except BidsSiftError:  # the group level needs no images
        return []
    stored = {record.files.sidecar: record for record in records}
    # A preprocessed image that stands in for a raw scan may have another name.
    preprocessed = {
        (record.files.participant_dir.name, record.scan.session, record.scan.contrast)
        for record in records
        if split_uri(record.source)[0] != "raw"
    }
    missing, changed = [], []
    for source in sources:
        record = stored.get(files_of(source, out_dir.absolute()).sidecar)
        if record is None and (source.participant, source.session, source.suffix) not in preprocessed:
            missing.append(source.name)
        elif record and split_uri(record.source) == ("raw", source.relative) and _has_changed(source, record, out_dir):
            changed.append(source.name)
    causes = {
        "Scans that the participant level has not processed went unchecked": missing,
        "Scans have changed since the participant level, and their old versions were compared": changed,
    }
    return [f"{cause}: {some(names)}. Run that level again." for cause, names in causes.items() if names]
