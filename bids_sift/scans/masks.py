"""Brain masks that come from elsewhere: a file, or the deepbet network."""

import tempfile
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from bids_sift.errors import BadDataError, UsageError
from bids_sift.keypoints.volume import Volume, canonical, resampled
from bids_sift.scans.images import load_image, save_image


def on_grid(mask: Volume, volume: Volume) -> np.ndarray:
    """A boolean mask on the volume's grid, by way of world coordinates."""
    if mask.data.shape == volume.data.shape and np.allclose(mask.affine, volume.affine, atol=1e-3):
        return mask.data
    return resampled(mask, volume.data.shape, volume.affine).data > 0.5


def load_mask(path: Path, volume: Volume, forms: Sequence[np.ndarray] = ()) -> np.ndarray:
    """Read a mask, a label image or a probability map, on any grid.

    A mask that has the scan's shape and one of the ``forms`` of its header is on its grid, whichever was believed.
    """
    mask = load_image(path, allow_constant=True).volume
    if mask.data.shape == volume.data.shape and any(np.allclose(mask.affine, form, atol=1e-3) for form in forms):
        mask = Volume(mask.data, volume.affine)
    inside = mask.data > (0.5 if mask.data.max() > 0.5 else 0)
    if not inside.any():
        raise BadDataError(f"{path}: the mask is empty")
    placed = on_grid(Volume(inside, mask.affine), volume)
    wanted = min(inside.sum() * mask.zooms.prod(), volume.data.size * volume.zooms.prod())
    if np.count_nonzero(volume.data[placed]) * volume.zooms.prod() < 0.3 * wanted:
        raise BadDataError(f"{path}: the mask lies mostly outside its scan; is it in another space?")
    return placed


def require_deepbet() -> None:
    """Raise unless the optional extra is installed."""
    if find_spec("deepbet") is None:
        raise UsageError("--skull-strip deepbet needs its extra: pip install '.[deepbet]' in the source folder")


def deepbet_mask(volume: Volume) -> np.ndarray:
    """The mask of deepbet (Fisch et al. 2024), which was trained on T1w scans and ships its weights."""
    require_deepbet()
    from deepbet.bet import BrainExtraction

    upright = canonical(volume)
    with tempfile.TemporaryDirectory() as folder:
        image, mask = Path(folder) / "head.nii", Path(folder) / "mask.nii"
        save_image(Volume(upright.data.astype(np.float32), upright.affine), image)
        BrainExtraction(no_gpu=True).run(str(image), mask_path=str(mask))
        found = load_image(mask, allow_constant=True).volume
    return on_grid(Volume(found.data > 0.5, found.affine), volume)
