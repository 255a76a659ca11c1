"""How far rotating the input differs from rotating the output, with random weights."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor, nn

from benchmarks.bench import Bench, print_table
from shdprep.nn import SpatioHemisphericalConv, UNet, hemisphere_vertices
from shdprep.nn.kernels import as_tensor
from shdprep.sphere.harmonics import harmonics

DRAWS = 8
VERTICES = hemisphere_vertices(8)
BASIS = as_tensor(harmonics(VERTICES, 8))
FIT = torch.linalg.pinv(BASIS)
# From harmonics up to degree 8, shape (1, x, y, z, 45), to the same.
Map = Callable[[Tensor], Tensor]


@torch.no_grad()
def run(_: Bench) -> None:
    draws = [{name: _errors(model) for name, model in _models(i).items()} for i in range(DRAWS)]
    rows = ([name, *np.mean([draw[name] for draw in draws], axis=0)] for name in draws[0])
    print_table(["relative error", "grid rotations", "sphere rotations"], rows)


def _models(seed: int) -> dict[str, Map]:
    torch.manual_seed(seed)
    cnn = nn.Sequential(nn.Conv3d(45, 64, 3, padding=1), nn.ReLU(), nn.Conv3d(64, 45, 3, padding=1))
    return {
        "layer": _on_harmonics(SpatioHemisphericalConv(1, 1)),
        "layer, dense graph": _on_harmonics(SpatioHemisphericalConv(1, 1, dense_graph=True)),
        # In training mode: an untrained batch norm has no statistics to evaluate with.
        "U-Net": _on_harmonics(UNet(1, 1, all_spatial=False)),
        "its finest level alone": _on_harmonics(_finest_level(UNet(1, 1, all_spatial=False))),
        "3-D CNN on the harmonics": lambda x: cnn(x.movedim(-1, 1)).movedim(1, -1),
    }


def _finest_level(unet: UNet) -> UNet:
    """Silence what comes up from the coarser spheres."""
    unet.up[1].register_forward_hook(lambda _module, _inputs, output: 0 * output)
    return unet


def _on_harmonics(module: nn.Module) -> Map:
    return lambda x: module((x @ BASIS.T)[..., None])[..., 0] @ FIT.T


def _errors(model: Map) -> list[float]:
    signal = torch.randn(1, 4, 4, 4, 45)
    turns = [as_tensor(harmonics(Rotation.random(rng=i).apply(VERTICES), 8)) for i in range(3)]
    in_space = [lambda x, axes=axes: x.rot90(1, axes) for axes in ((1, 2), (2, 3), (3, 1))]
    on_sphere = [lambda x, turn=turn: x @ (FIT @ turn).T for turn in turns]
    plain = model(signal)[..., 1:]  # the mean is left out: it would hide the error
    plain = torch.cat([0 * plain[..., :1], plain], dim=-1)
    return [
        float(
            np.mean(
                [
                    (model(move(signal)) - move(plain))[..., 1:].norm() / plain.norm()
                    for move in moves
                ]
            )
        )
        for moves in (in_space, on_sphere)
    ]
