"""From scores to odds: two bell curves, shifted for each site, among labels of which a few are wrong."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, stdtr

WRONG_LABEL_RATE = 0.02
_GAP_PRIOR = 3.0  # standard deviations; where sites and groups coincide, the sites then get the credit
_MOST_FREEDOM = 40
_OWN_SPREAD_AFTER = 4  # labelled participants of a site, at which its own spread counts half
_TRUSTED_AFTER = 8  # likewise, at which half is gone of the doubt that other scanners' model suits it
_ROUNDS = 4
_FARTHEST = 5.0  # standard deviations; beyond, heavy tails would make the odds fall again


@dataclass(frozen=True, eq=False)
class Odds:
    """For each participant, of one group against the rest.

    ``score`` is in standard deviations from the middle between the two. ``log_ratio`` is the score's log
    likelihood ratio, and ``log_prior`` the log odds of the group among the labelled. ``fit`` (2, N) has the shares
    of the group and of the rest that score as far to the other side. ``member`` is the chance that a known
    participant belongs to the group, given their label too.
    """

    score: np.ndarray
    log_ratio: np.ndarray
    log_prior: float
    fit: np.ndarray
    member: np.ndarray


def fit_odds(values: np.ndarray, inside: np.ndarray, outside: np.ndarray, sites: np.ndarray, look: np.ndarray) -> Odds:
    """Fit to the left-out ``values`` of those labelled ``inside`` and ``outside`` the group.

    Each column of ``sites`` marks a site's members by the shift, in standard deviations, that it is likely to have.
    The participants of one ``look`` share a spread: never less than the cohort's, and more where they are few.
    """
    known = inside | outside
    values = (values - values[known].mean()) / (values[known].std() + 1e-12)
    log_prior = float(np.log(inside.sum() / outside.sum()))
    said = np.where(inside, 1, -1) * np.log(1 / WRONG_LABEL_RATE - 1)
    shifts = np.c_[np.ones(len(values)), sites]
    penalty = np.diag([_GAP_PRIOR**-2, 1e-6, *np.ones(sites.shape[1])])
    freedom, member = float(np.clip(known.sum() - 3, 3, _MOST_FREEDOM)), inside.astype(float)
    alike = np.bincount(look[known], minlength=look.max() + 1)
    least = 1 + (1 - alike / known.sum()) * 2 * _TRUSTED_AFTER / (alike + _TRUSTED_AFTER)
    for _ in range(_ROUNDS):
        design, unsure = np.c_[member - 0.5, shifts][known], (member * (1 - member))[known]
        precision = design.T @ design + penalty
        precision[0, 0] += unsure.sum()
        covariance = np.linalg.inv(precision)
        fitted = covariance @ design.T @ values[known]
        squares = (values[known] - design @ fitted) ** 2 + unsure * fitted[0] ** 2
        variance = squares.sum() / max(known.sum() - np.sum(design @ covariance * design), 1) + 1e-12
        own = (np.bincount(look[known], squares, len(alike)) / variance + _OWN_SPREAD_AFTER) / (
            alike + _OWN_SPREAD_AFTER
        )
        spread = np.sqrt(np.maximum(own, least)[look] + np.sum(shifts @ covariance[1:, 1:] * shifts, axis=1))
        score = (values - shifts @ fitted[1:]) / np.sqrt(variance)
        half = max(fitted[0] / np.sqrt(variance) - np.sqrt(covariance[0, 0]) / 2, 0) / 2 / spread
        place = np.clip(score / spread, -_FARTHEST - half, _FARTHEST + half)
        log_ratio = (freedom + 1) / 2 * np.log((freedom + (place + half) ** 2) / (freedom + (place - half) ** 2))
        member = expit(log_ratio + log_prior + said)
    return Odds(score, log_ratio, log_prior, stdtr(freedom, np.stack([place - half, -place - half])), member)
