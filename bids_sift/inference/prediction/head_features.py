"""Stored head images as rows of numbers: for a linear model, and for telling scanners apart. No label is used."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from bids_sift.cache import bare_kernel
from bids_sift.inference.prediction import head_grid

HEAD, BRAIN = "head", "brain"
FINE_UP_TO = 400  # participants; a larger cohort learns as much from 8 mm voxels and fewer numbers
_FINE_WIDTH, _COARSE_WIDTH = 16384, 640
_EVERY = 13  # voxels that are read for a look
# How much each number of a look varies among people on one scanner.
_SHADING, _CONTRAST, _SCALP = 0.04, 0.03, 0.12
LOOK_LENGTH = 9
_FEWEST_AVERAGED = 5


def has_skull(head: np.ndarray) -> bool:
    """Whether anything shows around the brain."""
    brightness, brain = head_grid.decode(head[:: 4 * _EVERY + 1])
    return bool(4 * np.count_nonzero(~brain & (brightness > 0.15)) > np.count_nonzero(~brain & (brightness >= 0)))


@functools.cache
def _shading_terms() -> np.ndarray:
    points = (head_grid.positions()[head_grid.region()][::_EVERY] - [0, -18, 8]) / 70
    return np.c_[np.ones(len(points)), points, points**2]


def look(head: np.ndarray) -> np.ndarray:
    """What the scanner did to an image: its shading, its contrast and the brightness of the scalp.

    Each number is in units of its spread on one scanner.
    """
    brightness, brain = head_grid.decode(head[::_EVERY])
    terms, values = _shading_terms().compress(brain, axis=0), brightness[brain]
    shading = np.linalg.solve(terms.T @ terms + 1e-6 * np.eye(terms.shape[1]), terms.T @ values)
    rest, around = np.sort(np.append(values - terms @ shading, 0)), np.sort(np.fmax(brightness[~brain], 0))
    contrast = rest[[len(rest) // 10, len(rest) * 9 // 10]]
    return np.hstack([shading[1:] / _SHADING, contrast / _CONTRAST, around[len(around) * 9 // 10] / _SCALP])


def _meanings(head: np.ndarray, view: str) -> np.ndarray:
    """The brightness that each of the 256 bytes stands for in a view of this head."""
    brightness, brain = head_grid.decode(np.arange(256, dtype=np.uint8))
    if view == BRAIN:
        return brightness * brain
    return brightness if has_skull(head) else np.where(brain, brightness, np.float32(np.nan))


def shown(head: np.ndarray, view: str) -> np.ndarray:
    """The brightness in one view, NaN where it is unknown, as around a stripped brain in the view of heads."""
    return _meanings(head, view).take(head)


def mean_image(images: Sequence[np.ndarray]) -> np.ndarray:
    """Average the images that show each voxel. It is 0 where few do, or it would show those few people."""
    total, count = np.zeros((2, len(images[0])), np.float32)
    for image in images:
        total += np.fmax(image, 0)
        count += np.isfinite(image)
    return total / np.maximum(count, 1) * (count >= min(_FEWEST_AVERAGED, len(images) / 4))


@bare_kernel
def _add_voxels(head: np.ndarray, meanings: np.ndarray, mean: np.ndarray, cells: np.ndarray, out: np.ndarray) -> None:
    """Add each voxel's brightness, or the mean where it is unknown, to its cell."""
    for voxel in range(len(head)):
        value = meanings[head[voxel]]
        out[cells[voxel]] += mean[voxel] if np.isnan(value) else value


def _edge_strength(grid: np.ndarray) -> np.ndarray:
    """The length of the gradient, with the outermost voxels left at 0."""
    x, y, z = (
        grid[2:, 1:-1, 1:-1] - grid[:-2, 1:-1, 1:-1],
        grid[1:-1, 2:, 1:-1] - grid[1:-1, :-2, 1:-1],
        grid[1:-1, 1:-1, 2:] - grid[1:-1, 1:-1, :-2],
    )
    strength = np.zeros_like(grid)
    strength[1:-1, 1:-1, 1:-1] = np.sqrt(x * x + y * y + z * z)
    return strength


