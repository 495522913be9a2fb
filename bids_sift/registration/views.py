"""A scan as the image fit sees it: at 2 mm, evenly bright, and filtered as the template's probes were."""

from dataclasses import dataclass

import numpy as np

from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume, enlarged, thinned, working_grid
from bids_sift.registration.intensity import SPACING, Probe, filtered

_EVEN_MM = 20.0  # brightness that changes more slowly than this is taken for the coil's
_DIMMEST = 0.15  # of the brightest region; what is darker is air, and is not brightened


def comparison_grid(volume: Volume) -> Volume:
    """The scan at 2 mm, with values from 0 to 1, slow changes of brightness divided out, and fat clipped."""
    grid = working_grid(volume, SPACING)
    data = grid.data
    if (low := np.percentile(data[::3, ::3, ::3], 1)) < 0:
        data = np.where(data == 0, data, data - np.float32(low))
    data = np.maximum(data, np.float32(0))
    sparse = thinned(Volume(gaussian_blur(data[::2, ::2, ::2], 1.0), grid.affine @ np.diag([2, 2, 2, 1])), 2)
    if not (peak := sparse.data.max()) > 0:
        return Volume(data, grid.affine)
    level, sigma = sparse.data / peak, _EVEN_MM / sparse.zooms
    local = gaussian_blur(level * level, sigma) / (gaussian_blur(level, sigma) + 1e-9)  # the tissue's, not the air's
    gain = 1 / (peak * np.maximum(local, _DIMMEST * local.max()))
    data *= enlarged(gain, data.shape, 4)
    values = data[::3, ::3, ::3].ravel()
    bright = values[values > values.mean()]
    data *= np.float32(1 / (1.3 * np.percentile(bright, 90)) if len(bright) else 1)
    return Volume(np.minimum(data, 1, out=data), grid.affine)


def _ratio(layers: list[Volume], least: float) -> np.ndarray:
    """The one blurred layer, or the first over the second, which says how much of it was known."""
    if len(layers) == 1:
        return layers[0].data
    return layers[0].data / np.where(layers[1].data > least, layers[1].data, np.float32(np.nan))


def _structure(layers: list[Volume], probe: Probe) -> Volume:
    """Layers that have the probe's blur already, less their surround."""
    around = [filtered(layer, np.sqrt(probe.surround**2 - probe.sigma**2)) for layer in layers]
    return Volume(_ratio(layers, 0.5) - _ratio(around, 1e-4), layers[0].affine)


@dataclass(frozen=True, eq=False)
class View:
    """A scan's local structure for the coarse probes, at 4 mm, and for the fine ones; and the scan blurred a little.

    NaN is out of view.
    """

    coarse: Volume
    fine: Volume
    smooth: Volume


def make_view(grid: Volume, coarse: Probe, fine: Probe, known: np.ndarray | None) -> View:
    """Filter a comparison grid. Voxels that are not ``known`` leave no edge, and count as out of view."""
    layers = [grid.data] if known is None else [grid.data * known, known.astype(np.float32)]
    sharp = [filtered(Volume(layer, grid.affine), fine.sigma) for layer in layers]
    soft = [filtered(thinned(layer, 2), np.sqrt(coarse.sigma**2 - fine.sigma**2)) for layer in sharp]
    return View(_structure(soft, coarse), _structure(sharp, fine), Volume(_ratio(sharp, 0.5), grid.affine))
