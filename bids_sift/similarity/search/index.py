"""A cohort's descriptors on disk, as bytes sorted by cell, with each one's scan and place in the atlas."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_sift.errors import BadDataError
from bids_sift.files import atomic_path, read_json, write_json
from bids_sift.keypoints.model import Keypoints
from bids_sift.keypoints.symmetry import signed_descriptors
from bids_sift.similarity.search.cells import CELL_SIZE, SAMPLES_PER_CELL, Router, bounds_of, train_centres
from bids_sift.similarity.search.nearest import RESIDENT_ROWS, release

FORMAT_VERSION = 1
MANIFEST = "index.json"
_CHUNK = 1 << 16
_MOST_PASSES = 16  # over the unsorted rows, each of which fills a part of the sorted ones


@dataclass(frozen=True, eq=False)
class Rows:
    """What the search needs of some scans, one row a descriptor.

    ``geometry`` is (N, 4): x, y, z and scale in the atlas. ``opens_place`` marks each place's first row.
    """

    descriptors: np.ndarray
    geometry: np.ndarray
    opens_place: np.ndarray

    @classmethod
    def of(cls, keypoints: Keypoints, polarity: int = 1) -> "Rows":
        """The rows of keypoints that are in atlas space already."""
        keypoints = keypoints.matchable()
        opens = np.diff(keypoints.place, prepend=-1) > 0
        return cls(signed_descriptors(keypoints, polarity), np.c_[keypoints.location, keypoints.scale], opens)


@dataclass(frozen=True, eq=False)
class Index:
    """Memory maps of a finished index.

    ``descriptors``, ``geometry`` and ``owners`` (scan numbers) are in the order of the cells, which
    ``bounds`` delimits. ``position`` and ``opens_place`` are in the order of the scans, which ``offsets``
    delimits. An index without a router is one cell, and is searched exactly.
    """

    descriptors: np.ndarray
    geometry: np.ndarray
    owners: np.ndarray
    bounds: np.ndarray
    position: np.ndarray
    opens_place: np.ndarray
    offsets: np.ndarray
    places: np.ndarray
    aligned: np.ndarray
    router: Router | None

    @property
    def n_scans(self) -> int:
        """How many scans it holds."""
        return len(self.aligned)

    def rows(self, first: int, last: int) -> Rows:
        """The rows of scans ``first`` up to ``last``."""
        span = slice(self.offsets[first], self.offsets[last])
        position = np.array(self.position[span])
        return Rows(gather(self.descriptors, position), gather(self.geometry, position), self.opens_place[span])


def gather(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """``array[rows]`` of a memory map, a window at a time, so that little of it is resident."""
    if len(array) <= RESIDENT_ROWS:
        return np.asarray(array).take(rows, axis=0)
    out = np.empty((len(rows), *array.shape[1:]), array.dtype)
    order = np.argsort(rows, kind="stable")
    for part in np.split(order, np.searchsorted(rows[order], np.arange(0, len(array), RESIDENT_ROWS))):
        out[part] = np.asarray(array).take(rows[part], axis=0)
        release(array)
    return out


class _Store:
    """Raw arrays in a folder, with their types and shapes kept for the manifest."""

    def __init__(self, folder: Path, arrays: dict[str, Any] | None = None) -> None:
        self.folder, self.arrays = folder, arrays or {}

    def write(self, name: str, chunks: Iterable[np.ndarray]) -> np.ndarray:
        """Plain writes, since a full disk would end a process that writes through a memory map."""
        count = 0
        with atomic_path(self.folder / f"{name}.bin") as partial, partial.open("wb") as stream:
            for chunk in chunks:
                stream.write(np.ascontiguousarray(chunk).data)
                count += len(chunk)
                self.arrays[name] = {"dtype": chunk.dtype.str, "shape": [count, *chunk.shape[1:]]}
        return self.read(name)

    def read(self, name: str) -> np.ndarray:
        dtype, shape = np.dtype(self.arrays[name]["dtype"]), tuple(self.arrays[name]["shape"])
        if dtype.kind not in "biuf":
            raise ValueError(f"{name} holds {dtype} values")
        return np.memmap(self.folder / f"{name}.bin", dtype, "r", shape=shape)

    def drop(self, name: str) -> None:
        del self.arrays[name]
        (self.folder / f"{name}.bin").unlink()


def _chunks(array: np.ndarray, size: int) -> Iterator[np.ndarray]:
    for start in range(0, len(array), size):
        yield array[start : start + size]
        release(array)


def _learn_router(descriptors: np.ndarray, seed: int, threads: int) -> Router:
    rng, count = np.random.default_rng(seed), max(len(descriptors) // CELL_SIZE, 1)
    rows = np.arange(0, len(descriptors), CELL_SIZE // SAMPLES_PER_CELL)
    return Router.over(train_centres(gather(descriptors, rows), count, rng, threads), rng)


def build_index(
    scans: Iterable[tuple[Rows, bool]],
    folder: Path,
    *,
    cells: bool,
    seed: int = 0,
    router: Router | None = None,
    threads: int = 1,
) -> Index:
    """Write an index of (rows, aligned) pairs, holding one scan's descriptors in memory at a time.

    With ``cells`` it is sorted for the approximate search, by ``router`` if an earlier one can serve again.
    It is the same for any number of ``threads``.
    """
    store = _Store(folder)
    geometry_parts, opens, aligned = [], [], []

    def descriptors() -> Iterator[np.ndarray]:
        for rows, is_aligned in scans:
            geometry_parts.append(rows.geometry.astype(np.float32))
            opens.append(rows.opens_place)
            aligned.append(is_aligned)
            yield rows.descriptors

    unsorted = store.write("unsorted", descriptors())
    counts = [len(part) for part in opens]
    geometry = store.write("unsorted_geometry", geometry_parts)
    geometry_parts.clear()
    cell = np.zeros(len(unsorted), np.int32)
    router = (router or _learn_router(unsorted, seed, threads)) if cells else None
    if router:
        cell = router.cells_of(unsorted, threads)
        for name, arrays in (("centres", router.levels), ("centre_bounds", router.bounds)):
            for level, array in enumerate(arrays):
                store.write(f"{name}{level}", [array])
    count = len(router) if router else 1
    order = np.argsort(cell.astype(np.min_scalar_type(count)), kind="stable")  # which is quickest for small types
    store.write("offsets", [np.cumsum([0, *counts])])
    store.write("bounds", [bounds_of(cell, count)])
    at_once = max(RESIDENT_ROWS // 2, len(order) // _MOST_PASSES)
    store.write("descriptors", (gather(unsorted, part) for part in _chunks(order, at_once)))
    store.write("geometry", (gather(geometry, part) for part in _chunks(order, at_once)))
    del cell
    owners = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    store.write("owners", (owners[part] for part in _chunks(order, _CHUNK)))
    del owners
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    store.write("position", [position])
    store.write("opens_place", opens)
    store.write("places", [np.array([part.sum() for part in opens])])
    store.write("aligned", [np.array(aligned, bool)])
    store.drop("unsorted")
    store.drop("unsorted_geometry")
    write_json(folder / MANIFEST, {"FormatVersion": FORMAT_VERSION, "Arrays": store.arrays})
    return open_index(folder)


def open_index(folder: Path) -> Index:
    """Map a stored index; nothing large is read."""
    manifest = read_json(folder / MANIFEST)
    try:
        if manifest["FormatVersion"] != FORMAT_VERSION:
            raise ValueError(f"it has format version {manifest['FormatVersion']}, not {FORMAT_VERSION}")
        store = _Store(folder, manifest["Arrays"])
        levels, bounds = (
            [store.read(f"{name}{level}") for level in range(9) if f"{name}{level}" in store.arrays]
            for name in ("centres", "centre_bounds")
        )
        arrays = {name: store.read(name) for name in Index.__dataclass_fields__ if name != "router"}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise BadDataError(f"{folder}: the index is damaged ({error}); run the group level again") from error
    return Index(**arrays, router=Router(levels, bounds) if levels else None)
