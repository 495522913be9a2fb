"""The ``.key`` text format of the authors' 3DSIFT-Rank program.

A row holds x y z, scale, 9 orientation values, 3 eigenvalues, a flag and 64 ranks. That program takes
gradients of the image as it is and orders its bins differently, so frames and ranks are converted both ways.
The conversion loses nothing, and its keypoints can be matched with ours.
"""

import logging
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from bids_sift.errors import BadDataError, UsageError
from bids_sift.files import write_text
from bids_sift.keypoints.model import MAX_ROWS, Keypoints, check
from bids_sift.keypoints.symmetry import STATES, bin_order

log = logging.getLogger(__name__)
BRIGHT, REORIENTED = 16, 32
_COLUMNS = 81
_MAX_FILE_BYTES = 1 << 30
_COUNT_LINE = re.compile(r"^[ \t]*Features:[ \t]*(\S*).*$", re.MULTILINE | re.IGNORECASE)
_HEADER = """# featExtract 1.1
# Extraction Voxel Resolution (ijk) : 0 0 0
# Extraction Voxel Size (mm)  (ijk) : 1.000000 1.000000 1.000000
# Feature Coordinate Space: millimeters (qto_xyz) : 1 0 0 0 0 1 0 0 0 0 1 0 0 0 0 1
Features: {count}
Scale-space location[x y z scale] orientation[o11 o12 o13 o21 o22 o23 o31 o32 o33] \
2nd moment eigenvalues[e1 e2 e3] info flag[i1] descriptor[d1 .. d64]
"""
# For each of the file's bins, ours: it counts octants with the first axis fastest, and directions downwards.
_DARK_ORDER = (8 * np.array([0, 4, 2, 6, 1, 5, 3, 7])[:, None] + np.arange(8)[::-1]).ravel()
# A bright blob's gradients are reversed here, and with them the first two axes of its frame.
_BRIGHT_ORDER = bin_order(STATES[3], -STATES[3])[_DARK_ORDER]


