"""The published deconvolution network: a U-Net on each shell's interpolated signal."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor, nn
from torch.optim.swa_utils import update_bn

from shdprep.arrays import FloatArray
from shdprep.dmri.grid import chunks, voxel_index
from shdprep.nn.inputs import NetworkInput
from shdprep.nn.kernels import as_tensor
from shdprep.nn.layer import RING_SIZES, SpatioHemisphericalConv
from shdprep.nn.unet import UNet
from shdprep.sphere.harmonics import ROOT_4PI, coefficient_count, harmonics
from shdprep.sphere.healpix import hemisphere_vertices

# A tile of 32³ voxels takes about 12 GB at nside 8, and this one a third of that.
TILE = 22
MARGIN = 3


class PaperNetwork(nn.Module):
    """`shells` counts the b=0 shell too. GM and CSF are the maxima of their maps."""

    to_harmonics: Tensor

    def __init__(
        self,
        *,
        shells: int,
        nside: int = 8,
        features: int = 32,
        lmax: int = 18,
        all_spatial: bool = False,
    ) -> None:
        super().__init__()
        self.options = {
            "shells": shells,
            "nside": nside,
            "features": features,
            "lmax": lmax,
            "all_spatial": all_spatial,
        }
        self.lmax, self.vertices = lmax, hemisphere_vertices(nside)
        self.unet = UNet(shells, 3, nside=nside, features=features, all_spatial=all_spatial)
        to_harmonics = np.linalg.pinv(harmonics(self.vertices, lmax))
        self.register_buffer("to_harmonics", as_tensor(to_harmonics), persistent=False)
        start_gently(self.unet)

    def forward(self, scan: NetworkInput) -> Tensor:
        """The tissues of each mask voxel: WM harmonics, then GM, then CSF."""
        return self.together([scan])[0]

    def together(self, scans: Sequence[NetworkInput]) -> list[Tensor]:
        """As one batch, so that batch norm sees them all."""
        tissues = []
        for scan, grid in zip(scans, self.unet(self._grids(scans)), strict=True):
            maps = grid[np.nonzero(scan.mask)]
            wm, isotropic = maps[..., 0] @ self.to_harmonics.T, maps[..., 1:].amax(1) / ROOT_4PI
            tissues.append(torch.cat([wm, isotropic], dim=1))
        return tissues

    def calibrate(self, batches: Iterable[Sequence[NetworkInput]]) -> None:
        """Give a new network's batch norm its statistics. One that has them keeps them."""
        norms = (part for part in self.modules() if isinstance(part, nn.BatchNorm1d))
        if not any(norm.num_batches_tracked for norm in norms):
            update_bn(map(self._grids, batches), self.unet)

    def _grids(self, scans: Sequence[NetworkInput]) -> Tensor:
        """Each shell's signal at the vertices, on a grid that holds the largest of the scans."""
        shape = np.max([scan.mask.shape for scan in scans], axis=0)
        grids = torch.zeros(len(scans), *shape, len(self.vertices), self.options["shells"])
        for scan, grid in zip(scans, grids, strict=True):
            sampling = _sampling(tuple(scan.fit.degrees), self.options["nside"])
            sampled = as_tensor(scan.coefficients[:, : len(sampling)]) @ sampling
            grid[np.nonzero(scan.mask)] = sampled.unflatten(1, (-1, len(self.vertices))).mT
        return grids.to(self.to_harmonics.device)


@cache
def _sampling(degrees: tuple[int, ...], nside: int) -> Tensor:
    """From the shells' harmonics, laid end to end, to each shell's signal at the vertices."""
    vertices = hemisphere_vertices(nside)
    return as_tensor(block_diag(*(harmonics(vertices, degree) for degree in degrees)).T)


@torch.no_grad()
def start_gently(unet: UNet) -> None:
    """Begin with each voxel's own signal passing through the finest level, half of it linearly.

    A wholly random start blurs it over the patch, and takes thousands of steps to undo that.
    """
    for part in unet.modules():
        if isinstance(part, SpatioHemisphericalConv) and part.spatial is not None:
            sizes = torch.tensor(RING_SIZES[: part.rings]).view(-1, 1, 1, 1)
            part.spatial.normal_(0, 0.3).div_(sizes)[0] = 1
        elif isinstance(part, nn.BatchNorm1d):
            part.bias[::2] = 1.5
    for name, weights in unet.up.named_parameters():
        if name.endswith(".0.conv.spherical"):
            weights[:, :, : weights.shape[2] // 2] *= 0.1  # what comes from the coarser level
    head = dict(unet.head.named_parameters())
    if "spatial" in head:
        # Near a third of each tissue. Far above, the first steps can kill the Softplus.
        head["bias"].copy_(torch.tensor([-3.0, -1.0, -2.0]))
        head["spherical"].mul_(0.05)
        head["spatial"].fill_(8)


@torch.no_grad()
def predict_paper(
    network: PaperNetwork,
    scan: NetworkInput,
    *,
    tile: int = TILE,
    margin: int = MARGIN,
    progress: Callable[[float], None] | None = None,
) -> FloatArray:
    """Apply the network to overlapping tiles. With a margin of `unet.reach` the seams are exact."""
    index = voxel_index(scan.mask)
    tissues = np.zeros((len(scan.coefficients), coefficient_count(network.lmax) + 2), np.float32)
    spans = [chunks(size, size if size <= tile else tile - 2 * margin) for size in index.shape]
    for core in product(*spans):
        wanted = index[core][scan.mask[core]]
        if not wanted.size:
            continue
        box = tuple(slice(max(span.start - margin, 0), span.stop + margin) for span in core)
        rows = index[box][scan.mask[box]]
        part = replace(scan, coefficients=scan.coefficients[rows], mask=scan.mask[box])
        tissues[wanted] = network(part).cpu().numpy()[np.searchsorted(rows, wanted)]
        if progress:
            progress(len(wanted) / len(tissues))
    return tissues
