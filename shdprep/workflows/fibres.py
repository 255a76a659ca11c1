"""What is measured in each voxel."""

from nipype.pipeline.engine import Node
from niworkflows.engine.workflows import LiterateWorkflow

from shdprep.interfaces.fibres import Peaks
from shdprep.workflows.resources import Needs
from shdprep.workflows.wiring import ports, same


def init_fibres_wf(lmax: int, needs: Needs) -> LiterateWorkflow:
    workflow = LiterateWorkflow(name="fibres_wf")
    workflow.__desc__ = f"Up to three peaks were extracted from the fODFs, at degree {lmax}. "
    inputnode = ports("inputnode", "tissues")
    outputnode = ports("outputnode", "peaks")
    peaks = Node(Peaks(lmax=lmax), name="peaks", mem_gb=needs.fodf_gb)
    workflow.connect([(inputnode, peaks, same("tissues")), (peaks, outputnode, same("peaks"))])
    return workflow
