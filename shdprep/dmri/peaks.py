"""The peaks of fODFs: found on a grid of directions, then refined between its vertices."""

from functools import cache

import numpy as np

from shdprep.arrays import FloatArray, IntArray
from shdprep.dmri.grid import chunks
from shdprep.parallel import for_each
from shdprep.sphere.directions import spiral, unit
from shdprep.sphere.harmonics import harmonics, lmax_of

SEARCH_DIRECTIONS = 500
LONGEST_STEP = 0.12  # radians: about the spacing of the directions
SAME_PEAK = np.cos(np.radians(8))


def find_peaks(fodf: FloatArray, *, count: int = 3, threads: int = 1) -> FloatArray:
    """The largest peaks of each row of harmonics, shape (voxels, count, 3).

    A vector's length is the amplitude. Missing peaks are zero.
    """
    peaks = np.zeros((len(fodf), count, 3), np.float32)

    def find(rows: slice) -> None:
        peaks[rows] = _peaks_of(np.asarray(fodf[rows], np.float32), count)

    for_each(find, chunks(len(fodf), 512), threads)
    return peaks


def _peaks_of(fodf: FloatArray, count: int) -> FloatArray:
    frames, neighbours, derivatives = _search_grid(lmax_of(fodf.shape[1]))
    amplitude = derivatives[:, 0] @ fodf.T
    highest = np.full_like(amplitude, 1e-6)
    for column in neighbours.T:
        np.maximum(highest, amplitude[column], out=highest)
    voxel, vertex = np.nonzero((amplitude > highest).T)
    order = np.lexsort((-amplitude[vertex, voxel], voxel))
    voxel, vertex = voxel[order], vertex[order]
    rank = np.arange(len(voxel)) - np.searchsorted(voxel, voxel)
    voxel, vertex, rank = (index[rank <= count] for index in (voxel, vertex, rank))
    peaks = np.zeros((len(fodf), count + 1, 3), np.float32)
    taylor = np.einsum("pdc,pc->dp", derivatives[vertex], fodf[voxel])
    peaks[voxel, rank] = _climb(taylor, frames[vertex])
    # Two vertices on one ridge can climb to the same summit.
    directions = unit(peaks)
    peaks[np.tril(np.abs(directions @ directions.swapaxes(1, 2)) > SAME_PEAK, -1).any(2)] = 0
    order = np.argsort(-np.linalg.norm(peaks, axis=2), axis=1, kind="stable")[:, :count]
    return np.take_along_axis(peaks, order[..., None], axis=1)


def _climb(taylor: FloatArray, frames: FloatArray) -> FloatArray:
    """One Newton step on the amplitude's logarithm, which is all but a parabola near a peak."""
    value = taylor[0]
    u, v, uu, vv, uv = taylor[1:] / value
    uu, vv, uv = uu - u * u, vv - v * v, uv - u * v
    determinant = uu * vv - uv * uv
    summit = (determinant > 1e-6) & (uu < 0)
    step = np.stack([uv * v - vv * u, uv * u - uu * v]) * summit / np.where(summit, determinant, 1)
    step *= LONGEST_STEP / np.maximum(np.hypot(*step), LONGEST_STEP)
    height = value * np.exp((u * step[0] + v * step[1]) / 2)
    direction = frames[:, 0] + step[0, :, None] * frames[:, 1] + step[1, :, None] * frames[:, 2]
    return unit(direction) * height[:, None]


@cache
def _search_grid(lmax: int) -> tuple[FloatArray, IntArray, FloatArray]:
    """Each direction's tangent frame, its neighbours, and the basis with its five derivatives."""
    centre = spiral(SEARCH_DIRECTIONS)
    east = unit(np.cross(centre, [0, 0, 1]))
    north = np.cross(centre, east)
    neighbours = np.argsort(-np.abs(centre @ centre.T), axis=1)[:, 1:8]
    h = 1e-3

    def at(u: int, v: int) -> FloatArray:
        return harmonics(unit(centre + h * (u * east + v * north)), lmax)

    derivatives = [
        at(0, 0),
        (at(1, 0) - at(-1, 0)) / (2 * h),
        (at(0, 1) - at(0, -1)) / (2 * h),
        (at(1, 0) - 2 * at(0, 0) + at(-1, 0)) / h**2,
        (at(0, 1) - 2 * at(0, 0) + at(0, -1)) / h**2,
        (at(1, 1) - at(1, -1) - at(-1, 1) + at(-1, -1)) / (2 * h) ** 2,
    ]
    frames = np.stack([centre, east, north], axis=1)
    return frames, neighbours, np.stack(derivatives, axis=1).astype(np.float32)
