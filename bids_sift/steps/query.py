"""New scans against the stored index of a finished cohort."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_sift.errors import BadDataError, MissingInputError, UsageError
from bids_sift.files import file_digest, read_json
from bids_sift.inference.cohort import Scan
from bids_sift.inference.verdicts import IDENTICAL, SAME, UNDETERMINED, predicted
from bids_sift.keypoints.npz import read_npz
from bids_sift.keypoints.symmetry import gradient_part
from bids_sift.settings import ALGORITHM_VERSION, DWI_DESCRIPTORS, ScanSettings, SimilaritySettings
from bids_sift.similarity.index import FORMAT_VERSION, open_index
from bids_sift.similarity.lookup import distances_to, nearest_scans
from bids_sift.steps.loose_scans import LooseScan, compare_scans, contrast_of, load_loose_scan
from bids_sift.store.stored_index import CATALOGUE, index_root


@dataclass(frozen=True)
class _Stored:
    """One contrast of the catalogue."""

    folder: Path
    settings: dict[str, Any]
    scans: list[Scan]
    keypoints: list[Path]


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
                scans = [Scan(**scan) for scan in entry["Scans"]]
                self.contrasts[name] = _Stored(path.parent / entry["Index"], entry["Settings"], scans, files)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise BadDataError(f"{path}: cannot be used ({error}); run the group level again") from error

    def _stored_for(self, contrast: str) -> _Stored:
        """The scans of this contrast, or else of the main one."""
        main = max(self.contrasts, key=lambda name: (name == "T1w", name != "dwi", len(self.contrasts[name].scans)))
        return self.contrasts[contrast if contrast in self.contrasts else main]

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

    def matches(self, new: LooseScan, count: int) -> list[dict[str, Any]]:
        """The nearest scans, each verified. A match is never cut off by the distances of unaligned scans."""
        stored, rows = self._stored_for(new.scan.contrast), []
        for number, distance in self.search(new, count):
            scan, file = stored.scans[number], stored.keypoints[number]
            row = {"scan": scan.name, "participant_id": scan.participant, "distance": distance}
            if file.is_file():
                evidence, verdict = compare_scans(new.keypoints, read_npz(file), new.scan, scan)
                rows.append(row | {"shared_fraction": evidence.fraction, "predicted": predicted(verdict)})
            else:
                rows.append(row | {"shared_fraction": None, "predicted": UNDETERMINED})
        return [row for rank, row in enumerate(rows) if rank < count or row["predicted"] in (SAME, IDENTICAL)]
