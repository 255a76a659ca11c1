import healpy
import numpy as np
import pytest

from shdprep.sphere import healpix
from shdprep.sphere.healpix import sphere_vertices
from tests.support import angles


@pytest.mark.parametrize("nside", [1, 2, 4, 8])
def test_folded_laplacian_equals_the_full_one_on_symmetric_signals(nside):
    vertices, kept = healpix.sphere_vertices(nside), healpix.hemisphere_pixels(nside)
    symmetric = np.cos(vertices @ np.random.default_rng(0).normal(0, 4, (3, 5)))
    full = healpix.sphere_laplacian(nside) @ symmetric
    assert len(kept) == 6 * nside**2
    np.testing.assert_allclose(
        healpix.folded_laplacian(nside) @ symmetric[kept], full[kept], atol=1e-12
    )


def test_the_default_networks_modes_do_not_split_an_eigenspace():
    # Otherwise the weights would mean something else under another LAPACK.
    values = healpix.eigenbasis(4, dense=True)[0]
    assert values[45] - values[44] > 1e-3


def test_children_lie_around_their_parent():
    parent, child = np.nonzero(healpix.children_mean(8))
    pairs = healpix.hemisphere_vertices(4)[parent], healpix.hemisphere_vertices(8)[child]
    assert sorted(child) == list(range(384))
    assert angles(*pairs).max() < 8


@pytest.mark.parametrize("nside", [1, 2, 4, 8, 16])
def test_the_vertices_are_healpys(nside):
    theirs = healpy.pix2vec(nside, np.arange(12 * nside**2), nest=True)
    np.testing.assert_allclose(sphere_vertices(nside), np.transpose(theirs), atol=1e-14)
