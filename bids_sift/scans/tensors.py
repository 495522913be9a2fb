"""Diffusion tensors and their fractional anisotropy (FA), fitted by dipy (Garyfallidis et al. 2014)."""

from importlib.util import find_spec

import numpy as np

from bids_sift.errors import UsageError
from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.diffusion import TensorField
from bids_sift.keypoints.volume import Volume, isotropic
from bids_sift.scans.gradients import Scheme, why_no_tensor
from bids_sift.scans.masks import on_grid

SMOOTHING_MM = 2.0  # sigma; noise in the signal does not average out of FA, but raises it
_EDGE_MM = 3.0
_TENSOR_B = (600.0, 1500.0)  # s/mm^2; below, blood flow shows, and above, the decay is not exponential
_CHUNK = 5000  # voxels fitted at a time


def require_dipy() -> None:
    """Raise unless the optional extra is installed."""
    if find_spec("dipy") is None:
        raise UsageError("a tensor fit needs dipy: pip install '.[dwi]' in the source folder")


def tensor_volumes(scheme: Scheme) -> np.ndarray:
    """Which volumes to fit: those up to b=1500, and higher shells only as far as a tensor needs them."""
    for limit in np.unique(np.maximum(scheme.b, _TENSOR_B[1])):
        chosen = scheme.b <= 1.05 * limit  # the b-values of one shell vary a little
        if scheme.b[chosen].max() >= _TENSOR_B[0] and why_no_tensor(scheme[chosen]) is None:
            return np.flatnonzero(chosen)
    return np.arange(len(scheme.b))


def _smoothed(volume: Volume) -> Volume:
    """Blurred, and with voxels of ``SMOOTHING_MM`` if they were smaller, which bounds time and memory."""
    blurred = gaussian_blur(np.asfortranarray(volume.data, np.float32), SMOOTHING_MM / volume.zooms)
    smooth = Volume(blurred, volume.affine)
    return isotropic(smooth, SMOOTHING_MM) if volume.zooms.prod() < 0.9 * SMOOTHING_MM**3 else smooth


def _fit(signal: np.ndarray, scheme: Scheme) -> tuple[np.ndarray, np.ndarray]:
    """(M, 6) tensor elements and (M,) FA of (M, V) signals, by weighted least squares."""
    require_dipy()
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    floor = 1e-4 * max(float(signal.max(initial=0)), 1e-20)  # dipy's own would depend on the intensity's unit
    model = TensorModel(gradient_table(scheme.b, bvecs=scheme.directions), min_signal=floor)
    elements, fa = np.empty((len(signal), 6), np.float32), np.empty(len(signal), np.float32)
    for start in range(0, len(signal), _CHUNK):
        rows = slice(start, start + _CHUNK)
        fit = model.fit(signal[rows].astype(float))
        elements[rows], fa[rows] = fit.lower_triangular(), fit.fa
    return elements, fa


def fit_tensors(series: Volume, volumes: np.ndarray, scheme: Scheme, mask: np.ndarray) -> tuple[TensorField, Volume]:
    """Tensors in mm^2/s and their FA, on one grid, for the ``volumes`` of a 4D series that ``scheme`` describes.

    FA fades out towards the edge of ``mask``, where motion between the volumes leaves a bright rim.
    """
    grid = _smoothed(Volume(series.data[..., 0], series.affine))
    inside = on_grid(Volume(mask, series.affine), grid)
    chosen = tensor_volumes(scheme)
    signal = np.empty((np.count_nonzero(inside), len(chosen)), np.float32)
    for column, number in enumerate(volumes[chosen]):
        signal[:, column] = _smoothed(Volume(series.data[..., number], series.affine)).data[inside]
    elements, fa = np.zeros((*inside.shape, 6), np.float32), np.zeros(inside.shape, np.float32)
    elements[inside], fa[inside] = _fit(signal, scheme[chosen])
    fade = np.clip(2 * gaussian_blur(inside.astype(np.float32), _EDGE_MM / grid.zooms) - 1, 0, 1)
    return TensorField(elements, grid.affine), Volume(fa * fade, grid.affine)
