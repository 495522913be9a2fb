"""Arrays drawn as figures. Margins are fixed and ticks few, since fitting and placing them takes most of the time."""

import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from PIL import Image

from bids_sift.inference import statistics
from bids_sift.similarity.search.jaccard import Pairs

Scores = Mapping[str, tuple[np.ndarray, np.ndarray]]

_STYLE: Any = {
    "figure.dpi": 110,
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titley": 1.0,  # or it is found by measuring all the ticks
    "legend.frameon": False,
    "text.parse_math": False,  # a label with dollar signs stays text
    "svg.fonttype": "none",  # text stays text, to be edited
    "svg.hashsalt": "bids_sift",  # equal figures give equal bytes
    "axes.prop_cycle": cycler(color=["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"]),
}
_MATRIX_PIXELS = 700
_MOST_NAMED = 50
_MOST_POINTS = 1500
_DISTANCE = "distance, -log J"
_INCH_A_LETTER = 0.085


def png_and_svg(draw: Callable[[], Figure]) -> tuple[bytes, bytes]:
    """Draw a figure in the report's style, in both formats."""
    png, svg = io.BytesIO(), io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas = FigureCanvasAgg(draw())
        canvas.draw()
        Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").save(png, "PNG", compress_level=3)
        canvas.figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": "bids_sift"})
    return png.getvalue(), svg.getvalue()


def _panels(
    count: int, width: float, height: float, left: float = 0.7, bottom: float = 0.55
) -> tuple[Figure, list[Axes]]:
    """Up to three panels a row. All sizes are in inches, and include the margins."""
    columns = min(count, 3)
    rows = -(-count // columns)
    figure, panels = Figure(figsize=(width * columns, height * rows)), []
    for row, column in (divmod(number, columns) for number in range(count)):
        x, y = (column + left / width) / columns, (rows - 1 - row + bottom / height) / rows
        axes = figure.add_axes((x, y, (1 - (left + 0.15) / width) / columns, (1 - (bottom + 0.3) / height) / rows))
        axes.locator_params(nbins=5)
        axes.xaxis.set_label_coords(0.5, -0.3 / (height - bottom - 0.3))
        axes.yaxis.set_label_coords(-0.48 / (width - left - 0.15), 0.5)
        panels.append(axes)
    return figure, panels


def _thinned(count: int) -> np.ndarray:
    return np.random.default_rng(0).choice(count, min(count, _MOST_POINTS), replace=False)


def _row_names(groups: Mapping[str, np.ndarray]) -> list[str]:
    return [f"{name[:40]} ({len(values):,})" for name, values in groups.items()]


def _distributions(axes: Axes, groups: Mapping[str, np.ndarray], unit: str) -> None:
    for row, values in enumerate(groups.values()):
        shown = np.r_[values[_thinned(len(values))], [values.min(), values.max()] * (len(values) > _MOST_POINTS)]
        jitter = np.random.default_rng(row).uniform(-0.25, 0.25, len(shown))
        axes.plot(shown, row + jitter, "o", markersize=4, markeredgewidth=0, alpha=0.8 if len(values) < 100 else 0.25)
        axes.plot([np.median(values)] * 2, [row - 0.35, row + 0.35], color="black")
    axes.set_yticks(range(len(groups)), _row_names(groups))
    axes.set(xlabel=unit, ylim=(len(groups) - 0.5, -0.5))


def distances(groups: Mapping[str, np.ndarray]) -> Figure:
    """A row of dots for each group."""
    left = 0.3 + _INCH_A_LETTER * max(map(len, _row_names(groups)))
    figure, (axes,) = _panels(1, 8.5, 1.2 + 0.5 * len(groups), left)
    _distributions(axes, groups, _DISTANCE)
    return figure


def matrix(pairs: Pairs, distance: np.ndarray, names: Sequence[str]) -> Figure:
    """Beyond 700 scans a pixel shows the nearest of its pairs, so that no match is averaged away."""
    side = min(pairs.n_scans, _MATRIX_PIXELS)
    image = np.full((side, side), np.inf)
    a, b = (scans.astype(np.int64) * side // pairs.n_scans for scans in (pairs.a, pairs.b))
    np.minimum.at(image.reshape(-1), a * side + b, distance)
    image = np.ma.masked_invalid(np.minimum(image, image.T))
    names = [name.rpartition("_")[0][-36:] for name in names] if pairs.n_scans <= _MOST_NAMED else []
    left = 0.2 + 0.7 * _INCH_A_LETTER * max(map(len, names), default=0)
    figure = Figure(figsize=(width := left + 7.0, 6.4))
    axes = figure.add_axes((left / width, 0.06, 5.85 / width, 5.85 / 6.4), xticks=[], yticks=[])
    shown = axes.imshow(image, cmap="viridis_r", vmax=np.percentile(image.compressed(), 98), interpolation="nearest")
    figure.colorbar(shown, figure.add_axes(((left + 6.0) / width, 0.2, 0.2 / width, 0.6)), label=_DISTANCE)
    for row, name in enumerate(names):
        axes.text(-0.5 - side / 100, row, name, fontsize=7, ha="right", va="center")
    axes.set_xlabel(f"{pairs.n_scans:,} scans, in order of their names")
    return figure


def _rates(positive: np.ndarray, negative: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from sklearn.metrics import roc_curve

    return roc_curve(np.repeat([1, 0], [len(positive), len(negative)]), np.r_[positive, negative])[:2]


def _roc(axes: Axes, scores: Scores) -> None:
    axes.plot([0, 1], [0, 1], color="lightgrey")
    lines = [axes.plot(*_rates(*pair))[0] for pair in scores.values()]
    labels = [f"{name[:40]} {statistics.auc(*pair):.3f}" for name, pair in scores.items()]
    axes.legend(lines, labels, title="AUC", loc="lower right", fontsize=8)
    axes.set(xlabel="false positive rate", ylabel="true positive rate", xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])


def curves(tasks: Mapping[str, Scores]) -> Figure:
    """A panel of ROC curves for each task."""
    figure, panels = _panels(len(tasks), 3.4, 3.2)
    for axes, (title, scores) in zip(panels, tasks.items(), strict=True):
        _roc(axes, scores)
        axes.set_title(title, fontsize=9)
    return figure


def prediction(column: str, group: str, by_group: Mapping[str, np.ndarray], rocs: Scores) -> Figure:
    """Each group's scores towards one of them, beside any ROC curves."""
    left = max(0.3 + _INCH_A_LETTER * max(map(len, _row_names(by_group))), 0.7)
    figure, panels = _panels(2 if rocs else 1, 3.4 + left, 3.4, left)
    _distributions(panels[0], by_group, f"score towards {column[:20]} {group[:20]}")
    if rocs:
        _roc(panels[1], rocs)
    return figure


def trends(points: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    """Distance against the difference in age of unrelated pairs, and in time of one participant's."""
    figure, panels = _panels(len(points), 4.3, 3.2)
    for axes, (name, (years, distance)) in zip(panels, points.items(), strict=True):
        shown = _thinned(len(years))
        axes.plot(years[shown], distance[shown], "o", markersize=3.5, markeredgewidth=0, alpha=0.4)
        title = "unrelated pairs" if name == "age_difference" else "same participant"
        axes.set(title=title, xlabel=f"{name.replace('_', ' ')}, years", ylabel=_DISTANCE)
    return figure
