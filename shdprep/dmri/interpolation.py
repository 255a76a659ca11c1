"""Spherical-harmonic interpolation of the signal, shell by shell."""

from dataclasses import dataclass

import numpy as np

from shdprep.arrays import FloatArray, IntArray
from shdprep.dmri.gradients import GradientTable
from shdprep.sphere.harmonics import coefficient_count, harmonics

HIGHEST_DEGREE = 8
WORST_CONDITION = 50.0
FAINTEST_REMAINDER = 0.05


@dataclass(frozen=True)
class ShellFit:
    """A least-squares fit: `matrix` takes volumes to the shells' coefficients, laid end to end.

    Any further rows give the remainder: what the directions say of the degrees they cannot fix.
    """

    matrix: FloatArray
    degrees: IntArray

    @property
    def starts(self) -> IntArray:
        """Where each shell's coefficients begin."""
        return np.cumsum([0] + [coefficient_count(degree) for degree in self.degrees[:-1]])

    def apply(self, signal: FloatArray) -> FloatArray:
        return signal @ self.matrix.T.astype(np.float32)


def supported_basis(directions: FloatArray, *, spare: int = 0) -> tuple[int, FloatArray]:
    """The highest degree that the directions determine with `spare` left over, and its basis."""
    full = harmonics(directions, HIGHEST_DEGREE)
    for degree in range(HIGHEST_DEGREE, 0, -2):
        basis = full[:, : coefficient_count(degree)]
        if basis.shape[1] + spare <= len(basis) and np.linalg.cond(basis) <= WORST_CONDITION:
            return degree, basis
    return 0, full[:, :1]


def fit_shells(table: GradientTable) -> ShellFit:
    """Choose each shell's degree by conditioning: repeated or bunched directions lower it."""
    fitted, remainders, degrees = [], [], []
    for shell in range(len(table.counts)):
        members = table.shell == shell
        volumes, directions = np.eye(len(members))[members], table.directions[members]
        degree, basis = supported_basis(directions)
        fitted.append(np.linalg.pinv(basis) @ volumes)
        degrees.append(degree)
        if shell and degree < HIGHEST_DEGREE:
            remainders.append(_remainder(directions, basis) @ volumes)
    return ShellFit(np.vstack(fitted + remainders), np.array(degrees))


def _remainder(directions: FloatArray, basis: FloatArray) -> FloatArray:
    """Orthonormal rows that span what the higher degrees add to `basis`."""
    higher = harmonics(directions, HIGHEST_DEGREE)[:, basis.shape[1] :]
    rows, strength, _ = np.linalg.svd(
        higher - basis @ np.linalg.pinv(basis) @ higher, full_matrices=False
    )
    return rows.T[strength > FAINTEST_REMAINDER]
