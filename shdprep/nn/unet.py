"""The published U-Net."""

from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from shdprep.nn.layer import SpatioHemisphericalConv
from shdprep.nn.pooling import SpatioHemisphericalPool

SPATIAL_POOLINGS = 2


def _convolution(inputs: int, outputs: int, nside: int, order: int) -> SpatioHemisphericalConv:
    # Under zeros, a network trained on small patches has never seen the inside of a volume.
    return SpatioHemisphericalConv(inputs, outputs, nside=nside, order=order, replicate=True)


class _ConvBlock(nn.Module):
    def __init__(self, in_channels: int, out_channels: int, nside: int, order: int) -> None:
        super().__init__()
        self.conv = _convolution(in_channels, out_channels, nside, order)
        self.norm = nn.BatchNorm1d(out_channels)

    def forward(self, features: Tensor) -> Tensor:
        # The layer keeps the vertices outermost in memory, so this flattening copies nothing.
        result = self.conv(features).movedim(-2, 0)
        return self.norm(result.flatten(0, -2)).relu_().view(result.shape).movedim(0, -2)


class UNet(nn.Module):
    """A spatio-hemispherical U-Net, with one level for each halving of `nside` down to 1.

    It maps (batch, x, y, z, 6·nside², in_channels) to positive maps with `out_channels`, on a grid
    of any size. The first level has `features` channels, and each further one twice as many.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        *,
        nside: int = 8,
        features: int = 32,
        order: int = 5,
    ) -> None:
        super().__init__()

        def blocks(first: int, middle: int, last: int, level: int) -> nn.Sequential:
            pairs = ((first, middle), (middle, last))
            return nn.Sequential(*(_ConvBlock(*pair, nside >> level, order) for pair in pairs))

        depth = nside.bit_length() - 1
        widths = [features << level for level in range(depth + 1)]
        entering = [in_channels, *widths]
        leaving = [features, *widths]
        levels = range(depth)
        self.down = nn.ModuleList(blocks(entering[i], widths[i], widths[i], i) for i in levels)
        self.pools = nn.ModuleList(
            SpatioHemisphericalPool(nside >> i, spatial=i < SPATIAL_POOLINGS) for i in levels
        )
        self.bottom = blocks(entering[depth], widths[depth], leaving[depth], depth)
        self.up = nn.ModuleList(blocks(2 * widths[i], widths[i], leaving[i], i) for i in levels)
        self.head = _convolution(features, out_channels, nside, order)
        # Voxels: one for each convolution in a row, and one for each pooling with its unpooling.
        self.reach = 4 * depth + 3 + min(depth, SPATIAL_POOLINGS)

    def forward(self, features: Tensor) -> Tensor:
        skips = []
        for down, pool in zip(self.down, self.pools, strict=True):
            skips.append(down(features))
            features = pool(skips[-1])
        features = self.bottom(features)
        for up, pool in zip(reversed(self.up), reversed(self.pools), strict=True):
            skip, unpool = skips.pop(), cast(SpatioHemisphericalPool, pool).unpool
            features = up(torch.cat([unpool(features, skip.shape), skip], dim=-1))
        return functional.softplus(self.head(features))
