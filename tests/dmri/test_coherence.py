"""Among a few bundles a wrong table can look the more coherent. That must never become advice."""

import subprocess
import sys

import numpy as np
import pytest

from shdprep.datasets.loading import UNCHECKED_TABLE, load_scan
from tests.support import SHARED, needs_shared, scan_at


@needs_shared
@pytest.mark.parametrize("seed", [101, 102])
def test_a_small_phantom_keeps_its_right_table(tmp_path, seed):
    options = ["--protocol", "low", "--size", "24", "--seed", str(seed)]
    subprocess.run(
        [sys.executable, SHARED / "yardstick/phantom.py", tmp_path, *options], check=True
    )
    scan = scan_at(tmp_path / "sub-01/dwi/sub-01_dwi.nii.gz")
    found = load_scan(scan, fix_gradients=True)[1]
    true = np.loadtxt(scan.bvec).T * [-1, 1, 1]
    np.testing.assert_allclose(found.table.directions, true, atol=1e-5)
    assert (found.check, found.warnings) == (None, [UNCHECKED_TABLE])
