"""Quality figures, derivatives, and last the pictures, which can then cost none of them."""

from nipype.pipeline.engine import Node
from niworkflows.engine.workflows import LiterateWorkflow

from shdprep.datasets.anatomy import Anatomy
from shdprep.datasets.scans import Scan
from shdprep.derivatives.names import Derivatives
from shdprep.derivatives.sidecars import provenance
from shdprep.interfaces.quality import Figures, Quality
from shdprep.interfaces.sink import WriteDerivatives
from shdprep.settings import Settings
from shdprep.workflows.resources import Needs
from shdprep.workflows.tractography import tracking_options
from shdprep.workflows.wiring import ports, same

RESULTS = (
    "conformed",
    "estimate",
    "normalised",
    "tissues",
    "bias",
    "corrected",
    "peaks",
    "segmentation",
    "summary",
)


def init_outputs_wf(
    scan: Scan,
    anatomy: Anatomy,
    settings: Settings,
    lmax: int,
    warnings: list[str],
    needs: Needs,
) -> LiterateWorkflow:
    workflow = LiterateWorkflow(name="outputs_wf")
    inputnode = ports("inputnode", *RESULTS, "signal", "model", "precision", "tractogram")
    outputnode = ports("outputnode", "written")
    size = {"mem_gb": needs.fodf_gb, "n_procs": needs.threads}
    quality = Node(Quality(streamlines=settings.streamlines, warnings=warnings), "quality", **size)
    outputs = Derivatives(settings.output_dir, scan.source)
    writer = WriteDerivatives(
        outputs=outputs,
        provenance=provenance([*scan.files, *anatomy.files], settings),
        own_responses=settings.responses is None,
        model_name="" if settings.adapts else settings.model_file.name,
        options=tracking_options(settings),
        extension=settings.tractogram_format,
        lmax=lmax,
    )
    sink = Node(writer, "sink", **size)
    figures = Node(Figures(outputs=outputs), "figures", **size)
    workflow.connect([
        (inputnode, quality, same(*RESULTS, "signal")),
        (inputnode, sink, same(*RESULTS, "model", "precision", "tractogram")),
        (quality, sink, same("quality")),
        (inputnode, figures, same(*RESULTS)),
        (quality, figures, same("residuals")),
        (sink, figures, same("written")),
        (figures, outputnode, same("written")),
    ])  # fmt: skip
    return workflow
