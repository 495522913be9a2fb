"""``metrics.json`` and the figures of the group level."""

from pathlib import Path
from typing import Any

from bids_sift.files import remove, write_json
from bids_sift.inference.analysis import Analysis
from bids_sift.inference.evaluation import collect_samples, metrics
from bids_sift.inference.match_maps import match_maps
from bids_sift.inference.prediction.label_metrics import evidence_map
from bids_sift.reports.figures import MIN_SCANS, SavedFigure, save_figures
from bids_sift.settings import GroupSettings
from bids_sift.store.cohort import Cohort
from bids_sift.store.map_files import write_maps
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
        contrast, space = own.contrast, (cohort.stored_scans[0].settings or {})["Atlas"]
        maps = match_maps(analysis, own, lambda number: cohort.stored_scans[number].in_atlas(), space, similarity.seed)
        found = {c: evidence_map(contrast, c, analysis.labels.targets[c]) for c in contrast.predictions}
        evidence = {column: one for column, one in found.items() if one}
        write_maps(folder / "maps", contrast.name, maps, evidence)
        figures += save_figures(analysis, own, maps, evidence, folder / "figures")
    return measured, figures
