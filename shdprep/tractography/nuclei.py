"""Tell deep grey matter from the cortex, by where it lies."""

import numpy as np
from scipy import ndimage

from shdprep.arrays import BoolArray, FloatArray
from shdprep.sphere.directions import spiral

# The nuclei lie this near the brain's middle, over the radius of a ball of the brain's volume...
CENTRAL = 0.62
# ...and no more than this share of the lines from them reach the surface past all white matter.
OPEN_LINES = 0.035
SAMPLES, LINES, STEPS = 1500, 40, 40


def deep_region(
    white: BoolArray, mask: BoolArray, depth: FloatArray, sizes: FloatArray
) -> BoolArray:
    """For each mask voxel. The cortex that lies as deep looks out through a fissure."""
    position = np.argwhere(mask)
    radius = (len(position) * sizes.prod() * 3 / (4 * np.pi)) ** (1 / 3)
    offset = (position - np.average(position, axis=0, weights=depth**4)) * sizes
    central = np.linalg.norm(offset, axis=1) < CENTRAL * radius
    probes = position[central & ~white[mask]]
    probes = probes[:: 1 + len(probes) // SAMPLES]
    axes = np.vstack([spiral(LINES), -spiral(LINES)])
    rays = np.rint(np.linspace(0, radius, STEPS)[:, None, None] * axes / sizes).astype(int)
    margin = np.abs(rays).max((0, 1))
    padded = np.pad(white, np.c_[margin, margin])
    strides = np.array([padded.shape[1] * padded.shape[2], padded.shape[2], 1])
    met = padded.ravel()[((probes + margin) @ strides)[:, None, None] + rays @ strides]
    # A vote of the probes nearby, so that one nucleus gets one name.
    votes = np.zeros(mask.shape, np.float32)
    votes[tuple(probes.T)] = OPEN_LINES - 1 + met.any(1).mean(1)
    return central & (ndimage.gaussian_filter(votes, 3 / sizes, truncate=3)[mask] > 0)
