"""A brain cut out of a head by its brightness and thickness alone, before anything is known of its pose.

Where grey and white matter look alike and a tumour is bright, the template fits the scalp or the tumour better than
the brain. A crude brain has neither, and leads the fit to the right place.
"""

from collections.abc import Iterator

import numpy as np

from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume, enlarged

_AIR = 0.12  # of a comparison grid's range
_DARKEST, _BRIGHTEST, _FAT = 0.65, 1.2, 1.35  # in medians of the head's centre
_ROUNDING_MM = 3.0
_DEEP, _NEAR = 0.96, 0.02  # shares of such a blur: some 6 mm inside a surface, and 6 mm outside


def _largest_part(mask: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    parts = ndimage.label(mask.T)[0].T
    return parts == 1 + np.bincount(parts.ravel("F"), minlength=2)[1:].argmax()


def tissue_level(grid: Volume) -> float:
    """Return the median brightness of the centre of a ``comparison_grid``, which in a head is the brain's."""
    sparse = grid.data[::2, ::2, ::2]
    if not len(filled := np.argwhere(sparse > _AIR)):
        return 1.0
    middle, spread = filled.mean(axis=0), filled.std(axis=0)
    centre = sparse[tuple(map(slice, (middle - spread).clip(0).astype(int), (middle + spread).astype(int) + 1))]
    return float(np.median(values)) if len(values := centre[centre > _AIR]) else 1.0


def dimmed(grid: Volume, tissue: float) -> Volume:
    """Cut off all that is brighter than ``tissue``, such as tumours and fat. The values run from 0 to 1 again."""
    return Volume(np.minimum(grid.data / np.float32(_BRIGHTEST * tissue), 1), grid.affine)


def crude_brains(grid: Volume, tissue: float) -> Iterator[Volume]:
    """Yield the largest thick part of a dimmed head that is not dark, and then the one that is not bright either.

    The first keeps a bright tumour. The second parts the brain from fat and marrow, where the skull is not dark.
    """
    from scipy import ndimage

    data, sigma = grid.data, _ROUNDING_MM / grid.zooms[0]
    for brightest in (np.inf, _FAT):
        kept = (data > _DARKEST * tissue) & (data < brightest * tissue)
        if (deep := gaussian_blur(kept.astype(np.float32), sigma)[::2, ::2, ::2] > _DEEP).any():
            # Closing the sulci and the ventricles first lets the part grow back as one smooth body.
            closed = ndimage.binary_closing(np.pad(_largest_part(deep), 2), iterations=2)
            core = ndimage.binary_fill_holes(closed)[2:-2, 2:-2, 2:-2].astype(np.float32)
            inside = gaussian_blur(enlarged(core, data.shape, 2), sigma) > _NEAR
            yield Volume(np.asfortranarray(dimmed(grid, tissue).data * inside), grid.affine)
