"""Simulated scans with known tissues, prepared exactly as real scans are."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from shdprep.arrays import BoolArray, FloatArray
from shdprep.dmri.gradients import GradientTable
from shdprep.dmri.grid import face_neighbours
from shdprep.dmri.noise import estimate_noise
from shdprep.dmri.responses import Responses
from shdprep.nn.inputs import NetworkInput, interpolate
from shdprep.nn.protocol import familiar_responses
from shdprep.simulation import preprocessing
from shdprep.simulation.acquisition import add_artefacts, add_noise, random_table
from shdprep.simulation.anatomy import random_anatomy, sample_points, smooth_field, with_cavity
from shdprep.simulation.microstructure import (
    BRAIN_TAPER,
    TAPER,
    Microstructure,
    estimated_responses,
    random_tissues,
    render,
    under_noise,
)
from shdprep.sphere.directions import unit

TUBE_SHARE, CAVITY_SHARE = 0.42, 0.1
PCA_SHARE, REGRESSION_SHARE, RESAMPLED_SHARE = 0.4, 0.06, 0.33
REPEATED_SHARE, NOISIEST_REPEAT = 0.55, 2.4
BRIGHTEST_WATER = 10.0


@dataclass(frozen=True)
class Example:
    """`ideal` is the signal with no noise or artefact. A brain's true fODF has BRAIN_TAPER."""

    scan: NetworkInput
    truth: FloatArray
    ideal: FloatArray
    ideal_responses: Responses
    brainlike: bool


def random_examples(side: int, rng: Generator) -> list[Example]:
    """A crop of about side³ voxels, under a random protocol and pipeline, of random quality.

    Some brains are scanned twice, with more noise and through another pipeline.
    """
    tubes, table = rng.random() < TUBE_SHARE, random_table(rng)
    clean = rng.random() < (0.85 if tubes else 0.3)
    shape, positions = _grids(side, rng)
    snr = rng.lognormal(np.log(25 if tubes else 19), 0.45 if tubes else 0.6)
    floor_ratio = 1 if clean or rng.random() < 0.6 else rng.uniform(0.3, 2.2)
    tissues, error = random_tissues(table.shell_bvals, rng), 0.25 if tubes and clean else 1
    # The truth is in units of these, so that the noise floor does not pass for fibre density.
    ideal_responses = estimated_responses(tissues, table.shell_bvals, error, rng)
    native, truth, water = _tissue(shape, tissues, table, ideal_responses, tubes, rng)
    gain = _shading(shape, error < 1, rng)
    native, truth, emitted = (
        (values * gain).reshape(*shape, -1).astype(np.float32)
        for values in (native, truth, native + water)
    )
    ideal, truth = (
        preprocessing.resample(v, positions) if positions else v for v in (native, truth)
    )
    bands = np.ones(3)
    if rng.random() < (0.15 if tubes else 0.65):
        bands[:2] = rng.uniform(0.6, 1.1, 2).clip(max=1)
    mask, examples = _loose_mask(ideal[..., 0], rng), []
    for repeat in range(1 + (not tubes and rng.random() < REPEATED_SHARE)):
        sigma = 1 / float(np.clip(snr / rng.uniform(1, NOISIEST_REPEAT) ** repeat, 4.5, 100))
        signal = _scan(emitted, table, sigma, sigma * floor_ratio, bands, clean, rng)
        signal = _preprocess(signal, table, sigma, rng)
        if positions:
            signal = _realign(signal, native, positions, 0 if clean else 0.25, rng)
        if rng.random() < 0.04 and table.counts[1:].min() >= 15:
            signal = preprocessing.lose_view(signal, table, rng)
        found = under_noise(ideal_responses, table, sigma, sigma * floor_ratio, error, rng)
        responses, factors = familiar_responses(found.normalised())
        signal = signal[mask] / np.float32(found.wm_b0)
        scan = _prepared(signal, mask, table, responses, 0.05 if error < 1 else 0.25, rng)
        own_truth = truth[mask]
        own_truth[:, -2:] /= factors
        examples.append(Example(scan, own_truth, ideal[mask], ideal_responses, not tubes))
    return examples


def _grids(side: int, rng: Generator) -> tuple[tuple[int, ...], list[FloatArray]]:
    """The scanner's grid, and where along each of its axes a pipeline resamples it, if at all."""
    if rng.random() > RESAMPLED_SHARE:
        slab = (round(1.8 * side), round(1.8 * side), int(rng.integers(1, 3)))
        return (side,) * 3 if rng.random() < 0.94 else slab, []
    zooms = np.full(3, 1.0 if rng.random() < 0.25 else rng.uniform(1.15, 2))
    if rng.random() < 0.25:
        zooms[2] = rng.uniform(zooms[2], 2)
    side += int(zooms[0] > 1.3)
    positions = [rng.uniform(0.2, 1.2) + np.arange(side) / zoom for zoom in zooms]
    return tuple(
        max(int(places[-1] + 1.8), preprocessing.WINDOW) for places in positions
    ), positions


