"""Among a few bundles a wrong table can look the more coherent. That must never become advice."""

import numpy as np
import pytest

from shdprep.datasets.loading import UNCHECKED_TABLE, load_scan
from tests.support import needs_scans, scan_at, scorer


@needs_scans
@pytest.mark.parametrize("seed", [101, 102])
def test_a_small_phantom_keeps_its_right_table(tmp_path, seed):
    options = ["--protocol", "low", "--size", "24", "--seed", str(seed)]
    scorer("phantom", tmp_path, *options)
    scan = scan_at(tmp_path / "sub-01/dwi/sub-01_dwi.nii.gz")
    found = load_scan(scan, fix_gradients=True)[1]
    true = np.loadtxt(scan.bvec).T * [-1, 1, 1]
    np.testing.assert_allclose(found.table.directions, true, atol=1e-5)
    assert (found.check, found.warnings) == (None, [UNCHECKED_TABLE])
