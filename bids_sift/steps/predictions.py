"""Relatives and labels from an index or a table of distances, outside any output folder."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bids_sift.dataset.notes import some
from bids_sift.errors import BadDataError, UsageError
from bids_sift.inference.analysis import Analysis, analyse
from bids_sift.inference.cohort import CohortLabels, Scan
from bids_sift.inference.prediction.portraits import Portrait
from bids_sift.labels.loading import load_labels
from bids_sift.settings import SimilaritySettings
from bids_sift.similarity.search.jaccard import Pairs, symmetrise
from bids_sift.similarity.search.shards import best_block_rows, search_shard
from bids_sift.similarity.search.votes import FORMULAS, set_sizes
from bids_sift.store.cohort_labels import add_labels
from bids_sift.store.distance_table import read_distances
from bids_sift.store.label_tables import write_predictions, write_relatives
from bids_sift.store.likeness_file import read_likeness, read_portrait
from bids_sift.store.named_index import NamedIndex, named_scans
from bids_sift.store.stored_index import labelled_partners

log = logging.getLogger(__name__)


def _labels_of(scans: Sequence[Scan], path: Path | None, columns: Sequence[str]) -> CohortLabels:
    labels, people = CohortLabels(targets={column: {} for column in columns}), {scan.participant for scan in scans}
    table = load_labels(None, people, labels_file=path, others=columns)
    if path and not table.people:
        raise BadDataError(f"{path}: has no row for any of {some(sorted(people))}; check the scans' names")
    for note in table.notes:
        log.warning("%s", note)
    add_labels(labels, table, "", ((scan.name, scan.participant, scan.session) for scan in scans))
    if missing := [column for column in columns if not labels.targets[column]]:
        raise UsageError(
            f"{path}: has no values of {some(missing)} for these scans (columns: {some(table.columns, 12)})"
        )
    return labels


def _analysed(
    scans: Sequence[Scan], pairs: Pairs, labels: CohortLabels, kernel: str, likenesses: Sequence[str], check: str
) -> Analysis:
    if likenesses and len(likenesses) != len(scans):
        raise UsageError(f"there are {len(likenesses)} likeness_files for {len(scans)} scans")

    if likenesses:  # by which a participant's best scan is chosen
        anatomy = (read_likeness(Path(path)).anatomy for path in likenesses)
        scans = [replace(scan, anatomy=own) for scan, own in zip(scans, anatomy, strict=True)]

    def portrait(number: int) -> Portrait | None:
        return read_portrait(Path(likenesses[number])) if likenesses else None

    return analyse(scans, {scans[0].contrast: pairs}, {}, labels, kernel, likeness_of=portrait, checks=[check])


def predict_family(distances: Path, labels_file: Path | None, likenesses: Sequence[str], path: Path) -> None:
    """Write a table like ``relatives.tsv``."""
    names, matrix = read_distances(distances)
    scans = named_scans(names, [None] * len(names))
    labels = _labels_of(scans, labels_file, ())
    kin = [(a, b) for a, others in labelled_partners(scans, labels).items() for b in others]
    pairs = Pairs.of_distances(matrix, kin)
    write_relatives(path, _analysed(scans, pairs, labels, SimilaritySettings.kernel, likenesses, "relatives"))


def predict_label(named: NamedIndex, labels_file: Path, column: str, likenesses: Sequence[str], path: Path) -> None:
    """Write a table like ``predictions.tsv``."""
    index, settings, labels = named.index, named.settings, _labels_of(named.scans, labels_file, [column])
    block_rows, partners = best_block_rows(len(index.owners)), labelled_partners(named.scans, labels)
    votes = search_shard(index, (0, index.n_scans), settings, block_rows=block_rows, also=partners)
    pairs = symmetrise(votes, set_sizes(index, FORMULAS[settings.formulas]), settings.seed)
    write_predictions(path, _analysed(named.scans, pairs, labels, settings.kernel, likenesses, "labels"))
