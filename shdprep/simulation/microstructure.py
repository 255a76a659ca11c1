"""The signal of tissue, and the fODF that a network should recover from it."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_matrix

from shdprep.arrays import FloatArray
from shdprep.dmri.gradients import GradientTable
from shdprep.dmri.responses import RESPONSE_LMAX, Responses, disc_shaped
from shdprep.simulation.anatomy import Anatomy, Population
from shdprep.sphere.directions import unit
from shdprep.sphere.harmonics import (
    ROOT_4PI,
    convolution_gains,
    degrees,
    harmonics,
    zonal_harmonics,
)

LMAX = 12
# Just enough blur that a single fibre, cut at LMAX, has no ringing to speak of.
TAPER = 0.008
# In a brain the response itself holds some fanning, and sharper lobes would split along it.
BRAIN_TAPER = 0.015
COSINES, WEIGHTS = np.polynomial.legendre.leggauss(32)
ZONAL = zonal_harmonics(COSINES, LMAX)
CUBE_CELLS = 96


@dataclass(frozen=True)
class Fibre:
    """A stick inside a zeppelin. Diffusivities are in µm²/ms. Some water may be `still`."""

    stick: float = 0.6
    axial: float = 2.1
    hindered: float = 1.8
    radial: float = 0.55
    dispersion: float = 0.0
    still: float = 0.0

    def kernel(self, bvals: FloatArray) -> FloatArray:
        """Zonal harmonics of the signal, shape (shells, degrees)."""
        b, squared = bvals[:, None] / 1000, COSINES**2
        inner = np.exp(-b * self.axial * squared)
        outer = np.exp(-b * (self.radial + (self.hindered - self.radial) * squared))
        moving = self.stick * inner + (1 - self.stick) * outer
        zonal = _to_zonal(self.still + (1 - self.still) * moving)
        return zonal * _blur(self.dispersion, np.arange(0, LMAX + 1, 2))


@dataclass(frozen=True)
class Microstructure:
    """One brain's typical fibre, and its GM and CSF signal in each shell over WM's at b=0."""

    fibre: Fibre
    gm: FloatArray
    csf: FloatArray


def typical_tissues(bvals: FloatArray) -> Microstructure:
    b = bvals / 1000
    return Microstructure(Fibre(), 1.1 * np.exp(-b) + 0.3 * np.exp(-0.4 * b), 3 * np.exp(-3 * b))


def true_responses(tissues: Microstructure, bvals: FloatArray) -> Responses:
    wm = tissues.fibre.kernel(bvals)[:, : RESPONSE_LMAX // 2 + 1]
    return Responses(bvals, wm, ROOT_4PI * tissues.gm[:, None], ROOT_4PI * tissues.csf[:, None])


def random_tissues(bvals: FloatArray, rng: Generator) -> Microstructure:
    """Mostly an adult's; else an infant's, with few axons, or a fixed specimen's, which is slow."""
    kind = rng.choice(["adult", "infant", "fixed"], p=[0.9, 0.05, 0.05])
    fibre = Fibre(*rng.uniform([0.25, 1.7, 1.4, 0.3, 0], [0.78, 2.5, 2.1, 0.75, 0.02]))
    if rng.random() < 0.4:
        fibre = replace(fibre, dispersion=0.0)
    slow, fast_rate, slow_rate = rng.uniform([0.1, 0.75, 0.25], [0.35, 1.25, 0.6])
    water_rate, gm_b0 = rng.uniform(2.6, 3.3), rng.uniform(1.05, 1.9)
    csf_b0 = rng.uniform(2, 4.8) if rng.random() < 0.65 else rng.uniform(4.8, 8)
    if kind == "infant":
        fibre = replace(fibre, stick=rng.uniform(0.12, 0.35), radial=rng.uniform(0.7, 1.2))
        slow, fast_rate = slow / 2, fast_rate + 0.25
        gm_b0, csf_b0 = rng.uniform([0.75, 1.3], [1.2, 2.5])
    elif kind == "fixed":
        pace = max(rng.uniform(0.2, 0.45), min(1, 700 / bvals[-1]))
        slowed = {name: pace * getattr(fibre, name) for name in ("axial", "hindered", "radial")}
        fibre = replace(fibre, still=rng.uniform(0, 0.2), **slowed)
        fast_rate, slow_rate, water_rate = (
            1.3 * pace * fast_rate,
            pace * slow_rate,
            0.7 * water_rate,
        )
    b = bvals / 1000
    gm = (1 - slow) * np.exp(-b * fast_rate) + slow * np.exp(-b * slow_rate)
    return Microstructure(fibre, gm_b0 * gm, csf_b0 * np.exp(-b * water_rate))


