"""The official validator passes an output folder, whichever release began it."""

import json
import os
import shutil
import subprocess
from importlib import resources

import pytest
from deno import find_deno_bin

from shdprep.derivatives.description import describe_dataset
from tests.support import make_dataset

OF_RELEASE_0_2 = "*.html\nlogs/\nlog/\nfigures/\ngroup/\n*_response.*\n*_quality.json\n"
OPTIONAL_OUTPUTS = (
    "model-shd_desc-adapted_weights.safetensors",
    "model-dki_param-mk_dwimap.json",
    "seg-a_relmat.tsv",
    "seg-a_nodeindices.tsv",
    "seg-a_scalarstats.tsv",
    "track-prob_streamlineweights.txt",
    "track-prob_mu.txt",
    "model-shd_fixels/index.nii.gz",
)


def validator_errors(root, scratch):
    bundle = resources.files("bids_validator_deno") / "bids-validator.js"
    report = scratch / "report.json"
    command = [find_deno_bin(), "run", "--no-config", "--allow-read", "--allow-env"]
    command += [f"--allow-write={report}", bundle, root, "--format", "json", "--outfile", report]
    environment = {"DENO_DIR": str(scratch / "deno"), "DENO_NO_UPDATE_CHECK": "1"}
    subprocess.run(command, env=os.environ | environment, capture_output=True, check=False)
    issues = json.loads(report.read_text())["issues"]["issues"]
    return [(i["code"], i.get("location")) for i in issues if i["severity"] == "error"]


def test_the_validator_passes_a_folder_that_an_older_release_began(run, tmp_path):
    sources = ["sub-01", "sub-02_ses-a_dir-AP_space-T1w"]
    bids, out = make_dataset(tmp_path / "bids", sources), tmp_path / "out"
    out.mkdir()
    (out / ".bidsignore").write_text(OF_RELEASE_0_2 + "notes.txt")
    (out / "notes.txt").write_text("mine")
    assert run(bids, out, "participant", "--streamlines", 20) == 0
    assert run(bids, out, "group") == 0
    for ending in OPTIONAL_OUTPUTS:
        path = out / f"sub-01/dwi/sub-01_{ending}"
        path.parent.mkdir(exist_ok=True)
        path.write_text("{}")
    for stem in ("01/dwi/sub-01_seg-a", "02/ses-a/dwi/sub-02_ses-a_space-T1w_desc-tissue"):
        shutil.copy(
            out / "sub-01/dwi/sub-01_desc-brain_mask.nii.gz", out / f"sub-{stem}_dseg.nii.gz"
        )
        (out / f"sub-{stem}_dseg.tsv").write_text("index\tname\n1\tbrain\n")
    assert validator_errors(out, tmp_path) == []
    (out / ".bidsignore").write_text(OF_RELEASE_0_2)
    assert ("NOT_INCLUDED", "/notes.txt") in validator_errors(out, tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_users_lines_stay_last_and_nothing_is_added_twice(tmp_path, encoding):
    path = tmp_path / ".bidsignore"
    path.write_text("é\r\n!*.html", encoding)
    describe_dataset(tmp_path, tmp_path)
    once = path.read_text("utf-8")
    describe_dataset(tmp_path, tmp_path)
    assert path.read_text("utf-8") == once
    assert once.splitlines()[-2:] == ["é", "!*.html"] and "logs" in once.splitlines()
