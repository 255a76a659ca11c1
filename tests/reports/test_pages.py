"""The pages of a cohort of 30 with three planted faults, in a real browser."""

import csv
import shutil
from dataclasses import replace

import numpy as np
import pytest

from shdprep.derivatives.raw import write_raw_description, write_raw_scan
from shdprep.derivatives.status import FAILED, Status, write_status
from shdprep.interfaces import quality
from shdprep.reports.glyphs import draw_glyphs
from shdprep.simulation.phantom import simulate_head
from shdprep.sphere.harmonics import harmonics
from tests.support import AFFINE, TABLE, needs

HOSTILE = "=1+1\t<script>console.error('ran')</script>\n<img src=x>"
FLIPPED, DROPOUT, NOISY = 7, 16, 23


@pytest.fixture(scope="module")
def cohort(run, tmp_path_factory):
    bids, out = tmp_path_factory.mktemp("bids"), tmp_path_factory.mktemp("out")
    write_raw_description(bids, "Thirty")
    for index in range(1, 31):
        rng, size = np.random.default_rng(index), 16
        snr = 9 if index == NOISY else rng.uniform(26, 34)
        signal = simulate_head(size, TABLE, snr=snr, rng=rng).signal
        if index == DROPOUT:
            signal[:, :, 8, [9, 20]] *= 0.4
        table = replace(TABLE, directions=TABLE.directions * [1, 1, -1 if index == FLIPPED else 1])
        write_raw_scan(bids, f"sub-{index:02d}", signal, AFFINE, table)
    assert (
        run(bids, out, "participant", "--streamlines", 200, "--participant-label", f"{FLIPPED:02d}")
        == 0
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(quality, "draw_figures", lambda *_: [])  # one participant's are enough
        assert run(bids, out, "participant", "--streamlines", 200) == 0
    write_status(out, Status("sub-07_run-2", FAILED, HOSTILE, 65))
    assert run(bids, out, "participant", "--reports-only", "--participant-label", "07") == 0
    assert run(bids, out, "group") == 0
    return out


def rows_of(out):
    with (out / "group/quality.tsv").open() as table:
        return list(csv.DictReader(table, delimiter="\t"))


def test_the_three_planted_faults_come_first_each_for_its_reason(cohort):
    first = {int(row["source"][4:]): row for row in rows_of(cohort)[:3]}
    assert "gradient table" in first[FLIPPED]["reasons"]
    assert first[DROPOUT]["outlying_volumes"] == "2"
    assert "low SNR" in first[NOISY]["reasons"]
    assert float(first[NOISY]["snr"]) == pytest.approx(9, rel=0.2)


def test_text_stays_text_in_the_table(cohort):
    rows = rows_of(cohort)
    assert len(rows) == 31
    assert rows[-1]["reasons"] == "'" + " ".join(HOSTILE.split())


@needs(shutil.which("chromium"), "Chromium")
def test_the_pages_are_whole_quiet_and_offline(cohort):
    from playwright.sync_api import sync_playwright

    problems, requests = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(offline=True)
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", problems.append)
        page.on("requestfailed", problems.append)
        page.on("request", lambda request: requests.append(request.url))
        page.goto((cohort / "group.html").as_uri())
        assert "<script>console.error('ran')</script>" in page.inner_text("body")
        page.click("table a")
        page.wait_for_url("**/sub-07.html*")
        assert page.inner_text("h2") == "Warnings"
        assert "LOOKS WRONG" in page.inner_text("body") and "<img src=x>" in page.inner_text("body")
        assert page.evaluate("[...document.images].map(image => image.naturalWidth)") == [1100] * 10
        browser.close()
    assert not problems
    assert all(url.startswith(("file:", "data:")) for url in requests)


def test_a_glyph_leans_the_way_of_its_fibre():
    from matplotlib.figure import Figure

    panel = Figure().subplots()
    right_and_up = harmonics(np.array([[1, 0, 1]]) / np.sqrt(2), 8)[None]
    draw_glyphs(panel, right_and_up, np.eye(3)[[0, 2, 1]], scale=3.6)
    image = np.asarray(panel.images[0].get_array()).astype(int)
    assert image[33, 33, 0] > 150 > 50 > image[33, 33, 1]
    assert image[33, 10].sum() == 0
