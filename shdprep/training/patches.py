"""Patches of real scans. They are read from disk one at a time, so a cohort takes no memory."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from shdprep.arrays import BoolArray, FloatArray, IntArray
from shdprep.dmri.gradients import GradientTable, matching_shells
from shdprep.dmri.grid import voxel_index
from shdprep.dmri.responses import forward_matrix
from shdprep.nn.inputs import NetworkInput, TrainingScan, interpolate

Box = tuple[slice, ...]


@dataclass(frozen=True)
class Patch:
    """What the network sees, and the volumes that its tissues must rebuild through `forward`."""

    scan: NetworkInput
    measured: FloatArray
    forward: FloatArray


def random_box(mask: BoolArray, side: int, rng: Generator) -> Box:
    """A cube around a random mask voxel. In a thin slab it widens to hold as many voxels."""
    if min(mask.shape) < side:
        side = round(np.sqrt(side**3 / min(mask.shape)))
    centre = np.unravel_index(rng.choice(np.flatnonzero(mask)), mask.shape)
    corner = (np.array(centre) - side // 2).clip(0, np.maximum(np.array(mask.shape) - side, 0))
    return tuple(slice(start, start + side) for start in corner.tolist())


def input_volumes(
    table: GradientTable, shells: tuple[float, ...] | None, most: int | None, rng: Generator
) -> BoolArray:
    """The volumes of the given shells, thinned to the `most` best-spread directions of each."""
    found = None if shells is None else matching_shells(shells, table.shell_bvals)
    chosen = table.shell == 0
    for shell in range(1, len(table.counts)) if found is None else found[1:]:
        members = np.flatnonzero(table.shell == shell)
        chosen[members[_spread_subset(table.directions[members], most or len(members), rng)]] = True
    return chosen


def hide_directions(table: GradientTable, share: float, rng: Generator) -> BoolArray:
    """A random share of each weighted shell."""
    hidden = np.zeros(len(table.shell), bool)
    for shell, count in enumerate(table.counts[1:], start=1):
        members = np.flatnonzero(table.shell == shell)
        hidden[rng.choice(members, round(share * count), replace=False)] = True
    return hidden


def cut_patch(
    scan: TrainingScan,
    box: Box,
    given: BoolArray,
    wanted: BoolArray,
    lmax: int,
    *,
    within: BoolArray | None = None,
) -> Patch:
    """Give the network some volumes of a box, and want others (or the same) back."""
    mask = (scan.mask if within is None else within)[box]
    rows = voxel_index(scan.mask)[box][mask]
    signal, table = np.asarray(scan.signal[rows], np.float32), scan.table.select(given)
    responses = scan.responses.select(np.unique(scan.table.shell[given]))
    noise = scan.noise.at(rows)
    shown = interpolate(signal[:, given], mask, table, responses, noise)
    return Patch(shown, signal[:, wanted], forward_matrix(scan.table, scan.responses, lmax)[wanted])


def _spread_subset(directions: FloatArray, count: int, rng: Generator) -> IntArray:
    if count >= len(directions):
        return np.arange(len(directions))
    closeness = np.abs(directions @ directions.T)
    chosen = [int(rng.integers(len(directions)))]
    while len(chosen) < count:
        nearest = closeness[chosen].max(0)
        nearest[chosen] = np.inf
        chosen.append(int(nearest.argmin()))
    return np.array(chosen)
