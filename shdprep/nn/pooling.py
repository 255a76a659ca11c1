"""Pooling and unpooling, in space and on the hemisphere."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from shdprep.nn.kernels import as_tensor
from shdprep.sphere.healpix import children_mean

SPATIAL_AXES = (1, 2, 3)


class SpatioHemisphericalPool(nn.Module):
    """Average in space, then over HEALPix children, from `nside` to half of it.

    The spatial window is two voxels wide and slides by one, so each axis shrinks by one voxel and
    shifting the input shifts the output. An axis of one voxel, and all without `spatial`, stay.
    """

    children_mean: Tensor

    def __init__(self, nside: int, *, spatial: bool = True) -> None:
        super().__init__()
        self.spatial = spatial
        self.register_buffer("children_mean", as_tensor(children_mean(nside)), persistent=False)

    def forward(self, features: Tensor) -> Tensor:
        # The two means commute, and this order leaves a quarter of the work in space.
        features = self.children_mean @ features
        for axis in SPATIAL_AXES:
            if self.spatial and features.shape[axis] > 1:
                features = _pair_means(features, axis)
        return features

    def unpool(self, features: Tensor, shape: torch.Size) -> Tensor:
        """Spread pooled features back over the `shape` that they came from."""
        for axis in SPATIAL_AXES:
            if features.shape[axis] < shape[axis]:
                ends = features.narrow(axis, 0, 1), features.narrow(axis, -1, 1)
                features = _pair_means(torch.cat([ends[0], features, ends[1]], axis), axis)
        return functional.normalize(self.children_mean.T, p=1, dim=1) @ features


def _pair_means(features: Tensor, axis: int) -> Tensor:
    length = features.shape[axis] - 1
    return (features.narrow(axis, 0, length) + features.narrow(axis, 1, length)) / 2
