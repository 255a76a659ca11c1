"""Teach a finished network to say how wrong its largest peak is likely to be."""

from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from shdprep.arrays import FloatArray
from shdprep.dmri.peaks import find_peaks
from shdprep.dmri.sharpness import limit_sharpness
from shdprep.nn.compact import CompactNetwork
from shdprep.nn.doubt import GUESS_DEGREES
from shdprep.nn.fused.sweep import sweep
from shdprep.simulation.examples import random_examples
from shdprep.sphere.directions import unit
from shdprep.training.optimisers import learning_rate

SIDE, BATCH, STEPS_PER_CROP, RATE = 8, 1024, 3, 4e-3
# A true peak counts from this share of its voxel's largest, and from this amplitude.
SMALLEST_SHARE, SMALLEST_PEAK = 0.1, 0.02


def with_doubt(trained: CompactNetwork, crops: int, rng: Generator) -> CompactNetwork:
    """A copy that also gives a map of doubt. The tissues stay as they are."""
    options: dict[str, Any] = {**trained.options, "doubting": True}
    torch.manual_seed(int(rng.integers(2**31)))
    network = CompactNetwork(**options)
    network.load_state_dict(trained.state_dict(), strict=False)
    assert network.doubt
    seen, errors = [], []
    for _ in range(crops):
        example = random_examples(SIDE, rng)[0]
        tissues, state = sweep(network, example.scan)
        seen.append(network.doubt.evidence(torch.from_numpy(state), torch.from_numpy(tissues)))
        limit_sharpness(tissues[:, :-2])
        errors.append(torch.from_numpy(peak_errors(tissues[:, :-2], example.truth[:, :-2])))
    evidence, error = torch.cat(seen), torch.cat(errors).float()
    optimiser, steps = torch.optim.Adam(network.doubt.parameters()), STEPS_PER_CROP * crops
    for step in range(steps):
        rows = torch.from_numpy(rng.integers(len(error), size=BATCH))
        optimiser.zero_grad()
        _deviance(network.doubt(evidence[rows]), error[rows]).backward()
        optimiser.param_groups[0]["lr"] = learning_rate(RATE, step / steps, step)
        optimiser.step()
    return network


def peak_errors(fodf: FloatArray, truth: FloatArray) -> FloatArray:
    """Degrees from each largest peak to the nearest true one. With none, the peak is a guess."""
    true = find_peaks(truth, count=5)
    sizes = np.linalg.norm(true, axis=2)
    counted = sizes > np.maximum(SMALLEST_SHARE * sizes[:, :1], SMALLEST_PEAK)
    cosines = np.abs((unit(true) * unit(find_peaks(fodf, count=1))).sum(2)) * counted
    return np.where(counted.any(1), np.degrees(np.arccos(cosines.max(1).clip(0, 1))), GUESS_DEGREES)


def _deviance(expected: Tensor, found: Tensor) -> Tensor:
    """The gamma law's: it is least at the mean, and weighs small errors as it does large ones."""
    return (found / expected + expected.log()).mean()
