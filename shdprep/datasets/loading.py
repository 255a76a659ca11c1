"""Read a scan and conform it: RAS order, scanner axes, shells, a mask, and finite values."""

from dataclasses import dataclass, replace

import numpy as np

from shdprep.arrays import BoolArray, FloatArray
from shdprep.datasets.images import Grid, Image, read_mask
from shdprep.datasets.scans import Scan
from shdprep.datasets.tables import read_table
from shdprep.datasets.text import require_content
from shdprep.dmri.coherence import GradientCheck, check_gradients
from shdprep.dmri.gradients import GradientTable, conform_table
from shdprep.dmri.grid import chunks, face_neighbours, voxel_sizes
from shdprep.dmri.mask import brain_mask
from shdprep.dmri.noise import Noise, estimate_noise
from shdprep.errors import BadDataError, ShdprepError, naming

# A series for distortion correction has a few volumes, and a longer series beside it.
SHORT_SERIES_VOLUMES = 12
WRONG_TABLE = "THE GRADIENT TABLE LOOKS WRONG"


@dataclass(frozen=True)
class Acquisition:
    """What the header and the table say. `kept` marks the image's volumes that `table` lists."""

    image: Image
    table: GradientTable
    kept: BoolArray
    frame: FloatArray


@dataclass(frozen=True)
class Conformed:
    """All of a scan but its signal, which is held in multiples of `unit`."""

    grid: Grid
    mask: BoolArray
    table: GradientTable
    kept: BoolArray
    unit: float
    b0: FloatArray
    noise: Noise
    check: GradientCheck | None
    gradients_fixed: bool
    warnings: list[str]


def is_auxiliary(scan: Scan, b0_threshold: float | None) -> bool:
    """Whether this is a short or unweighted series beside a main one, as for reversed phase."""
    volumes = Image(scan.image).volume_count
    longest = 0
    for path in scan.image.parent.glob("sub-*_dwi.nii*"):
        try:
            longest = max(longest, Image(path).volume_count)
        except ShdprepError:
            continue  # that series reports its own fault
    if volumes <= SHORT_SERIES_VOLUMES:
        return longest >= 2 * volumes and longest > SHORT_SERIES_VOLUMES
    return longest > volumes and bool(
        np.all(
            read_table(scan, volumes, np.eye(4))[0]
            <= (50 if b0_threshold is None else b0_threshold)
        )
    )


def open_scan(scan: Scan, b0_threshold: float | None) -> Acquisition:
    """Check all that can be checked without reading a voxel."""
    image = Image(scan.image)
    bvals, vectors, frame = read_table(scan, image.volume_count, image.grid.stored_affine)
    with naming(" and ".join(map(str, scan.tables))):
        table, kept = conform_table(bvals, vectors, b0_threshold=b0_threshold)
    if scan.mask:
        require_content(scan.mask)
    return Acquisition(image, table, kept, frame)


def load_scan(
    scan: Scan, *, b0_threshold: float | None = None, fix_gradients: bool = False
) -> tuple[FloatArray, Conformed]:
    """The signal of the mask's voxels, shape (voxels, volumes), and the rest of the scan."""
    acquisition = open_scan(scan, b0_threshold)
    grid, table = acquisition.image.grid, acquisition.table
    b0, weighted = _mean_images(acquisition)
    if scan.mask:
        mask = read_mask(scan.mask, grid)
    else:
        with naming(scan.image):
            mask = brain_mask(b0, weighted, voxel_sizes(grid.affine))
    if not np.any(mask & (b0 > 0) & (weighted > 0)):
        raise BadDataError(f"{scan.image} is blank inside the mask. Check the image and the mask.")
    unit = float(np.median(b0[mask & (b0 > 0)]))
    signal = _masked_signal(acquisition, mask, unit)
    check = check_gradients(signal, table, mask, grid.affine, acquisition.frame)
    fixed = bool(check and check.suspect and fix_gradients)
    if check and fixed:
        table = replace(table, directions=table.directions @ check.turn.T)
    noise = estimate_noise(signal, table, face_neighbours(mask))
    warnings = _warnings(acquisition, check, fixed)
    reference = (b0 / unit).astype(np.float32)
    kept = acquisition.kept
    return signal, Conformed(
        grid, mask, table, kept, unit, reference, noise, check, fixed, warnings
    )


def _mean_images(acquisition: Acquisition) -> FloatArray:
    """The mean b=0 and the mean weighted image, over the values that are finite."""
    total = np.zeros((2, *acquisition.image.grid.shape))
    count = np.zeros(total.shape, np.int16)
    weighted = iter(acquisition.table.shell > 0)
    for volume, kept in zip(acquisition.image.volumes(), acquisition.kept, strict=True):
        if kept:
            which, finite = int(next(weighted)), np.isfinite(volume)
            total[which] += np.where(finite, volume, 0).clip(0)
            count[which] += finite
    return total / np.maximum(count, 1)


def _masked_signal(acquisition: Acquisition, mask: BoolArray, unit: float) -> FloatArray:
    table = acquisition.table
    signal = np.empty((np.count_nonzero(mask), len(table.bvals)), np.float32)
    columns = iter(signal.T)
    for volume, kept in zip(acquisition.image.volumes(), acquisition.kept, strict=True):
        if kept:
            values = volume[mask] / unit
            next(columns)[:] = np.where(np.isfinite(values), values.clip(0, 1e4), np.nan)
    for rows in chunks(len(signal), 8192):
        missing = np.isnan(signal[rows])
        if missing.any():
            # Its shell's mean adds no direction, where a zero would draw a fibre.
            present = np.maximum(table.shell_means((~missing).astype(np.float32)), 1e-6)
            means = table.shell_means(np.nan_to_num(signal[rows])) / present
            signal[rows] = np.where(missing, means[:, table.shell], signal[rows])
    return signal


def _warnings(acquisition: Acquisition, check: GradientCheck | None, fixed: bool) -> list[str]:
    warnings = []
    if check and check.suspect:
        finding = (
            f"fibres are {check.gain - 1:.0%} more coherent with its rows read as {check.best}"
        )
        warnings.append(
            f"The gradient table was corrected: {finding}."
            if fixed
            else f"{WRONG_TABLE}: {finding}. Correct the table, or run again with --fix-gradients."
        )
    if not acquisition.kept.all():
        dropped = ", ".join(map(str, np.flatnonzero(~acquisition.kept)))
        warnings.append(
            f"Dropped volume {dropped} (counting from 0): weighted but with no direction, "
            "like a scanner's trace image."
        )
    if not acquisition.image.grid.space_code:
        warnings.append("The image has no sform and no qform, so left and right are a guess.")
    return warnings
