"""The whole graph on real scans and on an independent phantom, judged by outside scorers."""

import json
import runpy
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

from shdprep.dmri.peaks import find_peaks
from tests.support import SHARED, needs_mrtrix, needs_shared, only, read_image, real_scan

pytestmark = [needs_shared, needs_mrtrix]
FODF = "*_param-wm_dwimap.nii.gz"


def yardstick(script, *arguments):
    command = [sys.executable, SHARED / "yardstick" / script, *arguments]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout or "{}")


def test_a_clinical_phantom_beats_csd(run, tmp_path):
    phantom, out = tmp_path / "phantom", tmp_path / "out"
    yardstick("phantom.py", phantom, "--protocol", "low", "--seed", "101", "--size", "28")
    assert run(phantom, out, "participant", "--streamlines", 5000) == 0
    # The scorer's matching, on our peaks: sh2peaks takes minutes at degree 12.
    compare = runpy.run_path(str(SHARED / "yardstick/score.py"))["compare_peaks"]
    true, fractions = (
        read_image(phantom / f"sourcedata/{n}.nii.gz") for n in ("peaks", "fractions")
    )
    counted = (fractions[..., 0] >= 0.3) & true.any(-1)
    found = find_peaks(read_image(only(out, FODF))[counted], count=6)
    assert compare(true[counted], found)["f1"] >= 0.92
    assert yardstick("score.py", phantom, only(out, "*.tck"))["valid"] >= 0.5


def test_the_fibres_of_an_angled_scan_point_the_right_way(run, tmp_path):
    (tmp_path / "filter.json").write_text('{"dwi": {"acquisition": "twoaxis"}}')
    options = ["--bids-filter-file", tmp_path / "filter.json", "--streamlines", 3000]
    assert run(SHARED / "data/siemens", tmp_path / "out", "participant", *options) == 0
    image, mask = real_scan("siemens", "twoaxis").image, only(tmp_path, "*_mask.nii.gz")
    assert yardstick("sanity.py", image, mask, only(tmp_path, FODF))["angle"] < 6
    # The corpus callosum sags: lines that join the hemispheres end higher than they cross.
    lines = nib.streamlines.load(only(tmp_path, "*.tck")).streamlines
    middle = np.median(lines.get_data()[:, 0])
    joining = [line for line in lines if np.prod(line[[0, -1], 0] - middle) < -(15**2)]
    rise = [
        line[[0, -1], 2].mean() - line[np.abs(line[:, 0] - middle).argmin(), 2] for line in joining
    ]
    assert len(rise) > 30 and np.median(rise) > 3


def test_single_slices_run_with_no_flags(run, tmp_path):
    assert run(SHARED / "data/two_shell_slices", tmp_path, "participant", "--streamlines", 200) == 0
    for name in ("slice24", "slice38"):
        quality = json.loads(only(tmp_path, f"*{name}_quality.json").read_text())
        assert read_image(only(tmp_path, f"*{name}{FODF}")).shape == (104, 104, 1, 91)
        assert quality["ResidualOverNoise"] == pytest.approx(1.1, abs=0.3)
        assert min(quality["TissueVolumes"].values()) > 1
