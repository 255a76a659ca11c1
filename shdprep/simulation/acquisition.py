"""Random protocols, and what a scanner does to a signal."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.random import Generator
from scipy import ndimage
from scipy.spatial.transform import Rotation

from shdprep.arrays import FloatArray
from shdprep.dmri.gradients import GradientTable
from shdprep.sphere.directions import repelled, spiral, unit

# Shells in s/mm², and how often each set is drawn. Every b-value is then jittered.
SHELL_SETS = {
    (1000,): 0.40,
    (750,): 0.04,
    (1500,): 0.04,
    (2000,): 0.11,
    (2800,): 0.05,
    (5000,): 0.015,
    (9500,): 0.01,
    (1000, 2000): 0.10,
    (1200, 2800): 0.04,
    (1000, 2000, 3000): 0.135,
    (450, 1000, 2000, 3000): 0.04,
    (1000, 3000, 5000, 10000): 0.02,
}


def shell_table(bvals: FloatArray, schemes: list[FloatArray], b0_count: int) -> GradientTable:
    """The table of some b=0 volumes followed by one scheme of directions for each b-value."""
    shell = np.repeat(np.arange(len(bvals) + 1), [b0_count, *map(len, schemes)])
    directions = np.vstack([np.zeros((b0_count, 3)), *schemes])
    return GradientTable(np.r_[0.0, bvals][shell], directions, shell)


def even_table(bvals: Sequence[float], directions: int, *, b0_count: int = 3) -> GradientTable:
    """Evenly spread directions, turned a little from one shell to the next."""
    turns = (Rotation.from_rotvec([0.4 * shell, 0.7 * shell, 0]) for shell in range(len(bvals)))
    schemes = [turn.apply(_even_scheme(directions).copy()) for turn in turns]
    return shell_table(np.array(bvals), schemes, b0_count)


def random_table(rng: Generator) -> GradientTable:
    choice = rng.choice(len(SHELL_SETS), p=list(SHELL_SETS.values()))
    bvals = np.array(list(SHELL_SETS)[choice]) * np.exp(rng.normal(0, 0.07))
    typical = rng.lognormal(np.log(31 if len(bvals) == 1 else 58), 0.5)
    counts = (typical * rng.lognormal(0, 0.25, len(bvals))).clip(10, 130).astype(int)
    if len(bvals) == 1 and rng.random() < 0.07:
        counts[0] = rng.integers(6, 13)
    if len(bvals) == 4 and bvals[0] < 700:
        counts[0] = rng.integers(3, 16)
    schemes = [Rotation.random(rng=rng).apply(_scheme(count, rng)) for count in counts]
    return shell_table(bvals, schemes, 1 if rng.random() < 0.4 else int(rng.integers(2, 12)))


@cache
def _even_scheme(count: int) -> FloatArray:
    return repelled(count)


def _scheme(count: int, rng: Generator) -> FloatArray:
    kind = rng.random() * (count >= 10)  # so few directions are always spread with care
    if kind < 0.75:
        return _even_scheme(count).copy() if kind < 0.45 else spiral(count)
    pool = unit(rng.normal(size=(6 * count, 3)))
    if kind < 0.83:
        return pool[:count]
    # Scanners that drive two coils at full strength bunch the directions near a cube's edges.
    gap = np.abs(np.abs(pool).max(1) - np.sqrt(0.5)) + rng.uniform(0, 0.08) * rng.random(len(pool))
    bunched = pool[np.argsort(gap)[:count]]
    repeats = int(rng.integers(count // 4 + 1))
    bunched[:repeats] = bunched[count - repeats :]
    return bunched


def add_artefacts(
    signal: FloatArray, table: GradientTable, severity: float, rng: Generator
) -> FloatArray:
    """Disturb a signal of shape (x, y, z, volumes) as motion, eddy currents and pulsation do."""

    def strength(most: float) -> float:
        return severity * rng.uniform(0, most)

    volumes = signal.shape[-1]
    wide = [axis for axis in range(3) if signal.shape[axis] > 1]
    slopes = [np.gradient(signal, axis=axis) for axis in wide]
    eddy = table.directions @ rng.normal(size=3)
    shifts = strength(0.3) * rng.normal(size=(len(wide), volumes))
    shifts[rng.integers(len(wide))] += strength(0.5) * eddy
    signal = signal + sum(shift * slope for shift, slope in zip(shifts, slopes, strict=True))
    if rng.random() < 0.4 * severity:
        signal = _move_head(signal, table, rng)
    in_plane = rng.choice(3, 2, replace=False)
    ringing = signal - ndimage.uniform_filter(signal, 3, axes=tuple(in_plane), mode="nearest")
    signal = signal + strength(0.5) * ringing * (table.shell == 0)
    slices = [1 if axis in in_plane else size for axis, size in enumerate(signal.shape[:3])]
    gain = np.ones(volumes) + strength(0.04) * rng.normal(size=volumes)
    gain = gain + strength(0.05) * rng.normal(size=(*slices, volumes))
    gain = gain + strength(0.07) * _smooth_noise(signal.shape, np.full(3, 1.5), rng)
    dropout = (rng.random((*slices, volumes)) < strength(0.02)) & (table.shell > 0)
    return signal * gain * (1 - dropout * rng.uniform(0.2, 0.7, volumes))


def _move_head(signal: FloatArray, table: GradientTable, rng: Generator) -> FloatArray:
    """One jolt of a voxel or so. Tables are often sorted, so it may part the sphere in two."""
    rank: FloatArray = rng.random(len(table.shell))
    if rng.random() < 0.6:
        rank = (table.directions @ unit(rng.normal(size=3))) ** 2
    moved = rank > np.quantile(rank, rng.uniform(0.55, 0.85))
    moved[table.shell == 0] = rng.random() < 0.5
    shift = (*rng.normal(0, 0.7, 3), 0)
    signal[..., moved] = ndimage.shift(signal[..., moved], shift, order=1, mode="nearest")
    return signal


def add_noise(
    signal: FloatArray,
    sigma: FloatArray | float,
    floor: FloatArray | float,
    smoothing: FloatArray,
    rng: Generator,
    bands: Sequence[float] = (1, 1, 1),
) -> FloatArray:
    """Take the magnitude under noise that is smoothed by some voxels along each axis.

    With `floor` equal to `sigma` the noise is Rician. Denoising or many coils raise the floor.
    `bands` is the share of k-space that was measured along each axis, as with partial Fourier.
    """
    real, imaginary = (_smooth_noise(signal.shape, smoothing, rng, bands) for _ in range(2))
    quadrature = np.minimum(sigma, floor)
    excess = floor**2 - quadrature**2
    return np.sqrt((signal + sigma * real) ** 2 + (quadrature * imaginary) ** 2 + excess)


def _smooth_noise(
    shape: tuple[int, ...], widths: FloatArray, rng: Generator, bands: Sequence[float] = (1, 1, 1)
) -> FloatArray:
    noise = rng.standard_normal(shape, dtype=np.float32)
    for axis, (width, band) in enumerate(zip(widths, bands, strict=True)):
        if not width and band == 1:
            continue
        apart = np.subtract.outer(*[np.arange(shape[axis])] * 2)
        blur = np.exp(-0.5 * (apart / max(width, 0.01)) ** 2)
        powers, modes = np.linalg.eigh(blur @ np.sinc(band * apart) @ blur)
        kernel = unit(modes * np.sqrt(powers.clip(0)))
        noise = np.moveaxis(np.tensordot(kernel.astype("f4"), noise, (1, axis)), 0, axis)
    return noise
