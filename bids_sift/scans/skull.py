"""The brain of a CT scan, found as what the skull encloses. Nothing here depends on the unit of the values."""

from dataclasses import dataclass

import numpy as np

from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume, box_within, canonical, isotropic, nearest_values
from bids_sift.registration.solvers import apply, from_parts

_SPACING_MM = 2.0
_WALL = 0.25  # of the way from a voxel's value to that of dense bone
_FEWEST_WALLS = 4  # of the six directions: a slab has neither top nor bottom
_LEAST_ML = 150.0
_FINEST_SPREAD = 1 / 500  # of the way from brain to dense bone, for values stored in coarse steps
_BONE_SPREADS, _AIR_SPREADS = 9.0, 11.0  # in Hounsfield units, about 80 and -20
_WIDEST_HEAD_MM = 280.0
_WIDEST_GAP_MM = 12.0  # the skull's openings are narrower, but for that of the spinal cord


@dataclass(frozen=True)
class Levels:
    """The value of ``brain`` tissue and its ``spread`` there, and those of ``dense`` bone and of the ``darkest`` air.

    A window has cut off the last two.
    """

    brain: float
    spread: float
    dense: float
    darkest: float

    @property
    def bone(self) -> float:
        """What is brighter is bone, calcium or metal."""
        return self.brain + min(_BONE_SPREADS * self.spread, 0.7 * (self.dense - self.brain))

    @property
    def air(self) -> float:
        """What is darker is air or fat; in a narrow window, fluid too."""
        return self.brain - min(_AIR_SPREADS * self.spread, 0.8 * (self.brain - self.darkest))


@dataclass(frozen=True, eq=False)
class Skull:
    """``cavity`` is the share of each 2 mm voxel that lies within the skull, and ``grid`` the scan on those voxels."""

    levels: Levels
    cavity: Volume
    grid: Volume


def _walls(data: np.ndarray, needed: np.ndarray | float) -> np.ndarray:
    """In how many of the six directions each voxel has something brighter than it needs."""
    count = np.zeros(data.shape, np.int8)
    for axis in range(3):
        count += np.maximum.accumulate(data, axis) > needed
        count += np.flip(np.maximum.accumulate(np.flip(data, axis), axis), axis) > needed
    return count


def _sparse(volume: Volume) -> Volume:
    """Values some 3 mm apart, each averaged over about 2 mm within its slice, which evens out the scanners' noise."""
    upright = canonical(volume)
    sizes = np.maximum(np.rint(_SPACING_MM / upright.zooms), 1).astype(int)
    steps = np.maximum(np.rint(1.5 * _SPACING_MM / upright.zooms).astype(int), sizes)
    counts = (np.array(upright.data.shape) - sizes) // steps + 1
    total = np.zeros(np.maximum(counts, 0), np.float32)
    for corner in np.ndindex(*sizes):
        total += upright.data[tuple(map(slice, corner, corner + counts * steps, steps))][tuple(map(slice, counts))]
    return Volume(total / np.float32(sizes.prod()), upright.affine @ np.diag([*steps, 1]))


def _level(values: np.ndarray, dense: float) -> tuple[float, float]:
    """The median, and a spread that fluid and bone hardly change."""
    middle = float(np.median(values))
    return middle, max(1.48 * float(np.median(np.abs(values - middle))), _FINEST_SPREAD * (dense - middle))


def _enclosed_tissue(volume: Volume) -> tuple[Levels, np.ndarray] | None:
    """The levels of whatever has bright walls on most sides, and (N, 3) world points deep in it. None if little has."""
    from scipy import ndimage

    sparse = _sparse(volume)
    if not (data := sparse.data).size:
        return None
    darkest, dense = np.percentile(data, [0.5, 99.7]).tolist()
    walls = _walls(data, data + np.float32(_WALL) * (np.float32(dense) - data)) * ((data > darkest) & (data < dense))
    least = _LEAST_ML * 1000 / abs(np.linalg.det(sparse.affine))
    inside = next((part for n in (6, 5) if (part := walls >= n).sum() > 3 * least), walls >= _FEWEST_WALLS)
    if np.count_nonzero(inside) < least:
        return None
    brain, spread = _level(data[inside], dense)
    deep = ndimage.binary_erosion(inside & (np.abs(data - brain) < 4 * spread), iterations=2)
    if not deep.any():
        return None
    return Levels(*_level(data[deep], dense), dense, darkest), apply(sparse.affine, np.argwhere(deep))


def _free_space(values: np.ndarray, levels: Levels, walled: np.ndarray) -> np.ndarray:
    """Neither bone nor the air around the head."""
    from scipy import ndimage

    dark, count = ndimage.label((values < levels.air) & ~walled)  # a narrow window makes fluid as dark as air
    outside = np.zeros(count + 1, bool)
    outside[dark[[0, -1]]] = outside[dark[:, [0, -1]]] = True
    outside[0] = False
    return (values < levels.bone) & ~outside[dark]


def find_skull(volume: Volume) -> Skull | None:
    """None if nothing of a brain's size has bright walls.

    The cavity is the space without bone in which a ball can roll that is too large for the skull's openings. The
    ball must stay between walls, which keeps it out of the neck.
    """
    from scipy import ndimage

    if (found := _enclosed_tissue(volume)) is None:
        return None
    (levels, seeds), upright = found, canonical(volume)
    low, high = levels.air - (levels.bone - levels.brain), levels.bone + 2 * (levels.bone - levels.brain)
    near = box_within(upright, Volume(np.empty((1, 1, 1)), _box_around(seeds)))[1]
    grid = isotropic(Volume(np.clip(near.data, low, high, dtype=np.float32), near.affine), _SPACING_MM)
    walls, radius = _walls(grid.data, levels.bone), round(_WIDEST_GAP_MM / 2 / _SPACING_MM)
    free, walled = _free_space(grid.data, levels, walls > _FEWEST_WALLS), walls >= _FEWEST_WALLS
    parts = ndimage.label((ndimage.distance_transform_edt(free) > radius) & walled)[0]
    votes = np.bincount(nearest_values(Volume(parts, grid.affine), seeds).astype(int), minlength=2)[1:]
    if not votes.any():
        return None
    core = np.isin(parts, 1 + np.flatnonzero(votes > 0.2 * votes.max()))  # metal or the tentorium may split it
    cavity = ndimage.binary_dilation(core, iterations=2 * radius, mask=free)
    cavity = ndimage.binary_fill_holes(cavity | (gaussian_blur(cavity.astype(np.float32), 2.0) > 0.6))
    share = np.asfortranarray(gaussian_blur(cavity.astype(np.float32), 0.7))
    return Skull(levels, Volume(share, grid.affine), grid)


def _box_around(points: np.ndarray) -> np.ndarray:
    """The affine of one voxel that holds the middle of these points and all of a head around it."""
    return from_parts(np.eye(3) * _WIDEST_HEAD_MM, np.zeros(3), np.median(points, axis=0))
