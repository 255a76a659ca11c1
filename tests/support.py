"""Builders and oracles that several test files share."""

import json
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from shdprep.datasets.scans import Scan
from shdprep.derivatives.raw import write_raw_description, write_raw_scan
from shdprep.simulation.acquisition import even_table
from shdprep.simulation.phantom import simulate_head
from shdprep.sphere.harmonics import degrees

ROOT = Path(__file__).parents[1]
SCANS = Path(os.environ.get("SHDPREP_SCANS") or ROOT.parent / "shared" / "data")
AFFINE = np.diag([2.5, 2.5, 2.5, 1])
TABLE = even_table([1000], 30)
TAPER = np.exp(-0.008 * degrees(12) * (degrees(12) + 1))


def needs(present, what):
    """Skip where something is missing. In CI nothing may be."""
    return pytest.mark.skipif(not present and not os.environ.get("CI"), reason=f"needs {what}")


needs_scans = needs(SCANS.is_dir(), "the real scans, in the folder that SHDPREP_SCANS names")
needs_mrtrix = needs(shutil.which("sh2amp"), "MRtrix3")


def mrtrix(*arguments):
    command = [*map(str, arguments), "-quiet"]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


@cache
def head(size=16, snr=30, seed=0):
    return simulate_head(size, TABLE, snr=snr, rng=np.random.default_rng(seed))


def network_input(phantom, table=TABLE):
    return phantom.training_scan(table).network_input()


def make_dataset(root, sources=("sub-01",), size=14):
    write_raw_description(root, "Test heads")
    for seed, source in enumerate(sources):
        write_raw_scan(root, source, head(size, seed=seed).signal, AFFINE, TABLE)
    return root


def scan_at(image, **changes):
    stem = str(image).partition(".nii")[0]
    return Scan("sub-01", Path(image), Path(f"{stem}.bval"), Path(f"{stem}.bvec"), **changes)


def real_scan(dataset, name=""):
    return scan_at(next((SCANS / dataset).glob(f"sub-01/dwi/*{name}_dwi.nii.gz")))


def save_image(path, values, affine=AFFINE):
    nib.save(nib.Nifti1Image(np.asarray(values), affine), path)
    return path


def read_image(path):
    return nib.load(path).get_fdata(dtype="f4")


def angles(first, second):
    """Between axes, in degrees."""
    lengths = np.linalg.norm(first, axis=-1) * np.linalg.norm(second, axis=-1)
    return np.degrees(np.arccos((np.abs((first * second).sum(-1)) / lengths).clip(0, 1)))


def command(*arguments):
    return [sys.executable, "-m", "shdprep", *map(str, arguments)]


def shdprep(*arguments, **options):
    return subprocess.run(
        command(*arguments), capture_output=True, text=True, timeout=600, **options
    )


def scorer(name, *arguments):
    run = [sys.executable, "-m", f"benchmarks.scorers.{name}", *map(str, arguments)]
    return json.loads(subprocess.run(run, check=True, capture_output=True, cwd=ROOT).stdout or "{}")


def only(root, pattern):
    (path,) = root.rglob(pattern)
    return path


def status_of(out, source="sub-01"):
    return json.loads(only(out, f"{source}_status.json").read_text())
