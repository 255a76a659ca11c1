"""What a network is given: a scan's interpolated signal, and the means to explain it."""

from dataclasses import dataclass

from shdprep.arrays import BoolArray, FloatArray
from shdprep.dmri.gradients import GradientTable
from shdprep.dmri.interpolation import ShellFit, fit_shells
from shdprep.dmri.noise import Noise
from shdprep.dmri.responses import Responses


@dataclass(frozen=True)
class NetworkInput:
    """`coefficients` has a row for each voxel of `mask`. All signals are B0-normalised."""

    coefficients: FloatArray
    mask: BoolArray
    table: GradientTable
    fit: ShellFit
    responses: Responses
    noise: Noise


def interpolate(
    signal: FloatArray, mask: BoolArray, table: GradientTable, responses: Responses, noise: Noise
) -> NetworkInput:
    fit = fit_shells(table)
    return NetworkInput(fit.apply(signal), mask, table, fit, responses, noise)


@dataclass(frozen=True)
class TrainingScan:
    """A B0-normalised scan. `signal`, shape (voxels, volumes), may be mapped from a file."""

    signal: FloatArray
    mask: BoolArray
    table: GradientTable
    responses: Responses
    noise: Noise

    def network_input(self) -> NetworkInput:
        return interpolate(self.signal, self.mask, self.table, self.responses, self.noise)
