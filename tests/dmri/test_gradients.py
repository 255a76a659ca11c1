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


@pytest.mark.parametrize(
    "low", [(55, 60, 65), (100, 100, 100), (45, 50, 55), (0, 5, 70), (5, 95, 105)]
)
@pytest.mark.parametrize("direction", [[0, 0, 0], [0.6, 0, 0.8]])
def test_unweighted_volumes_are_found_by_the_gap_above_them(low, direction):
    table, kept = conform_table(
        np.r_[low, CLEAN.bvals[3:]], np.where(B0, direction, CLEAN.directions)
    )
    assert kept.all()
    np.testing.assert_array_equal(table.bvals, CLEAN.bvals)


def test_a_low_shell_stays_one_and_a_given_threshold_overrides():
    low = even_table([100, 1000], 20)
    assert conform_table(low.bvals, low.directions)[0].counts.tolist() == [3, 20, 20]
    assert conform_table(low.bvals, low.directions, b0_threshold=100)[0].counts.tolist() == [23, 20]
    with pytest.raises(BadDataError, match="no b=0"):
        conform_table(np.maximum(CLEAN.bvals, 60), CLEAN.directions, b0_threshold=50)


@pytest.mark.parametrize("shells", [[1000], [3000], [1000, 2000], [700, 2500, 6000]])
@pytest.mark.parametrize("count", [12, 30])
def test_shells_whose_b_values_spread_by_direction_stay_whole(shells, count):
    clean = even_table(shells, count)
    for axis in unit(np.random.default_rng(0).normal(size=(20, 3))):
        bvals = (clean.bvals * (1 + 0.13 * clean.directions @ axis)).round()
        np.testing.assert_array_equal(conform_table(bvals, clean.directions)[0].shell, clean.shell)


def test_two_close_but_tight_shells_stay_apart():
    close = even_table([1000, 1100], 20)
    assert conform_table(close.bvals, close.directions)[0].counts.tolist() == [3, 20, 20]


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
