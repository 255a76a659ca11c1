"""Drawing patches for training, apart from those that are set aside to judge it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from shdprep.arrays import BoolArray
from shdprep.errors import BadDataError
from shdprep.nn.inputs import TrainingScan
from shdprep.training.options import TrainingOptions
from shdprep.training.patches import (
    Box,
    Patch,
    cut_patch,
    hide_directions,
    input_volumes,
    random_box,
)

HELD_OUT_SHARE = 0.15
MOST_RESERVED = 0.25


@dataclass
class PatchSampler:
    """`shells` are the ones that the network reads, and `lmax` the degree of its fODF."""

    scans: Sequence[TrainingScan]
    options: TrainingOptions
    shells: tuple[float, ...] | None
    side: int
    lmax: int
    reserved: dict[int, list[Box]] = field(default_factory=dict)

    def reserve(self, count: int) -> list[Patch]:
        """Set boxes aside that `draw` never gives, each with directions hidden from the input."""
        rng, patches = np.random.default_rng([self.options.seed, 0]), list[Patch]()
        for index in np.resize(rng.permutation(len(self.scans)), count).tolist():
            scan = self.scans[index]
            if patches and self._free(index, scan).sum() < (1 - MOST_RESERVED) * scan.mask.sum():
                continue
            box = random_box(scan.mask, self.side, rng)
            self.reserved.setdefault(index, []).append(box)
            given = input_volumes(scan.table, self.shells, self.options.input_directions, rng)
            if given.all():
                given &= ~hide_directions(scan.table, HELD_OUT_SHARE, rng)
            patches.append(cut_patch(scan, box, given, ~given, self.lmax))
            if not self._free(index, scan).any():
                raise BadDataError("a mask is too small to train on. Leave that scan out.")
        return patches

    def draw(self, rng: Generator) -> Patch:
        index = int(rng.integers(len(self.scans)))
        scan = self.scans[index]
        free = self._free(index, scan)
        given = input_volumes(scan.table, self.shells, self.options.input_directions, rng)
        box = random_box(free, self.side, rng)
        return cut_patch(scan, box, given, np.ones_like(given), self.lmax, within=free)

    def _free(self, index: int, scan: TrainingScan) -> BoolArray:
        free = scan.mask.copy()
        for box in self.reserved.get(index, []):
            free[box] = False
        return free
