"""The whole graph on real scans and on an independent phantom, judged by outside scorers."""

import json

import nibabel as nib
import numpy as np
import pytest

from benchmarks.scorers.score import compare_peaks
from shdprep.dmri.peaks import find_peaks
from tests.support import SCANS, needs_mrtrix, needs_scans, only, read_image, real_scan, scorer

FODF = "*_param-wm_dwimap.nii.gz"


def test_a_clinical_phantom_beats_csd(run, tmp_path):
    phantom, out = tmp_path / "phantom", tmp_path / "out"
    scorer("phantom", phantom, "--protocol", "low", "--seed", "101", "--size", "28")
    assert run(phantom, out, "participant", "--streamlines", 5000) == 0
    # The scorer's matching, on our peaks: sh2peaks takes minutes at degree 12.
    true, fractions = (
        read_image(phantom / f"sourcedata/{n}.nii.gz") for n in ("peaks", "fractions")
    )
    counted = (fractions[..., 0] >= 0.3) & true.any(-1)
    found = find_peaks(read_image(only(out, FODF))[counted], count=6)
    assert compare_peaks(true[counted], found)["f1"] >= 0.92
    assert scorer("score", phantom, only(out, "*.tck"))["valid"] >= 0.5


@needs_scans
@needs_mrtrix
def test_the_fibres_of_an_angled_scan_point_the_right_way(run, tmp_path):
    (tmp_path / "filter.json").write_text('{"dwi": {"acquisition": "twoaxis"}}')
    options = ["--bids-filter-file", tmp_path / "filter.json", "--streamlines", 3000]
    assert run(SCANS / "siemens", tmp_path / "out", "participant", *options) == 0
    image, mask = real_scan("siemens", "twoaxis").image, only(tmp_path, "*_mask.nii.gz")
    assert scorer("sanity", image, mask, only(tmp_path, FODF))["angle"] < 6
    # The corpus callosum sags: lines that join the hemispheres end higher than they cross.
    lines = nib.streamlines.load(only(tmp_path, "*.tck")).streamlines
    middle = np.median(lines.get_data()[:, 0])
    joining = [line for line in lines if np.prod(line[[0, -1], 0] - middle) < -(15**2)]
    rise = [
        line[[0, -1], 2].mean() - line[np.abs(line[:, 0] - middle).argmin(), 2] for line in joining
    ]
    assert len(rise) > 30 and np.median(rise) > 3


@needs_scans
def test_single_slices_run_with_no_flags(run, tmp_path):
    assert run(SCANS / "two_shell_slices", tmp_path, "participant", "--streamlines", 200) == 0
    for name in ("slice24", "slice38"):
        quality = json.loads(only(tmp_path, f"*{name}_quality.json").read_text())
        assert read_image(only(tmp_path, f"*{name}{FODF}")).shape == (104, 104, 1, 91)
        assert quality["ResidualOverNoise"] == pytest.approx(1.1, abs=0.3)
        assert min(quality["TissueVolumes"].values()) > 1
