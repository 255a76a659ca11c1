"""An acquisition reduced to a few matrices, so that one network serves every protocol."""

from dataclasses import dataclass, fields, replace
from functools import cache

import numpy as np
import torch
from scipy.linalg import solve_triangular
from torch import Tensor
from torch.nn import functional

from shdprep.arrays import FloatArray
from shdprep.dmri.interpolation import ShellFit
from shdprep.dmri.responses import Responses, forward_matrix
from shdprep.nn.inputs import NetworkInput
from shdprep.nn.kernels import as_tensor
from shdprep.sphere.harmonics import ROOT_4PI, coefficient_count, degrees, harmonics
from shdprep.sphere.healpix import hemisphere_vertices

FEATURE_NSIDE = 4
FEATURE_LMAX = 8
MODES = coefficient_count(FEATURE_LMAX)
PRIOR_WIDTHS = (0.03, 0.1, 0.3)
SUMMARY_SIZE = 12
# Training reaches no further. Beyond, the scan is treated as if it were at the limit.
SIGMA_RANGE = (0.008, 0.3)
DIMMEST = 0.2
# The lowest and the highest b=0 signal of GM and of CSF, over WM's.
FAMILIAR_B0 = ((1.1, 2.2), (1.6, 4.2))
FAMILIAR_BRIGHTNESS = (0.85, 1.15)


@dataclass(frozen=True)
class Protocol:
    """The unknowns are the tissues: WM harmonics, then GM, then CSF."""

    whiten: Tensor  # SH coefficients to measurements with equal, independent noise
    forward: Tensor  # tissues to those measurements
    back: Tensor  # measurements to (MODES + 2) tissues, for each prior width
    brightness: Tensor  # SH coefficients to about 1 in any mixture of the tissues
    coverage: Tensor  # harmonics of how much better than average a direction is resolved
    summary: Tensor
    sigma: Tensor

    def to(self, device: torch.device) -> "Protocol":
        return Protocol(*(getattr(self, field.name).to(device) for field in fields(self)))


def in_familiar_units(scan: NetworkInput, lmax: int) -> tuple[NetworkInput, FloatArray]:
    """Rescale a scan to the units of training. Also returns what each tissue must be multiplied by.

    Under strong coil shading WM's response comes from the dark centre and GM's from the bright
    cortex. The tissues are linear in both, so this changes only what the network sees.
    """
    responses, (gm, csf) = familiar_responses(scan.responses)
    scan = replace(scan, responses=responses)
    typical = max(float(np.median(scan.coefficients @ _brightness(scan).astype("f4"))), DIMMEST)
    gain = typical / float(np.clip(typical, *FAMILIAR_BRIGHTNESS))
    if gain != 1:
        noise = replace(scan.noise, sigma=scan.noise.sigma / gain)
        scan = replace(scan, coefficients=scan.coefficients / gain, noise=noise)
    return scan, (gain * np.r_[np.ones(coefficient_count(lmax)), gm, csf]).astype(np.float32)


def familiar_responses(responses: Responses) -> tuple[Responses, FloatArray]:
    """The responses with GM's and CSF's in the familiar range, and the factors that did it."""
    b0 = responses.shell_means[1:, 0]
    gm, csf = factors = b0.clip(*FAMILIAR_B0) / b0
    return replace(responses, gm=responses.gm * gm, csf=responses.csf * csf), factors


def describe_protocol(scan: NetworkInput, lmax: int) -> Protocol:
    fit, sigma = scan.fit.matrix, float(np.clip(scan.noise.sigma, *SIGMA_RANGE))
    whiten = whitening(scan.fit)
    forward = whiten @ fit @ forward_matrix(scan.table, scan.responses, lmax)
    left, strength, right = np.linalg.svd(forward, full_matrices=False)
    seen = np.r_[:MODES, -2, -1]
    back = np.stack(
        [
            (right.T[seen] * strength / (strength**2 + (sigma / width) ** 2)) @ left.T
            for width in PRIOR_WIDTHS
        ]
    )
    resolution = back[1] @ forward[:, seen]
    return Protocol(
        whiten=as_tensor(whiten),
        forward=as_tensor(forward),
        back=as_tensor(back),
        brightness=as_tensor(_brightness(scan)),
        coverage=as_tensor(_coverage(resolution[:MODES, :MODES])),
        summary=as_tensor(_summary(scan, np.diag(resolution), sigma)),
        sigma=torch.tensor(sigma),
    )


def solve_isotropic(forward: Tensor, measured: Tensor, wm: Tensor) -> Tensor:
    """The GM and CSF, neither negative, that best explain what the WM leaves."""
    signals = forward[:, -2:]
    gram = signals.T @ signals + 1e-6 * torch.eye(2, device=wm.device)
    overlap = measured @ signals - wm @ (forward[:, :-2].T @ signals)
    both = overlap @ torch.linalg.inv(gram)
    alone = (overlap / gram.diag()).clamp(min=0)
    better = functional.one_hot((alone * overlap).argmax(1), 2)
    return torch.where((both >= 0).all(1, keepdim=True), both, alone * better)


def whitening(fit: ShellFit) -> FloatArray:
    """The matrix after which the coefficients' noise is independent, and as large as a volume's."""
    factor = np.linalg.cholesky(fit.matrix @ fit.matrix.T)
    return solve_triangular(factor, np.eye(len(factor)), lower=True)


def _brightness(scan: NetworkInput) -> FloatArray:
    means = scan.responses.shell_means
    weights = np.zeros(len(scan.fit.matrix))
    gram = means @ means.T + 0.01 * np.eye(3)
    weights[scan.fit.starts] = means.T @ np.linalg.solve(gram, np.ones(3)) / ROOT_4PI
    return weights


@cache
def _probes() -> tuple[FloatArray, FloatArray]:
    basis = harmonics(hemisphere_vertices(2 * FEATURE_NSIDE), FEATURE_LMAX)
    return basis[:, 1:], np.linalg.pinv(basis)


def _coverage(resolution: FloatArray) -> FloatArray:
    fibres, to_harmonics = _probes()
    recovered = ((fibres @ resolution[1:, 1:]) * fibres).sum(1)
    return to_harmonics @ (recovered / max(recovered.mean(), 1e-6) - 1)


def _summary(scan: NetworkInput, resolved: FloatArray, sigma: float) -> FloatArray:
    half_degree = degrees(FEATURE_LMAX) // 2
    by_degree = np.bincount(half_degree, resolved[:MODES]) / np.bincount(half_degree)
    wm = scan.responses.wm[1:]
    return np.r_[
        2 * by_degree - 1,
        2 * resolved[MODES:] - 1,
        np.log(sigma / 0.04),
        4 * scan.noise.correlation,
        2 * np.abs(wm[:, 1]).sum() / wm[:, 0].sum() - 1,
        float(len(wm) > 1),
    ]
