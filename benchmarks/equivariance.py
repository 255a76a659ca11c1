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

VERTICES = hemisphere_vertices(8)
BASIS = as_tensor(harmonics(VERTICES, 8))
FIT = torch.linalg.pinv(BASIS)
# From harmonics up to degree 8, shape (1, x, y, z, 45), to the same.
Map = Callable[[Tensor], Tensor]


@torch.no_grad()
def run(_: Bench) -> None:
    torch.manual_seed(0)
    cnn = nn.Sequential(nn.Conv3d(45, 64, 3, padding=1), nn.ReLU(), nn.Conv3d(64, 45, 3, padding=1))
    models = {
        "layer": _on_harmonics(SpatioHemisphericalConv(1, 1)),
        "layer, dense graph": _on_harmonics(SpatioHemisphericalConv(1, 1, dense_graph=True)),
        "U-Net": _on_harmonics(UNet(1, 1).eval()),
        "3-D CNN on the harmonics": lambda x: cnn(x.movedim(-1, 1)).movedim(1, -1),
    }
    rows = ([name, *_errors(model)] for name, model in models.items())
    print_table(["relative error", "grid rotations", "sphere rotations"], rows)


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
