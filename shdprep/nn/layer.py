"""The spatio-hemispherical convolution, applied in the Laplacian's eigenbasis."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from shdprep.nn.kernels import as_tensor, both_ways
from shdprep.nn.mirrors import MirroredModes
from shdprep.sphere.healpix import eigenbasis

# The centre of a 3×3×3 neighbourhood, its faces, its edges and its corners.
RING_SIZES = (1, 6, 12, 8)
# On coarser spheres the plain transform is the quicker.
MIRRORED_NSIDE = 8
CACHED_VALUES = 2**18


class SpatioHemisphericalConv(nn.Module):
    """A Chebyshev filter on the hemisphere times an isotropic kernel in space.

    Features have shape (batch, x, y, z, 6·nside², channels). The grid is padded with zeros or,
    with `replicate`, with copies of its edge.

    `order` counts the Chebyshev polynomials, and `rings` the distances that the kernel reaches:
    1 is voxel-wise and 4 is the whole 3×3×3 neighbourhood. `modes` keeps only the smoothest modes;
    with all of them the layer is exactly the published one. With `separable`, each pair of channels
    has one spherical and one spatial filter; without it, each ring has its own spherical filter.
    `dense_graph` links all vertices, not 8 neighbours: the same cost, and truer to rotations.
    """

    to_modes: Tensor
    to_vertices: Tensor
    chebyshev: Tensor

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        *,
        nside: int = 8,
        order: int = 5,
        rings: int = 4,
        modes: int | None = None,
        separable: bool = True,
        dense_graph: bool = False,
        replicate: bool = False,
        bias: bool = True,
    ) -> None:
        super().__init__()
        mirrored = modes is None and order > 1 and nside >= MIRRORED_NSIDE
        self.mirrors = MirroredModes(nside, dense=dense_graph) if mirrored else None
        if self.mirrors:
            values, basis = self.mirrors.values, self.mirrors.basis
        else:
            values, basis = (array[..., :modes] for array in eigenbasis(nside, dense=dense_graph))
        polynomials = np.polynomial.chebyshev.chebvander(2 * values / values.max() - 1, order - 1)
        # A mode has a mean square of one, so features have like sizes in both domains.
        root = np.sqrt(len(basis))
        self.register_buffer("to_modes", as_tensor(basis.T / root), persistent=False)
        self.register_buffer("to_vertices", as_tensor(basis * root), persistent=False)
        self.register_buffer("chebyshev", as_tensor(polynomials), persistent=False)
        self.rings, self.replicate = rings, replicate
        pair = (in_channels, out_channels)
        spherical = torch.randn(1 if separable else rings, order, *pair)
        self.spherical = nn.Parameter(spherical / np.sqrt(order * in_channels))
        spatial = torch.randn(rings, 1, *pair) / np.sqrt(sum(RING_SIZES[:rings]))
        self.spatial = nn.Parameter(spatial) if separable else None
        self.bias = nn.Parameter(torch.zeros(out_channels)) if bias else None

    def coefficients(self) -> Tensor:
        """The weight of each polynomial on each ring, shape (rings, order, in, out)."""
        return self.spherical if self.spatial is None else self.spherical * self.spatial

    def filters(self) -> Tensor:
        """One matrix for each ring and mode, shape (rings, modes, in, out)."""
        weights = self.coefficients()
        return (self.chebyshev @ weights.flatten(2)).unflatten(2, weights.shape[2:])

    def forward(self, features: Tensor) -> Tensor:
        maps = features.movedim(-2, 0)
        if self.mirrors:
            result = self.mirrors.to_vertices(self._filter(self.mirrors.to_modes(maps)))
        elif self.chebyshev.shape == (len(self.to_vertices), 1):
            # With one polynomial every mode has the same filter, so any basis will do.
            result = self._filter(maps)
        else:
            result = transform(self.to_vertices, self._filter(transform(self.to_modes, maps)))
        if self.bias is not None:
            result += self.bias
        return result.unflatten(1, features.shape[:-2]).movedim(0, -2)

    def _filter(self, spectrum: Tensor) -> Tensor:
        """A few modes at a time, so that their ring sums never leave the cache."""
        count = max(1, CACHED_VALUES // spectrum[0].numel()) if spectrum.is_cpu else len(spectrum)
        results, parts = [], spectrum.split(count)
        for part, filters in zip(parts, self.filters().split(count, dim=1), strict=True):
            rings = [ring.flatten(1, -2) for ring in ring_sums(part, self.rings, self.replicate)]
            results.append(filter_rings(rings, filters))
        return torch.cat(results)


def transform(matrix: Tensor, features: Tensor) -> Tensor:
    """Apply a matrix along the first axis, of modes or vertices, as one large product."""
    return (matrix @ features.flatten(1)).unflatten(1, features.shape[1:])


def filter_rings(rings: Sequence[Tensor], filters: Tensor) -> Tensor:
    """Filter and add rings, each of shape (modes, voxels, channels)."""
    result = torch.bmm(rings[0], filters[0])
    for ring, matrices in zip(rings[1:], filters[1:], strict=True):
        result.baddbmm_(ring, matrices)
    return result


def ring_sums(features: Tensor, count: int, replicate: bool) -> list[Tensor]:
    """Sum the neighbours at each distance, for features of shape (..., x, y, z, channels).

    Ring r holds the voxels one step away along exactly r axes, so it grows an axis at a time.
    """
    rings = [features]
    for axis in (-4, -3, -2):
        stepped = [both_ways(ring, axis, replicate=replicate) for ring in rings[: count - 1]]
        merged = [new.add_(old) for new, old in zip(stepped, rings[1:], strict=False)]
        rings = [features, *merged, *stepped[len(merged) :]]
    return rings