@functools.cache
def _projection(length: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """A bin and a sign for each voxel. Summing by them keeps the products of images, within 1/sqrt(width)."""
    rng = np.random.default_rng(0)
    return rng.permutation(length) % width, rng.choice(np.array([-1, 1], np.float32), length)


def _spread(rows: np.ndarray) -> float:
    """The root of the variance among like rows: the nearer pairs tell it even where the rows are of two scanners."""
    products = rows[:200] @ rows[:200].T
    squares = (np.diag(products)[:, None] + np.diag(products) - 2 * products)[np.triu_indices(len(products), 1)]
    return float(np.sqrt(max(np.quantile(squares, 0.25), 0.1 * squares.mean(), 1e-12) / 2)) if len(squares) else 1.0


@functools.cache
def _cells(shape: tuple[int, ...]) -> np.ndarray:
    step = head_grid.SHAPE[0] // shape[0]
    return np.ravel_multi_index(tuple(at // step for at in np.nonzero(head_grid.region())), shape)


def brightness_and_edges(head: np.ndarray, view: str, mean: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a view of a head and its edges, as (2, *shape) grids. ``mean`` stands in for what it does not show."""
    grid = np.zeros(shape, np.float32)
    _add_voxels(head, _meanings(head, view), mean, _cells(shape), grid.reshape(-1))
    return np.stack([grid, _edge_strength(grid)])


class Sketches:
    """One view of a cohort's images, their brightness and their edges, at a fixed size for each participant.

    ``sample`` are some of the images; their mean stands in for what a scan does not show.
    """

    def __init__(self, view: str, count: int, sample: Sequence[np.ndarray]) -> None:
        step, width = (1, _FINE_WIDTH) if count <= FINE_UP_TO else (2, _COARSE_WIDTH)
        self.view, self._shape = view, tuple(side // step for side in head_grid.SHAPE)
        self.mean = mean_image([shown(head, view) for head in sample])
        self._rows = np.zeros((2, count, width), np.float32)
        self._added = np.zeros(count, bool)

    def add(self, row: int, head: np.ndarray) -> None:
        """Take one participant's image."""
        grids = brightness_and_edges(head, self.view, self.mean, self._shape)
        bins, signs = _projection(grids[0].size, self._rows.shape[2])
        for rows, image in zip(self._rows, grids, strict=True):
            rows[row] = np.bincount(bins, image.ravel() * signs)
        self._added[row] = True

    def _parts(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.float32]]:
        """Yield for the brightness and for the edges their centred rows, the centre, and the unit of length."""
        for rows in self._rows:
            centre = rows[self._added].mean(axis=0)
            yield (part := rows[self._added] - centre), centre, np.float32(_spread(part) * np.sqrt(2))

    def weights(self, dual: np.ndarray) -> tuple[np.ndarray, float]:
        """Turn a linear model that is the sum of the ``features`` times (N,) ``dual`` into one of any head.

        Returns the weights of its ``brightness_and_edges``, and the constant to add.
        """
        grids, constant = [], 0.0
        bins, signs = _projection(int(np.prod(self._shape)), self._rows.shape[2])
        for part, centre, unit in self._parts():
            weights = (dual[self._added] @ part / unit**2).astype(np.float32)
            grids.append((weights[bins] * signs).reshape(self._shape))
            constant -= float(centre @ weights.astype(float))
        return np.stack(grids), constant

    def features(self) -> np.ndarray:
        """Return (N, D) centred rows of about unit length, with zeros for those who have no image."""
        joined = np.hstack([part / unit for part, _, unit in self._parts()])
        if len(joined) < joined.shape[1]:  # the same products from fewer columns
            values, vectors = np.linalg.eigh(joined @ joined.T)
            joined = vectors * np.sqrt(np.maximum(values, 0))
        features = np.zeros((len(self._added), joined.shape[1]), np.float32)
        features[self._added] = joined
        return features
