"""Ridge regression that scores its own training set with each family left out, at the cost of one fit."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

PENALTY = 0.3  # for rows of unit length
_FREE = 10.0  # a nuisance column is this long, so that it is hardly penalised


class LeftOutRidge:
    """A linear model of (N, D) ``features`` that learns from the ``known`` rows.

    The intercept and the (N, K) ``sites`` are fitted along with it and are no part of a score, so that the
    weights come from differences within a site.
    """

    def __init__(self, features: np.ndarray, sites: np.ndarray, known: np.ndarray, family: np.ndarray) -> None:
        self._features, self._known = features, known
        nuisance = _FREE * np.c_[np.ones(known.sum()), sites[known]]
        self._design = np.c_[features[known], nuisance]
        products = self._design.T @ self._design
        self._factor = cho_factor(products + PENALTY * np.eye(len(products)), lower=True, check_finite=False)
        # The design is whitened by a triangular matrix, so the features' own part of the hat matrix needs the rest.
        self._white = solve_triangular(self._factor[0], self._design.T, lower=True, check_finite=False).T
        width = nuisance.shape[1]
        self._white_features = self._white.copy()
        self._white_features[:, -width:] -= solve_triangular(
            self._factor[0][-width:, -width:], nuisance.T, lower=True
        ).T
        order = np.argsort(family[known], kind="stable")
        _, starts, sizes = np.unique(family[known][order], return_index=True, return_counts=True)
        self._families = [order[starts[sizes == size][:, None] + np.arange(size)] for size in np.unique(sizes)]
        self._pull = [self._pull_of(rows) for rows in self._families]

    def _pull_of(self, rows: np.ndarray) -> np.ndarray:
        """For (F, size) rows, the matrices that take a family's residuals to what it added to its own scores."""
        white = self._white[rows]
        leverage = white @ white.transpose(0, 2, 1)
        return self._white_features[rows] @ white.transpose(0, 2, 1) @ np.linalg.inv(np.eye(rows.shape[1]) - leverage)

    def _weights(self, target: np.ndarray) -> np.ndarray:
        return cho_solve(self._factor, self._design.T @ target[self._known], check_finite=False)

    def dual(self, target: np.ndarray) -> np.ndarray:
        """Return (N,) factors by which the rows of the features add up to the weights for a target."""
        dual = np.zeros(len(target))
        dual[self._known] = (target[self._known] - self._design @ self._weights(target)) / PENALTY
        return dual

    def scores(self, target: np.ndarray) -> np.ndarray:
        """(N,) scores for a target, of which only the known rows are read."""
        weights, target = self._weights(target), target[self._known]
        scores = (self._features @ weights[: self._features.shape[1]].astype(self._features.dtype)).astype(float)
        residual, known = target - self._design @ weights, np.flatnonzero(self._known)
        for rows, pull in zip(self._families, self._pull, strict=True):
            scores[known[rows]] -= np.einsum("fij,fj->fi", pull, residual[rows])
        return scores
