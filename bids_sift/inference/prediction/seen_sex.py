"""The sex that single scans show, where their own id's label cannot be trusted to be theirs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from bids_sift.inference.cohort import CohortLabels, Scan
from bids_sift.inference.graphs import grouped
from bids_sift.inference.kinship.sites import site_factors
from bids_sift.inference.prediction.groups import MIN_TO_CONTRADICT, predict_groups
from bids_sift.inference.prediction.label_checks import log_sizes
from bids_sift.inference.prediction.portraits import LikenessOf, read_portraits

_MOST_TAUGHT = 75  # participants of each sex


def _of_contrast(
    scans: Sequence[Scan], wanted: Sequence[int], taught: Sequence[int], labels: CohortLabels, likeness_of: LikenessOf
) -> dict[int, str]:
    numbers = [*wanted, *taught]
    own = [replace(scans[number], participant=f"{row:09}") for row, number in enumerate(numbers)]
    portraits = read_portraits(own, set(), lambda row: likeness_of(numbers[row]), with_views=True)
    if not portraits.views:
        return {}
    prediction = predict_groups(
        sparse.csr_array((len(own), len(own))),
        [None] * len(wanted) + [labels.sexes[scans[number].participant] for number in taught],
        np.maximum(np.arange(len(own)) - len(wanted) + 1, 0),
        log_sizes(own, [scan.participant for scan in own], set()),
        portraits.views,
        site_factors(own, portraits.looks, labels),
    )
    sure = np.any(prediction.contradicted(1), axis=1).tolist()
    return {number: sex for row, number in enumerate(wanted) if sure[row] and (sex := prediction.predicted(row))}


def seen_sexes(
    scans: Sequence[Scan], labels: CohortLabels, likeness_of: LikenessOf, wanted: Sequence[int]
) -> dict[int, str]:
    """Give F or M for those ``wanted`` scans in which the other label would be a mismatch.

    The model learns from labelled ids that hold none of these scans, so a small cohort gives no answer.
    """
    disputed, found = {scans[number].participant for number in wanted}, dict[int, str]()
    usable = (n for n, scan in enumerate(scans) if labels.sexes and scan.aligned and scan.anatomy and not scan.coarse)
    asked = set(wanted)
    for numbers in grouped(usable, lambda number: scans[number].contrast).values():
        first = {scans[n].participant: n for n in reversed(numbers) if scans[n].participant not in disputed}
        by_sex = grouped(first.values(), lambda number: labels.sexes.get(scans[number].participant))
        taught = [own[:: -(-len(own) // _MOST_TAUGHT)] for sex in "FM" if (own := by_sex.get(sex))]
        if (own := sorted(asked.intersection(numbers))) and sum(len(t) >= MIN_TO_CONTRADICT for t in taught) == 2:
            found |= _of_contrast(scans, own, [*taught[0], *taught[1]], labels, likeness_of)
    return found
