"""The whole graph of one diffusion series."""

from niworkflows.engine.workflows import LiterateWorkflow

from shdprep import __version__
from shdprep.datasets.anatomy import Anatomy
from shdprep.datasets.scans import UNPROCESSED, Scan
from shdprep.nn.model import Model
from shdprep.settings import Settings
from shdprep.workflows.deconvolution import init_deconvolution_wf
from shdprep.workflows.fibres import init_fibres_wf
from shdprep.workflows.outputs import init_outputs_wf
from shdprep.workflows.preparation import init_preparation_wf
from shdprep.workflows.resources import Needs
from shdprep.workflows.tractography import init_tractography_wf
from shdprep.workflows.wiring import same


def init_scan_wf(
    scan: Scan,
    settings: Settings,
    model: Model,
    needs: Needs,
    warnings: list[str],
    anatomy: Anatomy | None = None,
) -> LiterateWorkflow:
    workflow = LiterateWorkflow(name="scan_wf")
    workflow.__desc__ = (
        f"Diffusion data were processed with shdprep {__version__}, which is built on Nipype "
        "[@gorgolewski2011]. It applied no correction for motion or distortion. "
    )
    anatomy = anatomy or Anatomy()
    lmax = settings.lmax or model.network.lmax
    if not scan.preprocessed:
        warnings = [*warnings, UNPROCESSED]
    preparation = init_preparation_wf(scan, settings, model.shells, needs)
    preparation.inputs.inputnode.scan = scan
    deconvolution = init_deconvolution_wf(settings, model, lmax, needs)
    fibres = init_fibres_wf(lmax, needs)
    tractography = init_tractography_wf(settings, anatomy, needs)
    outputs = init_outputs_wf(scan, anatomy, settings, lmax, warnings, needs)

    def across(*fields: str) -> list[tuple[str, str]]:
        return same(*fields, source="outputnode.", target="inputnode.")

    tracks = ("tractogram", "summary") if settings.streamlines else ()
    workflow.connect([
        (preparation, deconvolution, across("conformed", "signal", "normalised", "network_input")),
        (deconvolution, fibres, across("tissues")),
        (preparation, tractography, across("conformed")),
        (deconvolution, tractography, across("corrected")),
        (preparation, outputs, across("conformed", "estimate", "signal", "normalised")),
        (deconvolution, outputs, across("model", "precision", "tissues", "bias", "corrected")),
        (fibres, outputs, across("peaks")),
        (tractography, outputs, across("segmentation", *tracks)),
    ])  # fmt: skip
    return workflow
