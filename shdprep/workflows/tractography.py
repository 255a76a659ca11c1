"""The segmentation, and the streamlines that obey it."""

from nipype.pipeline.engine import Node
from niworkflows.engine.workflows import LiterateWorkflow

from shdprep.datasets.anatomy import Anatomy
from shdprep.interfaces.tractography import Segment, Track
from shdprep.settings import Settings
from shdprep.tractography.options import STEP_VOXELS, TrackingOptions
from shdprep.workflows.resources import Needs
from shdprep.workflows.wiring import ports, same


def tracking_options(settings: Settings) -> TrackingOptions:
    return TrackingOptions(
        deterministic=settings.tracking == "deterministic",
        step_size=settings.step_size,
        max_angle=settings.max_angle,
        min_length=settings.min_length,
        max_length=settings.max_length,
        cutoff=settings.cutoff,
    )


def init_tractography_wf(settings: Settings, anatomy: Anatomy, needs: Needs) -> LiterateWorkflow:
    workflow = LiterateWorkflow(name="tractography_wf")
    inputnode = ports("inputnode", "conformed", "corrected")
    outputnode = ports("outputnode", "segmentation", "tractogram", "summary")
    segment = Node(Segment(anatomy=anatomy), name="segment", mem_gb=needs.fodf_gb)
    workflow.connect([
        (inputnode, segment, same("conformed", "corrected")),
        (segment, outputnode, same("segmentation")),
    ])  # fmt: skip
    if not settings.streamlines:
        return workflow
    options = tracking_options(settings)
    workflow.__desc__ = _describe(settings.streamlines, options, anatomy)
    interface = Track(options=options, count=settings.streamlines, seed=settings.random_seed)
    track = Node(interface, name="track", mem_gb=needs.fodf_gb, n_procs=needs.threads)
    workflow.connect([
        (inputnode, track, same("conformed", "corrected")),
        (segment, track, same("segmentation")),
        (track, outputnode, same("tractogram", "summary")),
    ])  # fmt: skip
    return workflow


def _describe(count: int, options: TrackingOptions, anatomy: Anatomy) -> str:
    step = f"{options.step_size:g} mm" if options.step_size else f"{STEP_VOXELS:g} voxels"
    source = "an anatomical segmentation" if anatomy.segmentation else "the scan's own tissue maps"
    return (
        f"Up to {count:,} {options.method} streamlines were tracked on the bias-corrected fODFs, "
        f"in steps of {step}, turns of at most {options.max_angle:g}° and amplitudes of at least "
        f"{options.cutoff:g}. Where {source} showed a cortex, they were anatomically constrained "
        "[@smith2012]: seeded in white matter, ended in grey matter, and rejected if they entered "
        f"CSF or stalled in white matter{', outside a lesion mask' if anatomy.lesion else ''}. "
    )
