"""What is measured in each voxel."""

from nipype.pipeline.engine import Node
from niworkflows.engine.workflows import LiterateWorkflow

from shdprep.interfaces.fibres import FindFixels, FitTensor, Peaks
from shdprep.workflows.resources import Needs
from shdprep.workflows.wiring import ports, same


def init_fibres_wf(lmax: int, needs: Needs, *, kurtosis: bool, fixels: bool) -> LiterateWorkflow:
    workflow = LiterateWorkflow(name="fibres_wf")
    workflow.__desc__ = (
        f"Up to three peaks were extracted from the fODFs, at degree {lmax}"
        f"{', and their lobes were integrated into fixels' if fixels else ''}. The tensor "
        "was fitted by weighted least squares to the shells up to b=1500, or to the lowest"
        f"{', and kurtosis with DIPY [@garyfallidis2014]' if kurtosis else ''}. "
    )
    inputnode = ports("inputnode", "signal", "conformed", "tissues", "corrected")
    outputnode = ports("outputnode", "peaks", "tensor", "kurtosis", "fixels")
    size = {"mem_gb": needs.fodf_gb, "n_procs": needs.threads}
    peaks = Node(Peaks(lmax=lmax), name="peaks", **size)
    tensor = Node(FitTensor(with_kurtosis=kurtosis), name="tensor", **size)
    workflow.connect([
        (inputnode, peaks, same("tissues")),
        (inputnode, tensor, same("signal", "conformed")),
        (peaks, outputnode, same("peaks")),
        (tensor, outputnode, same("tensor", "kurtosis")),
    ])  # fmt: skip
    if fixels:
        lobes = Node(FindFixels(), name="fixels", **size)
        workflow.connect(
            [(inputnode, lobes, same("corrected")), (lobes, outputnode, same("fixels"))]
        )
    return workflow