def _convention(bright: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Per row, the (N, 3, 1) signs of the frame's axes and the (N, 64) bin order."""
    return STATES[3 * bright][..., None], np.where(bright[:, None], _BRIGHT_ORDER, _DARK_ORDER)


def write_key(keypoints: Keypoints, path: Path) -> None:
    """Write keypoints in world millimetres."""
    if keypoints.layout != "hog":
        raise UsageError(f"{path}: a .key file cannot hold {keypoints.layout} descriptors; write .npz instead")
    bright = keypoints.sign < 0
    signs, order = _convention(bright)
    columns: list[ArrayLike] = [
        keypoints.location,
        keypoints.scale,
        (keypoints.orientation * signs).reshape(-1, 9),
        keypoints.eigenvalues,
        BRIGHT * bright + REORIENTED * keypoints.reoriented,
        np.take_along_axis(keypoints.descriptor, order, axis=1),
    ]
    line = "%f\t" * 16 + "%d\t" * 65 + "\n"
    rows = "".join(line % tuple(row) for row in np.column_stack(columns).tolist())
    write_text(path, _HEADER.format(count=len(keypoints)) + rows)


def _table(text: str) -> tuple[str, np.ndarray]:
    """The comment lines and the (N, 81) numbers."""
    found = _COUNT_LINE.search(text)
    if not found or not re.fullmatch(r"[0-9]{1,30}", found[1]):
        raise ValueError("it has no line 'Features: <count>'")
    count = int(found[1])
    if count > MAX_ROWS:
        raise ValueError(f"it claims {count:,} keypoints; the limit is {MAX_ROWS:,}")
    lines = [line for line in text[found.end() :].splitlines() if line.strip()]
    lines = lines[1:] if lines and lines[0].lstrip()[0].isalpha() else lines
    if len(lines) != count:
        raise ValueError(f"it claims {count} keypoints but has {len(lines)} rows; was it cut short?")
    for number, line in enumerate(lines, 1):
        if len(line.split()) != _COLUMNS:
            raise ValueError(f"keypoint {number} has {len(line.split())} values, not {_COLUMNS}")
    table = np.loadtxt(lines, ndmin=2, comments=None) if lines else np.empty((0, _COLUMNS))
    # A cut within the very last number leaves the count of values right, but one rank twice.
    if lines and not text[-1].isspace() and table[-1, -1] in table[-1, 17:-1]:
        raise ValueError("it ends in the middle of a number; was it cut short?")
    return text[: found.start()], table


def _voxels_to_mm(keypoints: Keypoints, header: str) -> Keypoints:
    """Scale a file written without ``-w``. It does not say where the image lay, nor which side is left."""
    sizes = re.search(r"Voxel Size.*:(.*)", header)
    if not (sizes and re.search(r"Coordinate Space:\s*voxels", header)):
        return keypoints
    zooms = np.array(sizes[1].split(), float)
    if zooms.shape != (3,) or not ((zooms > 1e-3) & (zooms < 1e3)).all():
        raise ValueError(f"the voxel size '{sizes[1].strip()}' is not three sizes in millimetres")
    return keypoints.transformed(np.diag([*zooms, 1.0]))


def right_handed(keypoints: Keypoints) -> Keypoints:
    """The same keypoints with the third axis of each left-handed frame, and its bins, turned round.

    ``featExtract -w`` finds frames on the voxel grid and carries them into the world, so those of an image whose
    axes are stored in a left-handed order (LAS, as FSL keeps them) come out left-handed. Its upright rows
    have frames of either hand, which their descriptors do not follow.
    """
    first, second, third = keypoints.orientation.transpose(1, 0, 2)
    left = (np.einsum("ij,ij->i", np.cross(first, second), third) < 0) & keypoints.reoriented
    if keypoints.layout != "hog" or not left.any():
        return keypoints
    signs = np.array([1, 1, -1])
    frames, ranks = keypoints.orientation.copy(), keypoints.descriptor.copy()
    frames[left] *= signs[:, None]
    ranks[left] = ranks[left][:, bin_order(signs, signs)]
    return replace(keypoints, orientation=frames, descriptor=ranks)


def _warn_of_unknown_sides(path: Path, header: str) -> None:
    """For an image without a qform, ``-w`` writes the bare voxel sizes as its matrix."""
    space = re.search(r"Coordinate Space:\s*(voxels|millimeters \(qto_xyz\) *:(.*))", header)
    if space is None or _HEADER.splitlines()[1] in header:  # this program's own files are in the world
        return
    matrix = np.array(re.findall(r"-?[0-9]+\.?[0-9]*", space[2] or ""), float)
    if space[2] is None or (matrix.size == 16 and (matrix[::5] > 0).all() and np.count_nonzero(matrix) == 4):
        cause = "is in voxels" if space[2] is None else "seems to come from an image without a qform"
        log.warning("%s: %s, so left and right may be exchanged; extract it with featExtract -ws", path, cause)


def read_key(path: Path) -> Keypoints:
    """Read every row of the file, or say why it cannot be used."""
    try:
        if path.stat().st_size > _MAX_FILE_BYTES:
            raise ValueError("it is larger than 1 GiB")
        content = path.read_bytes()
        wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        header, table = _table(content.decode("utf-16" if wide else "utf-8-sig", "replace").replace("\r", "\n"))
        flags = table[:, 16]
        if not ((flags >= 0) & (flags < 2**32) & (flags == np.rint(flags))).all():
            raise ValueError("flags must be whole numbers")
        bright = (flags.astype(np.int64) & BRIGHT) > 0
        signs, order = _convention(bright)
        columns = {
            "location": table[:, :3],
            "scale": table[:, 3],
            "orientation": table[:, 4:13].reshape(-1, 3, 3) * signs,
            "sign": np.where(bright, -1, 1),
            "descriptor": np.take_along_axis(table[:, 17:], np.argsort(order, axis=1), axis=1),
            "eigenvalues": np.clip(table[:, 13:16], -1e30, 1e30),
            "reoriented": (flags.astype(np.int64) & REORIENTED) > 0,
        }
        keypoints = right_handed(_voxels_to_mm(check(columns, "hog"), header))
        _warn_of_unknown_sides(path, header)
        return keypoints
    except ValueError as error:
        raise BadDataError(f"{path}: is not a usable .key file: {error}") from error
