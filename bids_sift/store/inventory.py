"""The inventory: all that the group level has to know of some participants, read from their files into columns."""

import os
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from bids_sift.dataset.scan_names import IMAGE_EXTENSIONS
from bids_sift.dataset.sources import Selection, Source
from bids_sift.reasons import EXCLUDED, FILTERED, NOT_SELECTED
from bids_sift.store.columns import Rows, column
from bids_sift.store.finished import looks_finished_with
from bids_sift.store.freshness import GONE, RawScans, differs, pair_with_dataset, raw_path, why_left_out
from bids_sift.store.origins import Origin, selected_sidecars
from bids_sift.store.protection import protect_participant, protect_sources
from bids_sift.store.stamps import Stamp, let_settle, map_patiently, take_stamp
from bids_sift.store.stored_facts import has_other_facts, refresh_facts
from bids_sift.store.stored_scans import StoredScan, read_stored_scan
from bids_sift.store.unchecked import Unchecked, passed_over_in, without_outputs
from bids_sift.store.versions import Sidecar

_RAW_ENDINGS = (*IMAGE_EXTENSIONS, ".bval", ".bvec", ".json", "_scans.tsv", "_sessions.tsv", "_aslcontext.tsv")
_OUT_ENDINGS = ("_keypoints.json", "_failure.json", "_unchecked.json", ".npz")
_SIDECAR = re.compile(r"_desc-[^_/]+_(?:keypoints|failure|unchecked)\.json")
_UNRELIABLE = Stamp("", None)
_LOST = "is missing or damaged; run the participant level again"


@dataclass(frozen=True)
class FolderStamps:
    """The stamps of a participant's folders, in the outputs and in the dataset, from just before they were read.

    ``listing`` is of the output folders alone. While it holds, the inventory has all the participant's stored scans.
    """

    participant: str
    out: Stamp
    raw: Stamp
    listing: Stamp


@dataclass(frozen=True)
class ListedScan:
    """A stored scan, ``why_left_out`` it is, whether its scan has ``changed``, and what it ``looks_finished_with``."""

    participant: str
    stored: StoredScan
    left_out: str | None
    changed: bool
    finished_with: dict[str, Any] | None


@dataclass(frozen=True)
class OtherImage:
    """An image without outputs. An ``unprocessed`` one is a scan that the participant level could take."""

    participant: str
    image: Unchecked
    unprocessed: bool


@dataclass(frozen=True)
class Inventory:
    """Three tables, in each of which a row belongs to the folder that ``participant`` names."""

    stamps: Rows[FolderStamps]
    scans: Rows[ListedScan]
    others: Rows[OtherImage]

    @property
    def tables(self) -> dict[str, Rows[Any]]:
        """Return the three tables by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def join(cls, parts: Sequence["Inventory"]) -> "Inventory":
        """Put the inventories of different participants together."""
        empty = cls(Rows.of(FolderStamps, []), Rows.of(ListedScan, []), Rows.of(OtherImage, []))
        return cls(*(Rows.join([own, *(part.tables[name] for part in parts)]) for name, own in empty.tables.items()))

    def named(self, prefix: str) -> Rows[ListedScan]:
        """Return the scans under the names that they have in a pool."""
        scans = self.scans
        for field in ("name", "plain_name", "participant", "found_in") if prefix else ():
            scans = scans.changed(f"stored.scan.{field}", lambda text: text and prefix + text)
        return scans

    def of(self, names: Collection[str]) -> "Inventory":
        """Keep only these participants."""
        tables = self.tables.values()
        return Inventory(*(t.take(n for n, who in enumerate(column(t, "participant")) if who in names) for t in tables))


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return -1


def lost_keypoints(stored: StoredScan) -> StoredScan:
    """Turn a stored scan whose keypoint file is unusable into a failed one."""
    return replace(stored, error=f"{stored.files.keypoints.name}: {_LOST}")


def _checked(stored: StoredScan) -> StoredScan:
    """A stored scan whose keypoints are missing or cut counts as failed, and one whose likeness is, as having none."""
    if not stored.error and _size(stored.files.keypoints) != stored.sizes[0]:
        return lost_keypoints(stored)
    if stored.sketch and _size(stored.files.likeness) != stored.sizes[1]:
        return replace(stored.without_likeness(), notes=(*stored.notes, f"{stored.files.likeness.name}: {_LOST}."))
    return stored


def _passed_over(origin: Origin, selection: Selection, name: str, has_images: bool) -> list[Any]:
    """List what the participant level passed over, unless it has left the dataset since."""
    images = (i for i in passed_over_in(origin.out_dir / name) if selection.takes_session(i.session))
    return [image for image in images if not has_images or os.path.lexists(f"{origin.bids_dir}/{image.path}")]


def outside_participants(origin: Origin, selection: Selection, has_images: bool) -> Inventory:
    """List the images that lie outside the participants' folders."""
    others = [
        OtherImage("", image, False) for image in without_outputs(_passed_over(origin, selection, "", has_images), ())
    ]
    return replace(Inventory.join([]), others=Rows.of(OtherImage, others))


