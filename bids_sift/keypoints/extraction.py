"""3D SIFT-Rank extraction (Toews and Wells 2013) with the sign of Chauvin's SP-symmetric descriptor."""

from dataclasses import dataclass

import numpy as np

from bids_sift.keypoints.description import by_gradient_maxima, by_structure_tensor
from bids_sift.keypoints.descriptor import rank
from bids_sift.keypoints.detection import Blobs, find_blobs
from bids_sift.keypoints.model import Keypoints, concatenate
from bids_sift.keypoints.scale_space import INPUT_BLUR, Octave, level_sigma, octaves
from bids_sift.keypoints.volume import Volume, canonical, working_grid
from bids_sift.settings import ESTIMATORS, require_choice

# A scan with voxels this many times the working size lacks the finest blobs, and keeps more of the others.
COARSE_VOXEL = 1.7
_BATCH = 2048  # blobs at a time, which bounds the memory


@dataclass(frozen=True)
class ExtractionSettings:
    """``spacing`` is the working voxel size in mm; ``orientation`` is one of ``ESTIMATORS``.

    ``dense`` keeps about three times as many blobs, as is done anyway for a coarse scan.
    """

    spacing: float = 1.0
    orientation: str = "gradient"
    dense: bool = False

    def __post_init__(self) -> None:
        require_choice("orientation", self.orientation, ESTIMATORS)
        if not self.spacing > 0:
            raise ValueError(f"spacing must be positive, not {self.spacing}")


def _keypoints(octave: Octave, blobs: Blobs, estimator: str) -> Keypoints:
    """Orient and describe the blobs that can be localised, in the voxels of the working grid."""
    found = (by_gradient_maxima if estimator == "gradient" else by_structure_tensor)(octave.levels, blobs)
    blobs = blobs[found.blob]
    return Keypoints(
        location=blobs.position * octave.step,
        scale=2 * level_sigma(blobs.level) * octave.step,
        orientation=found.frames,
        sign=blobs.sign,
        descriptor=rank(found.histograms),
        eigenvalues=found.eigenvalues,
        reoriented=np.ones(len(found.blob), bool),
    )


def extract_keypoints(volume: Volume, settings: ExtractionSettings | None = None) -> Keypoints:
    """Find and describe the keypoints of a volume. One with no structure gives an empty set."""
    settings = settings or ExtractionSettings()
    grid = working_grid(volume, settings.spacing)
    blur = INPUT_BLUR * canonical(volume).zooms / grid.zooms
    dense = settings.dense or bool(volume.zooms.max() >= COARSE_VOXEL * grid.zooms.max())
    parts = [_no_keypoints()]
    for octave in octaves(grid.data.T, blur[::-1], whole=False):
        blobs = find_blobs(octave.levels, dense=dense, last_blur=octave.last_blur)
        rows = np.arange(len(blobs.sign))
        parts += [_keypoints(octave, blobs[rows[i : i + _BATCH]], settings.orientation) for i in rows[::_BATCH]]
    return concatenate(parts).transformed(grid.affine)


def _no_keypoints() -> Keypoints:
    """The empty set."""
    return Keypoints(*(np.empty((0, *shape)) for shape in ((3,), (), (3, 3), (), (64,), (3,), ())))  # type: ignore[arg-type]
