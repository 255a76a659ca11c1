"""The published loss, which needs no ground truth. Each term is a mean over the counted voxels."""

from functools import cache

import torch
from torch import Tensor

from shdprep.nn.kernels import as_tensor
from shdprep.nn.protocol import solve_isotropic
from shdprep.sphere.harmonics import coefficient_count, harmonics, lmax_of
from shdprep.sphere.healpix import hemisphere_vertices
from shdprep.training.options import LossWeights

CAUCHY_SIGMA = 1e-5
# The published weight is for a mean over degree 18's coefficients. Keeping that count makes the
# term the same for a network of any degree.
VARIATION_COUNT = coefficient_count(18)
LAG_WEIGHT, DETAIL_WEIGHT, DETAIL_UNTIL = 0.01, 12.0, 0.8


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


def coached(
    tissues: Tensor, forward: Tensor, measured: Tensor, done: float
) -> tuple[Tensor, Tensor]:
    """For the published network: the signal to judge its fODF by, and a loss to add.

    Left alone it spends thousands of steps on the shells' means and on degree 2, which dwarf the
    rest. So its fODF stands beside the best GM and CSF, from which its own learn, and the higher
    degrees count for more until the run is nearly `done`. Neither moves the final minimum.
    """
    fodf = tissues[:, :-2]
    best = solve_isotropic(forward, measured, fodf)
    rebuilt = torch.cat([fodf, best], dim=1) @ forward.T
    lag = (tissues[:, -2:] - best.detach()) @ forward[:, -2:].T
    coarse, residual = torch.cat([forward[:, :6], forward[:, -2:]], dim=1), rebuilt - measured
    detail = residual - residual @ torch.linalg.pinv(coarse, rtol=1e-4).T @ coarse.T
    emphasis = DETAIL_WEIGHT * max(0, 1 - done / DETAIL_UNTIL)
    return rebuilt, LAG_WEIGHT * lag.square().mean() + emphasis * detail.square().mean()


@cache
def sampling_matrix(lmax: int) -> Tensor:
    """From harmonics to amplitudes, on a hemisphere fine enough for that degree."""
    return as_tensor(harmonics(hemisphere_vertices(16 if lmax > 12 else 8), lmax).T)
