import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from shdprep.sphere.directions import unit
from shdprep.sphere.harmonics import harmonics
from shdprep.tractography.streamlines import TractogramSummary
from shdprep.tractography.tracking import TrackingOptions, track
from tests.support import AFFINE, TAPER, angles, head


def lines_of(fodf, mask, affine=AFFINE, count=300, seed=0, threads=1, **options):
    arguments = {
        "count": count,
        "seed": seed,
        "threads": threads,
        "options": TrackingOptions(**options),
    }
    batches = track(fodf[mask], np.full(mask.sum(), 0.02), mask, affine, **arguments)
    return [line for batch in batches for line in batch.lines()]


def ring():
    """Fibres that circle the z axis, a quarter of the way round."""
    x, y, _ = np.indices((24, 24, 7)).reshape(3, -1)
    tangents = unit(np.column_stack([-y, x + 1e-9, 0 * x]))
    fodf = (harmonics(tangents, 12) * TAPER).reshape(24, 24, 7, -1).astype("f4")
    return fodf, (np.abs(np.hypot(x, y) - 16) < 5).reshape(24, 24, 7)


def test_one_seed_gives_one_tractogram_on_any_number_of_threads():
    phantom = head()
    fodf, mask = phantom.tissues[..., :-2], phantom.mask
    first, again, other = (
        np.vstack(lines_of(fodf, mask, count=2500, seed=seed, threads=threads))
        for seed, threads in [(1, 1), (1, 3), (2, 1)]
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first[:100], other[:100])


@pytest.mark.parametrize("deterministic", [False, True])
def test_streamlines_follow_the_fibres_on_an_oblique_anisotropic_grid(deterministic):
    affine = np.eye(4)
    affine[:3] = np.c_[
        Rotation.from_rotvec([0.5, -0.3, 0.2]).as_matrix() * [1.5, 2, 4], [9, -30, 5]
    ]
    fibre, mask = unit(np.array([[1.0, 2, 0.5]])), np.ones((20, 20, 10), bool)
    fodf = np.broadcast_to(harmonics(fibre, 12) * TAPER, (*mask.shape, 91)).astype("f4")
    lines = lines_of(fodf, mask, affine, deterministic=deterministic)
    steps = np.vstack([np.diff(line, axis=0) for line in lines])
    voxels = (np.vstack(lines) - affine[:3, 3]) @ np.linalg.inv(affine[:3, :3]).T
    assert len(lines) == 300
    assert np.median(angles(np.array([line[-1] - line[0] for line in lines]), fibre)) < 4
    np.testing.assert_allclose(np.linalg.norm(steps, axis=1), 0.75, rtol=1e-3)
    assert np.all((voxels > -1) & (voxels < mask.shape))


def test_deterministic_streamlines_agree_with_dipys_around_a_bend():
    from dipy.data import default_sphere
    from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
    from dipy.tracking.tracker import deterministic_tracking

    fodf, mask = ring()
    ours = [line for line in lines_of(fodf, mask, np.eye(4), deterministic=True) if len(line) > 40][
        :40
    ]
    sphere = default_sphere.subdivide(n=1)
    amplitudes = (fodf @ harmonics(sphere.vertices, 12).T).clip(0)
    seeds = np.array([line[len(line) // 2] for line in ours], float)
    theirs = deterministic_tracking(
        seeds, BinaryStoppingCriterion(mask.astype(float)), np.eye(4), sf=amplitudes,
        sphere=sphere, step_size=0.5, max_angle=40, nbr_threads=1, random_seed=1,
    )  # fmt: skip
    # A line's middle point is the seed of DIPY's, which may drop a few.
    pairs = [
        (ours[np.linalg.norm(seeds[:, None] - line, axis=2).min(1).argmin()], line)
        for line in theirs
    ]
    gaps = [np.linalg.norm(a[:, None] - b, axis=2).min(1).mean() for a, b in pairs]
    assert len(gaps) >= 30
    assert np.median(gaps) < 0.5


def test_no_white_matter_gives_no_streamlines():
    assert lines_of(np.zeros((6, 6, 6, 45), "f4"), np.ones((6, 6, 6), bool)) == []


def test_the_summary_measures_the_streamlines_that_pass():
    fodf, mask = ring()
    options, summary = TrackingOptions(), TractogramSummary(1.25)
    batches = track(
        fodf[mask], np.zeros(mask.sum()), mask, AFFINE, count=3500, seed=0, options=options
    )
    lines = [line for batch in summary.watch(batches) for line in batch.lines()]
    lengths = [np.linalg.norm(np.diff(line, axis=0), axis=1).sum() for line in lines]
    assert (summary.count, len(summary.sample)) == (3500, 3000)
    assert summary.lengths_mm()["mean"] == pytest.approx(np.mean(lengths), rel=1e-4)
    assert summary.lengths_mm()["median"] == pytest.approx(np.median(lengths), abs=1.25)
