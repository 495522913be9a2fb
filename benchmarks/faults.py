"""Faults beyond those of the ``damage.py`` that lies beside the real scans. Each alters a copy of a nibabel image."""

import importlib.util
from pathlib import Path
from types import ModuleType

import nibabel as nib
import numpy as np
from scipy import ndimage

Image = nib.Nifti1Image


def reported_faults(data: Path) -> ModuleType:
    """``damage.py``: the faults from users' reports."""
    spec = importlib.util.spec_from_file_location("damage", data.parent / "damage.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _opened(image: Image) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values with the axes right, anterior, superior; their affine; and the voxel sizes."""
    image = nib.as_closest_canonical(image)
    return image.get_fdata(dtype=np.float32).copy(), image.affine, nib.affines.voxel_sizes(image.affine)


def _tissue(data: np.ndarray) -> float:
    return float(np.median(data[data > data.mean()]))


def noise(image: Image, share: float) -> Image:
    """Rician noise, whose sigma over 1 mm cubed would be this share of the tissue's brightness."""
    data, affine, zooms = _opened(image)
    sigma = share * _tissue(data) / np.sqrt(zooms.prod())
    real, imaginary = np.random.default_rng(0).standard_normal((2, *data.shape), np.float32) * np.float32(sigma)
    return Image(np.hypot(data + real, imaginary) * (data != 0), affine)


def blur(image: Image, sigma_mm: float) -> Image:
    """A smooth image on its fine grid."""
    data, affine, zooms = _opened(image)
    return Image(ndimage.gaussian_filter(data, sigma_mm / zooms) * (data != 0), affine)


def flat_and_blurred(image: Image, sigma_mm: float) -> Image:
    """Little contrast between the tissues, blur and some noise, all resampled to 1 mm."""
    data, affine, zooms = _opened(image)
    level = _tissue(data)
    flat = ndimage.gaussian_filter(level * np.tanh(2.5 * data / level), sigma_mm / zooms)
    flat += np.random.default_rng(0).normal(0, 0.01 * level, data.shape).astype(np.float32)
    shape = tuple(np.rint(data.shape * zooms).astype(int))
    fine = ndimage.affine_transform(flat * (data != 0), 1 / zooms, output_shape=shape, order=1)
    return Image(fine, affine @ np.diag([*(1 / zooms), 1]))


def large_voxels(image: Image, mm: float, axes: tuple[int, ...] = (0, 1, 2)) -> Image:
    """Averaged into voxels of this size along some axes."""
    data, affine, zooms = _opened(image)
    steps = np.array([max(mm / zoom, 1) if axis in axes else 1 for axis, zoom in enumerate(zooms)])
    smooth = ndimage.uniform_filter(data, np.rint(steps).astype(int))
    coarse = ndimage.affine_transform(smooth, steps, output_shape=tuple((data.shape / steps).astype(int)), order=1)
    return Image(coarse, affine @ np.diag([*steps, 1]))


def ghosts(image: Image, share: float) -> Image:
    """Copies of the head, shifted forwards and backwards by a quarter of the field of view."""
    data, affine, _ = _opened(image)
    shift = data.shape[1] // 4
    return Image((data + share * (np.roll(data, shift, 1) + np.roll(data, -shift, 1))) * (data != 0), affine)


def lost_slices(image: Image, share: float) -> Image:
    """Axial slices that a conversion dropped at random, so that the rest close up."""
    data, affine, _ = _opened(image)
    return Image(data[:, :, np.random.default_rng(0).random(data.shape[2]) >= share], affine)


def blank_slices(image: Image, share: float) -> Image:
    """Axial slices that came out empty."""
    data, affine, _ = _opened(image)
    return Image(data * (np.random.default_rng(0).random(data.shape[2]) >= share), affine)


def partly_covered(image: Image, mm: float) -> Image:
    """Only so many millimetres from the top of the head down."""
    data, affine, zooms = _opened(image)
    filled = (data > data.mean()).mean(axis=(0, 1))
    top = np.flatnonzero(filled > 0.05 * filled.max())[-1]
    return Image(data, affine).slicer[:, :, max(int(top - mm / zooms[2]), 0) :]


def small_head(image: Image, factor: float) -> Image:
    """The same head, smaller along every axis."""
    data, affine, _ = _opened(image)
    return Image(data, np.diag([factor] * 3 + [1]) @ affine)


def large_ventricles(image: Image, mm: float) -> Image:
    """The middle of the brain swollen, so that tissue 25 mm from it moves outwards by about so much."""
    data, affine, zooms = _opened(image)
    inside = data > data.mean()
    filled = inside.mean(axis=(0, 1))
    top = np.flatnonzero(filled > 0.05 * filled.max())[-1]
    upper = inside[:, :, max(int(top - 80 / zooms[2]), 0) :]
    centre = [*ndimage.center_of_mass(upper)[:2], top - 65 / zooms[2]]
    voxels = np.indices(data.shape, np.float32)
    arms = voxels - np.reshape(centre, (3, 1, 1, 1)).astype(np.float32)
    squared = sum((arm * np.float32(zoom)) ** 2 for arm, zoom in zip(arms, zooms, strict=True))
    pull = np.float32(mm / 25) * np.exp(0.5 - squared / (2 * 25.0**2))
    return Image(ndimage.map_coordinates(data, voxels - arms * pull, order=1), affine)