def estimated_responses(
    tissues: Microstructure, bvals: FloatArray, error: float, rng: Generator
) -> Responses:
    """Responses as they are estimated without noise: from the best voxels, and a bit off."""
    fibre = replace(
        tissues.fibre,
        stick=tissues.fibre.stick + rng.uniform(0, 0.08),
        dispersion=tissues.fibre.dispersion + rng.uniform(0, 0.025) * error,
    )
    wm = fibre.kernel(bvals)[:, : RESPONSE_LMAX // 2 + 1]
    wm[1:] *= np.exp(error * rng.normal(0, [0.03, 0.05, 0.2, 0.35, 0.4, 0.4]))
    gm, csf = (
        signal
        * np.exp(
            rng.normal(0, 0.03 + 0.15 * error) + rng.normal(0, 0.05) * bvals.clip(0, 3000) / 1000
        )
        for signal in (tissues.gm, tissues.csf + rng.uniform(0, 0.15) * error * tissues.gm)
    )
    return Responses(bvals, wm, ROOT_4PI * gm[:, None], ROOT_4PI * csf[:, None])


def under_noise(
    responses: Responses,
    table: GradientTable,
    sigma: float,
    floor: float,
    error: float,
    rng: Generator,
) -> Responses:
    """The same, on the noise floor, and from the voxels that the noise most flattered."""
    terms = responses.wm.shape[1]
    wm = _to_zonal(np.hypot(responses.wm @ ZONAL[:, :terms].T, floor))[:, :terms]
    wm[1:, 2:] += error * rng.normal(0, 0.1 * floor + 0.002, wm[1:, 2:].shape)
    gm, csf = (np.hypot(signal, ROOT_4PI * floor) for signal in (responses.gm, responses.csf))
    # Noise decides the choice where it is large beside the true differences among voxels.
    doubt = ROOT_4PI * sigma / np.sqrt(table.counts[1:] @ responses.wm[1:, 1] ** 2)
    wm[1:, 1:] *= 1 + min(rng.uniform(0.6, 1.1) * doubt**2 / np.hypot(doubt, 0.2 * error), 0.4)
    dimming = min(sigma / np.sqrt(table.counts[0]) * rng.uniform(0.5, 0.8 + 1.7 * error), 0.3)
    wm[0, 0], wm[0, 1:] = (1 - dimming) * responses.wm[0, 0], 0
    gm[0] += 0.7 * dimming * ROOT_4PI
    return Responses(responses.bvals, disc_shaped(wm), gm, csf)


def render(
    anatomy: Anatomy,
    tissues: Microstructure,
    table: GradientTable,
    responses: Responses,
    rng: Generator,
    *,
    variation: float = 0.14,
    taper: float = TAPER,
) -> tuple[FloatArray, FloatArray]:
    """The noise-free signal, shape (voxels, volumes), and the true tissues in units of `responses`.

    Each population's microstructure differs from the typical fibre's by up to `variation`.
    """
    bvals, degree = table.shell_bvals, degrees(LMAX)
    basis = harmonics(table.directions, LMAX)
    gm, csf = anatomy.gm.mean(1), anatomy.csf.mean(1)
    signal = np.outer(gm, tissues.gm[table.shell]) + np.outer(csf, tissues.csf[table.shell])
    fodf = np.zeros((len(gm), len(degree)), np.float32)
    for population in anatomy.populations:
        own = orientation_harmonics(population)
        kernel = _varied(tissues.fibre, population.dispersion, variation, rng).kernel(bvals)
        signal += own @ (basis * convolution_gains(kernel, LMAX)[table.shell]).T.astype("f4")
        # Half the dispersion shows as a broader lobe. The amplitude then matches the anisotropy
        # of the signal, and what that leaves of the mean signal is GM-like.
        shown = population.dispersion / 2
        amplitude = kernel[1:, 1].sum() / responses.wm[1:, 1].sum() / _blur(shown, np.array(2))
        amplitude = float(np.clip(amplitude, 0.6, 1.25))
        fodf += own * (amplitude * _blur(taper + shown, degree)).astype("f4")
        gm = gm + (1 - amplitude) * ROOT_4PI * own[:, 0] / tissues.gm[0]
    gm = gm.clip(0) * tissues.gm[0] / responses.gm[0, 0]
    return signal, np.column_stack([fodf, gm, csf * tissues.csf[0] / responses.csf[0, 0]])


def orientation_harmonics(population: Population) -> FloatArray:
    """Each voxel's distribution of directions, before dispersion, shape (voxels, harmonics)."""
    voxel, point = np.nonzero(population.density > 1e-3)
    table = _cube_harmonics()
    weights = population.density[voxel, point].astype("f4") / population.density.shape[1]
    cells = _cube_cell(population.directions[voxel, point])
    starts = np.searchsorted(voxel, np.arange(len(population.density) + 1))
    return csr_matrix((weights, cells, starts), shape=(len(starts) - 1, len(table))) @ table


def _varied(fibre: Fibre, dispersion: float, variation: float, rng: Generator) -> Fibre:
    typical = np.array([fibre.stick, fibre.axial, fibre.hindered, fibre.radial])
    stick, axial, hindered, radial = typical * (1 + variation * rng.uniform(-1, 1, 4))
    return Fibre(stick, axial, hindered, radial, fibre.dispersion + dispersion, fibre.still)


def _blur(dispersion: float, degree: FloatArray) -> FloatArray:
    return np.exp(-dispersion * degree * (degree + 1))


def _to_zonal(profile: FloatArray) -> FloatArray:
    return 2 * np.pi * (profile * WEIGHTS) @ ZONAL


def _cube_cell(directions: FloatArray) -> FloatArray:
    """Index axes by where they pierce three faces of a cube: a look-up with no search."""
    face = np.abs(directions).argmax(1)
    rolled = np.take_along_axis(directions, (face[:, None] + np.arange(3)) % 3, axis=1)
    cell = ((rolled[:, 1:] / rolled[:, :1] + 1) * CUBE_CELLS / 2).astype(int)
    row, column = cell.clip(0, CUBE_CELLS - 1).T
    return (face * CUBE_CELLS + row) * CUBE_CELLS + column


@cache
def _cube_harmonics() -> FloatArray:
    across = (np.indices((CUBE_CELLS, CUBE_CELLS)).reshape(2, -1).T + 0.5) * 2 / CUBE_CELLS - 1
    face = unit(np.column_stack([np.ones(len(across)), across]))
    faces = [harmonics(np.roll(face, axis, axis=1), LMAX) for axis in range(3)]
    return np.vstack(faces).astype(np.float32)
