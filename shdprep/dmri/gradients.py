"""The gradient table, sorted into shells and held in scanner axes."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from shdprep.arrays import BoolArray, FloatArray, IntArray
from shdprep.dmri.grid import nearest_rotation
from shdprep.errors import BadDataError
from shdprep.sphere.directions import unit
from shdprep.sphere.harmonics import harmonics

SHELL_GAP = 80.0
# Imaging gradients add to a b-value by direction. These are shares of b: the most that one shell
# then spans, and the widest gap that it may have.
WIDEST_SHELL, WIDEST_GAP = 0.4, 0.12
MOST_SHELLS = 8
# Up to the first, b counts as 0. Up to the second it may, if the next is B0_GAP times as high.
USUAL_B0, HIGHEST_B0, B0_GAP = 50.0, 120.0, 2.5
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
    With no `b0_threshold`, the gap above the unweighted volumes is found.
    """
    if not np.all((bvals >= 0) & (bvals <= HIGHEST_B)):
        raise BadDataError(
            f"the b-values must be numbers from 0 to {HIGHEST_B:,.0f}. Write them in s/mm²."
        )
    vectors = np.where(np.isfinite(vectors).all(1, keepdims=True), vectors, 0)
    length = np.linalg.norm(vectors, axis=1)
    if b0_threshold is None:
        b0_threshold = _highest_unweighted(bvals, vectors)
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


def _highest_unweighted(bvals: FloatArray, vectors: FloatArray) -> float:
    levels = np.unique(bvals)
    low, above = levels[:-1], levels[1:]
    ends = low[(low > USUAL_B0) & (low <= HIGHEST_B0) & (above >= B0_GAP * low)]
    if not ends.size:
        return USUAL_B0
    doubtful = (bvals > USUAL_B0) & (bvals <= ends[-1])
    # A low shell that was meant as one stands apart from true b=0 volumes, and has directions.
    apart = np.any(bvals <= USUAL_B0) and (
        bvals[doubtful].min() - bvals[bvals <= USUAL_B0].max() > SHELL_GAP
    )
    directions = unit(vectors[doubtful & vectors.any(1)])
    is_shell = apart and distinct_directions(directions) >= FEWEST_DIRECTIONS
    return USUAL_B0 if is_shell else float(ends[-1])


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
    levels, ordered = np.unique(bvals), np.sort(bvals[bvals > 0])
    gaps = np.diff(ordered) > np.maximum(SHELL_GAP, 0.03 * ordered[1:])
    groups = np.split(ordered, 1 + np.flatnonzero(gaps))
    # So many exact levels are a lattice's, and no chance fragments.
    if sum(np.ptp(group) < SHELL_GAP / 4 for group in groups) <= MOST_SHELLS:
        groups = _join_fragments(groups)
    smeared = any(np.ptp(g) > max(2.5 * SHELL_GAP, WIDEST_SHELL * g.mean()) for g in groups)
    if smeared or len(groups) > MOST_SHELLS:
        raise BadDataError(
            f"the {len(levels) - 1} b-values from {levels[1]:.0f} to {levels[-1]:.0f} do not form "
            f"up to {MOST_SHELLS} shells, as in a Cartesian (DSI) scheme. "
            "Resample the series onto shells first."
        )
    return np.searchsorted([group[0] for group in groups], bvals, side="right")


def _join_fragments(groups: list[FloatArray]) -> list[FloatArray]:
    """Close the gaps that chance leaves in a spread shell. Two tight, full shells stay apart."""
    while True:
        gaps = {
            index: high[0] - low[-1]
            for index, (low, high) in enumerate(pairwise(groups))
            if _are_one_shell(low, high)
        }
        if not gaps:
            return groups
        index = min(gaps, key=gaps.__getitem__)
        groups[index : index + 2] = [np.concatenate(groups[index : index + 2])]


def _are_one_shell(low: FloatArray, high: FloatArray) -> bool:
    gap, middle = high[0] - low[-1], (low[0] + high[-1]) / 2
    loose = min(len(low), len(high)) < FEWEST_DIRECTIONS or gap < max(np.ptp(low), np.ptp(high))
    return bool(loose and gap < WIDEST_GAP * middle and high[-1] - low[0] <= WIDEST_SHELL * middle)
