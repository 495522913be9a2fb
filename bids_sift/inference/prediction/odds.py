"""From scores to odds: two bell curves, shifted for each site, among labels of which a few are wrong."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, stdtr

WRONG_LABEL_RATE = 0.02
_GAP_PRIOR = 3.0  # standard deviations; where sites and groups coincide, the sites then get the credit
_MOST_FREEDOM = 40
_OWN_SPREAD_AFTER = 4  # labelled participants of a site, at which its own spread counts half
_TRUSTED_AFTER = 8  # likewise, at which half is gone of the doubt that other scanners' model suits it
_ROUNDS = 4
_MOST_WRONG = 1 / 12
_LUCK, _BEYOND_LUCK = 11.5, 80  # a score of 2 is needed among 12 participants, of 0.8 among 30, and none among 80
_FARTHEST = 5.0  # standard deviations; beyond, heavy tails would make the odds fall again


@dataclass(frozen=True, eq=False)
class Curves:
    """Where the values of one group and of the rest lie, as Student's t with this ``freedom``.

    The arrays have an entry for each participant, or for each scanner. ``middle`` is the value between the two, and
    ``unit`` their standard deviation. ``spread`` widens that for what is unsure, and ``half`` is half their gap in it.
    """

    middle: np.ndarray
    unit: float
    spread: np.ndarray
    half: np.ndarray
    freedom: float

    def __getitem__(self, rows: np.ndarray) -> "Curves":
        return Curves(self.middle[rows], self.unit, self.spread[rows], self.half[rows], self.freedom)

    def odds(self, values: np.ndarray) -> "Odds":
        """Turn one value for each entry into odds."""
        score, half, freedom = (values - self.middle) / self.unit, self.half, self.freedom
        place = np.clip(score / self.spread, -_FARTHEST - half, _FARTHEST + half)
        log_ratio = (freedom + 1) / 2 * np.log((freedom + (place + half) ** 2) / (freedom + (place - half) ** 2))
        return Odds(score, log_ratio, stdtr(freedom, np.stack([place - half, -place - half])), self)


@dataclass(frozen=True, eq=False)
class Odds:
    """For each participant, of one group against the rest.

    ``score`` is in standard deviations from the middle between the two, and ``log_ratio`` is its log likelihood
    ratio. ``fit`` (2, N) has the shares of the group and of the rest that score as far to the other side.
    """

    score: np.ndarray
    log_ratio: np.ndarray
    fit: np.ndarray
    curves: Curves

    def membership(self, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
        """Return the chance that each labelled participant belongs to the group, given their label too."""
        said = np.where(inside, 1, -1) * np.log(1 / WRONG_LABEL_RATE - 1)
        return expit(self.log_ratio + np.log(inside.sum() / outside.sum()) + said)


def fit_odds(values: np.ndarray, inside: np.ndarray, outside: np.ndarray, sites: np.ndarray, look: np.ndarray) -> Odds:
    """Fit to the left-out ``values`` of those labelled ``inside`` and ``outside`` the group.

    Each column of ``sites`` marks a site's members by the shift, in standard deviations, that it is likely to have.
    The participants of one ``look`` share a spread: never less than the cohort's, and more where they are few.
    """
    known = inside | outside
    centre, scale = values[known].mean(), values[known].std() + 1e-12
    standard = (values[known] - centre) / scale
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
        fitted = covariance @ design.T @ standard
        squares = (standard - design @ fitted) ** 2 + unsure * fitted[0] ** 2
        variance = squares.sum() / max(known.sum() - np.sum(design @ covariance * design), 1) + 1e-12
        own = (np.bincount(look[known], squares, len(alike)) / variance + _OWN_SPREAD_AFTER) / (
            alike + _OWN_SPREAD_AFTER
        )
        spread = np.sqrt(np.maximum(own, least)[look] + np.sum(shifts @ covariance[1:, 1:] * shifts, axis=1))
        half = max(fitted[0] / np.sqrt(variance) - np.sqrt(covariance[0, 0]) / 2, 0) / 2 / spread
        odds = Curves(centre + scale * (shifts @ fitted[1:]), scale * np.sqrt(variance), spread, half, freedom).odds(
            values
        )
        member = odds.membership(inside, outside)
    return odds


def joined(odds: Mapping[int, Odds], n_groups: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (N, G) scores, probabilities and fits from the odds of some groups. Of two, the second serves for both.

    Every group is taken to be as likely beforehand. With the cohort's balance as the prior, that would decide
    wherever anatomy says little, and always wrongly, since leaving somebody out shrinks their own group.
    """
    score, probability, fit = np.full((3, len(next(iter(odds.values())).score), n_groups), np.nan)
    for column, own in odds.items():
        score[:, column], fit[:, column] = own.score, own.fit[0]
        probability[:, column] = expit(own.log_ratio - np.log(n_groups - 1))
        if n_groups == 2:
            score[:, 0], probability[:, 0], fit[:, 0] = -own.score, expit(-own.log_ratio), own.fit[1]
    return score, probability / (np.nansum(probability, axis=1, keepdims=True) + 1e-300), fit


@dataclass(frozen=True)
class Bar:
    """The least ``probability`` and ``score`` at which a cohort supports a prediction."""

    probability: float
    score: float

    @classmethod
    def of(cls, probability: np.ndarray, sizes: np.ndarray) -> "Bar":
        """Set it by the (N, G) left-out probabilities of those who taught a model, and the sizes of their groups.

        The predictions that pass should be wrong no more often than ``_MOST_WRONG``. Few people can fall apart by
        luck, which makes their probabilities too sure, so their model must also score further from the middle.
        """
        surest = np.sort(np.nanmax(probability, axis=1))[::-1]
        passing = surest[np.cumsum(1 - surest) <= _MOST_WRONG * np.arange(1, len(surest) + 1)]
        least = 1.0 if not len(passing) else 0.5 if len(passing) == len(surest) else passing[-1]
        balanced = 4 * sizes.max() * (sizes.sum() - sizes.max()) / sizes.sum()  # as many in two equal groups
        return cls(float(least), float(max(_LUCK * (balanced**-0.5 - _BEYOND_LUCK**-0.5), 0)))

    def passed(self, score: np.ndarray, probability: np.ndarray) -> np.ndarray:
        """Tell for each row of (N, G) scores and probabilities whether its most probable group is predicted."""
        best = np.arange(len(score)), np.nan_to_num(probability).argmax(axis=1)
        return (probability[best] > self.probability) & (score[best] > self.score)
