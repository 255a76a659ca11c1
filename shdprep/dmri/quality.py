"""Figures that say how well a scan was explained, and whether it is one that shdprep knows."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from shdprep.arrays import BoolArray, FloatArray
from shdprep.dmri.gradients import GradientTable, distinct_directions
from shdprep.dmri.grid import chunks
from shdprep.dmri.thresholds import robust_spread

# Denoising raises the SNR as it is measured here.
# The tested range, with the slack that real protocols need: name, unit, lowest, highest.
TESTED = {
    "directions": ("number of directions", "", 6, 280),
    "b": ("highest b-value", " s/mm²", 650, 10_500),
    "snr": ("SNR", "", 8, 500),
    "voxel": ("smallest voxel side", " mm", 1.2, 3.05),
    "slice": ("largest voxel side", " mm", 1.2, 5.05),
}
SECOND_PEAK = 0.3
# A volume is outlying when it is both this many spreads and this share away from the others.
OUTLIER_SPREADS, OUTLIER_EXCESS, DROPOUT = 5.0, 0.3, 0.2


@dataclass(frozen=True)
class Residuals:
    """Root-mean-square misfits over the noise level. `by_voxel` counts the weighted volumes."""

    by_voxel: FloatArray
    by_volume: FloatArray
    outlying: BoolArray


def measure_residuals(
    signal: FloatArray,
    tissues: FloatArray,
    forward: FloatArray,
    table: GradientTable,
    mask: BoolArray,
    sigma: float,
) -> Residuals:
    position, weighted = np.argwhere(mask), table.shell > 0
    averaging, forward = (weighted / weighted.sum()).astype(np.float32), forward.astype(np.float32)
    # The slice axis is not always recorded, so the slices of all three are watched.
    slices = position + np.cumsum([0, *mask.shape[:2]])
    by_voxel, squares = np.empty(len(signal), np.float32), np.zeros(len(forward))
    lost, expected = np.zeros((2, sum(mask.shape), len(forward)))
    for rows in chunks(len(signal), 1024):
        predicted = tissues[rows] @ forward.T
        misfit = signal[rows] - predicted
        squared = misfit**2
        by_voxel[rows] = np.sqrt(squared @ averaging)
        squares += squared.sum(0)
        starts = 3 * np.arange(len(misfit) + 1)
        entries = np.ones(starts[-1], np.float32), slices[rows].ravel(), starts
        members = csc_array(entries, shape=(len(lost), len(misfit)))
        lost -= members @ misfit
        expected += members @ predicted
    by_volume = np.sqrt(squares / len(signal)) / sigma
    sizes = np.bincount(slices.ravel(), minlength=sum(mask.shape))
    large = sizes >= 0.25 * sizes.max()
    loss = lost[large] / np.maximum(expected[large], 1e-9)
    outlying = np.zeros(len(forward), bool)
    for shell in range(1, len(table.counts)):
        own = table.shell == shell
        noisy = _stands_out(by_volume[None, own] / np.median(by_volume[own]), OUTLIER_EXCESS)
        outlying[own] = noisy | _stands_out(loss[:, own], DROPOUT)
    return Residuals(by_voxel / sigma, by_volume, outlying)


def crossing_share(peaks: FloatArray, white: BoolArray) -> float:
    """The share of white-matter voxels whose second peak is worth the name."""
    first, second = np.linalg.norm(peaks[white, :2], axis=2).T
    return float(np.sum(second > SECOND_PEAK * first) / max(white.sum(), 1))


def range_warnings(table: GradientTable, voxel_sizes: FloatArray, snr: float) -> list[str]:
    shells = range(1, len(table.counts))
    found = {
        "directions": sum(distinct_directions(table.directions[table.shell == s]) for s in shells),
        "b": table.shell_bvals[-1],
        "snr": round(snr, 1),
        "voxel": voxel_sizes.min(),
        "slice": voxel_sizes.max(),
    }
    return [
        f"The {name}, {found[key]:.5g}{unit}, is outside the range that the shipped model was "
        f"tested on ({lowest:g} to {highest:g}). Check the fibres in the report."
        for key, (name, unit, lowest, highest) in TESTED.items()
        if not lowest <= found[key] <= highest
    ]


def _stands_out(values: FloatArray, least: float) -> BoolArray:
    """The columns that rise far above the others in some row."""
    excess = values - np.median(values, axis=1, keepdims=True)
    limit = np.maximum(OUTLIER_SPREADS * robust_spread(values, axis=1), least)
    return np.count_nonzero(excess > limit[:, None], axis=0) > 0