def _listed(
    stored: StoredScan, sidecar: Sidecar | None, cause: str | None, source: Source | None, origin: Origin
) -> tuple[ListedScan, bool]:
    """Hold a stored scan against its source. Also tell whether its sidecar had to be brought up to date."""
    name, checked = stored.files.participant_dir.name, _checked(stored)
    if source is None or sidecar is None:
        return ListedScan(name, checked, cause, False, None), False
    if is_refreshed := origin.is_kept_current and has_other_facts(sidecar, source, origin.out_dir):
        refresh_facts(source, stored.files)
    changed, finished_with = (
        differs(sidecar, source, origin.out_dir),
        looks_finished_with(sidecar, source, stored.files),
    )
    return ListedScan(name, checked, cause, changed, finished_with), is_refreshed


def _protect(origin: Origin, stored_scans: Sequence[StoredScan], sources: Collection[Source]) -> bool:
    """Narrow the outputs to their scans, and tell whether any are closed. Those without a scan follow the others."""
    readers = protect_sources(origin.out_dir, sources, [origin.bids_dir])
    for name in {own.files.participant_dir.name for own in stored_scans} - {own.participant for own in sources}:
        protect_participant(origin.out_dir, name, readers)
    return not readers.everybody


def _stamps(origin: Origin, name: str, raw: Stamp | None = None) -> FolderStamps:
    out, listing = (take_stamp(origin.out_dir, name, endings) for endings in (_OUT_ENDINGS, ()))
    return FolderStamps(name, out, raw or take_stamp(origin.bids_dir, name, _RAW_ENDINGS), listing)


def _read_again(origin: Origin, names: set[str], stamps: dict[str, FolderStamps], scans: list[ListedScan]) -> None:
    """Stamp and read the outputs that this run has just touched, or the next would hash their images once more.

    If another job has described a scan of theirs meanwhile, the old stamp stays, and no longer holds.
    """
    let_settle()
    new = {name: _stamps(origin, name, stamps[name].raw) for name in names}
    for number, own in enumerate(scans):
        if own.participant in names:
            stored = _checked(read_stored_scan(own.stored.files.any_sidecar, own.stored.files.participant_dir))
            scans[number] = replace(own, stored=stored)
            if stored.keypoints_digest != own.stored.keypoints_digest:
                new.pop(own.participant, None)
    stamps.update({name: own for name, own in new.items() if own.out.places == stamps[name].out.places})


def _other_images(
    origin: Origin,
    selection: Selection,
    names: Sequence[str],
    has_images: bool,
    raw: RawScans,
    standing: Sequence[StoredScan],
) -> list[OtherImage]:
    """List the images without outputs: those that the dataset has now, and those that were passed over."""
    passed = {name: _passed_over(origin, selection, name, has_images) for name in names}
    chosen = {
        own.path: own.reason
        for images in passed.values()
        for own in images
        if own.reason in (NOT_SELECTED, FILTERED, EXCLUDED)
    }
    others = [
        OtherImage(own.participant, replace(own, reason=chosen.get(own.path, own.reason)), True)
        for own in raw.unprocessed
    ]
    listed = {*map(raw_path, standing), *(image.path for image in raw.unprocessed)}
    for name in names:
        images = [image for image in passed[name] if image.path not in listed]
        others += [OtherImage(name, image, False) for image in without_outputs(images, ())]
    return others


def take_inventory(origin: Origin, selection: Selection, names: Sequence[str], has_images: bool) -> Inventory:
    """Read these participants' files. ``has_images`` says whether the dataset has any participants at all."""
    origin, selection = replace(origin, name=""), replace(selection, participants=tuple(names))
    stamps = dict(zip(names, map_patiently(partial(_stamps, origin), names), strict=True))
    stored_scans = list(read := selected_sidecars(origin, selection))
    causes = dict(zip(stored_scans, why_left_out(stored_scans, origin.bids_dir), strict=True))
    standing = [stored for stored, cause in causes.items() if not cause or cause == GONE]
    raw = pair_with_dataset(origin.bids_dir, standing, selection) if origin.bids_dir else RawScans()
    is_closed = origin.is_kept_current and origin.bids_dir and _protect(origin, stored_scans, raw.sources.values())
    listed = map_patiently(lambda own: _listed(own, read[own], causes[own], raw.sources.get(own), origin), stored_scans)
    scans, touched = [own for own, _ in listed], {own.participant for own, is_refreshed in listed if is_refreshed}
    # A fault may be one of this reading only.
    doubtful = {
        own.participant
        for own, stored in zip(scans, stored_scans, strict=True)
        if own.stored is not stored or not stored.source
    }
    touched.update(name for name in names if is_closed and not stamps[name].out.holds(origin.out_dir, name))
    if touched:
        _read_again(origin, touched, stamps, scans)
    counts = Counter(own.participant for own in scans)
    for name, own in stamps.items():
        if name in doubtful:
            stamps[name] = replace(own, out=_UNRELIABLE, listing=_UNRELIABLE)
        elif counts[name] != len(_SIDECAR.findall(own.out.places)):  # some were not selected
            stamps[name] = replace(own, listing=_UNRELIABLE)
    others = _other_images(origin, selection, names, has_images, raw, standing)
    return Inventory(Rows.of(FolderStamps, [*stamps.values()]), Rows.of(ListedScan, scans), Rows.of(OtherImage, others))
