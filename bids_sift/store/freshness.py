"""Whether stored outputs still stand for the dataset. A clean verdict must not cover scans that were never seen."""

import functools
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from bids_sift.dataset.discovery import raw_scans, raw_source
from bids_sift.dataset.ignored import read_ignored
from bids_sift.dataset.notes import Notes, some
from bids_sift.dataset.passed_over import PassedOver
from bids_sift.dataset.scan_filters import Filter, passes
from bids_sift.dataset.scan_names import MODALITIES, modality, parse_name
from bids_sift.dataset.scan_tree import Entry, Located, list_root
from bids_sift.dataset.sources import Selection, Source
from bids_sift.errors import BidsSiftError
from bids_sift.files import read_json
from bids_sift.reasons import NOT_PROCESSED, NOT_SELECTED
from bids_sift.store.derivatives import linked_dataset, split_uri
from bids_sift.store.finished import input_digest
from bids_sift.store.stand_ins import raw_replaced
from bids_sift.store.stored_scans import StoredScan
from bids_sift.store.unchecked import Unchecked, unchecked_image

#: Why outputs are left out.
GONE = "Outputs whose scan is no longer in the dataset were left out"
_IGNORED = "Outputs of scans that .bidsignore names were left out"
_EARLIER = "Earlier outputs of scans that were processed again were left out"


def raw_path(stored: StoredScan) -> str | None:
    """The raw scan behind a stored scan, relative to its dataset, also where a preprocessed image stood in for it."""
    link, relative = split_uri(stored.source)
    if link == "raw":
        return relative
    try:
        return split_uri(read_json(stored.files.any_sidecar)["RawSource"])[1]
    except (BidsSiftError, LookupError, TypeError):
        return None


def passes_filters(stored: StoredScan, filters: Mapping[str, Filter]) -> bool:
    """Whether a stored scan's raw scan passes, as it had to at the participant level."""
    scan, files = stored.scan, stored.files
    if not (wanted := filters.get(scan.contrast)):
        return True
    raw, folders = raw_path(stored), (files.participant_dir.name, *([f"ses-{scan.session}"] if scan.session else []))
    name = parse_name(Path(raw).name if raw else f"{files.entities}_{files.suffix}", folders)
    known = name.entities | {folder[:3]: folder[4:] for folder in folders}
    known |= {"suffix": scan.contrast, "datatype": files.folder.name}
    if raw is None:  # preprocessing drops entities, so one that is absent tells nothing
        return passes(known, {key: allowed for key, allowed in wanted.items() if key in (*known, "ses")})
    return passes(known | {"extension": name.extension}, wanted)


def _written(stored: StoredScan) -> float:
    return path.stat().st_mtime if (path := stored.files.any_sidecar).exists() else 0


def why_left_out(stored_scans: Sequence[StoredScan], bids_dir: Path | None) -> list[str | None]:
    """For each stored scan: a cause, an empty one if it stands, or None if its raw scan is not known."""
    raw = {stored: path for stored in stored_scans if (path := raw_path(stored))}
    latest: dict[str, StoredScan] = {}
    for stored, path in raw.items():
        latest[path] = max(latest[path], stored, key=_written) if path in latest else stored
    ignored = read_ignored(bids_dir, Notes()) if bids_dir else ()

    def cause(stored: StoredScan, path: str) -> str:
        if path in ignored or latest[path] is not stored:
            return _IGNORED if path in ignored else _EARLIER
        return GONE if bids_dir and not os.path.lexists(f"{bids_dir}/{path}") else ""

    return [cause(stored, raw[stored]) if stored in raw else None for stored in stored_scans]


def still_standing(names: Sequence[str], causes: Sequence[str | None], notes: list[str]) -> list[int]:
    """The numbers of the scans that stay. A dataset folder that has none of the images says nothing about them."""
    counted = [_IGNORED, _EARLIER]
    if "" in causes or _IGNORED in causes:
        counted.insert(0, GONE)
    for cause in counted:
        if cause in causes:
            notes.append(f"{cause}: {some(sorted(n for n, own in zip(names, causes, strict=True) if own == cause))}.")
    return [number for number, cause in enumerate(causes) if cause not in counted]


