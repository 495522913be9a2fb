"""``metrics.json`` and the figures of the group level."""

from pathlib import Path
from typing import Any

from bids_sift.files import remove, write_json
from bids_sift.inference.analysis import Analysis
from bids_sift.inference.evaluation import collect_samples, metrics
from bids_sift.inference.match_maps import match_locations
from bids_sift.reports.figures import MIN_SCANS, SavedFigure, save_figures
from bids_sift.settings import GroupSettings
from bids_sift.store.cohort import Cohort
from bids_sift.store.ownership import figure_files


def write_measures(
    folder: Path, cohort: Cohort, analysis: Analysis, settings: GroupSettings
) -> tuple[dict[str, Any], list[SavedFigure]]:
    """Write both into the group folder, and return them."""
    similarity, figures = settings.similarity, []
    samples = [collect_samples(analysis, contrast) for contrast in analysis.contrasts]
    measured = metrics(analysis, samples)
    measured.update(neighbors=similarity.neighbors, formulas=similarity.formulas)
    measured["counts"]["failed"] = len(cohort.failed)
    write_json(folder / "metrics.json", measured | {"notes": cohort.notes})
    for path in figure_files(folder.parent):
        remove(path)
    for own in samples if set(analysis.checks) - {"identity"} else ():
        if len(own.contrast.members) < MIN_SCANS:
            continue
        maps = match_locations(analysis, own, lambda number: cohort.stored_scans[number].in_atlas(), similarity.seed)
        figures += save_figures(analysis, own, maps, folder / "figures")
    return measured, figures
