"""CT and PET scans, simulated from real stripped T1w scans: no real pair with an MRI may be redistributed."""

import nibabel as nib
import numpy as np
from scipy import ndimage

from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume, canonical, cropped, isotropic, resampled


def as_image(volume):
    return nib.Nifti1Image(volume.data, volume.affine)


def tissues(t1w, spacing=1.5):
    """The brain with 24 mm around it, in units of white matter, and each voxel's mm outside its smoothed outline."""
    grid = isotropic(cropped(canonical(t1w)), spacing)
    margin = round(24 / spacing)
    data, affine = np.pad(grid.data, margin), grid.affine.copy()
    affine[:3, 3] -= affine[:3, :3].sum(axis=1) * margin
    data /= np.percentile(data[data > 0.1 * data.max()], 80)
    inside = ndimage.binary_fill_holes(gaussian_blur((data > 0.1).astype(np.float32), 3 / spacing) > 0.4)
    return Volume(data, affine), spacing * ndimage.distance_transform_edt(~inside)


def scanned(volume, zooms, sigma=0.0, tilt=0.0):
    """Blurred by ``sigma`` mm and averaged over voxels of this size, in slices that a tilted gantry shears."""
    zooms, low = np.array(zooms, float), float(volume.data.min())
    widths = np.sqrt(sigma**2 + np.maximum(zooms**2 - volume.zooms**2, 0.01) / 12)
    blurred = Volume(gaussian_blur(volume.data.astype(np.float32), widths / volume.zooms), volume.affine)
    shape, step = (volume.data.shape * volume.zooms / zooms).astype(int), np.diag([*zooms / volume.zooms, 1])
    step[2, 1] = np.tan(np.radians(tilt)) * step[1, 1]
    step[2, 3] = -step[2, 1] * shape[1] / 2
    return resampled(blurred, tuple(shape), volume.affine @ step, low)


def ct(head, zooms=(1.0, 1.0, 5.0), noise=3.5, tilt=0.0, electrodes=False, seed=0):
    """In Hounsfield units, with a skull, a scalp and a head rest. ``head`` is from ``tissues``."""
    brain, outside = head
    values = np.interp(brain.data, [0.3, 0.7, 0.8, 1.0], [6, 37, 37, 30]).astype(np.float32)
    for start, value in ((0.1, 1300), (7, -80), (10, 45), (13, -1000)):
        values[outside > start] = value
    values[:, : values.shape[1] // 2][(np.abs(outside - 21) < 1.5)[:, : values.shape[1] // 2]] = 300
    x, y, z = np.array(values.shape) // 2
    if electrodes:
        for offset in (-20, -8, 9, 22):
            values[x + 5 : x + 45 : 3, y + offset, z + offset // 2] = 20_000
    scan = scanned(Volume(values, brain.affine), zooms, tilt=tilt)
    noisy = scan.data + np.random.default_rng(seed).normal(0, noise, scan.data.shape)
    return Volume(np.clip(noisy, -1024, 3071).astype(np.int16), scan.affine)


def windowed(scan, low=0, high=80):
    """As a viewer saves a CT: 8 bits between two Hounsfield values."""
    return Volume(np.clip((scan.data - low) * (255 / (high - low)), 0, 255).round().astype(np.uint8), scan.affine)


def pet(head, fwhm=5.0, zooms=(2.0, 2.0, 2.5), noise=0.1, seed=0):
    """Glucose uptake: four times as much in grey matter as in white, and a little in the scalp."""
    brain, outside = head
    values = np.interp(brain.data, [0.3, 0.65, 0.8, 0.97], [0, 1, 1, 0.25]).astype(np.float32)
    values[(outside > 7) & (outside < 13)] = 0.12
    scan = scanned(Volume(values, brain.affine), zooms, fwhm / 2.355)
    grain = gaussian_blur(np.random.default_rng(seed).normal(size=scan.data.shape).astype(np.float32), 0.7)
    return Volume(scan.data + noise * np.sqrt(scan.data.clip(0.02)) * grain / grain.std(), scan.affine)
