"""The optimiser and its schedule."""

import torch

from shdprep.nn.model import Network
from shdprep.nn.paper import PaperNetwork


def new_optimiser(network: Network) -> torch.optim.Optimizer:
    """Adam as published. The default network's matrices are small enough to precondition."""
    if isinstance(network, PaperNetwork):
        return torch.optim.Adam(network.parameters(), betas=(0.9, 0.99))
    from pytorch_optimizer import SOAP  # slow to import, and few runs train

    return SOAP(network.parameters(), betas=(0.95, 0.99), weight_decay=0, precondition_frequency=20)


def learning_rate(peak: float, done: float, step: int) -> float:
    """A short warm-up, a plateau, then a straight fall to zero. `done` runs from 0 to 1."""
    return peak * min((step + 1) / 20, 1, (1 - done) / 0.7)
