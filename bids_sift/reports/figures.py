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
from bids_sift.inference.kinship.family import RELATIONSHIPS
from bids_sift.inference.match_maps import MatchMaps
from bids_sift.inference.prediction.label_metrics import EvidenceMap, group_scores, thesis_scores
from bids_sift.registration.mni import MNI_NAME

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MIN_SCANS = 6  # of a contrast, below which its tables say all that a figure could
_MOST_SHOWN = 8  # groups of a column
_WORDS = RELATIONSHIPS | {"SM": "same participant", "UR": "unrelated"}
_NAMES = {label: f"{label}, {words}" for label, words in _WORDS.items()}

_Planned = tuple[str, Callable[[], "Figure"], str, str]  # the file's name, how to draw it, its title and caption


@dataclass(frozen=True)
class SavedFigure:
    """A figure's file, its title and what to see in it."""

    path: Path
    title: str
    caption: str


def _of_predictions(analysis: Analysis, samples: Samples, evidence: Mapping[str, EvidenceMap]) -> Iterator[_Planned]:
    from bids_sift.reports import map_plots, plots

    contrast, names = samples.contrast, samples.contrast.closeness.participants
    for number, (column, prediction) in enumerate(contrast.predictions.items(), 1):
        given = analysis.labels.targets[column]
        if not (scores := group_scores(prediction, names, given)):
            continue
        groups, labels = list(scores)[-_MOST_SHOWN:], np.array([given.get(name, "") for name in names])
        last, curves = groups[-1], {group: scores[group] for group in groups}
        if len(scores) == 2:
            thesis = thesis_scores(prediction, names, given).get(last)
            curves = {"bids_sift": scores[last]} | ({"thesis's classifier": thesis} if thesis else {})
        towards = prediction.score[:, prediction.groups.index(last)]
        by_group = {group: own for group in groups if len(own := towards[(labels == group) & np.isfinite(towards)])}
        curves = {name: both for name, both in curves.items() if min(map(len, both)) >= MIN_PAIRS}
        draw = partial(plots.prediction, column, last, by_group, curves)
        caption = "By another cohort's model." if prediction.borrowed else "Each family was left out of its prediction."
        yield f"prediction{number}", draw, f"Predicting {column}", caption
        if found := evidence.get(column):
            caption = (
                f"Red is brighter, and blue darker, in scans that score towards {found.group}. The grey image is the "
                "cohort's mean; a red band beside a blue one is a surface that lies further out or in."
            )
            draw = partial(map_plots.evidence, column, found)
            yield f"evidence{number}", draw, f"Where the evidence on {column} lies", caption


def _of_matches(maps: MatchMaps) -> Iterator[_Planned]:
    from bids_sift.reports import map_plots

    draw = partial(map_plots.matches, anatomy=maps.anatomy, in_mni=maps.space == MNI_NAME)
    caption = "Density of matching keypoints in the atlas, over a sample of pairs. group/maps has the images."
    if named := {_NAMES[label]: found for label, found in maps.relationships.items()}:
        yield "matches", partial(draw, named, one_scale=False), "Where the matches lie", caption
    for number, (column, groups) in enumerate(maps.groups.items(), 1):
        if named := {f"{column} {group}": found for group, found in groups.items()}:
            title = f"Where strangers of one {column} match"
            yield f"groups{number}", partial(draw, named, one_scale=True), title, caption


def _of_distances(analysis: Analysis, samples: Samples) -> Iterator[_Planned]:
    from bids_sift.reports import plots

    names = [analysis.scans[number].name for number in samples.contrast.members]
    draw = partial(plots.matrix, samples.contrast.pairs, samples.distance, names)
    yield "matrix", draw, "Distance matrix", "Bright cells are near pairs."
    if samples.rows:
        by_label = {_NAMES[label]: samples.distance[rows] for label, rows in samples.rows.items()}
        yield "distances", partial(plots.distances, by_label), "Distance by labelled relationship", "Bars are medians."
    if samples.ample:
        draw = partial(
            plots.curves, {f"{_WORDS[label]} against unrelated": samples.measures(label) for label in samples.ample}
        )
        yield "roc", draw, "Telling relationships from unrelated pairs", "One curve for each measure of closeness."
    if samples.trends:
        caption = "A steep slope means that age, too, makes scans alike."
        yield "trends", partial(plots.trends, samples.trends), "Distance against age and time", caption
    for number, (column, parts) in enumerate(samples.strata.items(), 1):
        caption = "A gap here is allowed for before anybody is called a relative."
        yield f"strata{number}", partial(plots.distances, parts), f"Unrelated pairs by {column}", caption


def save_figures(
    analysis: Analysis, samples: Samples, maps: MatchMaps | None, evidence: Mapping[str, EvidenceMap], folder: Path
) -> list[SavedFigure]:
    """Write the figures of one contrast as PNG and SVG files. The distance matrix comes first."""
    from bids_sift.reports.plots import png_and_svg

    saved, contrast = [], samples.contrast.name
    planned = [*_of_distances(analysis, samples), *_of_predictions(analysis, samples, evidence)]
    for name, draw, title, caption in [*planned, *(_of_matches(maps) if maps else ())]:
        saved.append(SavedFigure(path := folder / f"{contrast}_{name}.png", f"{title} ({contrast})", caption))
        png, svg = png_and_svg(draw)
        write_bytes(path, png)
        write_bytes(path.with_suffix(".svg"), svg)
    return saved
