"""Time and memory at ten times the size, and on a scan as large as HCP's."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.bench import Bench, find, print_table, shdprep
from shdprep.derivatives.raw import write_raw_description, write_raw_scan
from shdprep.dmri.gradients import GradientTable
from shdprep.simulation.acquisition import even_table
from shdprep.simulation.phantom import simulate_head

HCP_GRID = (145, 174, 145)


def run(bench: Bench) -> None:
    header = [
        "scan",
        "streamlines",
        "run, s",
        "deconvolution, s",
        "tracking, s",
        "peak, GB",
        "work, GB",
    ]
    print_table(header, _rows(bench))


def _rows(bench: Bench) -> Iterator[list[object]]:
    table, folder = even_table([1000, 2000, 3000], 90, b0_count=18), bench.scratch / "scaling"
    for shape, voxels, counts in (
        ((67, 81, 67), 80_000, (10**5, 10**6, 10**7)),
        (HCP_GRID, 800_000, (10**5,)),
    ):
        shutil.rmtree(folder, ignore_errors=True)
        _write_tiled_scan(folder / "bids", shape, voxels, table)
        for count in counts:
            out = folder / f"out-{count}"
            job = shdprep(folder / "bids", out, "--streamlines", count, "--keep-workdir")
            work = sum(path.stat().st_size for path in (out / ".work").rglob("*")) / 1e9
            steps = [job.step_seconds(title) for title in ("deconvolution", "tractography")]
            name = f"{'×'.join(map(str, shape))}×288, {voxels:,} voxels"
            yield [name, f"{count:,}", job.seconds, *steps, job.peak_gb, work]
    shutil.rmtree(folder)


def _write_tiled_scan(
    root: Path, shape: tuple[int, ...], voxels: int, table: GradientTable
) -> None:
    """Copies of a small head's middle, inside a round mask of that many voxels."""
    tile = simulate_head(26, table, snr=25, rng=np.random.default_rng(0)).signal[5:21, 5:21, 5:21]
    write_raw_description(root, "Tiles")
    write_raw_scan(root, "sub-01", tile, np.diag([1.25, 1.25, 1.25, 1]), table)
    small = find(root, "*.nii.gz")
    affine, position = nib.load(small).affine, np.indices(shape)
    radius = np.linalg.norm(np.moveaxis(position, 0, -1) / shape - 0.5, axis=-1)
    mask = radius <= np.partition(radius, voxels, axis=None)[voxels]
    signal = np.zeros((*shape, len(table.bvals)), np.int16, order="F")
    signal[mask] = tile.astype(np.int16)[tuple(position[:, mask] % 16)]
    nib.save(nib.Nifti1Image(signal, affine), small.with_suffix(""))
    nib.save(
        nib.Nifti1Image(mask.astype("u1"), affine), small.with_name("sub-01_desc-brain_mask.nii.gz")
    )
    small.unlink()
