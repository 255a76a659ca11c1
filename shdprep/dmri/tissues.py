"""What deconvolution finds in each voxel of the mask."""

from dataclasses import dataclass, replace

import numpy as np

from shdprep.arrays import FloatArray
from shdprep.dmri.grid import chunks
from shdprep.sphere.harmonics import coefficient_count, lmax_of

PRECISION = 1e-4


@dataclass(frozen=True)
class Tissues:
    """`stacked` is what the forward model multiplies: WM harmonics, then GM, then CSF.

    `angle_error` is the expected error of the largest peak, in degrees, if the model gives one.
    """

    stacked: FloatArray
    angle_error: FloatArray | None = None

    @property
    def fodf(self) -> FloatArray:
        return self.stacked[:, :-2]

    @property
    def gm(self) -> FloatArray:
        return self.stacked[:, -2]

    @property
    def csf(self) -> FloatArray:
        return self.stacked[:, -1]

    @property
    def lmax(self) -> int:
        return lmax_of(self.fodf.shape[1])

    @property
    def amounts(self) -> FloatArray:
        """The first coefficients of WM, GM and CSF, shape (voxels, 3)."""
        return self.stacked[:, [0, -2, -1]]

    @property
    def fractions(self) -> FloatArray:
        """The amounts as shares of their sum."""
        amounts = self.amounts.astype(float)
        return amounts / np.maximum(amounts.sum(1, keepdims=True), 1e-9)

    def fodf_to(self, lmax: int) -> FloatArray:
        return self.fodf[:, : coefficient_count(lmax)]

    def without_bias(self, bias: FloatArray, lmax: int) -> "Tissues":
        """Cut to `lmax` and rounded as it is stored, so that stored maps repeat every result."""
        kept = np.r_[: coefficient_count(lmax), -2, -1]
        result = replace(self, stacked=self.stacked.take(kept, axis=1))
        np.divide(result.stacked, bias[:, None], out=result.stacked)
        round_off(result.fodf)
        return result


def round_off(values: FloatArray) -> None:
    """Round in place to a power of two within PRECISION of the largest value, which compresses."""
    largest = max(float(values.max(initial=0)), -float(values.min(initial=0)), 1e-30)
    step = np.float32(2 ** np.floor(np.log2(1.9 * PRECISION * largest)))
    for rows in chunks(len(values), 1024):
        # Adding zero turns -0 into 0.
        values[rows] = np.rint(values[rows] / step) * step + np.float32(0)
