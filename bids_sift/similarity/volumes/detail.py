"""How well the fine detail of two registered pictures agrees.

Strangers share their outlines, and inbred animals nearly all of their shape. Only a copy shares the small
things, everywhere. So the correlation is taken block by block, away from masks and padding, and its median counts.
"""

from typing import NamedTuple

import numpy as np

from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume, box_within, resampled, sample

_FINE, _COARSE = 0.7, 1.4  # voxels of blur; the detail is what twice as much blur would remove
_SOFTENING = 0.33  # of a voxel: the blur that stands for its width
_MUCH_COARSER = 1.5
_BLOCK = 6
_FEWEST_VOXELS = 500
_FIT_POINTS = 3000
_FIT_STEPS = 4
_KNOTS = 24
_STRAIGHT = 0.998  # the correlation of the knots of a tone curve that is none
_MUCH_CLIPPED = 1.5
_TONE_POINTS = 4000
_HOPELESS = 0.4  # a correlation that no window or gamma explains


class Agreement(NamedTuple):
    """What the pictures of two volumes have in common.

    ``matrix`` is the refined moving-to-fixed transform. ``correlation`` is the median of so many ``blocks``, and
    ``roughness`` says how fine their detail is: about 1.7 in a sharp scan, and less in a smooth one. ``gain`` is the
    moving picture's contrast over the fixed one's, and ``curved`` says that no straight line relates their values.
    """

    matrix: np.ndarray
    correlation: float = 0.0
    blocks: int = 0
    roughness: float = 0.0
    gain: float = 1.0
    curved: bool = False

    def reversed(self) -> "Agreement":
        """Return the agreement with the two pictures exchanged."""
        return self._replace(matrix=np.linalg.inv(self.matrix), gain=1 / self.gain)


def _shown(data: np.ndarray) -> np.ndarray:
    """Mark with 1 the voxels that show something: they are not in or beside an area of one value."""
    flat = np.ones_like(data, bool)
    for axis in range(3):
        along, equal = np.moveaxis(data, axis, 0), np.moveaxis(np.zeros_like(flat), axis, 0)
        equal[1:] = along[1:] == along[:-1]
        equal[:-1] |= equal[1:].copy()
        flat &= np.moveaxis(equal, 0, axis)
    return (gaussian_blur(flat.astype(np.float32), 0.8) < 0.03).astype(np.float32)


