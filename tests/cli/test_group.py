import csv
import json

import numpy as np
import pytest

from shdprep.derivatives.raw import write_raw_scan
from shdprep.nn.modelfile import load_model
from shdprep.simulation.acquisition import even_table
from shdprep.simulation.phantom import simulate_head
from tests.support import AFFINE, TABLE, head, make_dataset, only, read_image

QUICK = ["--streamlines", 0]


@pytest.fixture(scope="module")
def study(run, tmp_path_factory):
    """Two scans with one shell, in very different units, one with two shells, and one never run."""
    root = tmp_path_factory.mktemp("study")
    bids, out = make_dataset(root / "bids", ["sub-01", "sub-04"]), root / "out"
    write_raw_scan(bids, "sub-02", 70 * head(14, seed=9).signal, AFFINE, TABLE)
    table = even_table([1000, 2500], 24)
    phantom = simulate_head(14, table, snr=30, rng=np.random.default_rng(0))
    write_raw_scan(bids, "sub-03", phantom.signal, AFFINE, table)
    assert run(bids, out, "participant", "--participant-label", "01", "02", "03", *QUICK) == 0
    assert run(bids, out, "group") == 0
    return bids, out


def test_each_set_of_shells_gets_the_mean_of_its_normalised_responses(study):
    out = study[1]

    def normalised(label):
        wm, gm = (np.loadtxt(only(out, f"sub-{label}_*-{t}_response.txt")) for t in ("wm", "gm"))
        return gm * np.sqrt(4 * np.pi) / wm[0, 0]

    one, two = (
        np.loadtxt(only(out, f"acq-{name}_*-gm_response.txt")) for name in ("b1000", "b1000b2500")
    )
    np.testing.assert_allclose(one, (normalised("01") + normalised("02")) / 2, rtol=1e-6)
    np.testing.assert_allclose(two, normalised("03"), rtol=1e-6)


def test_the_table_lists_a_scan_that_was_never_run(study):
    with (study[1] / "group/quality.tsv").open() as table:
        states = {row["source"]: row["state"] for row in csv.DictReader(table, delimiter="\t")}
    assert states == {"sub-01": "done", "sub-02": "done", "sub-03": "done", "sub-04": "unfinished"}


def test_a_cohorts_model_and_responses_apply_to_a_new_scan(run, study, tmp_path):
    bids, out = study
    training = [
        "--train-epochs",
        0.003,
        "--input-shells",
        1000,
        "--input-directions",
        15,
        "--tv-weight",
        0,
    ]
    assert run(bids, out, "group", *training) == 0
    path = only(out, "acq-b1000b2500_*.safetensors")
    model = load_model(path)
    assert (model.shells, model.recipe["steps_run"]) == ((0, 1000), 3)
    assert model.recipe["options"]["weights"]["total_variation"] == 0
    assert len(only(out, "acq-b1000b2500_*loss.tsv").read_text().splitlines()) == 5

    # With a response half as large for GM, the same signal takes more of it.
    gm = only(out, "acq-b1000b2500_*-gm_response.txt")
    np.savetxt(gm, np.loadtxt(gm) * 0.7)
    applied = ["--model", path, "--responses", out / "group", "--participant-label", "03", "04"]
    assert run(bids, tmp_path, "participant", *applied, *QUICK) == 0
    before, after = (read_image(only(r, "sub-03*-gm_dwimap.nii.gz")).sum() for r in (out, tmp_path))
    assert after > 1.15 * before
    assert "reads only" in str(
        json.loads(only(tmp_path, "sub-03_quality.json").read_text())["Warnings"]
    )
