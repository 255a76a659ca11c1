"""Real, even spherical harmonics in MRtrix3's basis and order."""

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import sph_legendre_p_all

from shdprep.arrays import FloatArray, IntArray
from shdprep.sphere.directions import spiral

ROOT_4PI = float(np.sqrt(4 * np.pi))


def coefficient_count(lmax: int) -> int:
    """
    >>> coefficient_count(8)
    45
    """
    return (lmax // 2 + 1) * (lmax + 1)


def lmax_of(count: int) -> int:
    """
    >>> lmax_of(45)
    8
    """
    return round((np.sqrt(8 * count + 1) - 3) / 2)


def degrees(lmax: int) -> IntArray:
    """The degree of each coefficient."""
    even = np.arange(0, lmax + 1, 2)
    return np.repeat(even, 2 * even + 1)


def harmonics(directions: FloatArray, lmax: int) -> FloatArray:
    """Evaluate the basis at unit vectors, shape (n, 3). Returns shape (n, coefficients)."""
    x, y, z = np.asarray(directions, float).T
    degree = degrees(lmax)
    order = np.arange(len(degree)) - degree * (degree + 1) // 2
    legendre = sph_legendre_p_all(lmax, lmax, np.arccos(z.clip(-1, 1)))[0]
    turns = np.arange(1, lmax + 1)[:, None] * np.arctan2(y, x)
    waves = np.vstack([np.sin(turns[::-1]), np.full((1, len(z)), np.sqrt(0.5)), np.cos(turns)])
    return np.ascontiguousarray(np.sqrt(2) * (legendre[degree, abs(order)] * waves[order + lmax]).T)


def rotation_matrix(turn: Rotation, lmax: int) -> FloatArray:
    """From a function's coefficients to those of the same function, turned."""
    probes = spiral(3 * coefficient_count(lmax))
    return np.linalg.lstsq(harmonics(turn.apply(probes), lmax), harmonics(probes, lmax))[0]


def zonal_harmonics(cosines: FloatArray, lmax: int) -> FloatArray:
    """The m = 0 harmonics at the cosines of angles from their axis; one more axis, of degrees."""
    even = np.arange(0, lmax + 1, 2)
    legendre = np.polynomial.legendre.legvander(cosines, lmax)[..., even]
    return legendre * np.sqrt(2 * even + 1) / ROOT_4PI


def convolution_gains(zonal: FloatArray, lmax: int) -> FloatArray:
    """What convolving with zonal kernels, shape (..., degrees), multiplies each coefficient by."""
    degree = degrees(lmax)
    return resized(zonal, lmax // 2 + 1)[..., degree // 2] * ROOT_4PI / np.sqrt(2 * degree + 1)


def resized(coefficients: FloatArray, count: int) -> FloatArray:
    """Cut the last axis to `count`, or fill it up with zeros."""
    missing = count - coefficients.shape[-1]
    if missing <= 0:
        return coefficients[..., :count]
    return np.pad(coefficients, [(0, 0)] * (coefficients.ndim - 1) + [(0, missing)])
