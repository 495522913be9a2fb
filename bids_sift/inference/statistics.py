"""AUC with its interval, and the other summaries of the evaluation."""

from typing import Any

import numpy as np
import scipy  # which imports scipy.stats, in half a second, only when that is used

_Z95 = 1.959964


def auc(positive: np.ndarray, negative: np.ndarray) -> float:
    """Return the chance that a positive scores above a negative, ties counting half."""
    test = scipy.stats.mannwhitneyu(positive.astype(float), negative.astype(float), method="asymptotic")
    return float(test.statistic / (len(positive) * len(negative)))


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
    gap = float(scipy.stats.ks_2samp(first.astype(float), second.astype(float), method="asymp").statistic)
    root = np.sqrt(len(first) * len(second) / (len(first) + len(second)))
    return {"statistic": gap, "p_value": float(scipy.stats.kstwobign.sf((root + 0.12 + 0.11 / root) * gap))}  # Stephens


def trend(x: np.ndarray, y: np.ndarray) -> dict[str, float | None]:
    """The least-squares slope of y on x, and their correlation."""
    if len(x) < 3 or not np.ptp(x) or not np.ptp(y):
        return {"n": len(x), "slope": None, "correlation": None}
    line = scipy.stats.linregress(x, y)
    return {"n": len(x), "slope": float(line.slope), "correlation": float(line.rvalue)}
