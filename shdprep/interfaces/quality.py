"""A scan's quality figures, and the pictures of its report."""

import logging
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from shdprep.datasets.scans import UNPROCESSED
from shdprep.derivatives.names import Derivatives
from shdprep.dmri.grid import voxel_sizes
from shdprep.dmri.quality import Residuals, crossing_share, measure_residuals, range_warnings
from shdprep.dmri.responses import TISSUES, forward_matrix
from shdprep.interfaces.base import LOG, Step, StepInputs, needed_file, needed_object
from shdprep.reports.figures import ScanResults, draw_figures
from shdprep.sphere.harmonics import lmax_of

FORMAT_VERSION = 1


class ResultInputs(StepInputs):
    conformed = needed_file("the grid, mask and table")
    estimate = needed_file("the scan's own responses")
    normalised = needed_file("the responses that were used, and the noise")
    tissues = needed_file("mask voxels by WM harmonics, GM and CSF")
    bias = needed_file("the field at each mask voxel")
    peaks = needed_file("mask voxels by three peaks by xyz")
    summary = File(exists=True, desc="of the tractogram, if there is one")


class _QualityInputs(ResultInputs):
    signal = needed_file("the normalised signal")
    streamlines = traits.Int(mandatory=True, desc="how many were asked for")
    warnings = traits.List(traits.Str, usedefault=True, desc="those known before the run")


class _QualityOutputs(TraitedSpec):
    quality = File(desc="the figures, as they go into the JSON")
    residuals = File(desc="by voxel and by volume")


class Quality(Step):
    title = "quality figures"
    input_spec, output_spec = _QualityInputs, _QualityOutputs

    def work(self) -> None:
        conformed, normalised, tissues = map(self.load, ("conformed", "normalised", "tissues"))
        table, sigma = conformed.table, normalised.noise.sigma
        forward = forward_matrix(table, normalised.responses, lmax_of(tissues.shape[1] - 2))
        residuals = measure_residuals(
            self.load("signal"), tissues, forward, table, conformed.mask, sigma
        )
        quality = self._figures(residuals)
        quality["Warnings"] = self._warnings(quality)
        for warning in quality["Warnings"]:
            # The run gave that one once, for all its scans.
            LOG.log(logging.DEBUG if warning == UNPROCESSED else logging.WARNING, "%s", warning)
        self.store(quality=quality, residuals=residuals)

    def _figures(self, residuals: Residuals) -> dict[str, Any]:
        conformed, noise = self.load("conformed"), self.load("normalised").noise
        table, check, summary = conformed.table, conformed.check, self.load("summary")
        amounts = self.load("tissues")[:, [0, -2, -1]].astype(float)
        fractions = amounts / np.maximum(amounts.sum(1, keepdims=True), 1e-9)
        millilitres = abs(np.linalg.det(conformed.grid.affine)) / 1000
        return {
            "FormatVersion": FORMAT_VERSION,
            "Shells": np.rint(table.shell_bvals).astype(int).tolist(),
            "VolumesPerShell": table.counts.tolist(),
            "VoxelSize": voxel_sizes(conformed.grid.stored_affine).round(3).tolist(),
            "SNR": 1 / noise.sigma,
            "NoiseCorrelation": float(noise.correlation[0]),
            "ResidualOverNoise": float(np.median(residuals.by_voxel)),
            "OutlyingVolumes": np.flatnonzero(conformed.kept)[residuals.outlying].tolist(),
            "TissueVolumes": dict(
                zip(TISSUES, (millilitres * fractions.sum(0)).tolist(), strict=True)
            ),
            "CrossingShare": crossing_share(self.load("peaks"), fractions[:, 0] > 0.5),
            "BiasRange": np.quantile(self.load("bias"), [0.01, 0.99]).tolist(),
            "GradientCheck": {
                "Checked": check is not None,
                "BestAxes": check.best if check else None,
                "CoherenceGain": check.gain if check else None,
                "Suspect": bool(check and check.suspect),
                "Fixed": conformed.gradients_fixed,
            },
            "Streamlines": summary.count if summary else 0,
            "StreamlineLengths": summary.lengths_mm() if summary else {},
        }

    def _warnings(self, quality: dict[str, Any]) -> list[str]:
        conformed, asked = self.load("conformed"), self.inputs.streamlines
        warnings = conformed.warnings + self.load("estimate").warnings + list(self.inputs.warnings)
        warnings += range_warnings(conformed.table, np.array(quality["VoxelSize"]), quality["SNR"])
        if quality["OutlyingVolumes"]:
            listed = ", ".join(map(str, quality["OutlyingVolumes"]))
            warnings.append(f"Volume {listed} (counting from 0) fits badly: motion or lost slices?")
        if quality["Streamlines"] < asked:
            warnings.append(
                f"Only {quality['Streamlines']:,} of {asked:,} streamlines could be tracked: "
                "there is too little white matter to follow."
            )
        return warnings


class _FiguresInputs(ResultInputs):
    residuals = needed_file("by voxel and by volume")
    outputs = needed_object(Derivatives)
    written = traits.List(File, mandatory=True, desc="the derivatives, which come first")


class _FiguresOutputs(TraitedSpec):
    written = traits.List(File, desc="the derivatives and the figures")


class Figures(Step):
    title = "report figures"
    input_spec, output_spec = _FiguresInputs, _FiguresOutputs

    def work(self) -> None:
        results = ScanResults(
            scan=self.load("conformed"),
            labels=self.load("estimate").labels,
            responses=self.load("normalised").responses,
            tissues=self.load("tissues"),
            bias=self.load("bias"),
            peaks=self.load("peaks"),
            residuals=self.load("residuals"),
            tracks=self.load("summary"),
        )
        drawn = draw_figures(results, self.inputs.outputs)
        self._results["written"] = [*self.inputs.written, *map(str, drawn)]
