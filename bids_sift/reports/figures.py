"""Which figures the group report has, and their files. Matplotlib is imported only if there is one to draw."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bids_sift.files import write_bytes
from bids_sift.inference.analysis import Analysis
from bids_sift.inference.evaluation import MIN_PAIRS, Samples
from bids_sift.inference.prediction.label_metrics import evidence_map, group_scores

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MIN_SCANS = 6  # of a contrast, below which its tables say all that a figure could

_Planned = tuple[str, Callable[[], "Figure"], str, str]  # the file's name, how to draw it, its title and caption


@dataclass(frozen=True)
class SavedFigure:
    """A figure's file, its title and what to see in it."""

    path: Path
    title: str
    caption: str


def _of_predictions(analysis: Analysis, samples: Samples) -> Iterator[_Planned]:
    from bids_sift.reports import plots

    contrast = samples.contrast
    for number, (column, prediction) in enumerate(contrast.predictions.items(), 1):
        if not (scores := group_scores(prediction, contrast.closeness.participants, analysis.labels.targets[column])):
            continue
        group, shown = list(scores)[-1], list(scores.items())[-1 if len(scores) == 2 else -8 :]
        curves = {name: both for name, both in shown if min(map(len, both)) >= MIN_PAIRS}
        draw = partial(plots.prediction, group, scores[group], curves)
        yield f"prediction{number}", draw, f"Predicting {column}", "Each family was left out of its own prediction."
        score = prediction.score[:, prediction.groups.index(group)]
        if curves and (found := evidence_map(contrast, score, prediction.basis)):
            caption = (
                f"Red is brighter, and blue darker, in scans that score towards {group}. The grey image is the "
                "cohort's mean; a red band beside a blue one is a surface that lies further out or in."
            )
            yield f"evidence{number}", partial(plots.evidence, *found), f"Where the evidence on {column} lies", caption


def _planned(analysis: Analysis, samples: Samples, maps: Mapping[str, tuple[np.ndarray, int]]) -> Iterator[_Planned]:
    from bids_sift.reports import plots

    names = [analysis.scans[number].name for number in samples.contrast.members]
    draw = partial(plots.matrix, samples.contrast.pairs, samples.distance, names)
    yield "matrix", draw, "Distance matrix", "Bright cells are near pairs."
    if samples.rows:
        draw = partial(plots.distances, {label: samples.distance[rows] for label, rows in samples.rows.items()})
        caption = "SM: same participant; MZ, DZ: twins; FS, HS: full and half siblings; SIB: one family; UR: unrelated."
        yield "distances", draw, "Distance by labelled relationship", f"{caption} Bars are medians."
    if samples.ample:
        draw = partial(plots.curves, {f"{label} against UR": samples.measures(label) for label in samples.ample})
        yield "roc", draw, "Telling relationships from unrelated pairs", "One curve for each measure of closeness."
    yield from _of_predictions(analysis, samples)
    if samples.trends:
        caption = "A steep slope means that age, too, makes scans alike."
        yield "trends", partial(plots.trends, samples.trends), "Distance against age and time", caption
    for number, (column, parts) in enumerate(samples.strata.items(), 1):
        caption = "A gap here is allowed for before anybody is called a relative."
        yield f"strata{number}", partial(plots.distances, parts), f"Unrelated pairs by {column}", caption
    if maps := {label: found for label, found in maps.items() if len(found[0])}:
        caption = "Density of matching keypoints in the atlas, from above, behind and the side, over a sample of pairs."
        yield "matches", partial(plots.match_maps, maps), "Where the matches lie", caption


def save_figures(
    analysis: Analysis, samples: Samples, maps: Mapping[str, tuple[np.ndarray, int]], folder: Path
) -> list[SavedFigure]:
    """Write the figures of one contrast as PNG files. The distance matrix comes first."""
    from bids_sift.reports.plots import as_png

    saved, contrast = [], samples.contrast.name
    for name, draw, title, caption in _planned(analysis, samples, maps):
        saved.append(SavedFigure(folder / f"{contrast}_{name}.png", f"{title} ({contrast})", caption))
        write_bytes(saved[-1].path, as_png(draw))
    return saved
