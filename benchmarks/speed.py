"""Time and memory on the Philips scan, beside MRtrix3 and DIPY's tracker. Run nothing else."""

import json
import shutil
import time
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.bench import (
    FODF,
    Bench,
    call,
    find,
    fsl_table,
    measure,
    print_table,
    scan_in,
    shdprep,
)
from benchmarks.peer import csd_command, response_command, save_mask
from shdprep.datasets.images import Image, read_mask
from shdprep.execution.limits import available_cores
from shdprep.sphere.harmonics import harmonics

STREAMLINES = 100_000


def run(bench: Bench) -> None:
    bids, folder = bench.shared / "data" / "philips", bench.scratch / "speed"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    scan, mask, out = scan_in(bids), folder / "mask.nii.gz", folder / "out"
    ours = shdprep(bids, out)
    quality = json.loads(find(out, "*_quality.json").read_text())
    precision = json.loads(find(out, "*_param-wm_dwimap.json").read_text())["Model"]["Precision"]
    our_rate = (
        STREAMLINES * quality["StreamlineLengths"]["mean"] / ours.step_seconds("tractography")
    )

    preparing = measure("dwi2mask", scan.image, mask, *fsl_table(scan)).seconds
    preparing += measure(*response_command(scan, mask, folder)).seconds
    csd = _time_csd(bench, bids, mask, folder)
    fodf = folder / "wm.nii"
    if bench.peer_share < 1:  # scattered voxels cannot be tracked on, so ours stand in
        call("mrconvert", find(out, FODF), fodf, "-coord", 3, "0:44", "-force")
    count, tracks = int(STREAMLINES * bench.peer_share), folder / "peer.tck"
    tckgen = measure("tckgen", fodf, tracks, "-seed_image", mask, "-select", count).seconds
    peer_rate = count * float(call("tckstats", tracks, "-output", "mean")) / tckgen
    whole = preparing + csd + tckgen / bench.peer_share

    network, figures = (ours.step_seconds(title) for title in ("deconvolution", "report figures"))
    dipy_rate = _dipy_rate(fodf, mask)
    rows = [
        (f"deconvolution ({precision}), s", f"{csd:.0f}", network, f"{csd / network:.0f}×"),
        ("tracking, m/s", peer_rate / 1e3, our_rate / 1e3, f"{our_rate / peer_rate:.1f}×"),
        (
            "DIPY's probabilistic tracker, m/s",
            peer_rate / 1e3,
            dipy_rate / 1e3,
            f"{dipy_rate / peer_rate:.1f}×",
        ),
        ("the whole run, s", f"{whole:.0f}", ours.seconds, f"{whole / ours.seconds:.1f}×"),
        ("of which the report, s", "", figures, f"{figures / ours.seconds:.0%} of the run"),
        ("peak memory of all processes, GB", "", ours.peak_gb, ""),
    ]
    print_table(["Philips scan", "MRtrix3", "shdprep", "ratio"], rows)


def _time_csd(bench: Bench, bids: Path, mask: Path, folder: Path) -> float:
    """On a random share of the voxels, scaled up. Reading and writing are counted only once."""
    scan = scan_in(bids)
    grid = Image(scan.image).grid
    inside, odds = read_mask(mask, grid), np.random.default_rng(0).random(grid.shape)
    fixed, part = (
        measure(
            *csd_command(
                scan, save_mask(folder / "part.nii.gz", inside & (odds < share), grid), folder
            )
        )
        for share in (1e-4, bench.peer_share)
    )
    return fixed.seconds + (part.seconds - fixed.seconds) / bench.peer_share


def _dipy_rate(fodf: Path, mask: Path) -> float:
    from dipy.data import default_sphere
    from dipy.tracking.stopping_criterion import ThresholdStoppingCriterion
    from dipy.tracking.tracker import probabilistic_tracking

    image = nib.as_closest_canonical(nib.load(fodf))
    coefficients, sizes = image.get_fdata(), image.header.get_zooms()[:3]
    affine, half = np.diag([*sizes, 1]), default_sphere
    amplitudes = (coefficients @ harmonics(half.vertices, 8).T).clip(0)
    white = np.argwhere((coefficients[..., 0] > 0.12) & read_mask(mask, Image(fodf).grid))
    seeds = white[np.random.default_rng(0).choice(len(white), 20_000)] * np.array(sizes, float)
    stopping = ThresholdStoppingCriterion(np.ascontiguousarray(coefficients[..., 0]), 0.04)
    step, started = min(sizes) / 2, time.perf_counter()
    options = {
        "step_size": step,
        "max_angle": 40,
        "nbr_threads": available_cores(),
        "random_seed": 1,
    }
    lines = probabilistic_tracking(seeds, stopping, affine, sf=amplitudes, sphere=half, **options)
    return step * sum(len(line) - 1 for line in lines) / (time.perf_counter() - started)
