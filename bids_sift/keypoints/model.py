"""The keypoint set that every other part of the program works on."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

MAX_ROWS = 2_000_000  # of a file; a brain has about 1,200
LAYOUTS = ("hog", "doh-full", "hog+doh-full", "doh-half", "hog+doh-half")


@dataclass(frozen=True, eq=False)
class Keypoints:
    """Oriented 3D keypoints in world RAS millimetres, one row per descriptor.

    A *place* is one blob in the image. It has a row for each of its dominant orientations.

    Attributes
    ----------
    location : (N, 3) float32
    scale : (N,) float32
        Twice the Gaussian sigma at which the blob was found, as in the reference program.
    orientation : (N, 3, 3) float32
        Right-handed frames, one axis a row.
    sign : (N,) int8
        Sign of the Laplacian: -1 for a bright blob, +1 for a dark one.
    descriptor : (N, 64) or (N, 128) uint8
        Ranks from 0 to 63. Gradient histograms are taken of ``sign`` times the image, so that inverting the
        contrast does not change them.
    eigenvalues : (N, 3) float32
        Of the patch's gradient structure tensor, largest first.
    reoriented : (N,) bool
        False for the reference program's extra upright rows, which are kept but never matched.
    layout : str
        What each block of 64 elements holds, joined by ``+``: ``hog`` for gradients, ``doh-full`` and
        ``doh-half`` for diffusion directions on the full and the half sphere.
    file : str or None
        The image or keypoint file that they came from, until they are ``transformed`` out of its space.
    """

    location: np.ndarray
    scale: np.ndarray
    orientation: np.ndarray
    sign: np.ndarray
    descriptor: np.ndarray
    eigenvalues: np.ndarray
    reoriented: np.ndarray
    layout: str = "hog"
    file: str | None = None

    def __post_init__(self) -> None:
        for name, dtype in COLUMN_TYPES.items():
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), dtype=dtype))

    def __len__(self) -> int:
        return len(self.scale)

    def __getitem__(self, rows: np.ndarray | slice) -> "Keypoints":
        return replace(self, **{name: getattr(self, name)[rows] for name in COLUMN_TYPES})

    @cached_property
    def place(self) -> np.ndarray:
        """(N,) number of each row's place, from 0. The rows of a place are always adjacent."""
        moved = (np.diff(self.location, axis=0) != 0).any(axis=1) | (np.diff(self.scale) != 0)
        return np.concatenate([[0], np.cumsum(moved)])[: len(self)]

    @property
    def n_places(self) -> int:
        """How many distinct blobs there are."""
        return int(self.place[-1]) + 1 if len(self) else 0

    def places(self) -> "Keypoints":
        """The first row of each place."""
        return self[np.flatnonzero(np.diff(self.place, prepend=-1))]

    def matchable(self) -> "Keypoints":
        """The rows that take part in matching."""
        return self if self.reoriented.all() or not self.reoriented.any() else self[self.reoriented]

    def transformed(self, matrix: np.ndarray) -> "Keypoints":
        """Move the keypoints by a 4x4 matrix; scales and frames follow its nearest similarity transform."""
        linear = matrix[:3, :3]
        u, stretch, vt = np.linalg.svd(linear)
        return replace(
            self,
            location=self.location @ linear.T + matrix[:3, 3],
            scale=self.scale * np.cbrt(stretch.prod()),
            orientation=self.orientation @ (u @ vt).T,
            file=None,
        )


COLUMN_TYPES: dict[str, type] = dict(
    zip(
        (field.name for field in fields(Keypoints)),
        (np.float32, np.float32, np.float32, np.int8, np.uint8, np.float32, np.bool_),
        strict=False,
    )
)


def concatenate(parts: Sequence[Keypoints]) -> Keypoints:
    """Join keypoint sets of one layout."""
    columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in COLUMN_TYPES}
    return Keypoints(**columns, layout=parts[0].layout, file=None)


def check(columns: dict[str, np.ndarray], layout: str) -> Keypoints:
    """Keypoints from arrays read from a file; a ValueError says what is wrong with them."""
    if layout not in LAYOUTS:
        raise ValueError(f"the descriptor layout {layout!r} is unknown")
    count = columns["scale"].size
    tails = {
        "location": (3,),
        "orientation": (3, 3),
        "eigenvalues": (3,),
        "descriptor": (64 * len(layout.split("+")),),
    }
    for name, values in columns.items():
        if values.shape != (count, *tails.get(name, ())):
            raise ValueError(f"'{name}' has the shape {values.shape}, which does not fit {count} keypoints")
        if values.itemsize > 1 and not (np.abs(values) < (np.inf if name == "eigenvalues" else 1e6)).all():
            raise ValueError(f"'{name}' has values that are not finite or are absurdly large")
    ranks, frames = columns["descriptor"], columns["orientation"]
    if ((ranks < 0) | (ranks > 63)).any() or (ranks.dtype.kind == "f" and (ranks != np.rint(ranks)).any()):
        raise ValueError("descriptors must be whole ranks from 0 to 63")
    if (columns["scale"] < 1e-6).any() or (np.abs(columns["sign"]) != 1).any():
        raise ValueError("scales must be positive, and signs -1 or 1")
    if (np.abs(np.linalg.norm(frames, axis=2) - 1) > 0.01).any():
        raise ValueError("orientations must be unit vectors")
    return Keypoints(**columns, layout=layout, file=None)
