"""`stored/0.2` is a simulated scan, and the smaller files that version 0.2 wrote from it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support import only, read_image

STORED = Path(__file__).parent / "stored" / "0.2"


@pytest.fixture
def study(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    return tmp_path / "bids", tmp_path / "out"


def test_its_results_still_give_the_pages_and_the_group_level(run, study):
    out = study[1]
    assert run(*study, "participant", "--reports-only") == 0
    assert run(*study, "group") == 0
    (row,) = pd.read_csv(out / "group/quality.tsv", sep="\t").itertuples()
    snr = json.loads(only(out, "*_quality.json").read_text())["SNR"]
    assert (row.state, row.snr) == ("done", pytest.approx(snr, rel=1e-5))
    page = (out / "sub-01.html").read_text()
    assert "20 probabilistic" in page and "Doubt" not in page


def test_its_settings_and_weights_repeat_its_results(run, study):
    out, settings = study[1], only(study[1], "*_settings.json")
    assert run(*study, "participant", "--config-file", settings, "--model", "0.2") == 0
    for pattern in ("*-gm_dwimap.nii.gz", "*-peaks_dwimap.nii.gz"):
        now, then = (read_image(only(folder, pattern))[..., :3] for folder in (out, STORED))
        np.testing.assert_allclose(now, then, atol=2e-4)
    saved = json.loads(
        max(out.glob("logs/*_settings.json"), key=lambda p: p != settings).read_text()
    )
    assert (saved["settings"]["model"], saved["settings"]["random_seed"]) == ("0.2", 5)
    assert not list(out.rglob("*angleerror*"))
