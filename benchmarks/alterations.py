"""What pipelines do to a volume. Each alteration takes a volume and a random generator, and uses SciPy alone."""

from collections.abc import Callable

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from bids_sift.keypoints.volume import Volume

Rng = np.random.Generator
Alteration = Callable[[Volume, Rng], Volume]


def _headerless(volume: Volume, rng: Rng) -> Volume:
    return Volume(volume.data, np.eye(4))


def _bytes(volume: Volume, rng: Rng) -> Volume:
    return Volume(np.rint(_unit(volume.data) * 255).astype(np.uint8), volume.affine)


def _permuted(volume: Volume, rng: Rng) -> Volume:
    return Volume(np.flip(volume.data.transpose(rng.permutation(3)), int(rng.integers(3))), np.eye(4))


def _cropped(volume: Volume, rng: Rng) -> Volume:
    """Keep 55% to 90% of each axis."""
    shape = np.array(volume.data.shape)
    size = np.rint(shape * rng.uniform(0.55, 0.9, 3)).astype(int)
    start = rng.integers(shape - size + 1)
    return Volume(volume.data[tuple(map(slice, start, start + size))], volume.affine @ from_matvec(np.eye(3), start))


def _padded(volume: Volume, rng: Rng) -> Volume:
    widths = rng.integers(0, np.array(volume.data.shape)[:, None] // 3, (3, 2))
    return Volume(np.pad(volume.data, widths), volume.affine @ from_matvec(np.eye(3), -widths[:, 0]))


def _zoomed(volume: Volume, factors: np.ndarray) -> Volume:
    data = ndimage.zoom(volume.data.astype(np.float32), factors, order=1)
    steps = (np.array(volume.data.shape) - 1) / (np.array(data.shape) - 1)
    return Volume(data, volume.affine @ np.diag([*steps, 1]))


def _resampled(volume: Volume, rng: Rng) -> Volume:
    """Make cubic voxels of 1 to 1.6 times the mean size."""
    return _zoomed(volume, volume.zooms / np.cbrt(volume.zooms.prod()) / rng.uniform(1, 1.6))


def _resized(volume: Volume, rng: Rng) -> Volume:
    """Resize to a network's input, and lose the header."""
    shape = [(64, 64, 64), (96, 96, 96), (128, 128, 64), (128, 128, 32)][rng.integers(4)]
    return _headerless(_zoomed(volume, np.divide(shape, volume.data.shape)), rng)


def _rotated(volume: Volume, rng: Rng) -> Volume:
    """Turn by 5 to 30 degrees: about any axis if the voxels are cubes, and else within the slices."""
    thick = volume.zooms.max() > 1.5 * volume.zooms.min()
    axes = np.delete(np.arange(3), volume.zooms.argmax() if thick else rng.integers(3))
    data = volume.data.astype(np.float32)
    return Volume(ndimage.rotate(data, rng.uniform(5, 30), axes, False, order=1, cval=data.min()), volume.affine)


def _unit(data: np.ndarray) -> np.ndarray:
    return (data.astype(np.float32) - data.min()) / (float(data.max()) - float(data.min()))


def _windowed(volume: Volume, rng: Rng) -> Volume:
    """Clip a CT to the window of soft tissue or of the lungs, and other scans to their 10th and 90th percentiles."""
    if volume.data.min() < -900:
        low, high = [(-160, 240), (-1350, 150)][rng.integers(2)]
    else:
        low, high = np.percentile(volume.data[volume.data > volume.data.min()], [10, 90])
    return Volume(np.clip(volume.data, low, high), volume.affine)


def _gamma(volume: Volume, rng: Rng) -> Volume:
    return Volume(_unit(volume.data) ** [0.5, 0.7, 1.5, 2.0][rng.integers(4)], volume.affine)


def _z_scored(volume: Volume, rng: Rng) -> Volume:
    return Volume(((volume.data - volume.data.mean()) / volume.data.std()).astype(np.float32), volume.affine)


def _noisy(volume: Volume, rng: Rng) -> Volume:
    """Add white noise of 5% to 20% of the standard deviation."""
    noise = rng.standard_normal(volume.data.shape, np.float32) * np.float32(rng.uniform(0.05, 0.2) * volume.data.std())
    return Volume(volume.data + noise, volume.affine)


def _chain(*steps: Alteration) -> Alteration:
    def altered(volume: Volume, rng: Rng) -> Volume:
        for step in steps:
            volume = step(volume, rng)
        return volume

    return altered


ALTERATIONS: dict[str, Alteration] = {
    "bytes, no header": _chain(_bytes, _headerless),
    "permuted and flipped": _permuted,
    "cropped": _cropped,
    "padded": _padded,
    "resampled": _resampled,
    "resized": _resized,
    "rotated": _rotated,
    "windowed": _windowed,
    "gamma": _gamma,
    "noise": _noisy,
    "cropped, resized": _chain(_cropped, _resized),
    "resampled, cropped, z-scored, flipped": _chain(_resampled, _cropped, _z_scored, _permuted),
    "windowed, cropped, resized, flipped": _chain(_windowed, _cropped, _resized, _permuted),
    "rotated, resized, gamma, noise": _chain(_rotated, _resized, _gamma, _noisy),
}
