import numpy as np
from scipy.spatial.transform import Rotation

from shdprep.sphere.directions import repelled, unit
from shdprep.sphere.harmonics import convolution_gains, harmonics, rotation_matrix, zonal_harmonics
from tests.support import mrtrix, needs_mrtrix, read_image, save_image


@needs_mrtrix
def test_the_harmonics_equal_mrtrix3s(tmp_path):
    directions = unit(np.random.default_rng(0).normal(size=(40, 3)))
    np.savetxt(tmp_path / "directions.txt", directions)
    one_each = save_image(tmp_path / "sh.nii", np.eye(190, dtype="f4")[:, None, None])
    mrtrix("sh2amp", one_each, tmp_path / "directions.txt", tmp_path / "amplitudes.nii")
    theirs = read_image(tmp_path / "amplitudes.nii")[:, 0, 0].T
    np.testing.assert_allclose(harmonics(directions, 18), theirs, atol=2e-5)


def test_convolving_a_spike_gives_the_kernel_around_it():
    axis, directions, zonal = unit(np.array([[1.0, 2, 3]])), repelled(30), np.array([2, -1, 0.3])
    signal = harmonics(directions, 4) @ (convolution_gains(zonal, 4) * harmonics(axis, 4)[0])
    np.testing.assert_allclose(signal, zonal_harmonics(directions @ axis[0], 4) @ zonal)


def test_turning_a_spike_gives_the_spike_along_the_turned_axis():
    turn = Rotation.from_euler("z", 90, degrees=True)
    along_x, along_y = harmonics(np.eye(3)[:2] * 0.8 + [0, 0, 0.6], 12)
    np.testing.assert_allclose(rotation_matrix(turn, 12) @ along_x, along_y, atol=1e-10)
