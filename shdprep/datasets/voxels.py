"""The two passes over a scan's volumes: its mean images, then the signal inside its mask."""

from collections.abc import Iterable

import numpy as np

from shdprep.arrays import BoolArray, FloatArray
from shdprep.dmri.gradients import GradientTable
from shdprep.dmri.mask import is_flat

# A voxel that is zero this often, and otherwise this bright beside the image, was out of view.
OFTEN_ZERO, BRIGHT = 0.2, 0.6


def mean_images(
    volumes: Iterable[FloatArray], table: GradientTable, shape: tuple[int, ...]
) -> tuple[FloatArray, FloatArray, bool]:
    """The mean b=0 and weighted images, and whether the scan was divided by its b=0 signal."""
    total = np.zeros((2, *shape))
    finite, positive = np.zeros((2, *total.shape), np.int16)
    divisor = None
    for volume, shell in zip(volumes, table.shell, strict=True):
        which, volume = min(shell, 1), np.ascontiguousarray(volume)
        usable = np.isfinite(volume)
        finite[which] += usable
        usable &= volume > 0
        positive[which] += usable
        total[which] += np.where(usable, volume, 0)
        if not shell and is_flat(volume):
            divisor = np.where(usable, volume, 0)
    b0, weighted = map(_mean, total, finite, positive)
    return b0 if divisor is None else divisor, weighted, divisor is not None or is_flat(b0)


def masked_signal(
    volumes: Iterable[FloatArray], count: int, mask: BoolArray, unit: float
) -> FloatArray:
    """Shape (voxels, volumes), over `unit`. Negative values become 0, and infinite ones NaN."""
    signal = np.empty((np.count_nonzero(mask), count), np.float32)
    for volume, column in zip(volumes, signal.T, strict=True):
        values = volume[mask] / unit
        column[:] = np.where(np.isfinite(values), values.clip(0, 1e20), np.nan)
    return signal


def _mean(total: FloatArray, finite: FloatArray, positive: FloatArray) -> FloatArray:
    mean, in_view = total / np.maximum(finite, 1), total / np.maximum(positive, 1)
    if not mean.any():
        return mean
    bright = in_view > BRIGHT * np.average(mean, weights=mean / mean.max())
    return np.where(bright & (positive <= (1 - OFTEN_ZERO) * finite), in_view, mean)
