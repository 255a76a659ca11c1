"""Robust statistics that split values without a tuned constant."""

import numpy as np

from shdprep.arrays import FloatArray


def best_split(values: FloatArray) -> float:
    """The threshold whose binary image correlates best with the values (Otsu's, with no bins)."""
    ordered = np.sort(values, axis=None).astype(float)
    if ordered.size < 2:
        return float(ordered.sum())
    below = np.arange(1, ordered.size)
    covariance = np.cumsum(ordered - ordered.mean())[:-1]
    best = np.argmax(covariance**2 / (below * (ordered.size - below)))
    return float(ordered[best : best + 2].mean())


def robust_spread(values: FloatArray, axis: int | None = None) -> FloatArray:
    """The median absolute deviation, scaled to equal a normal distribution's sigma."""
    return 1.4826 * np.median(np.abs(values - np.median(values, axis, keepdims=True)), axis)
