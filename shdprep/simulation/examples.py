"""Simulated scans with known tissues, prepared exactly as real scans are."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from shdprep.arrays import BoolArray, FloatArray
from shdprep.dmri.grid import face_neighbours
from shdprep.dmri.interpolation import fit_shells
from shdprep.dmri.noise import estimate_noise
from shdprep.nn.inputs import NetworkInput
from shdprep.simulation.acquisition import add_artefacts, add_noise, random_table
from shdprep.simulation.anatomy import random_anatomy, sample_points, smooth_field
from shdprep.simulation.microstructure import (
    BRAIN_TAPER,
    TAPER,
    estimated_responses,
    random_tissues,
    render,
)

TUBE_SHARE = 0.5


@dataclass(frozen=True)
class Example:
    """`brainlike` marks a detailed brain, whose true fODF has the broader BRAIN_TAPER."""

    scan: NetworkInput
    truth: FloatArray
    clean: bool
    brainlike: bool


def random_example(side: int, rng: Generator, *, detailed: bool = False) -> Example:
    """A crop of about side³ voxels, under a random protocol, of random quality.

    With `detailed`, brains have fine structure and the network sees the interpolation's remainder.
    """
    shape = (side,) * 3 if rng.random() < 0.92 else (2 * side, 2 * side, int(rng.integers(1, 3)))
    tubes = rng.random() < TUBE_SHARE
    clean = rng.random() < (0.85 if tubes else 0.15)
    severity = 0.0 if clean else rng.random() ** 1.3
    table = random_table(rng)
    sigma = 1 / float(
        np.clip(rng.lognormal(np.log(27 if clean else 22), 0.45 if clean else 0.6), 5, 100)
    )
    floor = sigma * (1 if clean or rng.random() < 0.6 else rng.uniform(0.3, 2.2))
    tissues = random_tissues(table.shell_bvals, rng)
    responses = estimated_responses(tissues, table.shell_bvals, floor, 0.25 if clean else 1, rng)
    anatomy = random_anatomy(shape, rng, tubes=tubes, detailed=detailed)
    brainlike = detailed and not tubes
    taper = BRAIN_TAPER if brainlike else TAPER
    signal, truth = render(anatomy, tissues, table, responses, rng, taper=taper)
    gain, mask = _gain_and_mask(shape, clean, rng)
    signal = (signal * gain).reshape(*shape, -1).astype(np.float32)
    smoothing = np.zeros(3)
    if not clean:
        signal = add_artefacts(signal, table, severity, rng)
        smoothing[: rng.choice([0, 2, 3])] = rng.uniform(0.3, 0.85)
    measured = add_noise(signal, sigma, floor, smoothing, rng)[mask].astype(np.float32)
    noise = estimate_noise(measured, table, face_neighbours(mask))
    # A real crop is noisier or quieter than the brain that sigma comes from.
    elsewhere = rng.lognormal(0, 0.05 if clean else 0.25)
    noise = replace(noise, sigma=noise.sigma * elsewhere, local=noise.local / elsewhere)
    fit = fit_shells(table, remainder=detailed)
    scan = NetworkInput(fit.apply(measured), mask, table, fit, responses, noise)
    return Example(scan, (truth * gain)[mask.ravel()].astype(np.float32), clean, brainlike)


def _gain_and_mask(
    shape: tuple[int, ...], clean: bool, rng: Generator
) -> tuple[FloatArray, BoolArray]:
    """Coil shading and proton density, which is zero where a loose mask leaves the brain."""
    centres = sample_points(shape).mean(1)
    texture = rng.uniform(0, 0.02 if clean else 0.08) * smooth_field(centres, rng, 6)
    gain = np.exp(rng.normal(0, 0.15 if clean else 0.3) + texture)
    mask = np.ones(len(centres), bool)
    if rng.random() < 0.1:
        edge = smooth_field(centres, rng, 25)
        gain = gain * (5 * (edge - np.quantile(edge, 0.25))).clip(0, 1)
        mask = edge > np.quantile(edge, rng.uniform(0.05, 0.3))
    return gain[:, None], mask.reshape(shape)
