"""New scans against all the scans that an output folder stores."""

import functools
import logging
import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bids_sift.dataset.discovery import raw_scans
from bids_sift.dataset.ignored import read_ignored
from bids_sift.dataset.notes import Notes
from bids_sift.dataset.sources import Selection
from bids_sift.errors import BadDataError, BidsSiftError, MissingInputError, UsageError
from bids_sift.files import file_digest
from bids_sift.inference.cohort import AS_VOLUME, CohortLabels
from bids_sift.inference.identity.verdicts import IDENTICAL, MIRRORED, SAME, UNDETERMINED, predicted, rule
from bids_sift.keypoints.symmetry import gradient_part
from bids_sift.labels.columns import LabelColumns
from bids_sift.registration.alignment import Alignment
from bids_sift.repair.reruns import was_refiled
from bids_sift.settings import DWI_DESCRIPTORS, ScanSettings
from bids_sift.similarity.edges.sketches import scores, sketch_of
from bids_sift.similarity.search.index import open_index
from bids_sift.similarity.search.jaccard import distances_to, nearest_scans
from bids_sift.steps.loose_scans import LooseScan, compare_loose_scans, contrast_of, load_loose_scan
from bids_sift.steps.volume_search import volumes_near
from bids_sift.store.catalogue import read_catalogue
from bids_sift.store.cohort import Cohort
from bids_sift.store.cohort_labels import read_labels
from bids_sift.store.cohort_table import all_stored
from bids_sift.store.columns import Rows, column, each
from bids_sift.store.freshness import has_changed, raw_path
from bids_sift.store.origins import participant_folders
from bids_sift.store.stored_index import IndexPlan, index_folders, main_plan, plan_indexes
from bids_sift.store.stored_nearest import sketch_stack
from bids_sift.store.stored_scans import StoredScan
from bids_sift.store.unchecked import unchecked_stored_scan
from bids_sift.store.versions import KEYPOINTS

log = logging.getLogger(__name__)
_MATCHES = (IDENTICAL, SAME, MIRRORED)
_BLOCK = 256  # sketches, which stay in the cache as floats
_MOST_IN_TURN = 200  # scans that neither a sketch nor an index can find, up to which each is compared