def _differs(stored_scan: StoredScan, source: Source, out_dir: Path, suspect: bool) -> bool:
    try:
        paths = filter(None, (source.path, source.bval, source.bvec))
        touched = max(max(path.stat().st_ctime, path.lstat().st_ctime) for path in paths)
        if touched < _written(stored_scan) and not suspect:
            return False
        stored, mask = read_json(stored_scan.files.any_sidecar), None
        if split_uri(stored_scan.source)[0] != "raw":
            return raw_replaced(stored, source.path)
        for link, relative in map(split_uri, stored["Sources"][1:]):
            if (root := linked_dataset(out_dir, link)) is None:
                return False
            mask = Located(path=root / relative, dataset=link, relative=relative)
        return bool(stored["InputDigest"] != input_digest(replace(source, mask=mask)))
    except (OSError, BidsSiftError, LookupError, TypeError):
        return False


@functools.lru_cache(maxsize=1)
def _top_files(bids_dir: Path, changed_ns: int) -> list[Entry]:
    """Listed again only if the folder has changed, since it has an entry for every participant."""
    return list_root(bids_dir, "raw")[1]


def has_changed(stored: StoredScan, bids_dir: Path, out_dir: Path, top_files: Sequence[Entry] | None = None) -> bool:
    """Whether a raw scan differs from what its outputs were made of. What cannot be read tells nothing.

    Only an image that was written or renamed after its outputs is read.
    """
    try:
        if (raw := raw_path(stored)) is None:
            return False
        top = _top_files(bids_dir.absolute(), bids_dir.stat().st_ctime_ns) if top_files is None else top_files
        return _differs(stored, raw_source(bids_dir, raw, top), out_dir, False)
    except (OSError, BidsSiftError):
        return False


@dataclass(frozen=True)
class RawScans:
    """The raw scans that have no outputs, the sources of stored scans, and the stored scans that are outdated."""

    unprocessed: list[Unchecked] = field(default_factory=list)
    sources: dict[StoredScan, Source] = field(default_factory=dict)
    changed: list[StoredScan] = field(default_factory=list)


def hold_against(
    bids_dir: Path,
    out_dir: Path,
    stored_scans: Sequence[StoredScan],
    selection: Selection,
    suspects: Collection[str] = (),
) -> RawScans:
    """Walk the dataset once. The images of the participants in ``suspects`` are read however old they seem."""
    found = RawScans()
    try:
        scans, top_files = raw_scans(bids_dir, replace(selection, modalities=MODALITIES))
    except BidsSiftError:  # the group level needs no images
        return found
    stored, preprocessed = {}, set()
    for stored_scan in stored_scans:
        if raw := raw_path(stored_scan):
            stored[raw] = stored_scan
        else:  # 0.1.0 did not record which scan a preprocessed image stood in for
            preprocessed.add(
                (stored_scan.files.participant_dir.name, stored_scan.scan.session, stored_scan.scan.contrast)
            )
    for scan, name in scans.items():
        who = participant, session, suffix = scan.folders[0], scan.entities.get("ses"), scan.name.suffix
        if own := stored.get(scan.relative):
            found.sources[own] = source = replace(raw_source(bids_dir, scan.relative, top_files), name=name)
            if _differs(own, source, out_dir, participant in suspects):
                found.changed.append(own)
        elif who not in preprocessed:
            image = unchecked_image(PassedOver(participant, session, scan.relative, NOT_SELECTED, suffix))
            found.unprocessed.append(replace(image, name=name))
    return found


@dataclass(frozen=True)
class Survey:
    """The raw scans that have no outputs, of any modality, and sentences on what the participant level has missed."""

    unchecked: list[Unchecked] = field(default_factory=list)
    gaps: list[str] = field(default_factory=list)


def with_prefix(image: Unchecked, prefix: str) -> Unchecked:
    """As it is named in a pool."""
    if not prefix:
        return image
    return replace(image, name=prefix + image.name, participant=prefix + image.participant, path=prefix + image.path)


def survey_of(
    unprocessed: Sequence[Unchecked], changed: Sequence[str], stored: Iterable[str], selection: Selection, prefix: str
) -> Survey:
    """Scans of the selected modalities are expected to have outputs; with none selected, those of the ``stored``."""
    expected = set(map(modality, selection.modalities) if selection.modalities else stored)
    unchecked = [replace(image, reason=NOT_PROCESSED) if image.contrast in expected else image for image in unprocessed]
    causes = {
        "Scans that the participant level has not processed went unchecked": [
            image.name for image in unprocessed if image.contrast in expected
        ],
        "Scans have changed since the participant level, and their old versions were compared": changed,
    }
    gaps = [f"{cause}: {some(sorted(names))}. Run that level again." for cause, names in causes.items() if names]
    return Survey(sorted((with_prefix(image, prefix) for image in unchecked), key=lambda scan: scan.name), gaps)
