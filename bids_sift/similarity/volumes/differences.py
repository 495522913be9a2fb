"""What a pipeline did to a volume, as its registered copy tells."""

import numpy as np
from nibabel.affines import voxel_sizes
from scipy.optimize import linear_sum_assignment

from bids_sift.registration.solvers import apply
from bids_sift.similarity.volumes.description import Picture
from bids_sift.similarity.volumes.detail import Agreement

_WHOLE, _WHOLE_IF_TURNED = 0.93, 0.7  # of a volume, above which nothing was cut from it
_SAME_SIZE = 1.03
_SIMILAR_VOXELS, _SIMILAR_VALUES = 1.15, 1.3
_ALIASED_FROM, _NOISY_FROM = 2.5, 3.0  # times the other's voxel size, and times its noise
_LEAST_DEGREES = 3
_LATTICE = (np.indices((16, 16, 16)).reshape(3, -1).T + 0.5) / 16


def _share_within(shape: np.ndarray, other_shape: np.ndarray, matrix: np.ndarray) -> float:
    """Measure the share of a grid that lies within another, to whose voxels ``matrix`` takes its own."""
    voxels = apply(matrix, _LATTICE * (shape - 1))
    return float(((voxels > -1) & (voxels < other_shape)).all(axis=1).mean())


def overlaps(a: Picture, b: Picture, matrix: np.ndarray) -> tuple[float, float]:
    """Measure the share of each picture that lies within the other. ``matrix`` is from b's world to a's."""
    voxels = np.linalg.inv(a.volume.affine) @ matrix @ b.volume.affine
    first, second = np.array(a.volume.data.shape), np.array(b.volume.data.shape)
    return _share_within(first, second, np.linalg.inv(voxels)), _share_within(second, first, voxels)


def _differ(ratios: np.ndarray | float, factor: float) -> bool:
    return bool(np.abs(np.log(ratios)).max() > np.log(factor))


def _grain_ratio(a: Picture, b: Picture, gain: float) -> float:
    return b.grain / (gain * a.grain) if a.grain and b.grain else 1.0


def _shrinkage(a: Picture, b: Picture, found: Agreement) -> float:
    """Measure how many times as long one volume's voxels are as the other's, in the direction where that is most."""
    steps = np.linalg.svd((np.linalg.inv(a.affine) @ found.matrix @ b.affine)[:3, :3], compute_uv=False)
    return float(max(steps.max(), 1 / steps.min()))


def is_treated_alike(a: Picture, b: Picture, found: Agreement) -> bool:
    """Tell whether two volumes have one voxel size, tone and noise, as two scans of one protocol do."""
    if a.is_likeness or b.is_likeness or found.curved:
        return False
    return _shrinkage(a, b, found) <= _SIMILAR_VOXELS and not _differ(_grain_ratio(a, b, found.gain), _SIMILAR_VALUES)


def has_false_detail(a: Picture, b: Picture, found: Agreement) -> bool:
    """Tell whether one volume has much more noise than the other, or was shrunk so far that it is likely aliased."""
    if a.is_likeness or b.is_likeness:
        return False
    return _shrinkage(a, b, found) >= _ALIASED_FROM or _differ(_grain_ratio(a, b, found.gain), _NOISY_FROM)


def _times(ratios: np.ndarray) -> str:
    """Word the factors of three axes, roughly, and as one if they are equal."""
    shown = ratios if _differ(ratios / ratios[0], _SAME_SIZE) else [ratios.mean()]
    return (
        " x ".join(f"{ratio if ratio < 0.5 else round(ratio * 20) / 20:.{2 + (1 < ratio < 2)}g}" for ratio in shown)
        + " times"
    )


def _has_header(picture: Picture) -> bool:
    return not np.allclose(np.abs(picture.affine), np.eye(4))


def _pose(steps: np.ndarray, mirrored: bool) -> list[str]:
    """Say how a copy was flipped and turned. The columns of ``steps`` are its voxels' sides in the original."""
    directions = steps / np.linalg.norm(steps, axis=0)
    along = linear_sum_assignment(-np.abs(directions.T))[1]
    cosines = directions[along, range(3)]
    degrees = np.degrees(np.arccos(min(np.abs(cosines).min(), 1)))
    words = {
        "mirrored": mirrored,
        "stored with its axes in another order": (along != range(3)).any(),
        "stored with axes reversed": (along == range(3)).all() and (cosines < 0).sum() > mirrored,
        f"rotated by {degrees:.0f} degrees": degrees >= _LEAST_DEGREES,
    }
    return [word for word, holds in words.items() if holds]


def _size(counts: np.ndarray, lengths: np.ndarray) -> list[str]:
    """Say how a copy was scaled, from the factors by which it has more voxels, and more millimetres, on each axis."""
    if not _differ(counts, _SAME_SIZE):
        return ["given another voxel size"] * _differ(lengths, _SAME_SIZE)
    return [f"{_times(counts)} the size" if _differ(lengths, _SAME_SIZE) else f"resampled to {_times(counts)} the size"]


def differences(a: Picture, b: Picture, found: Agreement) -> list[str]:
    """List how the second volume differs from the first, in words such as "cropped" and "0.8 times the size"."""
    (kept, old), mirrored = overlaps(a, b, found.matrix), bool(np.linalg.det(found.matrix) < 0)
    if a.is_likeness or b.is_likeness:
        is_cropped = a.is_likeness and kept < _WHOLE_IF_TURNED
        return ["cropped"] * is_cropped + ["mirrored"] * (mirrored and a.is_likeness and _has_header(b))
    voxels = np.linalg.inv(a.affine) @ found.matrix @ b.affine
    steps = voxel_sizes(a.affine)[:, None] * voxels[:3, :3]
    lengths = voxel_sizes(b.affine) / np.linalg.norm(steps, axis=0)
    if not (_has_header(a) and _has_header(b)):  # without a header, only the array can be mirrored
        mirrored = bool(np.linalg.det(steps) < 0)
    counts, slack = 1 / np.linalg.norm(voxels[:3, :3], axis=0), _SAME_SIZE - 1 + 0.5 / b.shape
    counts, lengths = (np.where(np.abs(ratios - 1) < slack, 1, ratios) for ratios in (counts, lengths))
    pose, size = _pose(steps, mirrored), _size(counts, lengths)
    turned = any(word.startswith("rotated") for word in pose)  # which by itself moves the corners out of the box
    extent = {
        "cropped": kept < (_WHOLE_IF_TURNED if turned else _WHOLE),
        "padded": not turned and old >= _WHOLE > _share_within(b.shape, a.shape, voxels),
    }
    tone = {
        "in another window or gamma": found.curved,
        "scaled in its values": not found.curved
        and _differ(found.gain * np.ptp(b.values) / np.ptp(a.values), _SIMILAR_VALUES),
        "noisier": not (found.curved or size or turned or extent["cropped"])
        and _grain_ratio(a, b, found.gain) > _SIMILAR_VALUES,
    }
    return [*(word for word in extent if extent[word]), *pose, *size, *(word for word in tone if tone[word])]
