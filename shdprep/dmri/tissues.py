"""What deconvolution finds in each voxel of the mask."""

from dataclasses import dataclass, replace

import numpy as np

from shdprep.arrays import FloatArray
from shdprep.sphere.harmonics import coefficient_count, lmax_of


@dataclass(frozen=True)
class Tissues:
    """`stacked` is what the forward model multiplies: WM harmonics, then GM, then CSF."""

    stacked: FloatArray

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

    def without_bias(self, bias: FloatArray) -> "Tissues":
        return replace(self, stacked=self.stacked / bias[:, None])
