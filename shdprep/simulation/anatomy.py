"""Random tissue on a small grid: fibre populations, grey matter and water.

Everything is drawn at eight points in each voxel, so that voxels mix tissues as real ones do.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.random import Generator
from scipy.special import expit, ndtri

from shdprep.arrays import FloatArray
from shdprep.sphere.directions import unit

SUBVOXELS = np.array(list(product((-0.25, 0.25), repeat=3)))
FAN_OFFSETS = ndtri((np.arange(len(SUBVOXELS)) + 0.5) / len(SUBVOXELS))


@dataclass(frozen=True)
class Population:
    """A volume fraction and a direction at each point, and a dispersion around that direction.

    Dispersion multiplies the harmonics of degree l by exp(-dispersion·l(l+1)).
    """

    density: FloatArray
    directions: FloatArray
    dispersion: float


@dataclass(frozen=True)
class Anatomy:
    """`gm` and `csf` are volume fractions at each point, shape (voxels, 8)."""

    populations: list[Population]
    gm: FloatArray
    csf: FloatArray


def sample_points(shape: tuple[int, ...]) -> FloatArray:
    """Eight points a voxel, shape (voxels, 8, 3), in voxels from the grid's centre."""
    centres = np.indices(shape).reshape(3, -1).T - (np.array(shape) - 1) / 2
    return (centres[:, None] + SUBVOXELS).astype(np.float32)


