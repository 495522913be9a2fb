"""One T1w of each real person, as it is and altered, processed once for the benchmarks of labels and relatives."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import PROGRAM, add_scan, run, table, volume_of
from benchmarks.kept import made_once
from benchmarks.simulated import BRAINS_PER_FAMILY, simulate_families, write_participants
from benchmarks.stored import first_scans
from benchmarks.studies import stored_scans_of
from bids_sift.keypoints.volume import Volume, canonical
from bids_sift.scans.masks import load_mask
from bids_sift.similarity.edges.comparison import MIRROR
from bids_sift.store.stored_scans import StoredScan

_SOURCES = ("ixi", "oasis", "protocols", "tumours")
FAMILIES = 6
_SLICE_MM = 6
_SHRUNK = 0.66  # as long as a newborn's brain


def thick_sliced(path: Path) -> Volume:
    """A scan with its axial slices averaged into thick ones."""
    head = canonical(volume_of(path))
    step = round(_SLICE_MM / head.zooms[2])
    slabs = head.data[..., : head.data.shape[2] // step * step].reshape(*head.data.shape[:2], -1, step)
    return Volume(slabs.mean(axis=3, dtype=np.float32), head.affine @ np.diag([1, 1, step, 1]))


def _stripped(path: Path) -> Volume:
    head, (dataset, participant) = volume_of(path), (path.parents[2], path.parts[-3])
    return head.masked(load_mask(next((dataset / "derivatives/masks" / participant).glob("anat/*.nii.gz")), head))


def _moved(matrix: np.ndarray) -> Callable[[Path], Volume]:
    return lambda path: Volume((head := volume_of(path)).data, matrix @ head.affine)


#: How each version is made, and of every how-manieth person of which datasets.
_VERSIONS: dict[str, tuple[Callable[[Path], Path | Volume], dict[str, int]]] = {
    "real": (lambda path: path, dict.fromkeys(_SOURCES, 1)),
    "stripped": (_stripped, {"ixi": 1}),
    "thick": (thick_sliced, {"ixi": 5, "oasis": 2}),
    "shrunk": (_moved(np.diag([*[_SHRUNK] * 3, 1])), {"ixi": 5, "oasis": 2}),
    "mirrored": (_moved(MIRROR), {"ixi": 15, "oasis": 7}),
}


def as_another_person(mirror: StoredScan) -> StoredScan:
    """A mirror image under an id of its own."""
    return replace(mirror, scan=replace(mirror.scan, participant=f"{mirror.scan.participant}mirrored"))


def _id_in(source: str, name: str) -> str:
    return name.replace("sub-", f"sub-{source}")


class Versions:
    """The outputs of the participant level, made in ``folder`` when they are first asked for."""

    def __init__(self, data: Path, folder: Path) -> None:
        self.data, self.folder = data, folder
        self._read: dict[str, dict[str, dict[str, StoredScan]]] = {}

    def _processed(self, name: str, fill: Callable[[Path], object]) -> Path:
        def make(partial: Path) -> None:
            fill(partial / "bids")
            run([*PROGRAM, partial / "bids", partial / "out", "participant"])

        return made_once(self.folder / name, make)

    def _records(self, version: str, source: str) -> dict[str, StoredScan]:
        alter, steps = _VERSIONS[version]

        def fill(bids_dir: Path) -> None:
            for name, path in sorted(first_scans(self.data / source).items())[:: steps[source]]:
                add_scan(bids_dir, _id_in(source, name), alter(path))

        out_dir = self._processed(f"{version}-{source}", fill) / "out"
        return {stored.scan.participant: stored for stored in stored_scans_of(out_dir)}

    def of(self, version: str) -> dict[str, dict[str, StoredScan]]:
        """For each dataset that has this version, its people's records by their ids, which begin with its name."""
        if version not in self._read:
            self._read[version] = {source: self._records(version, source) for source in _VERSIONS[version][1]}
        return self._read[version]

    def sexes(self) -> dict[str, str]:
        """M or F for each id whose dataset tells."""
        rows = [
            (source, row)
            for source in _SOURCES
            for path in (self.data / source).glob("participants.tsv")
            for row in table(path)
        ]
        return {_id_in(source, row["participant_id"]): row["sex"] for source, row in rows if "sex" in row}

    def families(self) -> Path:
        """The folder with ``bids`` and ``out`` of families that are simulated from the first brains of ixi."""
        brains = [path for _, path in sorted(first_scans(self.data / "ixi").items())][: FAMILIES * BRAINS_PER_FAMILY]
        return self._processed("families", lambda bids: write_participants(bids, simulate_families(bids, brains)))
