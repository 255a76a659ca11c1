"""The published loss, which needs no ground truth. Each term is a mean over the counted voxels."""

from functools import cache

import torch
from torch import Tensor

from shdprep.nn.kernels import as_tensor
from shdprep.sphere.harmonics import coefficient_count, harmonics, lmax_of
from shdprep.sphere.healpix import hemisphere_vertices
from shdprep.training.options import LossWeights

CAUCHY_SIGMA = 1e-5
# The published weight is for a mean over degree 18's coefficients. Keeping that count makes the
# term the same for a network of any degree.
VARIATION_COUNT = coefficient_count(18)


def reconstruction(rebuilt: Tensor, measured: Tensor) -> Tensor:
    return (rebuilt - measured).square().mean()


def non_negativity(amplitudes: Tensor) -> Tensor:
    return amplitudes.clamp(max=0).square().mean()


def sparsity(amplitudes: Tensor) -> Tensor:
    """Cauchy's penalty, in the form that the published weight was tuned for."""
    return 2 * (amplitudes.square() / (2 * CAUCHY_SIGMA)).log1p().mean()


def total_variation(fodf: Tensor, neighbours: Tensor) -> Tensor:
    """The squared step between neighbours' shapes, whatever their sizes."""
    # One shell cannot tell GM from an even floor under the fODF, which would make all shapes alike.
    fodf = torch.cat([fodf[:, :1].detach(), fodf[:, 1:]], dim=1)
    shape = fodf / (fodf.square().sum(1, keepdim=True) + 1e-4).sqrt()
    ahead = neighbours[:, :3]
    pairs = (ahead != torch.arange(len(fodf), device=fodf.device)[:, None]).sum().clamp(min=1)
    return (shape[ahead] - shape[:, None]).square().sum() / (pairs * VARIATION_COUNT)


def published_loss(
    fodf: Tensor, rebuilt: Tensor, measured: Tensor, neighbours: Tensor, weights: LossWeights
) -> Tensor:
    amplitudes = fodf @ sampling_matrix(lmax_of(fodf.shape[1])).to(fodf.device)
    return (
        weights.reconstruction * reconstruction(rebuilt, measured)
        + weights.non_negativity * non_negativity(amplitudes)
        + weights.sparsity * sparsity(amplitudes)
        + weights.total_variation * total_variation(fodf, neighbours)
    )


@cache
def sampling_matrix(lmax: int) -> Tensor:
    """From harmonics to amplitudes, on a hemisphere fine enough for that degree."""
    return as_tensor(harmonics(hemisphere_vertices(16 if lmax > 12 else 8), lmax).T)
