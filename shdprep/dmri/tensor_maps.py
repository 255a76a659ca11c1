"""The tensor's scalar maps. Each step works on many voxels at once, with no call to LAPACK."""

from dataclasses import dataclass

import numpy as np

from shdprep.arrays import BoolArray, FloatArray
from shdprep.dmri.gradients import SHELL_GAP, GradientTable
from shdprep.dmri.grid import chunks

HIGHEST_B = 1500.0
# Of a voxel's brightest volume. It keeps a zero from an infinite logarithm.
FAINTEST = 1e-4


@dataclass(frozen=True)
class TensorMaps:
    """A value for each mask voxel. Diffusivities are in mm²/s."""

    fa: FloatArray
    md: FloatArray
    ad: FloatArray
    rd: FloatArray


def tensor_volumes(table: GradientTable) -> BoolArray:
    """The shells up to b=1500, and as many of the next as it takes to determine a tensor."""
    lowest = max(1, int(np.sum(table.shell_bvals[1:] <= HIGHEST_B + SHELL_GAP / 2)))
    for last in range(lowest, len(table.counts)):
        used = table.shell <= last
        if np.linalg.matrix_rank(_products(table.directions[used]), rtol=0.01) == 6:
            break
    return used


def tensor_maps(signal: FloatArray, table: GradientTable) -> TensorMaps:
    """Fit the logarithm of `signal`, shape (voxels, volumes), by weighted least squares.

    The weights are the squared signal that an unweighted fit predicts. Negative eigenvalues
    count as zero, so FA stays within 0 and 1.
    """
    used = tensor_volumes(table)
    decay = _products(table.directions[used]) * table.bvals[used, None] / 1000
    design = np.column_stack([-decay, np.ones(len(decay))])
    unweighted = np.linalg.pinv(design)
    pairs = (design[:, :, None] * design[:, None]).reshape(len(design), -1).T
    values = np.empty((3, len(signal)))
    for rows in chunks(len(signal), 2048):
        measured = np.ascontiguousarray(signal[rows].T[used], np.float32)
        relative = measured / np.maximum(measured.max(0), 1e-30)
        logarithm = np.log(np.maximum(relative, FAINTEST)).astype(float)
        weights = np.exp((2 * design @ (unweighted @ logarithm)).clip(-18, 2).astype(np.float32))
        normal = (pairs @ weights).reshape(7, 7, -1)
        values[:, rows] = _eigenvalues(_solve(normal, design.T @ (weights * logarithm))[:6])
    values = values.clip(0)
    anisotropy = np.sqrt(1.5 * values.var(0) / np.maximum((values**2).mean(0), 1e-8))
    diffusivities = np.array([values.mean(0), values[0], values[1:].mean(0)], np.float32) / 1000
    return TensorMaps(anisotropy.astype(np.float32), *diffusivities)


def _products(directions: FloatArray) -> FloatArray:
    x, y, z = directions.T
    return np.column_stack([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z])


def _solve(normal: FloatArray, right: FloatArray) -> FloatArray:
    """Gaussian elimination, in place, with voxels last. Positive definite needs no pivoting."""
    size = len(right)
    for row in range(size):
        normal[row, row] += 1e-12
        for below in range(row + 1, size):
            factor = normal[row, below] / normal[row, row]
            normal[below, below:] -= factor * normal[row, below:]
            right[below] -= factor * right[row]
    for row in reversed(range(size)):
        right[row] -= (normal[row, row + 1 :] * right[row + 1 :]).sum(0)
        right[row] /= normal[row, row]
    return right


def _eigenvalues(tensors: FloatArray) -> FloatArray:
    """The characteristic cubic's roots, largest first, by its trigonometric solution."""
    mean = tensors[:3].mean(0)
    (xx, yy, zz), (xy, xz, yz) = tensors[:3] - mean, tensors[3:]
    spread = np.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    angle = np.arccos((determinant / np.maximum(2 * spread**3, 1e-60)).clip(-1, 1)) / 3
    return mean + 2 * spread * np.cos(angle - 2 * np.pi / 3 * np.arange(3)[:, None])
