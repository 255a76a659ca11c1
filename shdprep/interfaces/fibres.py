"""What is measured in each voxel: peaks, fixels, the tensor and kurtosis."""

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from shdprep.datasets.loading import Conformed
from shdprep.dmri.fixels import find_fixels
from shdprep.dmri.kurtosis import kurtosis_maps
from shdprep.dmri.peaks import find_peaks
from shdprep.dmri.tensor_maps import tensor_maps
from shdprep.dmri.tissues import Tissues
from shdprep.interfaces.base import Step, StepInputs, needed_file


class _PeaksInputs(StepInputs):
    tissues = needed_file("the fODF, GM and CSF")
    lmax = traits.Int(mandatory=True)


class _PeaksOutputs(TraitedSpec):
    peaks = File(desc="mask voxels by three peaks by xyz")


class Peaks(Step):
    title = "peaks"
    input_spec, output_spec = _PeaksInputs, _PeaksOutputs

    def work(self) -> None:
        fodf = self.load("tissues", Tissues).fodf_to(self.inputs.lmax)
        self.store(peaks=find_peaks(fodf, threads=self.inputs.num_threads))


class _FixelsInputs(StepInputs):
    corrected = needed_file("the tissues without the bias field")


class _FixelsOutputs(TraitedSpec):
    fixels = File()


class FindFixels(Step):
    title = "fixels"
    input_spec, output_spec = _FixelsInputs, _FixelsOutputs

    def work(self) -> None:
        fodf = self.load("corrected", Tissues).fodf
        self.store(fixels=find_fixels(fodf, threads=self.inputs.num_threads))


class _TensorInputs(StepInputs):
    signal = needed_file("mask voxels by volumes")
    conformed = needed_file("the table")
    with_kurtosis = traits.Bool(False, usedefault=True)


class _TensorOutputs(TraitedSpec):
    tensor = File()
    kurtosis = File()


class FitTensor(Step):
    title = "tensor"
    input_spec, output_spec = _TensorInputs, _TensorOutputs

    def work(self) -> None:
        signal, table = self.load("signal", np.ndarray), self.load("conformed", Conformed).table
        self.store(tensor=tensor_maps(signal, table, threads=self.inputs.num_threads))
        if self.inputs.with_kurtosis:
            self.store(kurtosis=kurtosis_maps(signal, table))