def _extents(grid: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Measure how many voxels of a grid a voxel of the other reaches along each axis. Both are affines."""
    return np.linalg.norm(np.linalg.solve(grid, other)[:3, :3], axis=1)


def _softened(volume: Volume, other: np.ndarray) -> np.ndarray:
    """Blur a volume along those axes on which the voxels of the grid ``other`` are longer than its own."""
    return gaussian_blur(volume.data, _SOFTENING * np.sqrt(np.clip(_extents(volume.affine, other) ** 2 - 1, 0.01, 100)))


def _common_grid(fixed: Volume, moving: Volume) -> tuple[tuple[int, ...], np.ndarray]:
    """Return the shape and affine of the fixed grid where the other lies, with no axis much finer than the other's."""
    box, extents = box_within(fixed, moving)[1], _extents(fixed.affine, moving.affine)
    steps = np.where(extents > _MUCH_COARSER, extents, 1)
    return tuple(((np.array(box.data.shape) - 1) // steps + 1).astype(int)), box.affine @ np.diag([*steps, 1])


def _details(pair: tuple[np.ndarray, np.ndarray], shown: np.ndarray, blur: float) -> list[np.ndarray]:
    """Filter two pictures to one band of detail, from the voxels that both show and from no others."""
    narrow, wide = (shown / (gaussian_blur(shown, sigma) + 1e-6) for sigma in (blur, 2 * blur))
    return [
        gaussian_blur(data, blur) * narrow - gaussian_blur(data, 2 * blur) * wide for data in (x * shown for x in pair)
    ]


def _correction(details: list[np.ndarray], shown: np.ndarray, blur: float) -> np.ndarray:
    """Find the small affine change of voxel indices that brings the second detail onto the first, by Gauss-Newton."""
    a, b = (x / np.sqrt(gaussian_blur(x * x, 2 * blur) + 0.1 * np.mean(x * x) + 1e-9) for x in details)
    inner = np.argwhere(shown[1:-1, 1:-1, 1:-1].T)[:, ::-1] + 1
    change = np.eye(4)
    if not len(inner):
        return change
    voxels = inner[np.linspace(0, len(inner) - 1, _FIT_POINTS).astype(int)]
    slopes = np.stack([a[tuple((voxels + step).T)] - a[tuple((voxels - step).T)] for step in np.eye(3, dtype=int)], 1)
    centre, wanted = voxels.mean(axis=0), a[tuple(voxels.T)]
    design = np.c_[voxels - centre, np.ones(len(voxels))]
    jacobian = (slopes[:, :, None] / 2 * design[:, None]).reshape(-1, 12)
    solver = np.linalg.solve(jacobian.T @ jacobian + 1e-3 * np.eye(12), jacobian.T)
    for _ in range(_FIT_STEPS):
        found = sample(Volume(b, np.eye(4)), voxels @ change[:3, :3].T + change[:3, 3])
        step = (solver @ (wanted - found)).reshape(3, 4)
        change[:3] += np.c_[step[:, :3], step[:, 3] - step[:, :3] @ centre]
    return change


def _blocks(data: np.ndarray) -> np.ndarray:
    """Cut an array into cubes, with zeros to fill the last ones. Return a row of voxels for each."""
    padded = np.pad(data.T, [(0, -size % _BLOCK) for size in data.T.shape])
    z, y, x = np.array(padded.shape) // _BLOCK
    return padded.reshape(z, _BLOCK, y, _BLOCK, x, _BLOCK).transpose(0, 2, 4, 1, 3, 5).reshape(-1, _BLOCK**3)


def _trace(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("nii->n", matrices) + 1e-9


def _correlation(details: list[np.ndarray], shown: np.ndarray) -> tuple[float, int, float]:
    """Correlate the gradients of two details in each block, and return the median, the blocks and the roughness.

    Each block is whitened, so that what varies along an edge counts as much as the edge, which strangers share.
    Only the livelier half of the blocks counts, since added noise drowns the quiet ones.
    """
    here, behind = np.s_[1:, 1:, 1:], (np.s_[:-1, 1:, 1:], np.s_[1:, :-1, 1:], np.s_[1:, 1:, :-1])
    usable = _blocks(shown[here] * shown[behind[0]] * shown[behind[1]] * shown[behind[2]])
    full = usable.sum(axis=1) >= _BLOCK**3 / 4
    if not full.any():
        return 0.0, 0, 0.0
    slopes = np.stack([_blocks(x[here] - x[back])[full] for x in details for back in behind], 1) * usable[full, None]
    moments = (slopes @ slopes.transpose(0, 2, 1)).astype(float)
    power = _trace(moments[:, :3, :3]) * _trace(moments[:, 3:, 3:])
    lively = power >= np.median(power)
    a, b, both = moments[lively, :3, :3], moments[lively, 3:, 3:], moments[lively, :3, 3:]
    white = np.linalg.inv(a / _trace(a)[:, None, None] + b / _trace(b)[:, None, None] + 0.01 * np.eye(3))
    correlations = _trace(white @ both) / np.sqrt(_trace(white @ a) * _trace(white @ b))
    rows = np.flatnonzero(full)[lively]
    first, second = (np.square(_blocks(x[here])[rows] * usable[rows]).sum(axis=1) + 1e-9 for x in details)
    roughness = np.median(_trace(a) / first + _trace(b) / second) / 2
    return float(np.median(correlations)), int(full.sum()), float(roughness)


def _tone_curve(x: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Fit ``y`` as a function of ``x``. Return the share of its variance that is left, and the curve's knots."""
    parts = np.array_split(np.argsort(x, kind="stable"), _KNOTS)
    given, wanted = (np.array([np.median(values[part]) for part in parts]) for values in (x, y))
    return float(np.var(y - np.interp(x, given, wanted)) / (np.var(y) + 1e-9)), given, wanted


def _tones(a: np.ndarray, b: np.ndarray, in_a: np.ndarray, in_b: np.ndarray) -> list[np.ndarray]:
    """Sample two pictures' values where both show something, and where a window has made much of one flat.

    ``in_a`` and ``in_b`` are 1 where each shows something, and negative outside it.
    """
    both, either = in_a * in_b > 0.99, (np.maximum(in_a, in_b) > 0.99) & (in_b >= 0)
    chosen = either if either.sum() > _MUCH_CLIPPED * both.sum() else both
    return [data.T[chosen.T][:: int(chosen.sum()) // _TONE_POINTS + 1] for data in (a, b)]


def _in_one_tone(a: np.ndarray, b: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Give one picture the window or gamma of the other, by their values ``x`` and ``y``. None if both have one."""
    ahead, back = _tone_curve(x, y), _tone_curve(y, x)
    source, target, (_, given, wanted) = (a, b, ahead) if ahead[0] < back[0] else (b, a, back)
    if not np.ptp(wanted) or np.corrcoef(given, wanted)[0, 1] > _STRAIGHT:
        return None
    return np.interp(source.T, given, wanted).astype(np.float32).T, target


def agreement(fixed: Volume, moving: Volume, matrix: np.ndarray) -> Agreement:
    """Refine the moving-to-fixed ``matrix``, and correlate the detail that both pictures are fine enough to show."""
    placed = matrix @ moving.affine
    if _extents(fixed.affine, placed).max() > 1.001 * _extents(placed, fixed.affine).max():  # keep the thicker slices
        return agreement(moving, fixed, np.linalg.inv(matrix)).reversed()
    shape, grid = _common_grid(fixed, Volume(moving.data, placed))
    source, others = _softened(Volume(moving.data, placed), grid), _shown(moving.data)
    a, own = (
        resampled(Volume(x, fixed.affine), shape, grid).data for x in (_softened(fixed, grid), _shown(fixed.data))
    )

    def overlaid() -> tuple[np.ndarray, np.ndarray]:
        b, shown = (resampled(Volume(data, placed), shape, grid).data for data in (source, others))
        return b, (own * shown > 0.99).astype(np.float32)

    for blur in (_COARSE, _FINE):
        b, shown = overlaid()
        if shown.sum() < _FEWEST_VOXELS:
            return Agreement(matrix)
        change = _correction(_details((a, b), shown, blur), shown, blur)
        placed = grid @ np.linalg.solve(change, np.linalg.solve(grid, placed))
    b, shown = overlaid()
    found = Agreement(placed @ np.linalg.inv(moving.affine), *_correlation(_details((a, b), shown, _FINE), shown))
    if found.correlation < _HOPELESS:
        return found
    x, y = _tones(a, b, own, resampled(Volume(others, placed), shape, grid, fill=-1).data)
    if toned := _in_one_tone(a, b, x, y):
        found = found._replace(
            correlation=max(found.correlation, _correlation(_details(toned, shown, _FINE), shown)[0])
        )
    return found._replace(gain=float(y.std() / x.std()), curved=toned is not None)
