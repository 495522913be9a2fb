"""Stand-ins for data that is not at hand: families made from real brains, and keypoint sets of any number."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import add_scan
from bids_sift.dataset.sources import Source
from bids_sift.files import write_text
from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.descriptor import rank
from bids_sift.keypoints.model import Keypoints, concatenate
from bids_sift.keypoints.volume import Volume, resampled, sample
from bids_sift.registration.alignment import Alignment
from bids_sift.registration.mni import mni_template
from bids_sift.registration.solvers import apply
from bids_sift.scans.preparation import PreparedScan, prepare
from bids_sift.settings import ScanSettings
from bids_sift.store.derivatives import describe_dataset
from bids_sift.store.scan_outputs import write_scan
from bids_sift.store.stored_scans import files_of

BRAINS_PER_FAMILY = 3
# Each member's share of the family's first brain, the brain that makes up the rest, zygosity and father.
_MEMBERS = {"twin1": (1.0, 0, "MZ", 1), "twin2": (1.0, 0, "MZ", 1), "full": (0.5, 1, "", 1), "half": (0.25, 2, "", 2)}
_OWN_FOLDS_MM = 2.2


def _smooth_noise(rng: np.random.Generator, shape: tuple[int, ...], sigma: float) -> np.ndarray:
    noise = gaussian_blur(rng.standard_normal([n + 40 for n in shape], np.float32), sigma)[20:-20, 20:-20, 20:-20]
    return noise / noise.std()


def _brain_in_atlas(path: Path) -> np.ndarray:
    prepared, grid = prepare(path, ScanSettings()), mni_template().image
    brain = Volume(prepared.volume.data * prepared.mask, prepared.alignment.matrix @ prepared.volume.affine)
    data = resampled(brain, grid.data.shape, grid.affine).data
    return data / np.median(data[data > 0])


def simulate_families(bids_dir: Path, brains: Sequence[Path], seed: int = 0) -> list[dict[str, str]]:
    """Write 2 mm scans of a family for every three real brains, and return the rows of participants.tsv.

    Members share regions of one brain in proportion to their kinship, and each has a deformation of its own.
    The first twin is scanned twice.
    """
    rng, grid, rows = np.random.default_rng(seed), mni_template().image, []
    shape = grid.data.shape
    points = apply(grid.affine, np.moveaxis(np.indices(shape), 0, -1))
    for family in range(len(brains) // BRAINS_PER_FAMILY):
        real = [_brain_in_atlas(path) for path in brains[family * BRAINS_PER_FAMILY :][:BRAINS_PER_FAMILY]]
        for member, (share, other, zygosity, father) in _MEMBERS.items():
            regions = _smooth_noise(rng, shape, 6.0)
            weight = gaussian_blur(regions <= np.quantile(regions[real[0] > 0], share), 1.0)
            mixed = Volume(np.asfortranarray(weight * real[0] + (1 - weight) * real[other]), grid.affine)
            warp = _OWN_FOLDS_MM * np.stack([_smooth_noise(rng, shape, 5.0) for _ in range(3)], axis=-1)
            name = f"sub-{family}{member}"
            for session in "12" if member == "twin1" else "1":
                data = sample(mixed, points + warp + rng.uniform(-1, 1, 3))
                noisy = np.where(data > 0.1, data + rng.normal(0, 0.03, shape), 0).astype(np.float32)
                add_scan(bids_dir, name, Volume(noisy, grid.affine), session)
            parents = {"mother_id": f"m{family}", "father_id": f"f{family}x{father}"}
            rows.append({"participant_id": name, "family_id": f"fam{family}", **parents, "zygosity": zygosity})
    return rows


def write_participants(bids_dir: Path, rows: Sequence[dict[str, str]]) -> None:
    """Write participants.tsv."""
    lines = ["\t".join(rows[0]), *("\t".join(value or "n/a" for value in row.values()) for row in rows)]
    write_text(bids_dir / "participants.tsv", "\n".join(lines) + "\n")


class KeypointSimulator:
    """New people as draws from the places of real brains in the atlas, disturbed until they are strangers."""

    def __init__(self, real: Sequence[Keypoints], seed: int = 0) -> None:
        self.pool, self.rng = concatenate(real), np.random.default_rng(seed)
        self.sizes = [keypoints.n_places for keypoints in real]
        self.starts = np.flatnonzero(np.diff(self.pool.place, prepend=-1, append=-1))

    def _disturbed(self, keypoints: Keypoints, millimetres: float, ranks: float) -> Keypoints:
        shift = self.rng.normal(0, millimetres, (keypoints.n_places, 3))[keypoints.place]
        noise = ranks * self.rng.standard_normal(keypoints.descriptor.shape, np.float32)
        return replace(keypoints, location=keypoints.location + shift, descriptor=rank(keypoints.descriptor + noise))

    def person(self, places: int | None = None) -> Keypoints:
        """A stranger to all the others."""
        chosen = self.rng.choice(self.pool.n_places, places or self.rng.choice(self.sizes), replace=False)
        rows = np.concatenate([np.arange(self.starts[place], self.starts[place + 1]) for place in np.sort(chosen)])
        return self._disturbed(self.pool[rows], 3.0, 5.0)

    def repeat(self, keypoints: Keypoints) -> Keypoints:
        """The person again, as weakly as the weakest real repeats: a third of the places recur."""
        kept = keypoints[(self.rng.random(keypoints.n_places) < 0.35)[keypoints.place]]
        return concatenate([self._disturbed(kept, 0.5, 3.5), self.person(keypoints.n_places - kept.n_places)])


def store_keypoints(out_dir: Path, participant: str, keypoints: Keypoints) -> str:
    """Store keypoints that lie in the atlas as the participant level would, and return the scan's name."""
    name, nothing = f"{participant}_T1w", out_dir / "dataset_description.json"
    if not nothing.exists():
        describe_dataset(out_dir, {})
    source = Source(nothing, name, participant, None, "T1w", "anat", "raw", f"{participant}/anat/{name}.nii.gz")
    volume, alignment = Volume(np.zeros((1, 1, 1)), np.eye(4)), Alignment(np.eye(4), True, 50, 0.75, 1.0)
    prepared = PreparedScan(volume, None, "stripped", keypoints, alignment, name, ())
    write_scan(source, files_of(source, out_dir), prepared, ScanSettings(), np.eye(4), [], name)
    return name
