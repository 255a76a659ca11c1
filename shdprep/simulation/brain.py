"""A small simulated brain: bundles under a folded cortex that holds fibres of its own.

Places are in half-widths of the grid, from its centre.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy import ndimage
from scipy.special import expit

from shdprep.arrays import BoolArray, FloatArray, IntArray
from shdprep.simulation.anatomy import Anatomy, Population, fill_in, sample_points
from shdprep.sphere.directions import unit

CORE, CROWN, SKULL = 0.52, 0.74, 0.94
THICKNESS, FISSURE = 0.13, 0.12
CORTICAL_FIBRES, DEEP_FIBRES = 0.3, 0.2
SURFACE_SAMPLES = 96
PARCELS = [
    f"{side}_{place}_{height}"
    for side in ("left", "right")
    for place in ("back", "middle", "front")
    for height in ("lower", "upper")
] + ["left_nucleus", "right_nucleus"]


@dataclass(frozen=True)
class Brain:
    """`parcels` counts PARCELS from 1. `height` is each voxel's, above the white surface."""

    anatomy: Anatomy
    mask: BoolArray
    parcels: IntArray
    height: FloatArray


def folded_brain(size: int, rng: Generator, *, callosal_loss: float = 0.0) -> Brain:
    """Each bundle's density varies a little from brain to brain. The callosum may lose a share."""
    points = sample_points((size,) * 3) / (size / 2)
    x, y, z = np.moveaxis(points, -1, 0)
    height, outward = _white_surface(points)

    def below(values: FloatArray, limit: float) -> FloatArray:
        return expit(3 * size * (limit - values))

    ventricles = below(np.linalg.norm(points / [1, 1.7, 0.8] + [0, 0, 0.1], axis=-1), 0.17)
    nuclei = below(np.sqrt((np.abs(x) - 0.2) ** 2 + (y - 0.3) ** 2 + (z + 0.18) ** 2), 0.13)
    water = np.maximum(ventricles, 1 - below(height, THICKNESS))
    white = below(height, 0) * (1 - water) * (1 - nuclei)
    zero, one = np.zeros_like(x), np.ones_like(x)
    # No bundle runs along an axis, so that every flip of the gradient table shows.
    bundles = [
        (
            below(np.abs(np.hypot(x, z - 0.8) - 0.62), 0.14) * below(np.abs(y), 0.25),
            (0.8 - z, zero, x),
        ),
        (below(np.hypot(np.abs(x) - 0.36 - 0.3 * z, y), 0.2), (0.3 * np.sign(x), zero, one)),
        (below(np.hypot(np.abs(x) - 0.36, z - 0.05 - 0.3 * y), 0.17), (zero, one, 0.3 * one)),
        (below(np.hypot((x - y) / np.sqrt(2), z + 0.38), 0.13), (one, one, zero)),
    ]
    claimed = np.sum([density for density, _ in bundles], axis=0)
    strengths = rng.normal(0.94, 0.02, len(bundles)).clip(0, 1)
    strengths[0] *= 1 - callosal_loss
    populations = [
        Population(white * strength * density / claimed.clip(1), unit(np.stack(axis, -1)), 0.0)
        for strength, (density, axis) in zip(strengths, bundles, strict=True)
    ]
    grey = (1 - water) * (1 - below(height, 0))
    fanning = 0.94 * white * (1 - claimed).clip(0) + CORTICAL_FIBRES * grey
    populations.append(Population(fanning + DEEP_FIBRES * nuclei * (1 - water), outward, 0.0))
    solid = fill_in(populations, water)
    anatomy = replace(solid, gm=(solid.gm + solid.csf - water).clip(0), csf=water)
    centres, shape = points.mean(1), (size,) * 3
    mask = np.linalg.norm(centres, axis=-1) < SKULL
    parcels = _parcels(centres, grey.mean(1) > 0.4, nuclei.mean(1) > 0.4) * mask
    return Brain(
        anatomy, mask.reshape(shape), parcels.reshape(shape), height.mean(1).reshape(shape)
    )


def _white_surface(points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The distance above it, and the way out: along a gyrus in its middle, and to its banks."""
    axis = np.linspace(-1, 1, SURFACE_SAMPLES)
    x, y, z = np.meshgrid(axis, axis, axis, indexing="ij")
    radius = np.sqrt(x**2 + y**2 + z**2)
    gyri = np.cos(7.5 * np.arctan2(y, np.hypot(x, z)) + 0.8 * np.sin(3 * np.arctan2(z, np.abs(x))))
    white = (radius < np.where(gyri > -0.2, CROWN, CORE)) & ~((np.abs(x) < FISSURE) & (z > 0.34))
    height = ndimage.distance_transform_edt(~white) - ndimage.distance_transform_edt(white)
    height *= axis[1] - axis[0]
    slopes = np.gradient(ndimage.gaussian_filter(height, 2) + 0.4 * radius)
    places = np.moveaxis((points + 1) / 2 * (SURFACE_SAMPLES - 1), -1, 0)
    height, *slopes = (
        ndimage.map_coordinates(values, places, order=1, mode="nearest")
        for values in (height, *slopes)
    )
    return height, unit(np.stack(slopes, axis=-1) + 1e-9)


def _parcels(centres: FloatArray, cortex: BoolArray, nuclei: BoolArray) -> IntArray:
    x, y, z = centres.T
    cortical = 1 + 6 * (x > 0) + 2 * np.digitize(y, [-0.3, 0.3]) + (z > 0)
    return np.select([nuclei, cortex], [len(PARCELS) - 1 + (x > 0), cortical]).astype(np.uint8)
