"""How far a network's tissues are from a simulated scan's true ones."""

import numpy as np
import torch
from torch import Tensor

from shdprep.dmri.responses import forward_matrix
from shdprep.nn.kernels import as_tensor
from shdprep.simulation.examples import Example
from shdprep.simulation.microstructure import BRAIN_TAPER, LMAX
from shdprep.sphere.harmonics import ROOT_4PI, degrees
from shdprep.training.losses import sampling_matrix

EARLIER_STAGES = 0.2
SIGNAL_WEIGHT = 5.0
# A detailed brain can never be recovered well, so its errors would outweigh the tubes'.
BRAIN_WEIGHT = 0.65
# There, a lobe that is missed costs more than one too many. Else no doubtful fibre is shown.
MISSED_WEIGHT = 1.3
DENSITY_REPEAT_WEIGHT, SHAPE_REPEAT_WEIGHT, BIAS_WEIGHT = 2.2, 0.7, 0.45
DRIFT_WEIGHT, TURN_WEIGHT = 2.0, 0.8


def supervised_loss(stages: list[Tensor], example: Example) -> Tensor:
    """Distances are not squared, so an ambiguous voxel gets its likeliest shape, not a blur."""
    truth = torch.from_numpy(example.truth)
    emphasis = (0.3 + ROOT_4PI * truth[:, 0].clamp(min=0)).rsqrt()
    *earlier, last = (((tissues - truth).norm(dim=1) * emphasis).mean() for tissues in stages)
    weight, missed = (BRAIN_WEIGHT, MISSED_WEIGHT) if example.brainlike else (1, 1)
    loss = weight * (last + EARLIER_STAGES * sum(earlier))
    loss = loss + _root_distance(stages[-1], truth, missed)
    loss = loss + BIAS_WEIGHT * _density_bias(stages[-1], truth)
    return loss + SIGNAL_WEIGHT * _misfit(stages[-1], example) if example.brainlike else loss


def repeat_loss(first: Tensor, second: Tensor) -> Tensor:
    """Two scans of one brain should give one answer. The terms are ratios, so less is no safer."""
    one, other = (ROOT_4PI * tissues[:, 0] for tissues in (first, second))
    density = ((one - other).abs() / (one + other + 0.2)).mean()
    unlike = 1 - torch.cosine_similarity(first[:, 1:-2], second[:, 1:-2])
    shape = (unlike * (one + other).detach() / 2).mean()
    return DENSITY_REPEAT_WEIGHT * density + SHAPE_REPEAT_WEIGHT * shape + _drift(one, other)


def _drift(quiet: Tensor, noisy: Tensor) -> Tensor:
    """The mean change of density in mixed voxels, and in dense ones. A study would find it."""
    level = (quiet + noisy).detach() / 2
    kinds = ((level > 0.25) & (level <= 0.7), level > 0.7)
    change = (noisy - quiet) / level.clamp(min=0.25)
    return (
        DRIFT_WEIGHT * torch.stack([change[kind].sum().abs() for kind in kinds]).sum() / len(level)
    )


def turn_loss(plain: Tensor, turned_back: Tensor) -> Tensor:
    """A ReLU on 96 vertices aliases, and a network left to itself comes to rely on that."""
    return TURN_WEIGHT * (plain - turned_back).square().sum(1).mean().add(1e-10).sqrt()


def _density_bias(tissues: Tensor, truth: Tensor) -> Tensor:
    """The mean error of density in nearly pure white matter, and in nearly none.

    An estimate in doubt leans toward the middle, and more so with more noise.
    """
    error = ROOT_4PI * (tissues[:, 0] - truth[:, 0])
    share = truth[:, 0] / (truth[:, [0, -2]].sum(1) + 0.02)
    ends = (share > 0.7, share < 0.3)
    return torch.stack([error[end].sum().abs() for end in ends]).sum() / len(error)


def _root_distance(tissues: Tensor, truth: Tensor, missed: float) -> Tensor:
    """Between square roots of amplitudes, where a small lobe counts for much more."""
    sampling = sampling_matrix(LMAX)
    found, true = (
        (part[:, :-2] @ sampling).clamp(min=0).add(0.03).sqrt() for part in (tissues, truth)
    )
    error = (found - true) * torch.where(found < true, missed, 1.0)
    return error.norm(dim=1).mean() * np.sqrt(4 * np.pi / sampling.shape[1])


def _misfit(tissues: Tensor, example: Example) -> Tensor:
    """To the noise-free signal's anisotropy. This distance is squared, so it adds no bias."""
    table = example.scan.table
    forward = forward_matrix(table, example.ideal_responses, LMAX)[:, :-2]
    # The extra taper is wanted, so the signal must not be allowed to undo it.
    degree = degrees(LMAX).clip(0, 6)
    forward *= np.exp(BRAIN_TAPER * degree * (degree + 1))
    centring = (
        np.eye(len(table.shell)) - table.shell_means(np.eye(len(table.shell)))[:, table.shell]
    )
    residual = (
        as_tensor(example.ideal @ centring) - tissues[:, :-2] @ as_tensor(centring @ forward).T
    )
    return residual.square().mean().add(1e-8).sqrt()
