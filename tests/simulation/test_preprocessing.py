import numpy as np
import pytest

from shdprep.simulation.examples import random_examples
from shdprep.simulation.preprocessing import denoise_by_pca, denoise_by_regression, resample
from tests.support import TABLE, head, mrtrix, needs_mrtrix, read_image, save_image

BOX = np.s_[9:16, 10:17, 15:22]


def error_of(signal):
    return np.sqrt(np.mean((signal - head(28, snr=10**6).signal[BOX]) ** 2))


@needs_mrtrix
def test_the_simulated_denoiser_leaves_the_error_that_dwidenoise_does(tmp_path):
    noisy = head(28, snr=20).signal[BOX]
    mrtrix("dwidenoise", save_image(tmp_path / "noisy.nii", noisy), tmp_path / "clean.nii")
    theirs = read_image(tmp_path / "clean.nii")
    assert error_of(denoise_by_pca(noisy)) == pytest.approx(error_of(theirs), rel=0.15)
    assert error_of(theirs) < 0.7 * error_of(noisy)


def test_regression_never_sees_the_volume_that_it_predicts():
    noisy = head(28, snr=10).signal[BOX] / 1000
    spiked = noisy.copy()
    spiked[3, 3, 3, 10] += 0.5
    clean, other = (denoise_by_regression(signal, TABLE, 0.1) for signal in (noisy, spiked))
    assert other[3, 3, 3, 10] == pytest.approx(clean[3, 3, 3, 10], abs=1e-4)
    assert error_of(1000 * clean) < 0.7 * error_of(1000 * noisy)


@pytest.mark.parametrize("cubic", [True, False])
def test_resampling_a_ramp_gives_the_ramp(cubic):
    ramp = np.tensordot([1.0, 2, 3], np.indices((7, 7, 7)), 1)[..., None]
    places = [np.linspace(1, 5, count) for count in (4, 6, 9)]
    expected = np.tensordot([1, 2, 3], np.meshgrid(*places, indexing="ij"), 1)
    np.testing.assert_allclose(resample(ramp, places, cubic=cubic)[..., 0], expected, atol=1e-9)


def test_every_kind_of_example_is_finite_and_a_repeat_shares_its_fibres():
    drawn = [random_examples(5, np.random.default_rng(seed)) for seed in range(80)]
    for first, *repeats in drawn:
        assert np.isfinite(first.scan.coefficients).all() and np.isfinite(first.truth).all()
        for repeat in repeats:
            np.testing.assert_array_equal(repeat.truth[:, :-2], first.truth[:, :-2])
            assert not np.allclose(repeat.scan.coefficients, first.scan.coefficients)
    assert {len(examples) for examples in drawn} == {1, 2}
