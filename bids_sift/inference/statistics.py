"""ROC curves, AUC with its interval, and the other summaries of the evaluation."""

from typing import Any, Literal

import numpy as np
from scipy.special import betaln, kolmogorov

_Z95 = 1.959964
_SIDES: tuple[Literal["left", "right"], ...] = ("left", "right")


def auc(positive: np.ndarray, negative: np.ndarray) -> float:
    """The chance that a positive scores above a negative, ties counting half."""
    ranked = np.sort(negative)
    below = np.searchsorted(ranked, positive, "left") + np.searchsorted(ranked, positive, "right")
    return float(below.mean() / (2 * len(ranked)))


def auc_interval(value: float, n_positive: int, n_negative: int) -> list[float]:
    """Newcombe's (2006) 95% score interval, which does not shrink to a point at an AUC of 1.

    The counts are of independent units: families or participants, not the pairs that they make.
    """
    theta = np.linspace(0, 1, 10001)
    n = (n_positive + n_negative) / 2
    variance = theta * (1 - theta) * (1 + (n - 1) * ((1 - theta) / (2 - theta) + theta / (1 + theta)))
    inside = theta[np.abs(theta - value) <= _Z95 * np.sqrt(variance / (n_positive * n_negative)) + 5e-5]
    return [float(inside.min()), float(inside.max())]


def auc_with_interval(
    positive: np.ndarray, negative: np.ndarray, units: tuple[int, int] | None = None
) -> dict[str, Any]:
    """``auc`` and ``ci95``. Each score is an independent unit unless their numbers are given."""
    value = auc(positive, negative)
    return {"auc": value, "ci95": auc_interval(value, *(units or (len(positive), len(negative))))}


def roc_curve(positive: np.ndarray, negative: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """False and true positive rates as the threshold falls, at no more than 400 points."""
    cuts = np.unique(np.r_[tuple(np.quantile(v, np.linspace(0, 1, 200), method="lower") for v in (positive, negative))])
    false, true = (np.r_[0, 1 - np.searchsorted(np.sort(v), cuts[::-1]) / len(v)] for v in (negative, positive))
    return false, true


def summary(values: np.ndarray) -> dict[str, float]:
    """Count, mean, standard deviation and range."""
    return {
        "n": len(values),
        "mean": float(values.mean()),
        "sd": float(values.std()),
        "min": float(values.min()),
        "median": float(np.median(values)),
        "max": float(values.max()),
    }


def ks_test(first: np.ndarray, second: np.ndarray) -> dict[str, float]:
    """The two-sample Kolmogorov-Smirnov test. Pairs share scans, so its p is too small; read it as a guide."""
    few, many = sorted((np.sort(first), np.sort(second)), key=len)
    gap = max(
        float(np.abs(np.searchsorted(few, few, side) / len(few) - np.searchsorted(many, few, side) / len(many)).max())
        for side in _SIDES
    )
    root = np.sqrt(len(few) * len(many) / (len(few) + len(many)))
    return {"statistic": gap, "p_value": float(kolmogorov((root + 0.12 + 0.11 / root) * gap))}  # Stephens (1970)


def student_log_density(value: float, freedom: float, mean: float = 0.0, spread: float = 1.0) -> float:
    """Of Student's t. Like the test above, it spares a run the import of scipy.stats."""
    scale = np.log(spread * np.sqrt(freedom)) + betaln(0.5, freedom / 2)
    return float(-(freedom + 1) / 2 * np.log1p(((value - mean) / spread) ** 2 / freedom) - scale)


def trend(x: np.ndarray, y: np.ndarray) -> dict[str, float | None]:
    """The least-squares slope of y on x, and their correlation."""
    if len(x) < 3 or not np.ptp(x) or not np.ptp(y):
        return {"n": len(x), "slope": None, "correlation": None}
    return {"n": len(x), "slope": float(np.polyfit(x, y, 1)[0]), "correlation": float(np.corrcoef(x, y)[0, 1])}
