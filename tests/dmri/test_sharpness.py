"""The ceiling on an fODF's sharpness."""

import numpy as np
import pytest

from shdprep.dmri.sharpness import limit_sharpness
from shdprep.sphere.directions import spiral
from shdprep.sphere.harmonics import degrees, harmonics
from tests.support import angles, mrtrix, needs_mrtrix, read_image, save_image

DEGREE = degrees(12)


def lobes(axes, taper):
    return (harmonics(axes, 12) * np.exp(-taper * DEGREE * (DEGREE + 1))).astype("f4")


def limited(fodf):
    result = fodf.copy()
    limit_sharpness(result)
    return result


@needs_mrtrix
def test_sh2peaks_finds_a_sharp_fibre_in_every_direction(tmp_path):
    axes = spiral(600)

    def worst_angle(name, fodf):
        image = save_image(tmp_path / f"{name}.nii", fodf[:, None, None])
        mrtrix("sh2peaks", "-num", "1", image, tmp_path / f"{name}-peaks.nii")
        return angles(read_image(tmp_path / f"{name}-peaks.nii").reshape(-1, 3), axes).max()

    assert worst_angle("sharp", lobes(axes, 0.008)) > 25
    assert worst_angle("limited", limited(lobes(axes, 0.008))) < 0.5


@pytest.mark.parametrize("lmax", [8, 12])
def test_low_degrees_broad_lobes_and_empty_voxels_stay(lmax):
    count = len(degrees(lmax))
    sharp, broad = (lobes(spiral(5), taper)[:, :count] for taper in (0, 0.02))
    np.testing.assert_array_equal(limited(sharp)[:, :15], sharp[:, :15])
    np.testing.assert_allclose(limited(sharp)[:, 28:45], 0.38 * sharp[:, 28:45], atol=1e-6)
    np.testing.assert_array_equal(limited(broad), broad)
    np.testing.assert_array_equal(limited(0 * broad), 0)
