"""The figures of the group report."""

import io
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from bids_sift.files import write_bytes
from bids_sift.inference import statistics
from bids_sift.inference.analysis import Analysis
from bids_sift.inference.evaluation import Samples, group_scores
from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.settings import KERNELS

_STYLE: Any = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "text.parse_math": False,  # a label with dollar signs stays text
    "axes.prop_cycle": cycler(color=["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"]),
}
_MATRIX_PIXELS = 700
_MOST_POINTS = 1500
_DISTANCE = "distance, -log J"


@dataclass(frozen=True)
class SavedFigure:
    """A figure's file, its title and what to see in it."""

    path: Path
    title: str
    caption: str


def _panels(count: int, width: float = 3.4, height: float = 3.2) -> tuple[Figure, list[Axes]]:
    columns = min(count, 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def _thinned(count: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(count)[:_MOST_POINTS]


def _distributions(axes: Axes, groups: Mapping[str, np.ndarray], unit: str) -> None:
    for row, values in enumerate(groups.values()):
        shown = (
            np.r_[values[_thinned(len(values))], values.min(), values.max()] if len(values) > _MOST_POINTS else values
        )
        jitter = np.random.default_rng(row).uniform(-0.25, 0.25, len(shown))
        axes.scatter(shown, row + jitter, s=14, alpha=0.8 if len(values) < 100 else 0.25, linewidths=0)
        axes.vlines(np.median(values), row - 0.35, row + 0.35, "black")
    axes.set_yticks(range(len(groups)), [f"{name[:30]} ({len(values):,})" for name, values in groups.items()])
    axes.set(xlabel=unit, ylim=(len(groups) - 0.5, -0.5))


def _matrix(analysis: Analysis, samples: Samples) -> Figure:
    """Beyond 700 scans a pixel shows the nearest of its pairs, so that no match is averaged away."""
    pairs = samples.contrast.pairs
    side = min(pairs.n_scans, _MATRIX_PIXELS)
    image = np.full((side, side), np.inf)
    a, b = (scans.astype(np.int64) * side // pairs.n_scans for scans in (pairs.a, pairs.b))
    np.minimum.at(image, (a, b), samples.distance)
    image = np.ma.masked_invalid(np.minimum(image, image.T))
    figure, (axes,) = _panels(1, 8.5, 7)
    top = np.percentile(image.compressed(), 98)
    shown = axes.imshow(image, cmap="viridis_r", vmax=top, interpolation="nearest")
    figure.colorbar(shown, label=_DISTANCE, shrink=0.7)
    if pairs.n_scans <= 50:
        names = [analysis.scans[i].name.rpartition("_")[0][-36:] for i in samples.contrast.members]
        axes.set_yticks(range(side), names, fontsize=7)
        axes.set_xticks(range(side), names, fontsize=7, rotation=90)
    else:
        axes.set(xticks=[], yticks=[], xlabel=f"{pairs.n_scans:,} scans, in order of their names")
    return figure


def _roc(axes: Axes, title: str, scores: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> None:
    axes.plot([0, 1], [0, 1], color="lightgrey")
    lines = [axes.plot(*statistics.roc_curve(*pair))[0] for pair in scores.values()]
    labels = [f"{name[:20]} {statistics.auc(*pair):.3f}" for name, pair in scores.items()]
    axes.legend(lines, labels, title="AUC", loc="lower right", fontsize=8)
    axes.set(title=title, xlabel="false positive rate", ylabel="true positive rate")


def _match_maps(maps: Mapping[str, tuple[np.ndarray, int]]) -> Figure:
    everything = np.concatenate([points for points, _ in maps.values()])
    edges = [
        np.arange(low - 12, high + 14, 2.0) for low, high in zip(everything.min(0), everything.max(0), strict=True)
    ]
    figure, panels = _panels(3 * len(maps), 3.2, 2.7)
    for row, (label, (points, n_pairs)) in enumerate(maps.items()):
        density = gaussian_blur(np.histogramdd(points, edges)[0], 1.5)
        for axes, axis, name in zip(
            panels[3 * row :], (2, 1, 0), ("from above", "from behind", "from the side"), strict=False
        ):
            axes.imshow(density.sum(axis=axis).T, origin="lower", cmap="magma")
            axes.set_title(f"{label}: {len(points) / n_pairs:.0f} a pair, {name}", fontsize=9)
            axes.set_axis_off()
    return figure


def _draw(
    analysis: Analysis, samples: Samples, maps: Mapping[str, tuple[np.ndarray, int]]
) -> Iterator[tuple[str, Figure, str, str]]:
    yield "matrix", _matrix(analysis, samples), "Distance matrix", "Bright cells are near pairs."
    if samples.rows:
        figure, (axes,) = _panels(1, 8.5, 1.2 + 0.55 * len(samples.rows))
        _distributions(axes, {label: samples.distance[rows] for label, rows in samples.rows.items()}, _DISTANCE)
        caption = "SM: same participant; MZ, DZ: twins; FS, HS: full and half siblings; SIB: one family; UR: unrelated."
        yield "distances", figure, "Distance by labelled relationship", f"{caption} Bars are medians."
    if samples.testable:
        figure, panels = _panels(len(samples.testable))
        for axes, label in zip(panels, samples.testable, strict=True):
            _roc(axes, f"{label} against UR", {kernel: samples.scores(label, kernel) for kernel in KERNELS})
        yield "roc", figure, "Telling relationships from unrelated pairs", "One curve for each kernel."
    for number, (column, prediction) in enumerate(samples.contrast.predictions.items(), 1):
        if scores := group_scores(prediction, samples.contrast.closeness.participants, analysis.labels.targets[column]):
            figure, (left, right) = _panels(2, 4.3)
            group, (members, others) = list(scores.items())[-1]
            _distributions(left, {group: members, "others": others}, f"score for {group[:30]}")
            _roc(right, column[:40], dict(list(scores.items())[-1 if len(scores) == 2 else -8 :]))
            yield (
                f"prediction{number}",
                figure,
                f"Predicting {column}",
                "Each family was left out of its own prediction.",
            )
    if samples.trends:
        figure, panels = _panels(len(samples.trends), 4.3)
        for axes, (name, (years, distance)) in zip(panels, samples.trends.items(), strict=True):
            shown = _thinned(len(years))
            axes.scatter(years[shown], distance[shown], s=10, alpha=0.4, linewidths=0)
            title = "unrelated pairs" if name == "age_difference" else "same participant"
            axes.set(title=title, xlabel=f"{name.replace('_', ' ')}, years", ylabel=_DISTANCE)
        yield "trends", figure, "Distance against age and time", "A steep slope means that age, too, makes scans alike."
    for number, (column, parts) in enumerate(samples.strata.items(), 1):
        figure, (axes,) = _panels(1, 8.5, 1.2 + 0.45 * len(parts))
        _distributions(axes, parts, _DISTANCE)
        yield f"strata{number}", figure, f"Unrelated pairs by {column}", "A gap here can pass for kinship."
    if maps := {label: found for label, found in maps.items() if len(found[0])}:
        caption = "Density of matching keypoints in the atlas, over a sample of each kind of pair."
        yield "matches", _match_maps(maps), "Where the matches lie", caption


def save_figures(
    analysis: Analysis, samples: Samples, maps: Mapping[str, tuple[np.ndarray, int]], folder: Path
) -> list[SavedFigure]:
    """Write the figures of one contrast as PNG files. The distance matrix comes first."""
    saved, contrast = [], samples.contrast.name
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for name, figure, title, caption in _draw(analysis, samples, maps):
            stream = io.BytesIO()
            figure.savefig(stream, format="png", dpi=110, metadata={"Software": None})
            saved.append(SavedFigure(folder / f"{contrast}_{name}.png", f"{title} ({contrast})", caption))
            write_bytes(saved[-1].path, stream.getvalue())
    return saved
