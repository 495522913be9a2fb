"""New scans against the stored index of a finished cohort."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from bids_sift.errors import BadDataError, MissingInputError, UsageError
from bids_sift.files import file_digest, read_json
from bids_sift.inference.cohort import Scan
from bids_sift.inference.identity.verdicts import IDENTICAL, MIRRORED, SAME, UNDETERMINED, predicted
from bids_sift.inference.identity.witnesses import Specimen
from bids_sift.keypoints.npz import read_npz
from bids_sift.keypoints.symmetry import gradient_part
from bids_sift.settings import ALGORITHM_VERSION, DWI_DESCRIPTORS, ScanSettings, SimilaritySettings
from bids_sift.similarity.edges.sketches import scores, sketch_of
from bids_sift.similarity.search.index import FORMAT_VERSION, open_index
from bids_sift.similarity.search.lookup import distances_to, nearest_scans
from bids_sift.steps.loose_scans import LooseScan, compare_specimens, contrast_of, load_loose_scan
from bids_sift.store.records import read_record
from bids_sift.store.stored_index import CATALOGUE, SKETCHES, index_root

_MATCHES = (IDENTICAL, SAME, MIRRORED)


@dataclass(frozen=True, eq=False)
class _Stored:
    """One contrast of the catalogue. ``folder`` is its index, if it has one, and ``rows`` are those of the sketches."""

    folder: Path | None
    settings: dict[str, Any]
    scans: list[Scan]
    keypoints: list[Path]
    rows: list[int]


class FinishedCohort:
    """The catalogue that the group level left in an output folder."""

    def __init__(self, out_dir: Path) -> None:
        path = index_root(out_dir) / CATALOGUE
        if not path.is_file():
            raise MissingInputError(f"{out_dir}: has no finished index; run the group level first")
        content = read_json(path)
        try:
            if content["FormatVersion"] != FORMAT_VERSION:
                raise ValueError(f"it has format version {content['FormatVersion']}, not {FORMAT_VERSION}")
            self.similarity = SimilaritySettings(**content["Similarity"])
            self.contrasts = {}
            for name, entry in content["Contrasts"].items():
                if entry["Settings"]["Algorithm"] != ALGORITHM_VERSION:
                    raise ValueError("its keypoints are of another release of the method")
                files = [out_dir / scan.pop("keypoints") for scan in entry["Scans"]]
                rows = [scan.pop("sketch") for scan in entry["Scans"] if "sketch" in scan]
                scans = [Scan(**{"described": "fa" if name == "dwi" else "image"} | scan) for scan in entry["Scans"]]
                folder = path.parent / entry["Index"] if entry["Index"] else None
                self.contrasts[name] = _Stored(folder, entry["Settings"], scans, files, rows)
            self._sketches = None
            if any(stored.rows for stored in self.contrasts.values()):
                with np.load(path.with_name(SKETCHES)) as archive:
                    self._sketches = archive["sketches"]
        except (KeyError, TypeError, ValueError, AttributeError, OSError, EOFError, BadZipFile) as error:
            raise BadDataError(f"{path}: cannot be used ({error}); run the group level again") from error

    def _stored_for(self, contrast: str) -> _Stored:
        """The scans of this contrast, or else of the main one."""
        known = {name: stored for name, stored in self.contrasts.items() if stored.folder} or self.contrasts
        main = max(known, key=lambda name: (name == "T1w", name != "dwi", len(known[name].scans)))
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
        keypoints = keypoints if stored.scans[0].contrast == "dwi" else gradient_part(keypoints)
        if keypoints.descriptor.shape[1] != index.descriptors.shape[1]:
            raise BadDataError(
                f"{new.scan.name}: has other descriptors than the cohort's {stored.scans[0].contrast} scans"
            )
        polarities = (1,) if new.scan.contrast == stored.scans[0].contrast else (1, -1)
        distances = np.min([distances_to(index, keypoints, aligned, self.similarity, p) for p in polarities], axis=0)
        nearest = sorted(nearest_scans(index, distances, count), key=distances.__getitem__)
        return [(number, float(distances[number])) for number in nearest]

    def _by_sketch(self, new: LooseScan, count: int) -> list[tuple[_Stored, int]]:
        """The scans of any contrast whose sketches are nearest, mirrored or not."""
        if new.likeness is None or self._sketches is None:
            return []
        sketch = sketch_of(new.likeness.vector)[None]
        blocks = np.array_split(self._sketches, len(self._sketches) // 4096 + 1)
        alike = np.concatenate([scores(sketch, block)[0] for block in blocks])
        where = {row: (stored, n) for stored in self.contrasts.values() for n, row in enumerate(stored.rows)}
        return [where[row] for row in np.argsort(-alike, kind="stable")[:count].tolist() if alike[row] > 0]

    def _row(self, new: LooseScan, stored: _Stored, number: int, distance: float | None) -> dict[str, Any]:
        scan, file = stored.scans[number], stored.keypoints[number]
        row = {"scan": scan.name, "participant_id": scan.participant, "distance": distance}
        row |= {"shared_fraction": None, "edge_agreement": None, "edge_lead": None, "predicted": UNDETERMINED}
        if not file.is_file():
            return row
        record = read_record(file.with_suffix(".json"), file.parent)
        found, verdict = compare_specimens(
            new.specimen, Specimen(scan, read_npz(file), record.to_atlas, record.likeness())
        )
        edges = {"edge_agreement": found.edge_agreement, "edge_lead": found.edge_lead}
        return row | edges | {"shared_fraction": found.fraction, "predicted": predicted(verdict)}

    def matches(self, new: LooseScan, count: int) -> list[dict[str, Any]]:
        """The nearest scans by keypoints and by sketches, each verified. Matches come first, and are never cut off."""
        stored, by_sketch = self._stored_for(new.scan.contrast), self._by_sketch(new, count)
        nearest: dict[tuple[_Stored, int], float | None] = {}
        try:
            nearest.update(((stored, number), distance) for number, distance in self.search(new, count))
        except (BadDataError, MissingInputError):
            if not by_sketch:
                raise
        nearest.update((place, None) for place in by_sketch if place not in nearest)
        rows = [self._row(new, *place, distance) for place, distance in nearest.items()]
        rows.sort(key=lambda row: row["predicted"] not in _MATCHES)
        return [row for rank, row in enumerate(rows) if rank < count or row["predicted"] in _MATCHES]
