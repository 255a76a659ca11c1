"""Peaks and tractography."""

from nipype.pipeline.engine import Node
from niworkflows.engine.workflows import LiterateWorkflow

from shdprep.interfaces.fibres import Peaks, Track
from shdprep.settings import Settings
from shdprep.tractography.tracking import TrackingOptions
from shdprep.workflows.resources import Needs
from shdprep.workflows.wiring import ports, same


def init_fibres_wf(
    settings: Settings, options: TrackingOptions, lmax: int, needs: Needs
) -> LiterateWorkflow:
    workflow = LiterateWorkflow(name="fibres_wf")
    workflow.__desc__ = f"Up to three peaks were extracted from the fODFs, at degree {lmax}. "
    inputnode = ports("inputnode", "conformed", "tissues", "bias")
    outputnode = ports("outputnode", "peaks", "tractogram", "summary")
    peaks = Node(Peaks(lmax=lmax), name="peaks", mem_gb=needs.fodf_gb)
    workflow.connect([(inputnode, peaks, same("tissues")), (peaks, outputnode, same("peaks"))])
    if not settings.streamlines:
        return workflow
    workflow.__desc__ += (
        f"Up to {settings.streamlines:,} {settings.tracking} streamlines were tracked on the "
        f"bias-corrected fODFs, in steps of {options.step_voxels:g} voxels and turns of at most "
        f"{options.max_angle:g}°. They were seeded in proportion to the white-matter fraction and "
        f"ended where it fell below {options.least_white:g}; those that stalled within white "
        "matter were rejected. "
    )
    interface = Track(
        lmax=lmax,
        options=options,
        count=settings.streamlines,
        seed=settings.random_seed,
        extension=settings.tractogram_format,
    )
    track = Node(interface, name="track", mem_gb=needs.fodf_gb, n_procs=needs.threads)
    workflow.connect([
        (inputnode, track, same("conformed", "tissues", "bias")),
        (track, outputnode, same("tractogram", "summary")),
    ])  # fmt: skip
    return workflow
