"""A small simulated head, for trying shdprep out and for testing it."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from shdprep.arrays import BoolArray, FloatArray
from shdprep.dmri.gradients import GradientTable
from shdprep.dmri.grid import face_neighbours
from shdprep.dmri.noise import estimate_noise
from shdprep.dmri.responses import Responses
from shdprep.nn.inputs import TrainingScan
from shdprep.simulation.acquisition import add_noise
from shdprep.simulation.anatomy import SUBVOXELS, Anatomy, Population, fill_in, sample_points
from shdprep.simulation.microstructure import render, true_responses, typical_tissues
from shdprep.sphere.directions import unit

B0_SIGNAL = 1000.0


@dataclass(frozen=True)
class Phantom:
    """`signal` is (x, y, z, volumes). `tissues` is the truth: WM harmonics, then GM, then CSF."""

    signal: FloatArray
    mask: BoolArray
    tissues: FloatArray
    responses: Responses

    def training_scan(self, table: GradientTable) -> TrainingScan:
        """B0-normalised, with the true responses."""
        signal = self.signal[self.mask] / np.float32(self.responses.wm_b0)
        noise = estimate_noise(signal, table, face_neighbours(self.mask))
        return TrainingScan(signal, self.mask, table, self.responses.normalised(), noise)


def head_anatomy(size: int) -> Anatomy:
    """A left-right arch over a ventricle, and upright, lengthwise and oblique bundles."""
    points = sample_points((size,) * 3) / (size / 2)
    x, y, z = np.moveaxis(points, -1, 0)

    def below(values: FloatArray, limit: float) -> FloatArray:
        return expit(3 * size * (limit - values))

    white = below(np.linalg.norm(points, axis=-1), 0.78)
    arch = below(np.abs(np.hypot(x, z - 0.75) - 0.62), 0.17) * below(np.abs(y), 0.22)
    # No bundle runs along an axis, so that every flip of the gradient table shows.
    upright = below(np.hypot(np.abs(x) - 0.36 - 0.4 * z, y), 0.22)
    lengthwise = below(np.hypot(np.abs(x) - 0.3, z + 0.3 - 0.5 * y), 0.22)
    oblique = below(np.hypot((x - y) / np.sqrt(2), z + 0.5), 0.15)
    zero, one = np.zeros_like(x), np.ones_like(x)
    components = [
        (0.75 - z, zero, x),
        (0.4 * np.sign(x), zero, one),
        (zero, one, 0.5 * one),
        (one, one, zero),
    ]
    directions = [unit(np.stack(vector, axis=-1)) for vector in components]
    populations = [
        Population(white * density, direction, 0.0)
        for density, direction in zip([arch, upright, lengthwise, oblique], directions, strict=True)
    ]
    return fill_in(
        populations, below(np.linalg.norm(points / [1, 1.8, 1] + [0, 0, 0.1], axis=-1), 0.24)
    )


def scan_anatomy(
    anatomy: Anatomy, mask: BoolArray, table: GradientTable, *, snr: float, rng: Generator
) -> Phantom:
    """Image an anatomy under Rician noise. `snr` is white matter's at b=0."""
    tissues = typical_tissues(table.shell_bvals)
    responses = true_responses(tissues, table.shell_bvals)
    clean, truth = (
        values.reshape(*mask.shape, -1) * mask[..., None]
        for values in render(anatomy, tissues, table, responses, rng, variation=0.03)
    )
    signal = B0_SIGNAL * add_noise(clean, 1 / snr, 1 / snr, np.zeros(3), rng)
    return Phantom(signal.astype(np.float32), mask, truth, responses.scaled(B0_SIGNAL))


def simulate_crossing(
    size: int, axes: FloatArray, table: GradientTable, *, snr: float, rng: Generator
) -> Phantom:
    """A cube in which every voxel holds equal, straight fibres along all of `axes`."""
    density = np.full((size**3, len(SUBVOXELS)), 1 / len(axes))
    bundles = [Population(density, np.tile(axis, (*density.shape, 1)), 0) for axis in axes]
    anatomy, mask = fill_in(bundles, 0 * density), np.ones((size,) * 3, bool)
    return scan_anatomy(anatomy, mask, table, snr=snr, rng=rng)


def simulate_head(size: int, table: GradientTable, *, snr: float, rng: Generator) -> Phantom:
    radius = np.linalg.norm(np.indices((size,) * 3) - (size - 1) / 2, axis=0)
    return scan_anatomy(head_anatomy(size), radius < 0.46 * size, table, snr=snr, rng=rng)
