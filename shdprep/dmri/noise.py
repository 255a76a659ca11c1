"""The noise level, from what a smooth function on the sphere cannot explain."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaincinv

from shdprep.arrays import FloatArray, IntArray
from shdprep.dmri.gradients import GradientTable
from shdprep.dmri.interpolation import supported_basis
from shdprep.sphere.directions import unit
from shdprep.sphere.harmonics import harmonics


@dataclass(frozen=True)
class Noise:
    """`sigma` is the scan's standard deviation, in its units, and `local` each voxel's over it.

    `correlation` is between residuals one and two voxels apart. Interpolation raises the first;
    motion and other artefacts raise both. Averaging neighbours removes neither. `by_axis` is the
    first along each of the grid's axes: a scanner's filters and partial Fourier act within a slice.

    Denoising takes the noise out of the residual and leaves it in the smooth function, so `sigma`
    then says little. `texture`, shape (voxels, 3), says more of each voxel's surroundings: their
    `local`; their degree 2's roughness, over `sigma`; and how alike their residuals' axes are.
    Each is about 1 under white noise.
    """

    sigma: float
    local: FloatArray
    correlation: FloatArray
    texture: FloatArray
    by_axis: FloatArray

    def at(self, rows: IntArray) -> "Noise":
        return replace(self, local=self.local[rows], texture=self.texture[rows])


def estimate_noise(signal: FloatArray, table: GradientTable, neighbours: IntArray) -> Noise:
    """Estimate from mask voxels, shape (voxels, volumes), and their face neighbours."""
    members = table.shell == _quietest_shell(table)
    _, basis = supported_basis(table.directions[members], spare=min(4, members.sum() - 1))
    unexplained = np.linalg.svd(basis)[0][:, basis.shape[1] :]
    signal, mean = signal.compress(members, axis=1), float(signal.mean())
    residual = signal @ unexplained.astype(signal.dtype)
    freedom = residual.shape[1]
    size = np.linalg.norm(residual, axis=1)
    chi_median = np.sqrt(2 * gammaincinv(freedom / 2, 0.5))
    measured = size[signal.any(1)]
    # The floor keeps noise-free simulations finite.
    sigma = max(float(np.median(measured) / chi_median), 1e-3 * mean)
    local = (size / (chi_median * sigma)).astype(np.float32)
    correlation, by_axis, alignment = _likeness(unit(residual), neighbours)
    roughness = _roughness(signal, table.directions[members], neighbours) / sigma
    texture = np.column_stack([local, roughness, alignment]).astype(np.float32)
    around = (texture + _neighbour_sum(texture, neighbours)) / 7
    return Noise(sigma, local, correlation, around, by_axis)


def _quietest_shell(table: GradientTable) -> int:
    """The lowest well-sampled shell: it has the least fine structure and the least Rician floor."""
    counts = table.counts[1:]
    return 1 + int(np.argmax(counts >= min(20, counts.max())))


def _likeness(residual: FloatArray, neighbours: IntArray) -> tuple[FloatArray, ...]:
    """Unit residuals' mean product by distance and by axis, and each one's squared product."""
    own, freedom = np.arange(len(residual)), residual.shape[1]
    total, pairs = np.zeros((3, 2)), np.zeros((3, 2))
    squares, links = np.full(len(own), 1e-3), np.full(len(own), 1e-3)
    for axis, ahead in enumerate(neighbours[:, :3].T):
        for lag, (last, other) in enumerate([(own, ahead), (ahead, ahead[ahead])]):
            real = other != last
            product = np.einsum("vi,vi->v", residual, residual.take(other, axis=0))[real]
            total[axis, lag] += product.sum(dtype=float)
            pairs[axis, lag] += real.sum()
            for end in (own[real], other[real]) if lag == 0 else ():
                squares[end] += freedom * product**2
                links[end] += 1
    overall = total.sum(0) / np.maximum(pairs.sum(0), 1)
    # An axis with few pairs, or none as across a single slice, leans on the others.
    by_axis = (total[:, 0] + 10 * overall[0]) / (pairs[:, 0] + 10)
    return overall, by_axis, squares / links


def _roughness(signal: FloatArray, directions: FloatArray, neighbours: IntArray) -> FloatArray:
    """How far degree 2 is from the neighbours', as the white noise that would put it there."""
    quadratic = signal @ np.linalg.qr(harmonics(directions, 2))[0][:, 1:].astype(signal.dtype)
    step = quadratic - _neighbour_sum(quadratic, neighbours) / 6
    others = np.maximum((neighbours != np.arange(len(signal))[:, None]).sum(1), 1)
    return np.sqrt((step**2).sum(1) * 36 / (5 * others * (others + 1)))


def _neighbour_sum(values: FloatArray, neighbours: IntArray) -> FloatArray:
    total = np.zeros_like(values)
    for column in neighbours.T:
        total += values.take(column, axis=0)
    return total
