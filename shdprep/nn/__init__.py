"""E(3)×SO(3)-equivariant building blocks for signals on a grid of hemispheres."""

from shdprep.nn.layer import SpatioHemisphericalConv
from shdprep.nn.pooling import SpatioHemisphericalPool
from shdprep.nn.unet import UNet
from shdprep.sphere.healpix import hemisphere_vertices

__all__ = ["SpatioHemisphericalConv", "SpatioHemisphericalPool", "UNet", "hemisphere_vertices"]
