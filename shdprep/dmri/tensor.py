"""The diffusion tensor, as a guide to where single fibres are and where they point."""

import numpy as np

from shdprep.arrays import FloatArray
from shdprep.dmri.gradients import GradientTable
from shdprep.dmri.grid import chunks

# Above this the signal is far from Gaussian and near the noise floor.
HIGHEST_TENSOR_B = 3500.0
ENTRIES = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])


def fit_tensors(signal: FloatArray, table: GradientTable) -> tuple[FloatArray, FloatArray]:
    """Fractional anisotropy and the principal axis of each voxel, by weighted least squares."""
    used = table.bvals <= max(HIGHEST_TENSOR_B, 1.2 * table.shell_bvals[1])
    x, y, z = (table.directions * np.sqrt(table.bvals / 1000)[:, None])[used].T
    design = -np.column_stack(
        [x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z, -np.ones_like(x)]
    )
    hat = design @ np.linalg.pinv(design)
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    anisotropy, axes = np.empty(len(signal)), np.empty((len(signal), 3))
    for rows in chunks(len(signal), 8192):
        values = signal[rows][:, used].astype(float)
        values /= np.maximum(values.max(1, keepdims=True), 1e-30)
        logarithm = np.log(np.maximum(values, 1e-3))
        weights = np.exp(2 * logarithm @ hat)
        normal = (weights @ products).reshape(-1, 7, 7) + 1e-9 * np.eye(7)
        fitted = np.linalg.solve(normal, ((weights * logarithm) @ design)[..., None])[..., 0]
        diffusivities, vectors = np.linalg.eigh(fitted[:, ENTRIES])
        power = np.maximum((diffusivities**2).mean(1), 1e-12)
        anisotropy[rows], axes[rows] = np.sqrt(1.5 * diffusivities.var(1) / power), vectors[..., 2]
    return anisotropy, axes
