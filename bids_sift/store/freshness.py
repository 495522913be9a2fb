"""Whether stored outputs still stand for the dataset. A clean verdict must not cover scans that were never seen."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from bids_sift.dataset.discovery import Located, Selection, raw_scans, raw_source
from bids_sift.dataset.ignored import read_ignored
from bids_sift.dataset.notes import Notes, some
from bids_sift.dataset.passed_over import NOT_SELECTED, PassedOver
from bids_sift.dataset.scan_filters import Filter, passes
from bids_sift.dataset.scan_names import MODALITIES, modality, parse_name
from bids_sift.dataset.scan_tree import Entry
from bids_sift.errors import BidsSiftError
from bids_sift.files import read_json
from bids_sift.inference.cohort import Scan
from bids_sift.store.derivatives import linked_dataset, split_uri
from bids_sift.store.finished import input_digest
from bids_sift.store.records import Record
from bids_sift.store.unchecked import Unchecked, unchecked_image

_NOT_PROCESSED = "the participant level has not processed it; run that level again"


def raw_path(record: Record) -> str | None:
    """The raw scan behind a record, relative to its dataset, also where a preprocessed image stood in for it."""
    link, relative = split_uri(record.source)
    if link == "raw":
        return relative
    try:
        return split_uri(read_json(record.files.record)["RawSource"])[1]
    except (BidsSiftError, LookupError, TypeError):
        return None


def passes_filters(record: Record, filters: Mapping[str, Filter]) -> bool:
    """Whether a record's raw scan passes, as it had to at the participant level."""
    scan, files = record.scan, record.files
    if not (wanted := filters.get(scan.contrast)):
        return True
    raw, folders = raw_path(record), (files.participant_dir.name, *([f"ses-{scan.session}"] if scan.session else []))
    name = parse_name(Path(raw).name if raw else f"{files.entities}_{files.suffix}", folders)
    known = name.entities | {folder[:3]: folder[4:] for folder in folders}
    known |= {"suffix": scan.contrast, "datatype": files.folder.name}
    if raw is None:  # preprocessing drops entities, so one that is absent tells nothing
        return passes(known, {key: allowed for key, allowed in wanted.items() if key in (*known, "ses")})
    return passes(known | {"extension": name.extension}, wanted)


def _written(record: Record) -> float:
    return path.stat().st_mtime if (path := record.files.record).exists() else 0


def current_records(records: Sequence[Record], bids_dir: Path | None, notes: list[str]) -> list[Record]:
    """Drop outputs that would come back as duplicates of themselves, or that the dataset no longer stands for.

    Their scan was renamed, deleted or ignored, or has later outputs from another version of its image.
    A dataset folder that has none of the images says nothing about them.
    """
    raw = {record: path for record in records if (path := raw_path(record))}
    latest: dict[str, Record] = {}
    for record, path in raw.items():
        latest[path] = max(latest[path], record, key=_written) if path in latest else record
    gone = {record for record, path in raw.items() if bids_dir and not os.path.lexists(f"{bids_dir}/{path}")}
    ignored = read_ignored(bids_dir, Notes()) if bids_dir else ()
    causes = {
        "Outputs whose scan is no longer in the dataset were left out": gone if len(gone) < len(raw) else set(),
        "Outputs of scans that .bidsignore names were left out": {r for r, path in raw.items() if path in ignored},
        "Earlier outputs of scans that were processed again were left out": raw.keys() - latest.values(),
    }
    notes += [f"{cause}: {some(sorted(r.scan.name for r in cases))}." for cause, cases in causes.items() if cases]
    dropped = set().union(*causes.values())
    return [record for record in records if record not in dropped]


def has_changed(record: Record, bids_dir: Path, out_dir: Path, top_files: Sequence[Entry] | None = None) -> bool:
    """Whether a raw scan differs from what its outputs were made of. What cannot be read tells nothing.

    Only an image that was written or renamed after its outputs is read.
    """
    dataset, place = split_uri(record.source)
    try:
        path = bids_dir / place
        if dataset != "raw" or max(path.stat().st_ctime, path.lstat().st_ctime) < _written(record):
            return False
        stored, mask = read_json(record.files.record), None
        for link, relative in map(split_uri, stored["Sources"][1:]):
            if (root := linked_dataset(out_dir, link)) is None:
                return False
            mask = Located(path=root / relative, dataset=link, relative=relative)
        return bool(stored["InputDigest"] != input_digest(replace(raw_source(bids_dir, place, top_files), mask=mask)))
    except (OSError, BidsSiftError, LookupError, TypeError):
        return False


@dataclass(frozen=True)
class Survey:
    """The raw scans that have no outputs, of any modality, and sentences on what the participant level has missed."""

    unchecked: list[Unchecked] = field(default_factory=list)
    gaps: list[str] = field(default_factory=list)


def survey(bids_dir: Path, out_dir: Path, records: Sequence[Record], selection: Selection, prefix: str = "") -> Survey:
    """Hold the dataset against its ``records``, failed ones too, in one walk. ``prefix`` goes before names."""
    expected = set(map(modality, selection.modalities)) or {record.scan.contrast for record in records}
    try:
        scans, top_files = raw_scans(bids_dir, replace(selection, modalities=MODALITIES))
    except BidsSiftError:  # the group level needs no images
        return Survey()
    stored, preprocessed = {}, set()
    for record in records:
        if raw := raw_path(record):
            stored[raw] = record
        else:  # 0.1.0 did not record which scan a preprocessed image stood in for
            preprocessed.add((record.files.participant_dir.name, record.scan.session, record.scan.contrast))
    unchecked: list[Unchecked] = []
    missing, changed = [], []
    for scan, name in scans.items():
        who = participant, session, suffix = scan.folders[0], scan.entities.get("ses"), scan.name.suffix
        if found := stored.get(scan.relative):
            if has_changed(found, bids_dir, out_dir, top_files):
                changed.append(name)
        elif who not in preprocessed:
            reason = _NOT_PROCESSED if suffix in expected else NOT_SELECTED
            image = unchecked_image(PassedOver(participant, session, scan.relative, reason, suffix), prefix)
            unchecked.append(replace(image, name=prefix + name))
            if suffix in expected:
                missing.append(name)
    causes = {
        "Scans that the participant level has not processed went unchecked": missing,
        "Scans have changed since the participant level, and their old versions were compared": changed,
    }
    gaps = [f"{cause}: {some(sorted(names))}. Run that level again." for cause, names in causes.items() if names]
    return Survey(sorted(unchecked, key=lambda scan: scan.name), gaps)


def unchecked_scans(
    bids_dir: Path, out_dir: Path, records: Sequence[Record], selection: Selection, prefix: str = ""
) -> list[Scan]:
    """The raw scans of the selected participants and sessions that are not among ``records``."""
    return list(survey(bids_dir, out_dir, records, selection, prefix).unchecked)


def stale_outputs(bids_dir: Path, out_dir: Path, records: Sequence[Record], selection: Selection) -> list[str]:
    """Sentences on the selected scans of the dataset that have no outputs, or have changed since."""
    return survey(bids_dir, out_dir, records, selection).gaps
