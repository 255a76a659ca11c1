import numpy as np
from scipy.spatial.transform import Rotation

from shdprep.dmri.peaks import find_peaks
from shdprep.sphere.directions import unit
from shdprep.sphere.harmonics import harmonics
from tests.support import TAPER, angles, mrtrix, needs_mrtrix, read_image, save_image


@needs_mrtrix
def test_peaks_equal_sh2peaks(tmp_path):
    rng = np.random.default_rng(0)
    frames = Rotation.random(200, rng=rng).as_matrix()
    second = unit(frames[:, 1] + rng.uniform(0, 0.8, (200, 1)) * frames[:, 0])
    fodf = (harmonics(frames[:, 0], 12) + 0.6 * harmonics(second, 12)) * TAPER
    mrtrix("sh2peaks", save_image(tmp_path / "f.nii", fodf[:, None, None]), tmp_path / "p.nii")
    theirs, ours = read_image(tmp_path / "p.nii").reshape(-1, 3, 3)[:, :2], find_peaks(fodf)[:, :2]
    # From its 60 starting points, sh2peaks now and then misses a sharp peak.
    both = np.linalg.norm(theirs[:, 1], axis=1) > 1
    assert both.mean() > 0.9
    assert angles(ours, theirs)[both].max() < 0.5
    np.testing.assert_allclose(
        *(np.linalg.norm(p[both], axis=2) for p in (ours, theirs)), rtol=0.01
    )
    assert angles(ours, np.stack([frames[:, 0], second], axis=1)).max() < 1.5
