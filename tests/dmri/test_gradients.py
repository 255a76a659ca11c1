import numpy as np
import pytest

from shdprep.dmri.gradients import conform_table
from shdprep.dmri.interpolation import fit_shells
from shdprep.errors import BadDataError
from shdprep.simulation.acquisition import even_table, shell_table
from shdprep.sphere.directions import repelled, unit
from shdprep.sphere.harmonics import harmonics

CLEAN = even_table([1000, 2000], 20)
B0 = (CLEAN.shell == 0)[:, None]
JITTER = np.random.default_rng(0).integers(-20, 21, len(B0)) * ~B0[:, 0]
CODED = CLEAN.directions * np.sqrt(CLEAN.bvals / 2000)[:, None]


@pytest.mark.parametrize(
    ("bvals", "vectors"),
    [
        (np.maximum(CLEAN.bvals, 5), np.where(B0, [1, 0, 0], CLEAN.directions)),
        (np.maximum(CLEAN.bvals, 20), np.where(B0, np.nan, CLEAN.directions)),
        (CLEAN.bvals + JITTER, CLEAN.directions),
        (CLEAN.bvals, CLEAN.directions.round(2)),
        (2000.0 * ~B0[:, 0], CODED),
        (np.full(len(B0), 2000.0), CODED),
        (CLEAN.bvals, CODED),
    ],
    ids=["b5", "b20-nan", "jitter", "rounded", "coded", "coded-b0", "coded-and-stated"],
)
def test_a_table_as_scanners_write_it_equals_the_clean_one(bvals, vectors):
    table, kept = conform_table(bvals, vectors)
    assert kept.all()
    np.testing.assert_array_equal(table.shell, CLEAN.shell)
    np.testing.assert_allclose(table.shell_bvals, [0, 1000, 2000], atol=8)
    np.testing.assert_allclose(table.directions, CLEAN.directions, atol=0.01)


def test_a_trace_image_is_left_out():
    table, kept = conform_table(np.r_[CLEAN.bvals, 1000], np.vstack([CLEAN.directions, [0, 0, 0]]))
    assert kept.tolist() == [True] * 43 + [False]
    np.testing.assert_array_equal(table.bvals, CLEAN.bvals)


@pytest.mark.parametrize(
    ("bvals", "vectors", "message"),
    [
        (CLEAN.bvals[3:], CLEAN.directions[3:], "no b=0"),
        (CLEAN.bvals, np.tile(repelled(5), (9, 1))[:43], "5 distinct directions"),
        (CLEAN.bvals, unit(CLEAN.directions * [1, 1, 0]), "one plane"),
        (CLEAN.bvals / 1000, CLEAN.directions, "in s/mm²"),
        (CLEAN.bvals * 1e6, CLEAN.directions, "in s/mm²"),
        (np.linspace(0, 5000, 43), unit(CLEAN.directions + 0.01), "do not form"),
    ],
)
def test_an_unusable_table_is_refused(bvals, vectors, message):
    with pytest.raises(BadDataError, match=message):
        conform_table(bvals, vectors)


@pytest.mark.parametrize(
    ("directions", "degree"),
    [(repelled(60), 8), (repelled(30), 6), (np.tile(repelled(12), (5, 1)), 2), (repelled(3), 0)],
    ids=["60", "30", "12-repeated", "3"],
)
def test_the_degree_follows_conditioning_and_the_fit_is_exact(directions, degree):
    fit, basis = (
        fit_shells(shell_table(np.array([1000]), [directions], 2)),
        harmonics(directions, degree),
    )
    truth = np.random.default_rng(0).normal(size=basis.shape[1])
    assert fit.degrees.tolist() == [0, degree]
    found = fit.apply(np.r_[1, 1, basis @ truth])[1:]
    np.testing.assert_allclose(found, np.pad(truth, (0, len(found) - len(truth))), atol=1e-5)


@pytest.mark.parametrize(("count", "repeats"), [(12, 1), (20, 1), (12, 3)])
def test_the_remainder_keeps_all_that_few_directions_measure(count, repeats):
    directions = np.tile(repelled(count), (repeats, 1))
    fit = fit_shells(shell_table(np.array([1000]), [directions], 2))
    signal = np.r_[1, 1, np.tile(np.random.default_rng(0).random(count), repeats)]
    assert len(fit.matrix) == 1 + count
    np.testing.assert_allclose(np.linalg.pinv(fit.matrix) @ fit.apply(signal), signal, atol=1e-5)
