"""The optimiser and its schedule."""

import torch

from shdprep.nn.layer import RING_SIZES, SpatioHemisphericalConv
from shdprep.nn.paper import PaperNetwork


def new_optimiser(network: torch.nn.Module) -> torch.optim.Optimizer:
    """The weight matrices are small enough to precondition, which saves most of Adam's steps."""
    from pytorch_optimizer import SOAP  # slow to import, and few runs train

    published = isinstance(network, PaperNetwork)
    momentum, every = (0.9, 10) if published else (0.95, 20)
    optimiser = SOAP(
        network.parameters(), betas=(momentum, 0.99), weight_decay=0, precondition_frequency=every
    )
    if published:
        _step_by_ring_means(optimiser, network)
    return optimiser


def _step_by_ring_means(optimiser: torch.optim.Optimizer, network: torch.nn.Module) -> None:
    """A ring's weight acts on a sum of up to 12 voxels, so it must move that much more slowly."""
    layers = (part for part in network.modules() if isinstance(part, SpatioHemisphericalConv))
    spatial = [layer.spatial for layer in layers if layer.spatial is not None]

    def rescale(power: float) -> None:
        for weights in spatial:
            sizes = weights.new_tensor(RING_SIZES[: len(weights)]).view(-1, 1, 1, 1) ** power
            weights.data *= sizes
            if weights.grad is not None:
                weights.grad /= sizes

    optimiser.register_step_pre_hook(lambda *_: rescale(1))
    optimiser.register_step_post_hook(lambda *_: rescale(-1))


def learning_rate(peak: float, done: float, step: int) -> float:
    """A short warm-up, a plateau, then a straight fall to zero. `done` runs from 0 to 1."""
    return peak * min((step + 1) / 20, 1, (1 - done) / 0.7)
