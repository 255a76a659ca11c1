"""The noise level, from what a smooth function on the sphere cannot explain."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv

from shdprep.arrays import FloatArray, IntArray
from shdprep.dmri.gradients import GradientTable
from shdprep.dmri.interpolation import supported_basis
from shdprep.sphere.directions import unit


@dataclass(frozen=True)
class Noise:
    """`sigma` is the scan's standard deviation, in its units, and `local` each voxel's over it.

    `correlation` is between residuals one and two voxels apart. Interpolation raises the first;
    motion and other artefacts raise both. Averaging neighbours removes neither.
    """

    sigma: float
    local: FloatArray
    correlation: FloatArray


def estimate_noise(signal: FloatArray, table: GradientTable, neighbours: IntArray) -> Noise:
    """Estimate from mask voxels, shape (voxels, volumes), and their face neighbours."""
    members = table.shell == _quietest_shell(table)
    _, basis = supported_basis(table.directions[members], spare=min(4, members.sum() - 1))
    unexplained = np.linalg.svd(basis)[0][:, basis.shape[1] :]
    residual = signal[:, members] @ unexplained.astype(signal.dtype)
    freedom = residual.shape[1]
    size = np.linalg.norm(residual, axis=1)
    chi_median = np.sqrt(2 * gammaincinv(freedom / 2, 0.5))
    measured = size[signal[:, members].any(1)]
    # The floor keeps noise-free simulations finite.
    sigma = max(float(np.median(measured) / chi_median), 1e-3 * float(signal.mean()))
    local = (size / (chi_median * sigma)).astype(np.float32)
    return Noise(sigma, local, _correlation(unit(residual), neighbours))


def _quietest_shell(table: GradientTable) -> int:
    """The lowest well-sampled shell: it has the least fine structure and the least Rician floor."""
    counts = table.counts[1:]
    return 1 + int(np.argmax(counts >= min(20, counts.max())))


def _correlation(residual: FloatArray, neighbours: IntArray) -> FloatArray:
    own = np.arange(len(residual))
    total, pairs = np.zeros(2), np.zeros(2)
    for ahead in neighbours[:, :3].T:
        for lag, (last, other) in enumerate([(own, ahead), (ahead, ahead[ahead])]):
            real = other != last
            total[lag] += np.einsum("vi,vi->v", residual, residual[other])[real].sum(dtype=float)
            pairs[lag] += real.sum()
    return total / np.maximum(pairs, 1)
