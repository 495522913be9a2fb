"""Where in the atlas the matches of each kind of pair lie."""

import functools
from collections.abc import Callable

import numpy as np

from bids_sift.inference.analysis import Analysis
from bids_sift.inference.evaluation import Samples
from bids_sift.keypoints.model import Keypoints
from bids_sift.registration.hough import Tolerance, support
from bids_sift.registration.matching import match

PAIRS_PER_LABEL = 24
_SAME_SPOT = Tolerance(4.0, 0.4)


def match_locations(
    analysis: Analysis, samples: Samples, in_atlas: Callable[[int], Keypoints], seed: int
) -> dict[str, tuple[np.ndarray, int]]:
    """For each label, the (N, 3) places where its pairs' mutual matches agree, and how many pairs were used."""
    rng, contrast, maps = np.random.default_rng(seed), samples.contrast, {}
    in_atlas = functools.cache(in_atlas)
    for label, rows in samples.rows.items():
        found = []
        for row in rng.choice(rows, min(len(rows), PAIRS_PER_LABEL), replace=False):
            numbers = contrast.members[[contrast.pairs.a[row], contrast.pairs.b[row]]]
            if all(analysis.scans[i].aligned for i in numbers):
                a, b = (in_atlas(int(i)) for i in numbers)
                found.append(a.location[support(a, b, match(a, b, mutual=True), np.eye(4), _SAME_SPOT).inliers.fixed])
        if found:
            maps[label] = np.concatenate(found), len(found)
    return maps
