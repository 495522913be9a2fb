"""New scans against the stored index of a finished cohort."""

from pathlib import Path
from typing import Any

import numpy as np

from bids_sift.errors import BadDataError, MissingInputError, UsageError
from bids_sift.files import file_digest
from bids_sift.inference.identity.verdicts import IDENTICAL, MIRRORED, SAME, UNDETERMINED, predicted, rule
from bids_sift.inference.identity.witnesses import Specimen
from bids_sift.keypoints.symmetry import gradient_part
from bids_sift.settings import DWI_DESCRIPTORS, ScanSettings
from bids_sift.similarity.edges.sketches import scores, sketch_of
from bids_sift.similarity.search.index import open_index
from bids_sift.similarity.search.jaccard import distances_to, nearest_scans
from bids_sift.steps.loose_scans import LooseScan, compare_specimens, contrast_of, load_loose_scan
from bids_sift.store.catalogue import Shelf, read_catalogue
from bids_sift.store.stored_scans import read_stored_scan

_MATCHES = (IDENTICAL, SAME, MIRRORED)
_BLOCK = 256  # sketches, which stay in the cache as floats


class FinishedCohort:
    """The catalogue that the group level left in an output folder."""

    def __init__(self, out_dir: Path) -> None:
        self._catalogue = read_catalogue(out_dir)
        self.similarity, self.contrasts = self._catalogue.similarity, self._catalogue.shelves

    def _stored_for(self, contrast: str) -> Shelf:
        """The scans of this contrast, or else of the main one."""
        known = {name: stored for name, stored in self.contrasts.items() if stored.folder} or self.contrasts
        main = max(known, key=lambda name: (name == "T1w", name != "dwi", len(known[name].members)))
        return known[contrast if contrast in known else main]

    def prepare(self, path: Path, atlas: Path | None = None) -> LooseScan:
        """Process an image with the cohort's settings."""
        stored = self._stored_for(contrast_of(path)).settings
        if stored["AtlasDigest"] != (file_digest(atlas) if atlas else None):
            raise UsageError(f"the cohort was aligned to the atlas {stored['Atlas']}; --atlas must be as it was then")
        descriptor = stored["Descriptor"] if stored["Descriptor"] in DWI_DESCRIPTORS else ScanSettings.dwi_descriptor
        settings = ScanSettings(stored["SkullStrip"], stored["Orientation"], descriptor, str(atlas) if atlas else None)
        return load_loose_scan(path, settings)

    def search(self, new: LooseScan, count: int) -> list[tuple[int, float]]:
        """The numbers and distances of the nearest scans, nearest first."""
        stored = self._stored_for(new.scan.contrast)
        if stored.folder is None:
            raise MissingInputError(
                f"{new.scan.name}: has no likeness to search by, and the cohort has no index of keypoints; "
                "run the group level with all its checks"
            )
        index, aligned = open_index(stored.folder), new.alignment.aligned
        keypoints = new.keypoints.transformed(new.alignment.matrix) if aligned else new.keypoints
        keypoints = keypoints if stored.contrast == "dwi" else gradient_part(keypoints)
        if keypoints.descriptor.shape[1] != index.descriptors.shape[1]:
            raise BadDataError(f"{new.scan.name}: has other descriptors than the cohort's {stored.contrast} scans")
        polarities = (1,) if new.scan.contrast == stored.contrast else (1, -1)
        distances = np.min([distances_to(index, keypoints, aligned, self.similarity, p) for p in polarities], axis=0)
        nearest = sorted(nearest_scans(index, distances, count), key=distances.__getitem__)
        return [(number, float(distances[number])) for number in nearest]

    def _by_sketch(self, new: LooseScan, count: int) -> list[int]:
        """The scans of any contrast whose sketches are nearest, mirrored or not."""
        if new.likeness is None or not len(sketches := self._catalogue.sketches):
            return []
        sketch, starts = sketch_of(new.likeness.vector)[None], range(0, len(sketches), _BLOCK)
        alike = np.concatenate([scores(sketch, sketches[start : start + _BLOCK])[0] for start in starts])
        return [number for number in np.argsort(-alike, kind="stable")[:count].tolist() if alike[number] > 0]

    def _row(self, new: LooseScan, number: int, distance: float | None) -> dict[str, Any]:
        scan, file = self._catalogue.scans[number], self._catalogue.keypoints(number)
        row = {"scan": scan.name, "participant_id": scan.participant, "distance": distance}
        row |= {"shared_fraction": None, "edge_agreement": None, "edge_lead": None, "predicted": UNDETERMINED}
        if not file.is_file():
            return row | {"reason": "Its stored keypoints are missing."}
        stored = read_stored_scan(file.with_suffix(".json"), file.parent)
        specimen = Specimen(stored.scan, stored.keypoints(), stored.to_atlas, stored.likeness())
        found, verdict = compare_specimens(new.specimen, specimen)
        edges = {"edge_agreement": found.edge_agreement, "edge_lead": found.edge_lead}
        why = rule(found, new.scan, stored.scan).reason
        return row | edges | {"shared_fraction": found.fraction, "predicted": predicted(verdict), "reason": why}

    def matches(self, new: LooseScan, count: int) -> list[dict[str, Any]]:
        """The nearest scans by keypoints and by sketches, each compared. Matches come first, and are never cut off."""
        stored, by_sketch = self._stored_for(new.scan.contrast), self._by_sketch(new, count)
        nearest: dict[int, float | None] = {}
        try:
            nearest.update((int(stored.members[number]), distance) for number, distance in self.search(new, count))
        except (BadDataError, MissingInputError):
            if not by_sketch:
                raise
        nearest.update((number, None) for number in by_sketch if number not in nearest)
        rows = [self._row(new, number, distance) for number, distance in nearest.items()]
        rows.sort(key=lambda row: row["predicted"] not in _MATCHES)
        return [row for rank, row in enumerate(rows) if rank < count or row["predicted"] in _MATCHES]
