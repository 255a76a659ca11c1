"""How far a network's tissues are from a simulated scan's true ones."""

import numpy as np
import torch
from torch import Tensor

from shdprep.dmri.responses import forward_matrix
from shdprep.nn.layer import as_tensor
from shdprep.nn.protocol import whitening
from shdprep.sphere.harmonics import ROOT_4PI
from shdprep.training.examples import Example
from shdprep.training.losses import sampling_matrix
from shdprep.training.microstructure import LMAX

EARLIER_STAGES = 0.2
ROOT_WEIGHT = 1.0
FIDELITY_WEIGHT = 2.5


def supervised_loss(stages: list[Tensor], example: Example) -> Tensor:
    """Distances are not squared, so an ambiguous voxel gets its likeliest shape, not a blur."""
    truth = torch.from_numpy(example.truth)
    emphasis = (0.3 + ROOT_4PI * truth[:, 0]).rsqrt()
    *earlier, last = (((tissues - truth).norm(dim=1) * emphasis).mean() for tissues in stages)
    loss = last + EARLIER_STAGES * sum(earlier) + ROOT_WEIGHT * _root_distance(stages[-1], truth)
    return loss if example.clean else loss + FIDELITY_WEIGHT * _misfit(stages[-1], truth, example)


def _root_distance(tissues: Tensor, truth: Tensor) -> Tensor:
    """Between square roots of amplitudes, where a small lobe counts for much more."""
    sampling = sampling_matrix(LMAX)
    found, true = (
        (part[:, :-2] @ sampling).clamp(min=0).add(0.03).sqrt() for part in (tissues, truth)
    )
    return (found - true).norm(dim=1).mean() * np.sqrt(4 * np.pi / sampling.shape[1])


def _misfit(tissues: Tensor, truth: Tensor, example: Example) -> Tensor:
    """To the measured signal: real brains are not simulated, so in doubt the data should win."""
    scan = example.scan
    whiten = whitening(scan.fit)
    forward = whiten @ scan.fit.matrix @ forward_matrix(scan.table, scan.responses, LMAX)
    residual = as_tensor(scan.coefficients @ whiten.T) - tissues @ as_tensor(forward).T
    # In water the anisotropy that was measured is all artefact.
    solid = 1 - truth[:, -1] / (truth[:, [0, -2, -1]].sum(1) + 1e-3)
    return (residual.norm(dim=1) * solid).mean() / np.sqrt(len(scan.table.shell))
