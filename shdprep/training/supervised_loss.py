"""How far a network's tissues are from a simulated scan's true ones."""

import numpy as np
import torch
from torch import Tensor

from shdprep.dmri.responses import forward_matrix
from shdprep.nn.kernels import as_tensor
from shdprep.nn.protocol import whitening
from shdprep.simulation.examples import Example
from shdprep.simulation.microstructure import BRAIN_TAPER, LMAX
from shdprep.sphere.harmonics import ROOT_4PI, degrees
from shdprep.training.losses import sampling_matrix

EARLIER_STAGES = 0.2
FIDELITY_WEIGHT = 2.5
# A detailed brain can never be recovered well, so its errors would outweigh the tubes'.
BRAIN_WEIGHT = 0.65
# There, a lobe that is missed costs more than one too many. Else no doubtful fibre is shown.
MISSED_WEIGHT = 1.8


def supervised_loss(stages: list[Tensor], example: Example) -> Tensor:
    """Distances are not squared, so an ambiguous voxel gets its likeliest shape, not a blur."""
    truth = torch.from_numpy(example.truth)
    emphasis = (0.3 + ROOT_4PI * truth[:, 0]).rsqrt()
    *earlier, last = (((tissues - truth).norm(dim=1) * emphasis).mean() for tissues in stages)
    weight, missed = (BRAIN_WEIGHT, MISSED_WEIGHT) if example.brainlike else (1, 1)
    loss = weight * (last + EARLIER_STAGES * sum(earlier))
    loss = loss + _root_distance(stages[-1], truth, missed)
    return loss if example.clean else loss + FIDELITY_WEIGHT * _misfit(stages[-1], truth, example)


def _root_distance(tissues: Tensor, truth: Tensor, missed: float) -> Tensor:
    """Between square roots of amplitudes, where a small lobe counts for much more."""
    sampling = sampling_matrix(LMAX)
    found, true = (
        (part[:, :-2] @ sampling).clamp(min=0).add(0.03).sqrt() for part in (tissues, truth)
    )
    error = (found - true) * torch.where(found < true, missed, 1.0)
    return error.norm(dim=1).mean() * np.sqrt(4 * np.pi / sampling.shape[1])


def _misfit(tissues: Tensor, truth: Tensor, example: Example) -> Tensor:
    """To the measured signal: real brains are not simulated, so in doubt the data should win."""
    scan = example.scan
    whiten = whitening(scan.fit)
    forward = whiten @ scan.fit.matrix @ forward_matrix(scan.table, scan.responses, LMAX)
    if example.brainlike:
        # The extra taper is wanted, so the signal must not be allowed to undo it.
        degree = degrees(LMAX).clip(0, 6)
        forward[:, :-2] *= np.exp(BRAIN_TAPER * degree * (degree + 1))
    residual = as_tensor(scan.coefficients @ whiten.T) - tissues @ as_tensor(forward).T
    # In water the anisotropy that was measured is all artefact.
    solid = 1 - truth[:, -1] / (truth[:, [0, -2, -1]].sum(1) + 1e-3)
    return (residual.norm(dim=1) * solid).mean() / np.sqrt(len(scan.table.shell))
