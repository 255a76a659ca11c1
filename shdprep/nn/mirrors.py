"""The transform to every eigenmode and back, in a quarter of the products.

HEALPix is its own mirror image in x and in y. So each mode is even or odd in each, and sums and
differences of four mirrored vertices split the transform into four small ones.
"""

from itertools import product

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor, nn
from torch.nn import functional

from shdprep.arrays import FloatArray, IntArray
from shdprep.nn.kernels import as_tensor, linear_map
from shdprep.sphere.healpix import folded_laplacian, hemisphere_vertices

MIRRORS = np.array(list(product((1, -1), repeat=2)))


def mirror_images(nside: int) -> IntArray:
    """Each vertex's image in each of the MIRRORS."""
    vertices = hemisphere_vertices(nside)
    return np.array([np.abs(vertices * [*m, 1] @ vertices.T).argmax(1) for m in MIRRORS])


def parity_bases(nside: int) -> list[FloatArray]:
    """For each parity in x and y, orthonormal columns that span the maps which have it."""
    images = mirror_images(nside)
    orbits = np.eye(images.shape[1])[images[:, np.unique(images.min(0))]]
    bases = []
    for powers in product((0, 1), repeat=2):
        sums = np.tensordot((MIRRORS**powers).prod(1), orbits, 1)
        # An odd map is zero on the mirror itself.
        sums = sums[sums.any(1)]
        bases.append(sums.T / np.linalg.norm(sums, axis=1))
    return bases


class MirroredModes(nn.Module):
    """`values` and the columns of `basis` are the Laplacian's, in order of parity."""

    blocks: Tensor

    def __init__(self, nside: int, *, dense: bool) -> None:
        super().__init__()
        bases, laplacian = parity_bases(nside), folded_laplacian(nside, dense=dense)
        values, blocks = zip(*(np.linalg.eigh(b.T @ laplacian @ b) for b in bases), strict=True)
        self.values, self.sizes = np.concatenate(values), [len(block) for block in blocks]
        self.basis = np.hstack(bases) @ block_diag(*blocks)
        self.split, self.join = _FourTerms(np.hstack(bases).T), _FourTerms(np.hstack(bases))
        self.register_buffer("blocks", as_tensor(block_diag(*blocks)), persistent=False)

    def to_modes(self, features: Tensor) -> Tensor:
        """Along the first axis. The transform is orthogonal, so its gradient is its inverse."""
        return linear_map(features, self._analyse, self._synthesise)

    def to_vertices(self, spectrum: Tensor) -> Tensor:
        return linear_map(spectrum, self._synthesise, self._analyse)

    def _analyse(self, features: Tensor) -> Tensor:
        return self._by_parity(self.blocks.T, self.split(features))

    def _synthesise(self, spectrum: Tensor) -> Tensor:
        return self.join(self._by_parity(self.blocks, spectrum))

    def _by_parity(self, matrix: Tensor, values: Tensor) -> Tensor:
        result, start = values.new_empty(values.shape), 0
        for size in self.sizes:
            rows, start = slice(start, start + size), start + size
            torch.mm(matrix[rows, rows], values[rows].flatten(1), out=result[rows].flatten(1))
        return result


class _FourTerms(nn.Module):
    """The product with a matrix that has at most four entries in a row."""

    rows: Tensor
    weights: Tensor

    def __init__(self, matrix: FloatArray) -> None:
        super().__init__()
        rows = as_tensor(matrix).abs().topk(len(MIRRORS)).indices
        self.register_buffer("rows", rows, persistent=False)
        self.register_buffer("weights", as_tensor(matrix).gather(1, rows), persistent=False)

    def forward(self, values: Tensor) -> Tensor:
        columns = values.flatten(1).contiguous()
        sums = functional.embedding_bag(
            self.rows, columns, per_sample_weights=self.weights, mode="sum"
        )
        # Not a view, to which autograd would not let the layer add its bias in place.
        return sums.resize_(values.shape)
