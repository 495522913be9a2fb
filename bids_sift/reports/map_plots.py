"""Maps in atlas space drawn over slices of anatomy, with a colour bar, and the participant's left on the left."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from bids_sift.inference.match_maps import MatchMap
from bids_sift.inference.prediction.label_metrics import EvidenceMap
from bids_sift.keypoints.volume import Volume

_SLICES_MM = ((0, -4), (0, 38), (1, -20), (2, -24), (2, 12))  # axis and place in MNI space
_MNI_MIDDLE = np.array([0, -18, 6])
_WIDTH, _BAR, _TITLE = 7.6, 1.1, 0.3  # inches
_STRONG = 0.6  # a correlation that gets the full colour


def _cuts(anatomy: Volume, in_mni: bool) -> list[tuple[int, int]]:
    """Return the axis and the voxel of each slice. In another atlas they lie as far from the grid's middle."""
    shape, origin = np.array(anatomy.data.shape), anatomy.affine[:3, 3]
    start = origin if in_mni else _MNI_MIDDLE - shape * anatomy.zooms / 2
    return [(a, int(np.clip(round((mm - start[a]) / anatomy.zooms[a]), 0, shape[a] - 1))) for a, mm in _SLICES_MM]


def _side_by_side(data: np.ndarray, cuts: list[tuple[int, int]]) -> tuple[np.ndarray, np.ndarray]:
    """Return the slices of an RAS array as one picture, and the columns at which they begin and end."""
    images = [data.take(at, axis) for axis, at in cuts]
    height = max(image.shape[1] for image in images)
    spare = [height - image.shape[1] for image in images]
    padded = [np.pad(image, ((1, 1), (gap // 2, gap - gap // 2))) for image, gap in zip(images, spare, strict=True)]
    return np.vstack(padded).T[::-1], np.cumsum([0, *map(len, padded)])


def _rows(anatomy: Volume, in_mni: bool, rows: Mapping[str, tuple[Volume, ScalarMappable]], unit: str) -> Figure:
    cuts = _cuts(anatomy, in_mni)
    grey, edges = _side_by_side(anatomy.data, cuts)
    grey, tall = np.clip(grey / np.percentile(grey, 99.5), 0, 1)[..., None], _WIDTH * grey.shape[0] / grey.shape[1]
    figure = Figure(figsize=(width := _WIDTH + _BAR, height := len(rows) * (tall + _TITLE)))
    for row, (title, (volume, colours)) in enumerate(rows.items()):
        values, bottom = _side_by_side(volume.data, cuts)[0], 1 - (row + 1) / len(rows)
        cover = np.clip(2.5 * np.abs(values) / colours.norm.vmax - 0.4, 0, 0.85)[..., None]
        axes = figure.add_axes((0, bottom, _WIDTH / width, tall / height))
        axes.imshow(0.8 * grey * (1 - cover) + colours.to_rgba(values)[..., :3] * cover, interpolation="bilinear")
        axes.set_axis_off()
        axes.set_title(f" {title}", loc="left", fontsize=10)
        for (axis, at), first, last in zip(cuts, edges, edges[1:], strict=False):
            place = f"{'xyz'[axis]} = {anatomy.affine[axis, 3] + at * anatomy.zooms[axis]:.0f}"
            style: dict[str, Any] = {"color": "white", "fontsize": 8}
            axes.text((first + last) / 2, len(grey) - 1, place, ha="center", va="bottom", **style)
            axes.text(first + len(grey) / 25, 1, "L" if axis else "P", ha="left", va="top", **style)
            axes.text(last - len(grey) / 25, 1, "R" if axis else "A", ha="right", va="top", **style)
        bar = figure.add_axes(((_WIDTH + 0.1) / width, bottom + 0.1 / height, 0.15 / width, (tall - 0.2) / height))
        figure.colorbar(colours, bar).set_label(unit, fontsize=8)
        bar.tick_params(labelsize=8)
    return figure


def matches(maps: Mapping[str, MatchMap], anatomy: Volume, in_mni: bool, one_scale: bool) -> Figure:
    """Draw a row of slices for each map. Each has its own scale of colours, unless they are to share one."""
    peaks = [float(np.percentile(found.density.data, 99.9)) or 1.0 for found in maps.values()]
    rows = {
        f"{name[:60]}: {found.per_pair:.0f} matches a pair, in {found.n_pairs}": (
            found.density,
            ScalarMappable(Normalize(0, max(peaks) if one_scale else peak), colormaps["plasma"]),
        )
        for (name, found), peak in zip(maps.items(), peaks, strict=True)
    }
    return _rows(anatomy, in_mni, rows, "matches a pair in 1 mL")


def evidence(column: str, found: EvidenceMap) -> Figure:
    """Draw slices of the mean head, coloured where the correlation with the score is strong."""
    colours = ScalarMappable(Normalize(-_STRONG, _STRONG), colormaps["coolwarm"])
    title = f"Brightness against the score towards {column[:30]} {found.group[:30]}"
    return _rows(found.mean, True, {title: (found.pattern, colours)}, "correlation")
