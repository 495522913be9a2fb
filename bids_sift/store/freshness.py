"""Whether stored outputs still stand for the dataset. A clean verdict must not cover scans that were never seen."""

import functools
import os
from collections.abc import Iterable, Mapping, Sequence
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
from bids_sift.inference.graphs import grouped
from bids_sift.reasons import NOT_PROCESSED, NOT_SELECTED, Reason
from bids_sift.store.derivatives import linked_dataset, split_uri
from bids_sift.store.finished import has_other_content
from bids_sift.store.stored_facts import mark_as_left
from bids_sift.store.stored_scans import DAMAGE, StoredScan
from bids_sift.store.unchecked import Unchecked, unchecked_image
from bids_sift.store.versions import Sidecar, read_sidecar

#: Why outputs are left out.
GONE = "Outputs whose scan is no longer in the dataset were left out"
_LEFT = "left"  # as GONE, but an earlier run has found it so, and no dataset is needed to tell
_IGNORED = "Outputs of scans that .bidsignore names were left out"
EARLIER = "Earlier outputs of scans that were processed again were left out"


def raw_path(stored: StoredScan) -> str | None:
    """Return the raw scan behind a stored scan, relative to its dataset, also if another image stood in for it."""
    link, relative = split_uri(stored.source)
    if link == "raw":
        return relative
    try:
        return split_uri(read_sidecar(stored.files.any_sidecar)["RawSource"])[1]
    except DAMAGE:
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
    """Give each stored scan a cause, an empty one if it stands, or None if its raw scan is not known."""
    raw = {stored: path for stored in stored_scans if (path := raw_path(stored))}
    latest: dict[str, StoredScan] = {}
    for stored, path in raw.items():
        latest[path] = max(latest[path], stored, key=_written) if path in latest else stored
    ignored = read_ignored(bids_dir, Notes()) if bids_dir else ()

    def cause(stored: StoredScan, path: str) -> str:
        if path in ignored or latest[path] is not stored:
            return _IGNORED if path in ignored else EARLIER
        if bids_dir and os.path.lexists(f"{bids_dir}/{path}"):
            return ""
        return _LEFT if stored.has_left else GONE if bids_dir else ""

    return [cause(stored, raw[stored]) if stored in raw else None for stored in stored_scans]


def still_standing(
    stored_scans: Sequence[StoredScan], causes: Sequence[str | None], notes: list[str], mark: bool = False
) -> list[int]:
    """Number the scans that stay. A dataset folder that has none of the images says nothing about them.

    With ``mark``, the sidecars of the scans that have left the dataset say so from now on.
    """
    counted = {_LEFT, _IGNORED, EARLIER, *([GONE] if "" in causes or _IGNORED in causes else [])}
    gone = {number: cause for number, cause in enumerate(causes) if cause in counted}
    for cause, numbers in grouped(gone, lambda number: GONE if gone[number] == _LEFT else gone[number]).items():
        advice = " They remain in the output folder; bids_sift forget erases a participant's." * (cause == GONE)
        notes.append(f"{cause}: {some(sorted(stored_scans[number].scan.name for number in numbers))}.{advice}")
    for number, cause in gone.items():
        if mark and cause != EARLIER and not stored_scans[number].has_left:
            mark_as_left(stored_scans[number].files)
    return [number for number in range(len(causes)) if number not in gone]


def differs(sidecar: Sidecar, raw: Source, out_dir: Path) -> bool:
    """Ask the content of a raw scan, and of the mask and the preprocessed image that its sidecar names."""

    def locate(uri: str) -> Located:
        link, relative = split_uri(uri)
        return Located((linked_dataset(out_dir, link) or Path(os.devnull)) / relative, link, relative)

    try:
        image, *masks = sidecar["Sources"]
        source = replace(raw, mask=locate(masks[0]) if masks else None)
        if split_uri(image := sidecar.get("StandIn", {}).get("Source", image))[0] != "raw":
            source = replace(source, **vars(locate(image)), raw=Located(raw.path, raw.dataset, raw.relative))
        return has_other_content(source, sidecar)
    except (OSError, *DAMAGE):
        return False


@functools.lru_cache(maxsize=1)
def _top_files(bids_dir: Path, changed_ns: int) -> list[Entry]:
    """Listed again only if the folder has changed, since it has an entry for every participant."""
    return list_root(bids_dir, "raw")[1]


def has_changed(stored: StoredScan, bids_dir: Path, out_dir: Path) -> bool:
    """Tell whether a raw scan differs from what its outputs were made of. What cannot be read tells nothing."""
    try:
        top = _top_files(bids_dir.absolute(), bids_dir.stat().st_ctime_ns)
        sidecar, raw = read_sidecar(stored.files.any_sidecar), raw_path(stored)
        return raw is not None and differs(sidecar, raw_source(bids_dir, raw, top), out_dir)
    except (OSError, *DAMAGE):
        return False


@dataclass(frozen=True)
class RawScans:
    """The raw scans that have no outputs, and the sources of the stored scans."""

    unprocessed: list[Unchecked] = field(default_factory=list)
    sources: dict[StoredScan, Source] = field(default_factory=dict)


def pair_with_dataset(bids_dir: Path, stored_scans: Sequence[StoredScan], selection: Selection) -> RawScans:
    """Walk the dataset once, and pair each raw scan with its outputs."""
    found = RawScans()
    try:
        scans, top_files = raw_scans(bids_dir, replace(selection, modalities=MODALITIES, excluded=()))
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
            found.sources[own] = replace(raw_source(bids_dir, scan.relative, top_files), name=name)
        elif who not in preprocessed:
            image = unchecked_image(PassedOver(participant, session, scan.relative, NOT_PROCESSED, suffix))
            found.unprocessed.append(replace(image, name=name))
    return found


def with_prefix(image: Unchecked, prefix: str) -> Unchecked:
    """Name an image as it is named in a pool."""
    if not prefix:
        return image
    return replace(image, name=prefix + image.name, participant=prefix + image.participant, path=prefix + image.path)


def survey_of(
    unprocessed: Sequence[Unchecked], changed: Sequence[str], stored: Iterable[str], selection: Selection, prefix: str
) -> tuple[list[Unchecked], list[str]]:
    """Return the scans without outputs, and sentences on what the participant level has missed.

    A scan is left out on purpose only if either level was told so. Its modality must then be among neither the
    selected nor, if none is, the ``stored``.
    """
    expected = set(map(modality, selection.modalities) if selection.modalities else stored)

    def reason(image: Unchecked) -> Reason:
        if image.contrast in expected:
            return NOT_PROCESSED if image.reason == NOT_SELECTED else image.reason
        return NOT_SELECTED if selection.modalities else image.reason

    unchecked = [replace(image, reason=reason(image)) for image in unprocessed]
    causes = {
        "Scans that the participant level has not processed went unchecked": [
            image.name for image in unchecked if image.reason == NOT_PROCESSED
        ],
        "Scans have changed since the participant level, and their old versions were compared": changed,
    }
    gaps = [f"{cause}: {some(sorted(names))}. Run that level again." for cause, names in causes.items() if names]
    return sorted((with_prefix(image, prefix) for image in unchecked), key=lambda scan: scan.name), gaps
