from itertools import permutations, product

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from shdprep.dmri.grid import face_neighbours
from shdprep.nn import SpatioHemisphericalConv, SpatioHemisphericalPool, UNet, hemisphere_vertices
from shdprep.nn.kernels import both_ways, neighbour_mean, rectify
from shdprep.sphere.harmonics import harmonics
from shdprep.sphere.healpix import folded_laplacian


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize(
    ("nside", "order", "separable", "padding"),
    [(2, 5, True, "constant"), (2, 5, False, "edge"), (2, 1, True, "edge"), (8, 5, True, "edge")],
)
def test_the_layer_equals_the_published_sum(nside, order, separable, padding, monkeypatch):
    monkeypatch.setattr("shdprep.nn.layer.CACHED_VALUES", 1000)
    layer = SpatioHemisphericalConv(
        2, 3, nside=nside, order=order, separable=separable, replicate=padding == "edge"
    )
    features, identity = torch.randn(1, 3, 4, 2, 6 * nside**2, 2), np.eye(6 * nside**2)
    laplacian = folded_laplacian(nside)
    scaled = 2 * laplacian / np.linalg.eigvalsh(laplacian)[-1] - identity
    polynomials = [identity, scaled]
    for _ in range(3):
        polynomials.append(2 * scaled @ polynomials[-1] - polynomials[-2])
    padded, expected = np.pad(features[0], [(1, 1)] * 3 + [(0, 0)] * 2, padding), 0
    for i, j, k in product(range(3), repeat=3):
        weights = layer.coefficients().detach().numpy()[(i != 1) + (j != 1) + (k != 1)]
        shifted = padded[i : i + 3, j : j + 4, k : k + 2]
        expected += sum(polynomials[n] @ shifted @ weights[n] for n in range(order))
    np.testing.assert_allclose(layer(features)[0].detach(), expected, atol=1e-4)


def test_the_mirrored_transform_has_the_plain_ones_gradients():
    mirrored = SpatioHemisphericalConv(2, 3)
    plain = SpatioHemisphericalConv(2, 3, modes=384)
    plain.load_state_dict(mirrored.state_dict())
    features = torch.randn(2, 2, 3, 1, 384, 2, requires_grad=True)
    found, expected = (
        torch.autograd.grad(layer(features).square().sum(), [features, *layer.parameters()])
        for layer in (mirrored, plain)
    )
    assert mirrored.mirrors and not plain.mirrors
    torch.testing.assert_close(found, expected, atol=1e-2, rtol=1e-3)


def test_the_unet_has_the_published_number_of_parameters():
    network = UNet(1, 2, all_spatial=False)
    assert sum(weights.numel() for weights in network.parameters()) == 843_650


@pytest.mark.parametrize("all_spatial", [False, True])
@torch.no_grad()
def test_the_unet_is_equivariant_to_the_grids_48_symmetries(all_spatial):
    network = UNet(1, 2, nside=4, features=2, all_spatial=all_spatial).eval()
    features = torch.randn(1, 3, 4, 5, 96, 1)
    result = network(features)
    for order, flips in product(permutations((1, 2, 3)), product((0, 1), repeat=3)):
        axes = [axis + 1 for axis in range(3) if flips[axis]]
        moved, expected = (x.permute(0, *order, 4, 5).flip(axes) for x in (features, result))
        torch.testing.assert_close(network(moved), expected, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize(("dense", "error"), [(False, 0.08), (True, 0.02)])
@torch.no_grad()
def test_the_layer_is_equivariant_to_sphere_rotations_within_a_stated_error(dense, error):
    layer, vertices = SpatioHemisphericalConv(1, 4, dense_graph=dense), hemisphere_vertices(8)
    turned = Rotation.from_rotvec([0.4, -0.9, 0.3]).apply(vertices)
    coefficients = np.random.default_rng(0).normal(size=(1, 2, 2, 2, 45, 1))
    plain, rotated = (
        layer(torch.tensor(harmonics(points, 8) @ coefficients).float()).numpy()
        for points in (vertices, turned)
    )
    expected = harmonics(turned, 8) @ np.linalg.pinv(harmonics(vertices, 8)) @ plain
    assert np.linalg.norm(rotated - expected) < error * np.linalg.norm(expected)


def test_pooling_averages_and_unpooling_keeps_a_constant():
    pool = SpatioHemisphericalPool(2)
    ramp = torch.arange(3.0).view(1, 3, 1, 1, 1, 1).expand(1, 3, 2, 1, 24, 1)
    assert pool(ramp)[0, :, 0, 0, :, 0].tolist() == [[0.5] * 6, [1.5] * 6]
    torch.testing.assert_close(pool.unpool(pool(0 * ramp + 2), ramp.shape), 0 * ramp + 2)


def test_the_kernels_gradients_equal_finite_differences():
    def values(*shape):
        return torch.randn(*shape, dtype=torch.float64, requires_grad=True)

    neighbours = torch.from_numpy(face_neighbours(np.random.default_rng(0).random((3, 3, 2)) > 0.3))
    up, down = values(7, 4).detach(), values(4, 7).detach()
    assert torch.autograd.gradcheck(
        lambda x: neighbour_mean(x, neighbours, torch.tensor([0.1, 0.15, 0.25] * 2)),
        values(len(neighbours), 2, 2),
    )
    assert torch.autograd.gradcheck(lambda x: both_ways(x, 1, replicate=True), values(2, 4, 2))
    assert torch.autograd.gradcheck(
        lambda x, bias: rectify(x.clone(), bias, up, down), (values(4, 3, 2), values(3, 2))
    )