class FinishedCohort:
    """The scans that an output folder stores now, with those of the folders that its last group level pooled.

    ``stored_scans`` are the usable ones in order of their names, and ``departed`` those that have left the dataset.
    Nothing is written. The group level need not have run, but its tables make this quicker.
    """

    def __init__(self, out_dir: Path) -> None:
        self._out_dir, (self.similarity, self._origins) = out_dir, read_catalogue(out_dir)
        for origin in self._origins[1:]:
            if not origin.out_dir.is_dir():
                log.warning("%s: was pooled, but is no longer there, and is not searched.", origin.out_dir)
        rows = Rows.join([all_stored(origin) for origin in self._origins])
        names, errors, left = (column(rows, field) for field in ("scan.name", "error", "has_left"))
        usable = [number for number in sorted(range(len(rows)), key=names.__getitem__) if not errors[number]]
        self.stored_scans, self.departed = (rows.take(n for n in usable if left[n] is gone) for gone in (False, True))
        self.prefix = self._origins[0].prefix
        self._rows, self._unusable = rows, [n for n, error in enumerate(errors) if error and not left[n]]
        if not self.stored_scans:
            raise MissingInputError(f"{out_dir}: has no scans to search; run the participant level first")

    def unusable_ids(self) -> set[str]:
        """Name the ids with a scan that could show a person and cannot be compared, or that is just being written."""
        unusable = (self._rows[number] for number in self._unusable)
        ids = {
            stored.scan.participant
            for stored in unusable
            if not stored.unchecked or unchecked_stored_scan(stored).reason.bars_all_clear
        }
        listed = set(each(self._rows, "scan.participant"))
        bare = (name for name in participant_folders(self._out_dir) if self.prefix + name not in listed)
        return ids | {self.prefix + name for name in bare if any((self._out_dir / name).glob("**/*_keypoints.npz"))}

    @functools.cached_property
    def _indexes(self) -> dict[str, IndexPlan]:
        """The indexes of keypoints that have just the scans which are stored now."""
        cohort = Cohort(self.stored_scans, [], CohortLabels())
        plans = plan_indexes(cohort, self._out_dir, self.similarity) if index_folders(self._out_dir) else []
        return {plan.contrast: plan for plan in plans if plan.is_built}

    @functools.cached_property
    def _volumes(self) -> np.ndarray:
        """Which scans were judged as plain volumes."""
        return np.equal(column(self.stored_scans, "scan.described"), AS_VOLUME)

    def _index_for(self, contrast: str) -> IndexPlan | None:
        return self._indexes.get(contrast) or (main_plan([*self._indexes.values()]) if self._indexes else None)

    def settings_for(self, contrast: str, atlas: Path | None = None) -> ScanSettings:
        """Return the settings with which the scans of this contrast, or else of the main one, were processed."""
        contrasts = column(self.stored_scans, "scan.contrast")
        counts = Counter(contrasts)
        like = max(counts, key=lambda name: (name == contrast, name == "T1w", name != "dwi", counts[name]))
        stored = self.stored_scans[contrasts.index(like)].settings
        if stored["Algorithm"] != KEYPOINTS:
            raise BadDataError(f"{self._out_dir}: has keypoints of another release; run the participant level again")
        if stored["AtlasDigest"] != (file_digest(atlas) if atlas else None):
            raise UsageError(f"the cohort was aligned to the atlas {stored['Atlas']}; --atlas must be as it was then")
        descriptor = stored["Descriptor"] if stored["Descriptor"] in DWI_DESCRIPTORS else ScanSettings.dwi_descriptor
        return ScanSettings(stored["SkullStrip"], stored["Orientation"], descriptor, str(atlas) if atlas else None)

    def labels_of(self, stored_scans: Sequence[StoredScan]) -> CohortLabels:
        """Read what the tables of the folder's own dataset say of these scans. A broken table says nothing."""
        labels, own = CohortLabels(), self._origins[0]
        with suppress(BidsSiftError):
            read_labels(labels, own, self._origins, LabelColumns(), stored_scans)
        return labels

    def prepare(self, path: Path, atlas: Path | None = None) -> LooseScan:
        """Process an image with the cohort's settings."""
        return load_loose_scan(path, self.settings_for(contrast_of(path), atlas), volumes=bool(self._volumes.any()))

    def search(self, new: LooseScan, count: int) -> dict[int, float]:
        """Find the nearest scans by keypoints, with their distances, nearest first. Without a fit index, find none."""
        if (plan := self._index_for(new.scan.contrast)) is None:
            return {}
        index, aligned = open_index(plan.folder), new.alignment.aligned
        keypoints = new.keypoints.transformed(new.alignment.matrix) if aligned else new.keypoints
        keypoints = keypoints if plan.contrast == "dwi" else gradient_part(keypoints)
        if keypoints.descriptor.shape[1] != index.descriptors.shape[1]:
            return {}
        polarities = (1,) if new.scan.contrast == plan.contrast else (1, -1)
        distances = np.min([distances_to(index, keypoints, aligned, self.similarity, p) for p in polarities], axis=0)
        nearest = sorted(nearest_scans(index, distances, count), key=distances.__getitem__)
        return {plan.members[number]: float(distances[number]) for number in nearest}

    def _beyond_search(self, new: LooseScan, searched: bool) -> list[int]:
        """List the scans that no sketch can find, and that are not in the index which was ``searched``."""
        blind = ~sketch_stack(self.stored_scans).filled | (new.likeness is None)
        blind &= ~self._volumes & (not new.scan.copies_only)
        if searched and (plan := self._index_for(new.scan.contrast)):
            blind[plan.members] = False
        if blind.sum() <= _MOST_IN_TURN:
            return np.flatnonzero(blind).tolist()
        if searched:  # as the group level does, the main contrast speaks for the others
            return []
        raise MissingInputError(
            f"{new.scan.name}: cannot be held against {blind.sum():,} scans without likenesses, as {self._out_dir} has "
            "no index of all its keypoints; run the group level for all participants, with all its checks"
        )

    def _row(self, new: LooseScan, stored: StoredScan, distance: float | None) -> dict[str, Any]:
        row = {"scan": stored.scan.name, "participant_id": stored.scan.participant, "distance": distance}
        row |= {"shared_fraction": None, "edge_agreement": None, "edge_lead": None, "predicted": UNDETERMINED}
        try:
            other = as_loose(stored)
        except BadDataError:
            return row | {"reason": "Its stored keypoints are missing."}
        found, verdict = compare_loose_scans(new, other)
        edges = {"edge_agreement": found.edge_agreement, "edge_lead": found.edge_lead}
        why = rule(found, new.scan, stored.scan).reason
        return row | edges | {"shared_fraction": found.fraction, "predicted": predicted(verdict), "reason": why}

    def counts(self, stored: StoredScan, is_match: bool) -> bool:
        """Tell whether a scan is still part of its dataset, as far as that is at hand.

        Raises a ``BadDataError`` if it has changed, or if it ``is_match`` and may have another id by now.
        """
        origin = next(own for own in self._origins if own.out_dir.absolute() == stored.files.participant_dir.parent)
        if (root := origin.bids_dir) is None or (raw := raw_path(stored)) is None:
            return not stored.has_left
        stale = BadDataError(
            f"{origin.out_dir}: is out of date, as {raw} has moved or changed in {os.path.normpath(root)}; "
            "run the participant level again"
        )
        try:
            if is_match and was_refiled(stored, root):
                raise stale
        except FileNotFoundError:  # its sidecar has gone since it was listed
            raise BadDataError(f"{origin.out_dir}: {stored.scan.name} is just being updated; try again") from None
        if os.path.lexists(root / raw):
            if (is_in := raw not in read_ignored(root, Notes())) and has_changed(stored, root, origin.out_dir):
                raise stale
            return is_in
        if not is_match:
            return not stored.has_left and not any(root.glob("sub-*/**/*.nii*"))
        scans = raw_scans(root, Selection(modalities=("all",)))[0]
        known = set(map(raw_path, all_stored(origin)))
        if any(scan.name.suffix == stored.files.suffix and scan.relative not in known for scan in scans):
            raise stale  # one of these may be the scan, moved by hand
        return not (scans or stored.has_left)  # a dataset without any image says nothing

    def nearest(self, new: LooseScan, count: int, by_keypoints: bool = True) -> list[tuple[StoredScan, float | None]]:
        """List the scans worth comparing, with their distances. Without a sketch, keypoints are searched."""
        is_blind = new.likeness is None or not sketch_stack(self.stored_scans).filled.all()
        distances = self.search(new, count) if by_keypoints or is_blind else {}
        numbers = [*distances, *_by_sketch(new, self.stored_scans, count), *self._beyond_search(new, bool(distances))]
        if new.description and self._volumes.any():
            numbers = [*volumes_near(new.description.points, self.stored_scans, count), *numbers]
        nearest = [(self.stored_scans[number], distances.get(number)) for number in dict.fromkeys(numbers)]
        return nearest + [(self.departed[number], None) for number in _by_sketch(new, self.departed, 1)]

    def matches(self, new: LooseScan, count: int) -> list[dict[str, Any]]:
        """Compare the nearest scans by keypoints and by sketches. Matches come first, and are never cut off."""
        compared = ((stored, self._row(new, stored, distance)) for stored, distance in self.nearest(new, count))
        rows: list[dict[str, Any]] = []
        for stored, row in sorted(compared, key=lambda pair: pair[1]["predicted"] not in _MATCHES):
            is_match = row["predicted"] in _MATCHES
            if (is_match or len(rows) < count) and self.counts(stored, is_match):
                rows.append(row)
        return rows


def as_loose(stored: StoredScan) -> LooseScan:
    """Read a stored scan, to search a cohort with."""
    matrix = np.eye(4) if stored.to_atlas is None else stored.to_atlas
    alignment = Alignment(matrix, stored.scan.aligned, stored.inliers or 0)
    description = stored.description() if stored.volume_digest else None
    return LooseScan(stored.scan, stored.keypoints(), alignment, stored.notes, stored.likeness(), description)


def _by_sketch(new: LooseScan, stored_scans: Rows[StoredScan], count: int) -> list[int]:
    """Number the scans of any contrast whose sketches are nearest, mirrored or not."""
    if new.likeness is None or not stored_scans:
        return []
    sketch, sketches = sketch_of(new.likeness.vector)[None], sketch_stack(stored_scans)
    alike = np.concatenate([scores(sketch, sketches[n : n + _BLOCK])[0] for n in range(0, len(sketches), _BLOCK)])
    return [number for number in np.argsort(-alike, kind="stable")[:count].tolist() if alike[number] > 0]
