import json
import tempfile
from pathlib import Path

import numpy as np
import pytest

from shdprep.datasets.layouts import find_scans
from shdprep.datasets.loading import open_scan
from shdprep.datasets.scans import Scan, Selection
from shdprep.errors import InvalidBidsError, NoInputError, NoMatchError, UsageError
from tests.support import SHARED, TABLE, make_dataset, needs_shared, save_image


def tree(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("{}")
    return root


@pytest.fixture
def find(tmp_path):
    def search(root, validate=False, options=None, **selection):
        scratch = Path(tempfile.mkdtemp(dir=tmp_path))
        return find_scans(root, Selection(**selection), scratch, validate=validate, **options or {})

    return search


@pytest.fixture
def raw(tmp_path):
    return tree(
        tmp_path / "données brutes",
        "dwi.bval",
        "dwi.bvec",
        "acq-fast_dwi.bval",
        "sub-1/sub-1_dwi.bvec",
        "sub-1/ses-a/dwi/sub-1_ses-a_run-01_dwi.nii.gz",
        "sub-1/ses-a/dwi/sub-1_ses-a_run-01_dwi.bval",
        "sub-1/ses-a/dwi/sub-1_ses-a_run-02_dwi.nii",
        "sub-1/ses-b/dwi/sub-1_ses-b_acq-fast_dwi.nii.gz",
        "sub-10/dwi/sub-10_part-mag_dwi.nii.gz",
        "sub-10/dwi/sub-10_part-phase_dwi.nii.gz",
        "sub-10/dwi/._sub-10_part-mag_dwi.nii.gz",
        "sub-10/dwi/sub-10_sbref.nii.gz",
        "derivatives/other/sub-2/dwi/sub-2_dwi.nii.gz",
    )


def test_raw_bids_inherits_the_nearest_tables(find, raw):
    found = {s.source: [str(p.relative_to(raw)) for p in s.tables] for s in find(raw).scans}
    assert found == {
        "sub-1_ses-a_run-01": [
            "sub-1/ses-a/dwi/sub-1_ses-a_run-01_dwi.bval",
            "sub-1/sub-1_dwi.bvec",
        ],
        "sub-1_ses-a_run-02": ["dwi.bval", "sub-1/sub-1_dwi.bvec"],
        "sub-1_ses-b_acq-fast": ["acq-fast_dwi.bval", "sub-1/sub-1_dwi.bvec"],
        "sub-10_part-mag": ["dwi.bval", "dwi.bvec"],
    }


@pytest.mark.parametrize(
    ("selection", "sources"),
    [
        ({"participants": ("10",)}, ["sub-10_part-mag"]),
        ({"sessions": ("b",)}, ["sub-1_ses-b_acq-fast"]),
        ({"filters": (("run", 2),)}, ["sub-1_ses-a_run-02"]),
        ({"filters": (("session", "*"), ("run", None))}, ["sub-1_ses-b_acq-fast"]),
    ],
)
def test_labels_and_filters_select(find, raw, selection, sources):
    assert [scan.source for scan in find(raw, **selection).scans] == sources


def test_a_stored_index_finds_the_same_scans(find, raw, tmp_path):
    assert find(raw, options={"database": tmp_path / "index"}).scans == find(raw).scans


def test_a_selection_that_finds_nothing_is_refused(find, raw, tmp_path):
    with pytest.raises(NoMatchError, match="participant 99"):
        find(raw, participants=("1", "99"))
    with pytest.raises(NoMatchError):
        find(raw, filters=(("acquisition", "slow"),))
    with pytest.raises(UsageError, match="colour"):
        find(raw, filters=(("colour", "red"),))
    with pytest.raises(NoInputError):
        find(tree(tmp_path / "other", "notes.txt"))


@needs_shared
@pytest.mark.parametrize(
    "name", ["dsdti_nofmap", "forrest_gump", "maternal_brain_project", "old_release"]
)
def test_real_qsiprep_trees_give_their_b_table_and_mask(find, tmp_path, name):
    lines = (SHARED / "data" / "qsiprep_layouts" / f"{name}.txt").read_text().split()
    files = [line.removeprefix("qsiprep/") for line in lines if "." in line]
    inventory = find(tree(tmp_path / "q", *files))
    (scan,) = inventory.scans
    assert inventory.kind == "qsiprep"
    assert all(path.exists() for path in scan.files)
    assert [path.name.removeprefix(scan.source) for path in scan.files] == [
        "_desc-preproc_dwi.nii.gz",
        "_desc-preproc_dwi.b",
        "_desc-brain_mask.nii.gz",
    ]


def test_qsiprep_before_its_acpc_space_is_found(find, tmp_path):
    root = tree(tmp_path / "q", "sub-1/dwi/sub-1_space-T1w_desc-preproc_dwi.nii.gz")
    assert [(s.source, s.preprocessed) for s in find(root).scans] == [("sub-1_space-T1w", True)]


def test_a_b_table_is_already_in_scanner_axes(tmp_path):
    image = save_image(tmp_path / "d.nii", np.ones((2, 2, 2, 33), "f4"), np.diag([-2.0, -2, 2, 1]))
    np.savetxt(tmp_path / "d.b", np.c_[TABLE.directions, TABLE.bvals], header="command_history: x")
    table = open_scan(Scan("sub-1", image, Path(), Path(), tmp_path / "d.b"), 50).table
    np.testing.assert_allclose(table.directions, TABLE.directions)


@pytest.mark.parametrize(
    ("folder", "names", "source"),
    [
        (
            "100307/T1w/Diffusion",
            ["data.nii.gz", "bvals", "bvecs", "nodif_brain_mask.nii.gz"],
            "sub-100307",
        ),
        ("1000001_2_0/DTI/dMRI/dMRI", ["data_ud.nii.gz", "bvals", "bvecs"], "sub-1000001_ses-2"),
    ],
)
def test_hcp_and_uk_biobank_are_detected(find, tmp_path, folder, names, source):
    root = tree(tmp_path / "d", *(f"{folder}/{name}" for name in names))
    (scan,) = find(root).scans
    assert (scan.source, scan.files) == (source, [root / folder / name for name in names])


def test_the_validator_stops_only_the_scans_that_an_error_touches(find, tmp_path):
    root = make_dataset(tmp_path / "é, bids", ["sub-01", "sub-02", "sub-03_colour-red"], size=12)
    tree(root, "stray.txt", "sub-01/anat/nonsense.nii")
    (root / "sub-01/dwi/sub-01_dwi.json").write_text(json.dumps({"EchoTime": 0.08}), "utf-16")
    (root / "sub-02/dwi/sub-02_dwi.json").write_text(json.dumps({"EchoTime": "short"}))
    faults = find(root, validate=True).faults
    assert sorted(faults) == ["sub-02", "sub-03_colour-red"]
    assert "EchoTime" in str(faults["sub-02"])
    (root / "dataset_description.json").unlink()
    with pytest.raises(InvalidBidsError, match="dataset_description"):
        find(root, validate=True)
