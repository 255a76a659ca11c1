"""The U-Net, as published or with a spatial kernel in every layer."""

from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from shdprep.nn.layer import RING_SIZES, SpatioHemisphericalConv
from shdprep.nn.pooling import SpatioHemisphericalPool

# Two poolings shrink a 3×3×3 patch to a voxel, so those below them pool only the sphere.
SPATIAL_LEVELS = 2


class _ConvBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int, nside: int, order: int, spatial: bool) -> None:
        super().__init__()
        # Under zeros, a network trained on small patches has never seen the inside of a volume.
        self.conv = SpatioHemisphericalConv(
            inputs,
            outputs,
            nside=nside,
            order=order,
            rings=len(RING_SIZES) if spatial else 1,
            separable=spatial,
            replicate=True,
        )
        self.norm = nn.BatchNorm1d(outputs)

    def forward(self, features: Tensor) -> Tensor:
        # The layer keeps the vertices outermost in memory, so this flattening copies nothing.
        result = self.conv(features).movedim(-2, 0)
        return self.norm(result.flatten(0, -2)).relu_().view(result.shape).movedim(0, -2)


class UNet(nn.Module):
    """A spatio-hemispherical U-Net, with one level for each halving of `nside` down to 1.

    It maps (batch, x, y, z, 6·nside², in_channels) to positive maps with `out_channels`, on a grid
    of any size. The first level has `features` channels, and each further one twice as many.
    With `all_spatial=False` it is as published: the coarse levels and the head are voxel-wise.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        *,
        nside: int = 8,
        features: int = 32,
        order: int = 5,
        all_spatial: bool = True,
    ) -> None:
        super().__init__()

        def blocks(first: int, middle: int, last: int, level: int) -> nn.Sequential:
            pairs = ((first, middle), (middle, last))
            spatial = all_spatial or level < SPATIAL_LEVELS
            return nn.Sequential(*(_ConvBlock(*p, nside >> level, order, spatial) for p in pairs))

        depth = nside.bit_length() - 1
        widths = [features << level for level in range(depth + 1)]
        entering = [in_channels, *widths]
        leaving = [features, *widths]
        levels = range(depth)
        self.down = nn.ModuleList(blocks(entering[i], widths[i], widths[i], i) for i in levels)
        self.pools = nn.ModuleList(
            SpatioHemisphericalPool(nside >> i, spatial=i < SPATIAL_LEVELS) for i in levels
        )
        self.bottom = blocks(entering[depth], widths[depth], leaving[depth], depth)
        self.up = nn.ModuleList(blocks(2 * widths[i], widths[i], leaving[i], i) for i in levels)
        head_order, rings = (order, len(RING_SIZES)) if all_spatial else (1, 1)
        self.head = SpatioHemisphericalConv(
            features, out_channels, nside=nside, order=head_order, rings=rings, replicate=True
        )
        # Voxels: one for each spatial convolution, and for each pooling with its unpooling.
        layers = (m for m in self.modules() if isinstance(m, SpatioHemisphericalConv))
        self.reach = sum(layer.rings > 1 for layer in layers) + min(depth, SPATIAL_LEVELS)

    def forward(self, features: Tensor) -> Tensor:
        return functional.softplus(self.logits(features))

    def logits(self, features: Tensor) -> Tensor:
        """The maps before the Softplus."""
        skips = []
        for down, pool in zip(self.down, self.pools, strict=True):
            skips.append(down(features))
            features = pool(skips[-1])
        features = self.bottom(features)
        for up, pool in zip(reversed(self.up), reversed(self.pools), strict=True):
            skip, unpool = skips.pop(), cast(SpatioHemisphericalPool, pool).unpool
            features = up(torch.cat([unpool(features, skip.shape), skip], dim=-1))
        return self.head(features)
