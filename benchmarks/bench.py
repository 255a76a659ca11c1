"""What the benchmarks share: the inputs, the scorers, and running and measuring commands."""

import importlib
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import numpy as np
import psutil

from shdprep.arrays import FloatArray
from shdprep.datasets.scans import Scan

FODF = "*_param-wm_dwimap.nii.gz"


@dataclass(frozen=True)
class Bench:
    shared: Path
    scratch: Path
    seed: int
    peer_share: float
    steps: int

    def module(self, name: str) -> ModuleType:
        sys.path.append(str(self.shared / "yardstick"))
        return importlib.import_module(name)

    def yardstick(self, script: str, *arguments: object) -> dict[str, float]:
        path = self.shared / "yardstick" / script
        interpreter = sys.executable if script.endswith(".py") else "sh"
        output = call(interpreter, path, *arguments)
        return json.loads(output) if output.startswith("{") else {}

    def kept(self, name: str, compute: Callable[[], FloatArray]) -> FloatArray:
        """A slow result, which a later run with the same scratch folder reuses."""
        path = self.scratch / f"{name}-{self.seed}.npy"
        if not path.exists():
            np.save(path, compute())
        return np.load(path)

    def phantom(self, protocol: str) -> Path:
        root = self.scratch / f"{protocol}-{self.seed}"
        if not (root / "dataset_description.json").exists():
            self.yardstick("phantom.py", root, "--protocol", protocol, "--seed", self.seed)
        return root

    def siemens(self) -> Path:
        root = self.scratch / "siemens"
        if not (root / "reference" / "csf.nii").exists():
            self.yardstick("split_siemens.sh", root)
        return root

    def philips_mask(self) -> Path:
        mask, scan = self.scratch / "philips-mask.nii.gz", scan_in(self.shared / "data" / "philips")
        if not mask.exists():
            call("dwi2mask", scan.image, mask, *fsl_table(scan))
        return mask

    def csd(self, bids: Path, mask: Path) -> Path:
        """MRtrix3's fODF."""
        folder = self.scratch / f"{bids.name}-csd"
        if not (folder / "done").exists():
            self.yardstick("mrtrix_baseline.sh", scan_in(bids).image, mask, folder)
            (folder / "done").touch()
        return folder / "wm.nii"


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak_gb: float
    log: str

    def step_seconds(self, title: str) -> float:
        return sum(map(float, re.findall(rf"{title} took ([\d.]+) s", self.log)))


def call(*command: object) -> str:
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if result.returncode:
        raise RuntimeError(f"{command} failed:\n{result.stderr}")
    return result.stdout


def measure(*command: object) -> Measured:
    """The wall time, and the peak of the resident memory summed over all the processes."""
    with tempfile.TemporaryFile("w+") as log:
        started, peak = time.perf_counter(), 0
        process = psutil.Popen(list(map(str, command)), stdout=log, stderr=log)
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.1)
        seconds = time.perf_counter() - started
        log.seek(0)
        if process.returncode:
            raise RuntimeError(f"{command} failed:\n{log.read()}")
        return Measured(seconds, peak / 1e9, log.read())


def shdprep(bids: Path, out: Path, *options: object, level: str = "participant") -> Measured:
    return measure(sys.executable, "-m", "shdprep", bids, out, level, *options)


def scan_in(bids: Path) -> Scan:
    image = find(bids / "sub-01", "*_dwi.nii.gz")
    stem = image.name.partition(".")[0]
    return Scan("sub-01", image, image.with_name(f"{stem}.bval"), image.with_name(f"{stem}.bvec"))


def fsl_table(scan: Scan) -> list[object]:
    return ["-fslgrad", scan.bvec, scan.bval, "-force"]


def find(root: Path, pattern: str) -> Path:
    return next(root.rglob(pattern))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, each row as soon as it is measured."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
    print()
