"""The HEALPix sphere as a graph, folded onto one hemisphere."""

from functools import cache

import numpy as np

from shdprep.arrays import FloatArray, IntArray

# Of the Gaussian weights, times nside.
PUBLISHED_WIDTH, DENSE_WIDTH = 0.8, 1.4


def sphere_vertices(nside: int) -> FloatArray:
    """All 12·nside² vertices, in nested order."""
    face, within = np.divmod(np.arange(12 * nside**2), nside**2)
    # A nested number interleaves the bits of the pixel's two places on its face.
    bits = np.arange(nside.bit_length())
    across, up = (((within[:, None] >> (2 * bits + odd)) & 1) @ (1 << bits) for odd in (0, 1))
    ring = (face // 4 + 2) * nside - across - up - 1
    quarter = np.minimum(np.minimum(ring, 4 * nside - ring), nside)
    polar = np.sign(2 * nside - ring) * (1 - quarter**2 / (3 * nside**2))
    z = np.where(quarter < nside, polar, (2 * nside - ring) * 2 / (3 * nside))
    azimuth = np.pi / 4 * (2 * (face % 4) + (face // 4 != 1) + (across - up) / quarter)
    radius = np.sqrt(1 - z**2)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z])


def hemisphere_pixels(nside: int) -> IntArray:
    """The pixels with z > 0; on the equator those with y > 0; then x > 0."""
    x, y, z = sphere_vertices(nside).round(12).T
    return np.flatnonzero(np.where(z != 0, z, np.where(y != 0, y, x)) > 0)


def hemisphere_vertices(nside: int) -> FloatArray:
    return sphere_vertices(nside)[hemisphere_pixels(nside)]


def fold(nside: int) -> IntArray:
    """For each pixel of the sphere, the hemisphere vertex that is it or its antipode."""
    kept = hemisphere_pixels(nside)
    opposite = (hemisphere_vertices(nside) @ sphere_vertices(nside).T).argmin(1)
    vertex = np.empty(12 * nside**2, int)
    vertex[kept] = vertex[opposite] = np.arange(len(kept))
    return vertex


def sphere_laplacian(nside: int, *, dense: bool = False) -> FloatArray:
    """The normalised Laplacian of a graph with Gaussian weights.

    The published graph links 8 neighbours. The `dense` one links every pair under a wider Gaussian,
    which evens out HEALPix's irregular pixels: its modes mix degrees a fifth as much.
    """
    vertices = sphere_vertices(nside)
    linked = np.full((len(vertices), len(vertices)), dense)
    if not dense:
        import healpy  # it takes a second to load, and the default network does without

        neighbours = healpy.get_all_neighbours(nside, np.arange(len(vertices)), nest=True)
        slot, pixel = np.nonzero(neighbours >= 0)
        linked[pixel, neighbours[slot, pixel]] = True
    width = (DENSE_WIDTH if dense else PUBLISHED_WIDTH) / nside
    weights = linked * np.exp(-(2 - 2 * vertices @ vertices.T) / width**2)
    strength = weights.sum(1)
    return np.eye(len(vertices)) - weights / np.sqrt(np.outer(strength, strength))


def folded_laplacian(nside: int, *, dense: bool = False) -> FloatArray:
    """L⁺(p, q) = L(p, q) + L(p, -q), on the hemisphere."""
    kept = hemisphere_pixels(nside)
    return sphere_laplacian(nside, dense=dense)[kept] @ np.eye(len(kept))[fold(nside)]


@cache
def eigenbasis(nside: int, *, dense: bool = False) -> tuple[FloatArray, FloatArray]:
    """The folded Laplacian's rising eigenvalues, and its orthonormal modes as columns."""
    values, modes = np.linalg.eigh(folded_laplacian(nside, dense=dense))
    # The first mode is all but constant. With its sign fixed, it is a map's mean.
    modes[:, 0] = np.abs(modes[:, 0])
    return values, modes


def children_mean(nside: int) -> FloatArray:
    """The matrix that averages this hemisphere onto the one of half its nside."""
    children = fold(nside).reshape(-1, 4)[hemisphere_pixels(nside // 2)]
    return np.eye(6 * nside**2)[children].mean(1)
