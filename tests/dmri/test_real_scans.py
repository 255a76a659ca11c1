from dataclasses import replace
from functools import cache

import nibabel as nib
import numpy as np
import pytest

from shdprep.datasets.loading import load_scan
from shdprep.derivatives.images import write_image
from shdprep.dmri.coherence import axis_changes, check_gradients
from shdprep.dmri.dhollander import estimate_responses
from shdprep.dmri.gradients import fsl_frame
from shdprep.dmri.grid import unmask
from tests.support import mrtrix, needs_mrtrix, needs_scans, real_scan, save_image

pytestmark = needs_scans
HEADS = [("philips", ""), ("siemens", "ortho")]


@cache
def loaded(dataset, name):
    return load_scan(real_scan(dataset, name))


@needs_mrtrix
@pytest.mark.parametrize(("dataset", "name"), HEADS)
def test_responses_lie_within_a_tenth_of_mrtrix3s(dataset, name, tmp_path):
    scan, (signal, conformed) = real_scan(dataset, name), loaded(dataset, name)
    write_image(tmp_path / "m.nii.gz", np.ones(len(signal), "u1"), conformed.mask, conformed.grid)
    files = [tmp_path / f"{tissue}.txt" for tissue in ("wm", "gm", "csf")]
    options = [
        "-fslgrad",
        scan.bvec,
        scan.bval,
        "-mask",
        tmp_path / "m.nii.gz",
        "-scratch",
        tmp_path,
    ]
    mrtrix("dwi2response", "dhollander", scan.image, *files, *options)
    ours = estimate_responses(signal, conformed.table, conformed.mask).responses.scaled(
        conformed.unit
    )
    for found, path in zip((ours.wm, ours.gm, ours.csf), files, strict=True):
        np.testing.assert_allclose(found[:, :2], np.loadtxt(path, ndmin=2)[:, :2], rtol=0.1)


@pytest.mark.parametrize(
    ("dataset", "name"),
    [*HEADS, *(("siemens", name) for name in ("pitch", "roll", "yaw", "twoaxis"))],
)
def test_a_true_table_raises_no_alarm(dataset, name):
    scan = loaded(dataset, name)[1]
    assert (scan.check.best, scan.check.suspect, scan.warnings) == ("x,y,z", False, [])


def test_no_crop_of_a_head_raises_an_alarm():
    (signal, scan), rng = loaded("siemens", "ortho"), np.random.default_rng(0)
    frame, position = fsl_frame(scan.grid.stored_affine), np.argwhere(scan.mask)
    verdicts = []
    for centre in rng.choice(position, 30):
        inside = (np.abs(position - centre) <= rng.integers(5, 10, 3)).all(1)
        crop = unmask(inside, scan.mask)
        verdicts.append(check_gradients(signal[inside], scan.table, crop, scan.grid.affine, frame))
    assert {check.best for check in verdicts if check} == {"x,y,z"}


def test_a_head_that_loses_its_dim_side_is_warned_of(tmp_path):
    scan = real_scan("siemens", "ortho")
    image = nib.load(scan.image)
    shading = np.interp(np.arange(72), [14, 58], [1, 5])[:, None, None, None]
    shaded = save_image(tmp_path / "dwi.nii", (image.dataobj * shading).astype("f4"), image.affine)
    found, whole = load_scan(replace(scan, image=shaded))[1], loaded("siemens", "ortho")[1].mask
    assert (whole & ~found.mask).sum() > 0.05 * whole.sum()
    assert "The computed mask leaves out" in found.warnings[0]


@pytest.mark.parametrize(("dataset", "name"), [("philips", ""), ("siemens", "twoaxis")])
def test_every_planted_swap_and_flip_is_found(dataset, name, monkeypatch):
    from shdprep.dmri import coherence

    signal, scan = loaded(dataset, name)
    frame, true = fsl_frame(scan.grid.stored_affine), scan.table.directions
    fit_tensors, fitted = coherence.fit_tensors, []

    def turned_tensors(values, table, threads):
        # Turning the table turns the tensors, which saves fitting them 23 times.
        fitted[:] = fitted or fit_tensors(values, scan.table)
        return fitted[0], fitted[1] @ np.linalg.lstsq(true, table.directions)[0]

    monkeypatch.setattr(coherence, "fit_tensors", turned_tensors)
    for change in list(axis_changes().values())[1:]:
        wrong = replace(scan.table, directions=true @ frame @ change.T @ frame.T)
        check = check_gradients(signal, wrong, scan.mask, scan.grid.affine, frame)
        mended = wrong.directions @ check.turn.T
        assert check.suspect
        np.testing.assert_allclose(np.abs((mended * true).sum(1))[1:], 1, atol=1e-6)
