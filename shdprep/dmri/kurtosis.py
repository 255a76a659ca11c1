"""Diffusion kurtosis, by DIPY."""

from dataclasses import dataclass

import numpy as np

from shdprep.arrays import BoolArray, FloatArray
from shdprep.dmri.gradients import SHELL_GAP, GradientTable, describe_shells
from shdprep.dmri.grid import chunks
from shdprep.errors import BadDataError
from shdprep.sphere.harmonics import coefficient_count, harmonics

# Beyond this the expansion that defines kurtosis no longer follows the signal.
HIGHEST_B = 3000.0
# No distribution has less than -3/7, and only noise gives more than 3 in a brain.
PLAUSIBLE = (-3 / 7, 3.0)


@dataclass(frozen=True)
class KurtosisMaps:
    """The mean, axial and radial kurtosis of each mask voxel."""

    mk: FloatArray
    ak: FloatArray
    rk: FloatArray


def kurtosis_volumes(table: GradientTable) -> BoolArray:
    """The shells up to b=3000, or the lowest two. Refuses a table that cannot give kurtosis."""
    last = max(2, int(np.sum(table.shell_bvals[1:] <= HIGHEST_B + 2 * SHELL_GAP)))
    used = table.shell <= last
    basis = harmonics(table.directions[used & (table.shell > 0)], 4)
    if len(table.counts) < 3 or np.linalg.matrix_rank(basis, rtol=1e-3) < coefficient_count(4):
        raise BadDataError(
            "kurtosis needs two shells besides b=0 and 15 distinct directions, but there are "
            f"{len(basis)} weighted volumes at {describe_shells(table.shell_bvals[: last + 1])}. "
            "Leave out --kurtosis."
        )
    return used


def kurtosis_maps(signal: FloatArray, table: GradientTable) -> KurtosisMaps:
    """Fit `signal`, shape (voxels, volumes), by weighted least squares."""
    # DIPY takes a second to import, which a run without kurtosis need not pay.
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dki import DiffusionKurtosisFit, DiffusionKurtosisModel

    used = kurtosis_volumes(table)
    model = DiffusionKurtosisModel(
        gradient_table(table.bvals[used], bvecs=table.directions[used], b0_threshold=0)
    )
    low, high = PLAUSIBLE
    maps = np.zeros((3, len(signal)), np.float32)
    for rows in chunks(len(signal), 4096):
        values = signal[rows][:, used].astype(float)
        values /= np.maximum(values.max(1, keepdims=True), 1e-30)
        with np.errstate(all="ignore"):
            # A fit of all the parameters at once spares a call for each voxel and map.
            fit = DiffusionKurtosisFit(model, model.fit(values).model_params)
            found = [of(min_kurtosis=low, max_kurtosis=high) for of in (fit.mk, fit.ak, fit.rk)]
        maps[:, rows] = np.nan_to_num(found) * (np.ptp(values, axis=1) > 0)
    return KurtosisMaps(*maps)
