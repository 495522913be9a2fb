"""What was measured and predicted among the scans of one contrast."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bids_sift.inference.kinship.closeness import Closeness
from bids_sift.inference.kinship.sites import Factor
from bids_sift.inference.prediction.groups import GroupPrediction
from bids_sift.inference.prediction.label_checks import LabelCheck
from bids_sift.inference.prediction.model import Classifier
from bids_sift.similarity.search.jaccard import Pairs


@dataclass(frozen=True, eq=False)
class Contrast:
    """The scans of one contrast. ``members`` are their numbers in the cohort; ``pairs`` counts from 0.

    ``labelled`` and ``edge_cosine`` go by pair of scans. The rest goes by ``closeness.participants``, of whom
    ``heads`` has a sample's stored images. ``taught`` is what they teach, if a model is to be saved.
    """

    name: str
    members: np.ndarray
    pairs: Pairs
    labelled: np.ndarray
    closeness: Closeness
    predictions: dict[str, GroupPrediction]
    label_checks: dict[str, LabelCheck]
    edge_cosine: np.ndarray | None
    factors: Sequence[Factor]
    log_size: np.ndarray | None
    heads: Mapping[int, np.ndarray]
    taught: Sequence[Classifier]
