import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
from bids.layout import BIDSLayout

from shdprep.datasets.layouts import find_scans
from shdprep.datasets.loading import open_scan
from shdprep.datasets.scans import Scan, Selection
from shdprep.errors import BadDataError, InvalidBidsError, NoInputError, NoMatchError, UsageError
from tests.support import SCANS, TABLE, make_dataset, needs_scans, save_image


def tree(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("{}")
    return root


@pytest.fixture
def find(tmp_path):
    def search(root, validate=False, options=None, **selection):
        scratch = Path(tempfile.mkdtemp(prefix="run-7_ses-a_", dir=tmp_path))
        return find_scans(root, Selection(**selection), scratch, validate=validate, **options or {})

    return search


@pytest.fixture
def raw(tmp_path):
    """Under folders whose names read as entities."""
    return tree(
        tmp_path / "func" / "sub-9_ses-b_run-2_acq-fast" / "données brutes",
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
        ({"filters": (("run", None),)}, ["sub-1_ses-b_acq-fast", "sub-10_part-mag"]),
        (
            {"filters": (("run", ["01", None]), ("subject", "1"))},
            ["sub-1_ses-a_run-01", "sub-1_ses-b_acq-fast"],
        ),
        ({"filters": (("extension", "nii"), ("datatype", "dwi"))}, ["sub-1_ses-a_run-02"]),
        ({"filters": (("acquisition", "^F"), ("regex_search", "true"))}, ["sub-1_ses-b_acq-fast"]),
        ({"filters": (("PhaseEncodingDirection", "j-"),)}, ["sub-10_part-mag"]),
    ],
)
def test_labels_and_filters_select(find, raw, selection, sources):
    (raw / "sub-10/sub-10_dwi.json").write_text('{"PhaseEncodingDirection": "j-"}')
    assert [scan.source for scan in find(raw, **selection).scans] == sources


def test_a_stored_index_finds_the_same_scans(find, raw, tmp_path):
    assert find(raw, options={"database": tmp_path / "index"}).scans == find(raw).scans


def test_an_index_holds_metadata_and_serves_after_the_dataset_moved(find, tmp_path, caplog):
    root = tree(tmp_path / "here", "sub-1/dwi/sub-1_dwi.nii.gz")
    (root / "dwi.json").write_text('{"EchoTime": 0.08}')
    options = {"database": tmp_path / "an index #1"}
    find(root, options=options)
    layout = BIDSLayout(database_path=options["database"], validate=False)
    assert layout.get_metadata(root / "sub-1/dwi/sub-1_dwi.nii.gz") == {"EchoTime": 0.08}
    moved = root.rename(tmp_path / "there")
    assert find(moved, options=options).scans == find(moved).scans
    assert not caplog.records
    tree(moved, "sub-2/dwi/sub-2_dwi.nii.gz")
    assert [scan.source for scan in find(moved, options=options).scans] == ["sub-1", "sub-2"]
    (options["database"] / "layout_index.sqlite").write_text("cut off")
    with pytest.raises(BadDataError, match="not a whole PyBIDS index"):
        find(moved, options=options)


def test_a_selection_that_finds_nothing_is_refused(find, raw, tmp_path):
    with pytest.raises(NoMatchError, match="participant 99"):
        find(raw, participants=("1", "99"))
    with pytest.raises(NoMatchError):
        find(raw, filters=(("acquisition", "slow"),))
    with pytest.raises(UsageError, match="colour"):
        find(raw, filters=(("colour", "red"),))
    with pytest.raises(NoInputError):
        find(tree(tmp_path / "other", "notes.txt"))


@needs_scans
@pytest.mark.parametrize(
    "name", ["dsdti_nofmap", "forrest_gump", "maternal_brain_project", "old_release"]
)
def test_real_qsiprep_trees_give_their_b_table_and_mask(find, tmp_path, name):
    lines = (SCANS / "qsiprep_layouts" / f"{name}.txt").read_text().split()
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


@pytest.mark.parametrize(
    ("folders", "sources"),
    [
        (["100307/T1w/Diffusion_7T"], ["sub-100307_acq-7T"]),
        (["1/T1w/Diffusion", "1/T1w/Diffusion_7T"], ["sub-1", "sub-1_acq-7T"]),
        (
            ["HCA60_V1_MR/T1w/Diffusion", "HCA60_V2_MR/T1w/Diffusion"],
            ["sub-HCA60_ses-V1", "sub-HCA60_ses-V2"],
        ),
        (["BANDA001_MR/T1w/Diffusion"], ["sub-BANDA001"]),
        (["103818_retest/T1w/Diffusion"], ["sub-103818_ses-retest"]),
        (["sub-100307/T1w/Diffusion"], ["sub-100307"]),
        (["mgh_1001/diff/preproc"], ["sub-1001"]),
        (["1000001_20250_3_0/dMRI/dMRI"], ["sub-1000001_ses-3"]),
    ],
)
def test_other_releases_and_visits_are_found(find, tmp_path, folders, sources):
    root = tree(tmp_path / "d", *(f"{folder}/bvals" for folder in folders))
    assert [scan.source for scan in find(root).scans] == sources


def test_a_visit_is_selected_by_its_labels_or_by_its_folder(find, tmp_path):
    root = tree(tmp_path / "d", *(f"HCA60_V{n}_MR/T1w/Diffusion/bvals" for n in (1, 2)))
    for selection in (
        {"participants": ("HCA60",), "sessions": ("V2",)},
        {"participants": ("HCA60_V2_MR",)},
    ):
        assert [scan.source for scan in find(root, **selection).scans] == ["sub-HCA60_ses-V2"]


PREPROCESSED = "sub-1/dwi/sub-1_space-T1w_desc-preproc_dwi"


