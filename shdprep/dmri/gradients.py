"""The gradient table, sorted into shells and held in scanner axes."""

from dataclasses import dataclass

import numpy as np

from shdprep.arrays import BoolArray, FloatArray, IntArray
from shdprep.dmri.grid import nearest_rotation
from shdprep.errors import BadDataError
from shdprep.sphere.directions import unit
from shdprep.sphere.harmonics import harmonics

SHELL_GAP = 80.0
MOST_SHELLS = 8
HIGHEST_B = 100_000.0
FEWEST_DIRECTIONS = 6
# Rounding to two decimals changes a length by less than this; a b-value coded in it by more.
LENGTH_TOLERANCE = 0.02

BValues = FloatArray | tuple[float, ...]


@dataclass(frozen=True)
class GradientTable:
    """One row a volume. Shell 0 is b=0, and its directions are zero."""

    bvals: FloatArray
    directions: FloatArray
    shell: IntArray

    @property
    def counts(self) -> IntArray:
        return np.bincount(self.shell)

    @property
    def shell_bvals(self) -> FloatArray:
        """Each shell's mean b-value, in s/mm²."""
        return np.bincount(self.shell, self.bvals) / self.counts

    def select(self, volumes: BoolArray | IntArray) -> "GradientTable":
        """The table of some volumes. Shells that lose all of theirs drop out."""
        shell = np.unique(self.shell[volumes], return_inverse=True)[1]
        return GradientTable(self.bvals[volumes], self.directions[volumes], shell)

    def shell_means(self, signal: FloatArray) -> FloatArray:
        """Average the last axis, of volumes, within each shell."""
        members = np.eye(len(self.counts))[self.shell] / self.counts
        return signal @ members.astype(signal.dtype)


def fsl_frame(affine: FloatArray) -> FloatArray:
    """The matrix that takes an FSL-style direction to scanner axes."""
    rotation = nearest_rotation(affine)
    # FSL's axes are those of the image as it would be if stored left-handed.
    return rotation * [-np.sign(np.linalg.det(rotation)), 1, 1]


def conform_table(
    bvals: FloatArray, vectors: FloatArray, *, b0_threshold: float | None = None
) -> tuple[GradientTable, BoolArray]:
    """Build a table from b-values and vectors, shape (n, 3), as scanners write them.

    Also returns which volumes it holds: trace images, weighted but with no direction, are left out.
    """
    b0_threshold = 50.0 if b0_threshold is None else b0_threshold
    if not np.all((bvals >= 0) & (bvals <= HIGHEST_B)):
        raise BadDataError(
            f"the b-values must be numbers from 0 to {HIGHEST_B:,.0f}. Write them in s/mm²."
        )
    vectors = np.where(np.isfinite(vectors).all(1, keepdims=True), vectors, 0)
    length = np.linalg.norm(vectors, axis=1)
    directed = (bvals > b0_threshold) & (length > 1e-3)
    if np.any(length[directed] > 2):
        raise BadDataError(
            f"a direction has length {length[directed].max():.3g}. Write them as unit vectors."
        )
    if _lengths_code_bvals(bvals[directed], vectors[directed]):
        # Such tables give every volume the top b-value, so a zero vector is a b=0.
        coded = directed if np.any(bvals <= b0_threshold) else np.ones_like(directed)
        bvals = np.where(coded, bvals * length**2, bvals)
    weighted = bvals > b0_threshold
    kept = directed | ~weighted
    bvals = np.where(weighted, bvals, 0)[kept]
    directions = (unit(vectors) * weighted[:, None])[kept]
    _require_b0(bvals, b0_threshold)
    _require_directions(directions[bvals > 0], b0_threshold)
    return GradientTable(bvals, directions, _find_shells(bvals)), kept


def distinct_directions(directions: FloatArray) -> int:
    """Count the axes that lie more than a degree from every earlier one."""
    same = np.abs(directions @ directions.T) > np.cos(np.radians(1))
    return int((~np.tril(same, -1).any(1)).sum())


def matching_shells(wanted: BValues, present: BValues) -> IntArray | None:
    """The shell of `present` with each b-value of `wanted`, or None if one is missing."""
    distance = np.abs(np.subtract.outer(wanted, present))
    nearest = distance.argmin(1)
    found = np.all(distance.min(1) <= SHELL_GAP) and len(set(nearest)) == len(nearest)
    return nearest if found else None


def shell_labels(bvals: BValues) -> list[str]:
    """Such as b1000, for each weighted shell. Those over SHELL_GAP apart keep different names."""
    return [f"b{50 * round(bvalue / 50)}" for bvalue in bvals[1:]]


def describe_shells(bvals: BValues) -> str:
    return "b=" + ", ".join(f"{b:.0f}" for b in bvals)


def _lengths_code_bvals(bvals: FloatArray, vectors: FloatArray) -> bool:
    """Short vectors scale a b-value that they share. Differing b-values are already scaled."""
    if not bvals.size or np.ptp(bvals) > SHELL_GAP:
        return False
    one_decimal = np.allclose(vectors, vectors.round(1), atol=1e-6)
    tolerance = 0.09 if one_decimal else LENGTH_TOLERANCE
    return bool(np.any(np.abs(np.linalg.norm(vectors, axis=1) - 1) > tolerance))


def _require_b0(bvals: FloatArray, b0_threshold: float) -> None:
    if not np.any(bvals == 0):
        raise BadDataError(
            f"there is no b=0 volume (none with b ≤ {b0_threshold:g}). "
            "Add the series' b=0 volumes, or raise --b0-threshold."
        )


def _require_directions(directions: FloatArray, b0_threshold: float) -> None:
    count = distinct_directions(directions)
    if count < FEWEST_DIRECTIONS:
        raise BadDataError(
            f"there are {count} distinct directions with b > {b0_threshold:g}, and fibres need at "
            f"least {FEWEST_DIRECTIONS}. Check that this is the series' own table, in s/mm²."
        )
    if np.linalg.cond(harmonics(directions, 2)) > 100:
        raise BadDataError(
            "the directions lie on one plane or cone, so they cannot resolve a fibre. "
            "Export the table again, with all three components."
        )


def _find_shells(bvals: FloatArray) -> IntArray:
    levels, level = np.unique(bvals, return_inverse=True)
    starts = np.diff(levels) > np.maximum(SHELL_GAP, 0.03 * levels[1:])
    starts[0] = True
    shell = np.r_[0, np.cumsum(starts)][level]
    groups = [bvals[shell == index] for index in range(1, shell.max() + 1)]
    smeared = any(np.ptp(group) > max(2.5 * SHELL_GAP, 0.15 * group.mean()) for group in groups)
    if smeared or len(groups) > MOST_SHELLS:
        raise BadDataError(
            f"the {len(levels) - 1} b-values from {levels[1]:.0f} to {levels[-1]:.0f} do not form "
            f"up to {MOST_SHELLS} shells, as in a Cartesian (DSI) scheme. "
            "Resample the series onto shells first."
        )
    return shell