def random_anatomy(shape: tuple[int, ...], rng: Generator, *, tubes: bool) -> Anatomy:
    """Separate bundles in an isotropic background (`tubes`), or tissue packed as in a brain.

    A brain also changes from one voxel to the next, as real ones do.
    """
    points = sample_points(shape)
    if rng.random() < 0.2:
        points[..., rng.integers(3)] *= rng.uniform(1, 2)  # thick slices
    if tubes:
        count = rng.integers(1, 4) + rng.binomial(8 * max(shape) // 7, rng.random())
        populations = [_tube(points, rng) for _ in range(count)]
        water = (2 * (smooth_field(points, rng, 12) - rng.uniform(0, 1.5))).clip(0, 1)
        return fill_in(populations, water)
    points *= np.float32(np.exp(rng.uniform(-0.5, 0.9)))
    return _with_detail(_brain(points, rng), points, rng)


def smooth_field(points: FloatArray, rng: Generator, wavelength: float) -> FloatArray:
    """A random function of position with unit variance: a sum of plane waves."""
    waves = (rng.normal(size=(3, 6)) * 2 * np.pi / wavelength / np.sqrt(3)).astype(np.float32)
    phases = rng.uniform(0, 2 * np.pi, 6).astype(np.float32)
    return (
        np.cos(points.reshape(-1, 3) @ waves + phases)
        .dot(np.full(6, 3**-0.5, "f4"))
        .reshape(points.shape[:-1])
    )


def fill_in(populations: list[Population], water: FloatArray) -> Anatomy:
    """Squeeze overlapping fibres into the voxel, and share the rest between GM and `water`."""
    total = sum((population.density for population in populations), np.zeros_like(water))
    crowding = np.maximum(total, 1)
    squeezed = [Population(p.density / crowding, p.directions, p.dispersion) for p in populations]
    rest = 1 - total / crowding
    return Anatomy(squeezed, rest * (1 - water), rest * water)


def with_cavity(anatomy: Anatomy, shape: tuple[int, ...], rng: Generator) -> Anatomy:
    """Hollow out a ball, which may be larger than the crop, and fill it with water."""
    radius = rng.uniform(2, 9)
    centre = unit(rng.normal(size=3)) * rng.uniform(0, radius)
    solid = expit(6 * (np.linalg.norm(sample_points(shape) - centre, axis=-1) - radius))
    populations = [replace(part, density=part.density * solid) for part in anatomy.populations]
    return Anatomy(populations, anatomy.gm * solid, anatomy.csf * solid + 1 - solid)


def _tube(points: FloatArray, rng: Generator) -> Population:
    """A bundle along a parabola, which widens or narrows as it goes."""
    along, bend, _ = np.linalg.qr(rng.normal(size=(3, 3)))[0].T
    radius = rng.uniform(0.5, 1.5) if rng.random() < 0.12 else rng.uniform(1.8, 4.5)
    offset = points - rng.uniform(-1, 1, 3) * (np.abs(points).max() + 1)
    distance = offset @ along
    curvature, flare = rng.exponential(0.05), rng.normal(0, 0.025)
    tangent = unit(along + (curvature * distance)[..., None] * bend)
    across = offset - distance[..., None] * along - (curvature * distance**2 / 2)[..., None] * bend
    across -= tangent * (across * tangent).sum(-1, keepdims=True)
    widening = np.exp(flare * distance)
    inside = (2 * (radius * widening - np.linalg.norm(across, axis=-1)) + 0.5).clip(0, 1)
    dispersion = rng.uniform(0, 0.015) * (rng.random() < 0.15)
    return Population(inside * rng.uniform(0.5, 1), unit(tangent + flare * across), dispersion)


def _fanning_directions(points: FloatArray, rng: Generator) -> FloatArray:
    wavelength, bend = rng.uniform(9, 30), rng.uniform(0.05, 0.6)
    axis, fan_axis, _ = np.linalg.qr(rng.normal(size=(3, 3)))[0].T
    wander = _vector_field(points, rng, wavelength)
    # A fan within the voxel is one broad lobe, which must not be read as a narrow crossing.
    fan = (
        rng.uniform(0, 0.4) * expit(1.5 * smooth_field(points, rng, 14) + 1) * (rng.random() < 0.7)
    )
    offsets = rng.permuted(np.broadcast_to(FAN_OFFSETS, fan.shape), axis=1)
    return unit(unit(axis + bend * wander) + (fan * offsets)[..., None] * fan_axis)


def _brain(points: FloatArray, rng: Generator) -> Anatomy:
    def region(wavelength: float, threshold: float) -> FloatArray:
        return expit(rng.uniform(3, 12) * (smooth_field(points, rng, wavelength) - threshold))

    count = rng.choice([1, 2, 3, 4, 5], p=[0.1, 0.25, 0.3, 0.2, 0.15])
    contrast = rng.uniform(0.7, 5)
    claims = np.stack([smooth_field(points, rng, rng.uniform(10, 26)) for _ in range(count)])
    shares = np.exp(contrast * (claims - claims.max(0)))
    shares /= shares.sum(0)
    cortex = region(rng.uniform(7, 16), rng.uniform(-0.8, 1.4))
    fibres = (1 - rng.uniform(0.94, 1) * cortex) * (1 - 0.3 * rng.random() ** 2 * region(14, 0))
    water = region(rng.uniform(7, 20), rng.uniform(-0.2, 2))
    if rng.random() < 0.2:  # oedema
        water = np.maximum(water, rng.uniform(0.1, 0.6) * region(14, 0.3))
    if rng.random() < 0.15:  # a lesion
        distance = np.linalg.norm(points - rng.uniform(-3, 3, 3), axis=-1)
        fibres = fibres * (1 - rng.uniform(0.4, 1) * expit(6 * (rng.uniform(0.8, 3) - distance)))
    populations = [
        Population(
            share * fibres * (1 - water),
            _fanning_directions(points, rng),
            rng.uniform(0, 0.03) * (rng.random() < 0.7),
        )
        for share in shares
    ]
    return Anatomy(populations, (1 - fibres) * (1 - water), water)


def _with_detail(brain: Anatomy, points: FloatArray, rng: Generator) -> Anatomy:
    """Break the bundles into wavering fascicles, and run fibres of its own through the cortex."""
    wavering, clumping = rng.uniform(0.03, 0.25), rng.uniform(0.1, 0.8)
    populations = [
        Population(
            part.density * np.exp(clumping * smooth_field(points, rng, 5)),
            unit(part.directions + wavering * _vector_field(points, rng, 5)),
            part.dispersion,
        )
        for part in brain.populations
    ]
    density = brain.gm * rng.uniform(0, 0.3) * np.exp(clumping * smooth_field(points, rng, 5))
    directions = unit(_vector_field(points, rng, rng.uniform(6, 16)))
    populations.append(Population(density, directions, rng.uniform(0, 0.02)))
    solid = sum(part.density for part in populations) + brain.gm
    crowding = (solid + 1e-6) / (1 - brain.csf + 1e-6)
    populations = [replace(part, density=part.density / crowding) for part in populations]
    return Anatomy(populations, brain.gm / crowding, brain.csf)


def _vector_field(points: FloatArray, rng: Generator, wavelength: float) -> FloatArray:
    return np.stack([smooth_field(points, rng, wavelength) for _ in range(3)], axis=-1)
