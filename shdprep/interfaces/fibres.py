"""The fODF's peaks."""

from nipype.interfaces.base import File, TraitedSpec, traits

from shdprep.dmri.peaks import find_peaks
from shdprep.dmri.tissues import Tissues
from shdprep.interfaces.base import Step, StepInputs, needed_file


class _PeaksInputs(StepInputs):
    tissues = needed_file("mask voxels by WM harmonics, GM and CSF")
    lmax = traits.Int(mandatory=True)


class _PeaksOutputs(TraitedSpec):
    peaks = File(desc="mask voxels by three peaks by xyz")


class Peaks(Step):
    title = "peaks"
    input_spec, output_spec = _PeaksInputs, _PeaksOutputs

    def work(self) -> None:
        self.store(peaks=find_peaks(self.load("tissues", Tissues).fodf_to(self.inputs.lmax)))
