"""The bval and bvec files of a diffusion series, as b-values and directions in world space."""

import math
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_sift.dataset.inheritance import inherited_files
from bids_sift.dataset.scan_names import parse_name
from bids_sift.errors import BadDataError
from bids_sift.keypoints.diffusion import quadratic_terms
from bids_sift.labels.table_text import read_text

B0_LIMIT = 50.0  # s/mm^2; scanners report 5 or 10 for a volume with no diffusion weighting
MAX_B = 100_000.0
MIN_DIRECTIONS = 6
_SAME_DIRECTION = np.cos(np.radians(2.0))
_MAX_CONDITION = 100.0  # of the tensor fit; an even scheme has about 2


@dataclass(frozen=True, eq=False)
class Scheme:
    """(V,) b-values in s/mm^2 and (V, 3) unit directions in world RAS. Both are zero for b=0 volumes."""

    b: np.ndarray
    directions: np.ndarray

    def __getitem__(self, volumes: np.ndarray) -> "Scheme":
        return Scheme(self.b[volumes], self.directions[volumes])


def sibling_gradients(image: Path) -> tuple[Path | None, Path | None]:
    """The bval and bvec file named like an image and lying beside it, or else inherited; None for one that is not."""
    stem = Path(re.sub(r"\.(gz|bz2|zst)$", "", image.name, flags=re.IGNORECASE)).stem

    def beside(extension: str) -> Path | None:
        paths = (image.with_name(stem + ending) for ending in (extension, extension + "s", extension.upper()))
        inherited = inherited_files(image, "dwi", extension) if parse_name(image.name).suffix == "dwi" else []
        return next((path for path in (*paths, *inherited[::-1]) if path.exists() or path.is_symlink()), None)

    return beside(".bval"), beside(".bvec")


def _words(line: str) -> list[str]:
    """Commas part the numbers, unless something else does and they stand between digits as decimal marks."""
    line = unicodedata.normalize("NFKC", line).replace("\N{MINUS SIGN}", "-").partition("#")[0]
    words = re.findall(r"[^\s;\"']+", line)
    if len(words) > 1 and all(re.fullmatch(r"[^,.]+(,\d[^,.]*)?", word) for word in words):
        return [word.replace(",", ".") for word in words]
    return re.findall(r"[^\s;,\"']+", line)


def _number(word: str, path: Path, line: int) -> float:
    try:
        if not math.isinf(value := float(word)):
            return value
    except ValueError:
        pass
    raise BadDataError(f"{path}: line {line}: {word[:30]!r} is not a number")


def _read_rows(path: Path) -> list[list[float]]:
    lines = enumerate(read_text(path)[0].split("\n"), 1)
    rows = [[_number(word, path, number) for word in words] for number, line in lines if (words := _words(line))]
    if not rows:
        raise BadDataError(f"{path}: holds no numbers")
    return rows


def read_bvals(path: Path, volumes: int) -> np.ndarray:
    """(V,) b-values from one row or one column, with 0 for those up to ``B0_LIMIT``."""
    b = np.concatenate(_read_rows(path))
    if len(b) != volumes:
        raise BadDataError(f"{path}: has {len(b)} b-values, but its image has {volumes} volumes")
    if len(wrong := b[~((b >= 0) & (b <= MAX_B))]):
        raise BadDataError(f"{path}: has the b-value {wrong[0]:g}; they must be 0 to {MAX_B:.0f} s/mm^2")
    if b.max() <= B0_LIMIT:
        raise BadDataError(f"{path}: has no diffusion weighting: the highest b-value is {b.max():g} s/mm^2")
    return np.where(b > B0_LIMIT, b, 0)


def read_bvecs(path: Path, volumes: int) -> np.ndarray:
    """(V, 3) unit vectors from three rows or three columns, with zeros where the file has zeros or NaN."""
    rows = _read_rows(path)
    if len(lengths := sorted({len(row) for row in rows})) > 1:
        raise BadDataError(f"{path}: its rows differ in length, from {lengths[0]} to {lengths[-1]} numbers")
    table = np.array(rows)
    if table.shape not in ((3, volumes), (volumes, 3)):
        raise BadDataError(
            f"{path}: has {len(rows)} x {lengths[0]} numbers, but its image of {volumes} volumes needs 3 x {volumes}"
        )
    vectors = table.T if len(table) == 3 else table
    length = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.divide(vectors, length, out=np.zeros(vectors.shape), where=length > 1e-6)


def fsl_axes(affine: np.ndarray) -> np.ndarray:
    """(3, 3) world directions, as rows, of a b-vector's components.

    They are the voxel axes, but FSL reverses the first where that makes them left-handed.
    """
    u, _, vt = np.linalg.svd(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    axes = (u @ vt).T
    return axes * [[-1], [1], [1]] if np.linalg.det(axes) > 0 else axes


def why_no_tensor(scheme: Scheme) -> str | None:
    """What keeps a scheme's directions from determining a tensor, if anything."""
    directions = scheme.directions[scheme.b > 0]
    distinct = int((~np.tril(np.abs(directions @ directions.T) > _SAME_DIRECTION, -1).any(axis=1)).sum())
    if distinct < MIN_DIRECTIONS:
        return f"has too few distinct directions ({distinct}); at least {MIN_DIRECTIONS} are needed"
    if np.linalg.cond(quadratic_terms(directions)) > _MAX_CONDITION:
        return "its directions lie in a plane or on a cone, so no tensor can be fitted"
    return None


def read_scheme(bval: Path, bvec: Path, volumes: int, affine: np.ndarray) -> tuple[Scheme, np.ndarray]:
    """The scheme of an image with this many volumes and this affine, and the numbers of the volumes it covers.

    Weighted volumes with no direction, the trace images that some scanners append, are left out.
    """
    b, vectors = read_bvals(bval, volumes), read_bvecs(bvec, volumes)
    if b.min() > 0:
        raise BadDataError(f"{bval}: has no b=0 volume: the lowest b-value is {b.min():g}, above {B0_LIMIT:g} s/mm^2")
    used = np.flatnonzero((b == 0) | vectors.any(axis=1))
    scheme = Scheme(b, vectors @ fsl_axes(affine) * (b > 0)[:, None])[used]
    if reason := why_no_tensor(scheme):
        raise BadDataError(f"{bvec}: {reason}")
    return scheme, used
