"""Sets of unit vectors."""

import numpy as np

from shdprep.arrays import FloatArray


def unit(vectors: FloatArray) -> FloatArray:
    """Scale to length one along the last axis. Zero vectors stay zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)


def spiral(count: int) -> FloatArray:
    """Any number of directions of equal area on the upper hemisphere, shape (count, 3)."""
    height = 1 - (np.arange(count) + 0.5) / count
    azimuth = np.arange(count) * 2 * np.pi / ((1 + np.sqrt(5)) / 2)
    radius = np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), height])


def repelled(count: int, *, rounds: int = 60) -> FloatArray:
    """Directions spread by electrostatic repulsion, as scanners' tables are."""
    points = spiral(count)
    for step in np.linspace(0.3, 0.02, rounds) / np.sqrt(count):
        cosines = points @ points.T
        np.fill_diagonal(cosines, 0)
        force = ((1 + cosines) ** -1.5 - (1 - cosines) ** -1.5) @ points
        force -= points * (force * points).sum(1, keepdims=True)
        points = unit(points + step * unit(force))
    return points
