"""A CT scan to an image of its brain, whether it comes in Hounsfield units, with an offset, or through a window."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_sift import reasons
from bids_sift.errors import NoBrainError
from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume, box_within, canonical, cropped, spread_over, thinned, zero_background
from bids_sift.scans.foldless import as_brain
from bids_sift.scans.images import ImageLike, LoadedImage, content_digest, image_name, load_image
from bids_sift.scans.lost_headers import copy_digests
from bids_sift.scans.preparation import PreparedScan, prepare_loaded
from bids_sift.scans.skull import Skull, find_skull
from bids_sift.settings import ScanSettings

_SIGMA_MM = 0.7  # finer voxels than this have more noise than the brain has contrast
_SURROUND_MM = 12.0
# In units of the tissue's spread, about its level nearby. Fluid lies near -5, and white matter near -1.
_TISSUE, _DARKEST, _BRIGHTEST = 2.5, -8.0, 1.0
_LEVEL, _STEP = 220.0, 20.0  # the byte of tissue, and the bytes in one spread
_SOFT_TISSUE_HU = (0, 80)
_HEAD_MM = 220.0
_STREAK, _STREAK_MM, _FEWEST_IN_SLICE = 2.5, 5.0, 500
_MANY_BRIGHT = 0.1  # of the voxels nearby; nine tenths of a real scan have under 0.04
_LEAST_CAVITY_ML = 250.0
_LEAST_LINING, _MOST_DARK_RIM = 0.6, 0.35


def _tissue_level(skull: Skull) -> Volume:
    """The level of tissue near each place. Beam hardening raises it towards the skull and the vertex."""
    levels, grid = skull.levels, thinned(skull.grid, 2)
    above = grid.data - np.float32(levels.brain)
    known = ((thinned(skull.cavity, 2).data > 0.9) & (np.abs(above) < 2 * _TISSUE * levels.spread)).astype(np.float32)
    known *= above > -_TISSUE * levels.spread
    sigma = _SURROUND_MM / grid.zooms
    mean = gaussian_blur(above * known, sigma) / (gaussian_blur(known, sigma) + np.float32(1e-3))
    return Volume(np.asfortranarray(mean + np.float32(levels.brain)), grid.affine)


def _quiet_spread(above: np.ndarray, deep: np.ndarray, spread: float) -> float:
    """That of the quieter slices, since streaks stay in their own."""
    slices = [np.abs(layer[inside]) for layer, inside in zip(above.T, deep.T, strict=True)]
    spreads = [1.48 * np.median(values) for values in slices if len(values) > _FEWEST_IN_SLICE]
    return max(float(np.percentile(spreads, 20)), spread / 2) if spreads else spread


def _trust(skull: Skull) -> Volume:
    """From 1 down to 0 where much is brighter than any tissue: in fresh blood, and among the streaks of metal."""
    levels, grid = skull.levels, skull.grid
    deep = gaussian_blur(skull.cavity.data, 2.0) > 0.97
    above = grid.data - spread_over(_tissue_level(skull), grid, 4.0, levels.brain)
    bright, sigma = deep & (above > _STREAK * _quiet_spread(above, deep, levels.spread)), _STREAK_MM / grid.zooms
    share = gaussian_blur(bright.astype(np.float32), sigma) / (gaussian_blur(deep.astype(np.float32), sigma) + 0.02)
    return Volume(np.asfortranarray(np.clip(2 - share / _MANY_BRIGHT, 0, 1)), grid.affine)


def brain_image(volume: Volume, skull: Skull) -> Volume:
    """The brain in bytes on the scan's grid, with dark fluid and 0 outside the skull.

    MRI has no match for the edges of bone, calcium and metal, or of the falx. So bone and air get the value of the
    tissue around them, and all that is brighter than grey matter is cut off.
    """
    levels, cavity = skull.levels, cropped(skull.cavity)
    box, near = box_within(volume, cavity)
    reach = 3 * (levels.bone - levels.brain)
    values = np.clip(near.data, levels.brain - reach, levels.brain + reach, dtype=np.float32)
    if (sigma := np.sqrt(np.maximum(_SIGMA_MM**2 - (near.zooms / 2) ** 2, 0))).any():
        values = gaussian_blur(values, np.maximum(sigma / near.zooms, 0.01))
    foreign = (values > levels.bone) | (values < levels.brain - 0.6 * reach)
    values -= spread_over(_tissue_level(skull), near, 4.0, levels.brain)
    values[foreign] = 0
    values *= np.float32(_STEP / levels.spread)
    values *= spread_over(_trust(skull), near, 3.0, 1.0)
    np.clip(values, _STEP * _DARKEST, _STEP * _BRIGHTEST, out=values)
    values += np.float32(_LEVEL + 0.5)
    image = np.zeros(volume.data.shape, np.uint8, order="F")
    image[box] = values.astype(np.uint8) * (spread_over(cavity, near, 1.0) > 0.3)
    return Volume(image, volume.affine)


def _has_air_and_water(volume: Volume) -> bool:
    """Whether the values have the two peaks of the Hounsfield scale, as a CT of any part of the body has."""
    values = volume.data[::3, ::3, ::2].astype(np.float32)
    air, between, water = (np.mean(np.abs(values - level) < 100) for level in (-1000, -400, 0))
    return bool(min(air, water) > max(0.02, 3 * between))


def looks_like_ct(volume: Volume) -> bool:
    """Whether an image is a CT scan, by its values alone: in Hounsfield units, or else of a head.

    Only in CT does a bright wall lie right on the brain. In MRI the skull is dark, between the brain and the fat.
    """
    from scipy import ndimage

    if _has_air_and_water(volume):
        return True
    if (skull := find_skull(volume)) is None:
        return False
    levels, values, inside = skull.levels, skull.grid.data, skull.cavity.data > 0.5
    if np.count_nonzero(inside) * skull.grid.zooms.prod() < 1000 * _LEAST_CAVITY_ML:
        return False
    lining = ndimage.binary_dilation(inside, iterations=2) & ~inside
    rim = inside & ~ndimage.binary_erosion(inside, iterations=3, border_value=1)
    dark = values < levels.brain - _TISSUE * levels.spread
    return bool(np.mean(values[lining] > levels.bone) > _LEAST_LINING and np.mean(dark[rim]) < _MOST_DARK_RIM)


def _likely_parts(volume: Volume) -> list[Volume]:
    """Ribs enclose more than a skull does, so the top of a long scan is searched first."""
    upright = canonical(volume)
    if (below := upright.data.shape[2] - round(_HEAD_MM / upright.zooms[2])) <= 0:
        return [volume]
    affine = upright.affine.copy()
    affine[:, 3] += below * affine[:, 2]
    return [Volume(upright.data[..., below:], affine), volume]


def _versions(loaded: LoadedImage) -> Iterator[LoadedImage]:
    """What may show a brain: what a skull encloses, and else the scan's soft tissue, as where the skull lies open."""
    volume = loaded.volume
    for skull in filter(None, map(find_skull, _likely_parts(volume))):
        yield replace(loaded, volume=brain_image(volume, skull))
    if _has_air_and_water(volume):
        low, high = _SOFT_TISSUE_HU
        volume = Volume(np.where((volume.data > low) & (volume.data < high), volume.data, 0), volume.affine)
    yield replace(loaded, volume=volume)


def prepare_ct(image: ImageLike, settings: ScanSettings, mask: Path | None = None) -> PreparedScan:
    """Mask, describe and align a CT of the head.

    Another part of the body is taken as it is if the settings ask for no stripping or name an atlas.
    """
    loaded, name = load_image(image), image_name(image)
    if settings.skull_strip != "none" or mask is not None:
        for version in _versions(loaded):
            prepared = as_brain(version, name, replace(settings, skull_strip="auto"), mask)
            # Shape shows no brain here: whatever fills a skull has it, as in a phantom.
            if prepared is not None and not (prepared.alignment.by_shape and mask is None):
                own = prepared.mask_source == "stripped" and version.volume is not loaded.volume
                whole, source = zero_background(loaded.volume), "skull" if own else prepared.mask_source
                copies = prepared.copy_digests and copy_digests(Volume(whole.data, prepared.volume.affine))
                return replace(prepared, mask_source=source, digest=content_digest(whole), copy_digests=copies)
        if settings.atlas is None and mask is None:
            raise NoBrainError(name, reasons.NO_HEAD_IN_CT)
    return prepare_loaded(loaded, name, settings, mask)