def _tissue(
    shape: tuple[int, ...],
    tissues: Microstructure,
    table: GradientTable,
    responses: Responses,
    tubes: bool,
    rng: Generator,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The signal, the truth, and what flow and uneven gradients add to the signal of water."""
    anatomy, lean = random_anatomy(shape, rng, tubes=tubes), rng.uniform(0, 0.1) * (not tubes)
    if not tubes and rng.random() < CAVITY_SHARE:
        anatomy, lean = with_cavity(anatomy, shape, rng), rng.uniform(0, 0.22)
        b0 = min(tissues.csf[0] * rng.uniform(1, 2.2), BRIGHTEST_WATER)
        tissues = replace(
            tissues, csf=b0 * (tissues.csf / tissues.csf[0]) ** rng.uniform(0.8, 1.05)
        )
    taper = TAPER if tubes else BRAIN_TAPER
    signal, truth = render(anatomy, tissues, table, responses, rng, taper=taper)
    along = (table.directions @ unit(rng.normal(size=3))) ** 2 - 1 / 3
    even = tissues.csf[table.shell]
    uneven = even * (even / even[0]) ** (lean * rng.choice([1, 1, -1]) * along)
    return signal, truth, np.outer(anatomy.csf.mean(1), uneven - even)


def _shading(shape: tuple[int, ...], slight: bool, rng: Generator) -> FloatArray:
    """Coil shading and proton density, which is zero where the crop leaves the brain."""
    centres = sample_points(shape).mean(1)
    texture = rng.uniform(0, 0.02 if slight else 0.08) * smooth_field(centres, rng, 6)
    gain = np.exp(rng.normal(0, 0.15 if slight else 0.3) + texture)
    if rng.random() < 0.1:
        edge = smooth_field(centres, rng, 25)
        gain = gain * (5 * (edge - np.quantile(edge, 0.25))).clip(0, 1)
    return gain[:, None]


def _scan(
    signal: FloatArray,
    table: GradientTable,
    sigma: float,
    floor: float,
    bands: FloatArray,
    clean: bool,
    rng: Generator,
) -> FloatArray:
    smoothing, level = np.zeros(3), np.ones(signal.shape[:3])
    if not clean:
        signal = add_artefacts(signal, table, rng.random() ** 1.6, rng)
        smoothing[: rng.choice([0, 0, 0, 2, 3])] = rng.uniform(0.3, 0.7)
        # Parallel imaging makes the noise, and with it the floor, vary in space.
        field = smooth_field(sample_points(level.shape).mean(1), rng, 25).reshape(level.shape)
        level = np.exp(rng.uniform(0, 0.25) * field)
    level = level[..., None]
    return add_noise(signal, sigma * level, floor * level, smoothing, rng, bands.tolist()).astype(
        np.float32
    )


def _preprocess(
    signal: FloatArray, table: GradientTable, sigma: float, rng: Generator
) -> FloatArray:
    choice = rng.random()
    if choice < PCA_SHARE:
        signal = preprocessing.denoise_by_pca(signal)
    elif choice < PCA_SHARE + REGRESSION_SHARE and len(table.shell) >= 20:
        signal = preprocessing.denoise_by_regression(signal, table, sigma)
    if rng.random() < 0.2:
        signal = preprocessing.remove_ringing(signal, rng.uniform(0.05, 0.3))
    return signal.clip(0)


def _realign(
    signal: FloatArray,
    ideal: FloatArray,
    positions: list[FloatArray],
    motion: float,
    rng: Generator,
) -> FloatArray:
    """Motion correction samples each volume's noise at other places, but not its anatomy."""
    shifts = rng.uniform(0, motion) * rng.normal(size=(3, signal.shape[-1], 1))
    moved = [own + shift.clip(-0.4, 0.4) for own, shift in zip(positions, shifts, strict=True)]
    cubic = rng.random() < 0.8
    noise = preprocessing.resample(signal - ideal, moved, cubic=cubic)
    return (noise + preprocessing.resample(ideal, positions, cubic=cubic)).clip(0)


def _loose_mask(b0: FloatArray, rng: Generator) -> BoolArray:
    """The head, and now and then the air around it."""
    head = b0 > 0.02 * b0.max()
    return head if rng.random() < 0.5 and head.sum() > 30 else np.ones_like(head)


def _prepared(
    signal: FloatArray,
    mask: BoolArray,
    table: GradientTable,
    responses: Responses,
    noise_spread: float,
    rng: Generator,
) -> NetworkInput:
    noise = estimate_noise(signal, table, face_neighbours(mask))
    # A real crop is noisier or quieter than the brain that sigma comes from.
    elsewhere = np.float32(rng.lognormal(0, noise_spread))
    noise = replace(
        noise,
        sigma=noise.sigma * float(elsewhere),
        local=noise.local / elsewhere,
        texture=noise.texture / np.array([elsewhere, elsewhere, 1], np.float32),
    )
    return interpolate(signal, mask, table, responses, noise)