def describe(root, **content):
    description = {"Name": "Test", "BIDSVersion": "1.10.0", **content}
    (root / "dataset_description.json").write_text(json.dumps(description))


@pytest.mark.parametrize(
    ("makers", "more", "table"),
    [
        ([{"Name": "eddy", "Description": "not QSIPrep"}], [], ".bvec"),
        ([], [], ".bvec"),
        ([{"Name": "later"}, {"Name": "qsiprep"}], [], ".bvec"),
        ([{"Name": "qsiprep"}], [], ".b"),
        ([], ["sub-1/dwi/sub-1_dwiqc.json"], ".b"),
        ([{"Name": "datalad"}], [f"{PREPROCESSED}.b"], ".b"),
    ],
)
def test_the_maker_and_the_files_say_which_table_to_read(find, tmp_path, makers, more, table):
    own = [PREPROCESSED + extension for extension in (".nii.gz", ".bval", ".bvec")]
    root = tree(tmp_path / "d", *own, *more)
    describe(root, GeneratedBy=makers)
    assert find(root).scans[0].tables[-1] == root / (PREPROCESSED + table)


@pytest.mark.parametrize("kind", ["raw", "derivative", None])
def test_another_pipelines_output_passes_without_a_note(find, tmp_path, kind):
    root = tree(tmp_path / "d", *(PREPROCESSED + e for e in (".nii.gz", ".bval", ".bvec", ".json")))
    if kind:
        describe(root, DatasetType=kind, GeneratedBy=[{"Name": "eddy"}])
    inventory = find(root, validate=True)
    assert inventory.faults == {}
    assert [(scan.preprocessed, scan.notes) for scan in inventory.scans] == [(True, ())]


@pytest.mark.parametrize("rule", ["*_old_*", "sub-1/dwi/*old*\r\n", "\ufeff*old*\n\\\n[", "", None])
def test_a_stray_copy_neither_blocks_the_scan_nor_lends_it_a_table(find, tmp_path, rule):
    stems = ("sub-1/dwi/sub-1_dwi", "sub-1/dwi/sub-1_old_dwi")
    names = [stem + extension for stem in stems for extension in (".nii.gz", ".bval", ".bvec")]
    root = tree(tmp_path / "d", *names, "sub-1/dwi/sub-1_dwi.nii.gz.md5")
    if rule is not None:
        (root / ".bidsignore").write_text(rule)
    inventory = find(root)
    (scan,) = inventory.scans
    assert (scan.files, inventory.faults) == ([root / name for name in names[:3]], {})
    assert len(scan.notes) == len(scan.beside) == (0 if rule else 1)


def test_bidsignore_hides_series_but_not_all_that_a_pipeline_made(find, raw, tmp_path):
    (raw / ".bidsignore").write_text("sub-10/\n*_run-*\n!*_run-02_*\n")
    assert [s.source for s in find(raw).scans] == ["sub-1_ses-a_run-02", "sub-1_ses-b_acq-fast"]
    root = tree(tmp_path / "d", f"{PREPROCESSED}.nii.gz")
    (root / ".bidsignore").write_text("*desc-preproc*\n")
    assert [scan.source for scan in find(root).scans] == ["sub-1_space-T1w"]


def test_the_preprocessed_version_is_taken_unless_the_filter_says_otherwise(find, tmp_path):
    names = ["sub-1_dwi.nii.gz", "sub-1_desc-denoised_dwi.nii.gz", "sub-1_desc-preproc_dwi.nii.gz"]
    root = tree(tmp_path / "d", *(f"sub-1/dwi/{name}" for name in names))
    assert [scan.image.name for scan in find(root).scans] == names[2:]
    assert [scan.image.name for scan in find(root, filters=(("desc", None),)).scans] == names[:1]
    tree(root, "sub-1/dwi/sub-1_desc-preproc_dwi.nii")
    assert "share the name" in str(find(root).faults["sub-1"])


def test_only_what_would_make_a_result_wrong_stops_a_scan(find, tmp_path):
    sources = ["sub-01", "sub-02", "sub-03_colour-red", "sub-04", "sub-05_acq-a_run-1", "sub-07"]
    root = make_dataset(tmp_path / "é, bids", sources, size=12)
    tree(root, "stray.txt", "sub-01/anat/nonsense.nii", "sub-01/anat/sub-01_T1w.nii.gz")
    sidecar = {"EchoTime": 0.08, "IntendedFor": "anat/sub-01_T1w.nii.gz"}
    (root / "sub-01/dwi/sub-01_dwi.json").write_text(json.dumps(sidecar), "utf-16")
    (root / "sub-02/dwi/sub-02_dwi.json").write_text(json.dumps({"EchoTime": "short"}))
    (root / "sub-04/dwi/sub-04_dwi.json").write_text("{,}")
    (root / "sub-05/dwi/sub-05_acq-a_run-1_dwi.bval").rename(root / "sub-05/sub-05_acq-a_dwi.bval")
    tree(root, "sub-05/sub-05_run-1_dwi.bval")
    (root / "sub-07").rename(root / "sub-06")
    inventory = find(root, validate=True)
    assert {source: fault.exit_code for source, fault in inventory.faults.items()} == {
        "sub-05_acq-a_run-1": 16,
        "sub-07": 16,
    }
    notes = {scan.participant: " ".join(scan.notes) for scan in inventory.scans}
    assert notes["01"] == ""
    assert "EchoTime" in notes["02"] and "colour" in notes["03"] and "not JSON" in notes["04"]
    (root / "dataset_description.json").unlink()
    with pytest.raises(InvalidBidsError, match="dataset_description"):
        find(root, validate=True)
