"""A smooth bias field from the tissue maps, after Raffelt et al. (2017)."""

from itertools import product

import numpy as np

from shdprep.arrays import BoolArray, FloatArray
from shdprep.dmri.thresholds import robust_spread
from shdprep.sphere.harmonics import ROOT_4PI

ORDER = 3
ROUNDS = 15
MOST_SAMPLES = 40_000


def estimate_bias(amounts: FloatArray, mask: BoolArray) -> FloatArray:
    """The field, for each mask voxel, that the tissues add up to.

    `amounts` holds the first coefficients of WM, GM and CSF, shape (voxels, 3). Divided by the
    field, pure white matter has 1/√(4π) everywhere. The logarithm of the field is a cubic, and
    voxels that fit it badly, such as lesions, have no say.
    """
    basis = _polynomials(np.argwhere(mask))
    stride = -(-len(amounts) // MOST_SAMPLES)
    design, tissues = basis[::stride], ROOT_4PI * amounts[::stride].astype(float)
    # GM's and CSF's responses come from places with a bias of their own, so each gets a factor.
    logs, trusted = np.zeros(2), np.ones(len(design), bool)
    for _ in range(ROUNDS):
        balanced = tissues * np.exp(np.r_[0, logs])
        total = np.maximum(balanced.sum(1), 1e-3)
        jacobian = np.hstack([design, -balanced[:, 1:] / total[:, None]])[trusted]
        damping = np.diag(np.r_[np.full(design.shape[1], 1e-6), 1e-4, 1e-4]) * len(jacobian)
        normal = jacobian.T @ jacobian + damping
        solution = np.linalg.solve(normal, jacobian.T @ np.log(total[trusted]))
        weights, logs = solution[:-2], (logs + solution[-2:]).clip(-1, 1)
        misfit = np.log(np.maximum(tissues @ np.exp(np.r_[0, logs]), 1e-3)) - design @ weights
        trusted = np.abs(misfit - np.median(misfit)) <= 2.5 * robust_spread(misfit)
    fitted = (design @ weights)[trusted]
    return np.exp((basis @ weights).clip(fitted.min() - 0.2, fitted.max() + 0.2)).astype(np.float32)


def _polynomials(position: FloatArray) -> FloatArray:
    scaled = (position - position.mean(0)) / np.maximum(np.ptp(position, axis=0) / 2, 1)
    x, y, z = (np.polynomial.polynomial.polyvander(axis, ORDER) for axis in scaled.T)
    powers = [p for p in product(range(ORDER + 1), repeat=3) if sum(p) <= ORDER]
    return np.column_stack([x[:, i] * y[:, j] * z[:, k] for i, j, k in powers])
