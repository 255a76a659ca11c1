"""What self-supervised training gains: super-resolution, adaptation, and the published network."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.bench import FODF, Bench, find, print_table, shdprep
from benchmarks.phantoms import load_truth
from benchmarks.scoring import network_input
from shdprep.dmri.grid import face_neighbours
from shdprep.dmri.noise import estimate_noise
from shdprep.dmri.peaks import find_peaks
from shdprep.nn.model import new_model
from shdprep.sphere.directions import unit
from shdprep.training.acquisition import even_table
from shdprep.training.anatomy import Population, fill_in
from shdprep.training.options import TrainingOptions
from shdprep.training.patches import TrainingScan, input_volumes
from shdprep.training.phantom import scan_anatomy
from shdprep.training.selfsupervised import train

ADAPTATION_STEPS = 200
PAPER_STEPS = 80


def run(bench: Bench) -> None:
    parts = (_adaptation, _super_resolution, _published_network)
    print_table(["measure", "without", "with"], (row for part in parts for row in part(bench)))


def _super_resolution(bench: Bench) -> Iterator[list[object]]:
    truth = load_truth(bench, "high")
    full = truth.scan
    given = input_volumes(full.table, (0, 1000), 29, np.random.default_rng(0))
    table, responses = full.table.select(given), full.responses.select(np.arange(2))
    subset = replace(full, signal=full.signal[:, given], table=table, responses=responses)
    start, scores = replace(new_model("default", 2, seed=0), shells=(0, 1000)), []
    for scan in (subset, full):
        model, _ = train(start, [scan], TrainingOptions(steps=bench.steps, input_directions=29))
        scores.append(truth.peak_scores(model.predict(network_input(subset))[:, :-2]))
    for name in ("f1", "angle"):
        yield [f"super-resolution from 29 directions of `high`: {name}", *(s[name] for s in scores)]


def _adaptation(bench: Bench) -> Iterator[list[object]]:
    split, scores = bench.siemens(), []
    for name, options in (("shd", []), ("adapted", ["--adapt-steps", ADAPTATION_STEPS])):
        out = bench.scratch / f"siemens-{name}"
        shdprep(split / "bids", out, "--streamlines", 0, *options)
        scores.append(
            bench.yardstick(
                "agreement.py", split / "reference", split / "mask.nii.gz", find(out, FODF)
            )
        )
    for name in ("unexplained", "acc", "f1"):
        yield [f"adaptation on the Siemens split: {name}", *(s[name] for s in scores)]


def _published_network(_: Bench) -> Iterator[list[object]]:
    """Train on a crossing at 70°, then find one that points another way under other noise."""
    start = new_model("paper", 2, seed=0)
    model, curve = train(start, [_crossing(8, seed=0)[0]], TrainingOptions(steps=PAPER_STEPS))
    scan, axes = _crossing(4, seed=1)
    errors = []
    for candidate in (start, model):
        peaks = unit(find_peaks(candidate.predict(network_input(scan))[:, :-2])[:, :2])
        errors.append(float(np.degrees(np.arccos(np.abs(peaks @ axes.T).max(1).clip(0, 1))).mean()))
    yield [
        f"published network, {PAPER_STEPS} steps in {curve[-1][1]:.0f} s: loss",
        curve[1][2],
        curve[-1][2],
    ]
    yield ["its angle to the two fibres of an unseen crossing", *errors]


def _crossing(side: int, seed: int) -> tuple[TrainingScan, np.ndarray]:
    rng, table, mask = (
        np.random.default_rng(seed),
        even_table([2500], 60),
        np.ones((side,) * 3, bool),
    )
    axes = np.array([[1, 0, 0], [0.342, 0.94, 0]]) @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
    bundles = [
        Population(np.full((side**3, 8), 0.5), np.tile(axis, (side**3, 8, 1)), 0) for axis in axes
    ]
    phantom = scan_anatomy(fill_in(bundles, np.zeros((side**3, 8))), mask, table, snr=30, rng=rng)
    signal = phantom.signal[mask] / np.float32(phantom.responses.wm_b0)
    noise = estimate_noise(signal, table, face_neighbours(mask))
    return TrainingScan(signal, mask, table, phantom.responses.normalised(), noise), axes
