"""Peaks and streamlines from the fODF."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from shdprep.datasets.loading import Conformed
from shdprep.derivatives.tractograms import write_tractogram
from shdprep.dmri.peaks import find_peaks
from shdprep.dmri.tissues import Tissues
from shdprep.interfaces.base import Step, StepInputs, needed_file, needed_object
from shdprep.progress import Progress
from shdprep.tractography.streamlines import Batch, TractogramSummary
from shdprep.tractography.tracking import TrackingOptions, track


class _FodfInputs(StepInputs):
    tissues = needed_file("mask voxels by WM harmonics, GM and CSF")
    lmax = traits.Int(mandatory=True)


class _PeaksOutputs(TraitedSpec):
    peaks = File(desc="mask voxels by three peaks by xyz")


class Peaks(Step):
    title = "peaks"
    input_spec, output_spec = _FodfInputs, _PeaksOutputs

    def work(self) -> None:
        self.store(peaks=find_peaks(self.load("tissues", Tissues).fodf_to(self.inputs.lmax)))


class _TrackInputs(_FodfInputs):
    bias = needed_file("the field at each mask voxel")
    conformed = needed_file("the grid and the mask")
    options = needed_object(TrackingOptions)
    count = traits.Int(mandatory=True)
    seed = traits.Int(mandatory=True)
    extension = traits.Enum("tck", "trk", "trx", mandatory=True)


class _TrackOutputs(TraitedSpec):
    tractogram = File()
    summary = File(desc="the lengths, and a sample of the streamlines")


class Track(Step):
    title = "tractography"
    input_spec, output_spec = _TrackInputs, _TrackOutputs

    def work(self) -> None:
        grid = self.load("conformed", Conformed).grid
        summary = TractogramSummary(self.inputs.options.step_mm(grid.affine))
        path = Path.cwd() / f"tractogram.{self.inputs.extension}"
        write_tractogram(path, summary.watch(self._batches()), grid)
        self.store(summary=summary)
        self._results["tractogram"] = str(path)

    def _batches(self) -> Iterator[Batch]:
        inputs, conformed, progress = (
            self.inputs,
            self.load("conformed", Conformed),
            Progress(self.title),
        )
        tissues = self.load("tissues", Tissues).without_bias(self.load("bias", np.ndarray))
        for batch in track(
            tissues.fodf_to(inputs.lmax),
            tissues.gm + tissues.csf,
            conformed.mask,
            conformed.grid.affine,
            count=inputs.count,
            seed=inputs.seed,
            options=inputs.options,
            threads=inputs.num_threads,
        ):
            progress(len(batch.lengths) / inputs.count)
            yield batch
