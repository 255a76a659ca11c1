"""The tissues that guide streamlines, and the streamlines."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from nipype.interfaces.base import File, TraitedSpec, traits

from shdprep.datasets.anatomy import Anatomy
from shdprep.datasets.images import Grid, read_mask
from shdprep.datasets.loading import Conformed
from shdprep.datasets.segmentations import read_segmentation
from shdprep.derivatives.tractograms import write_tck
from shdprep.dmri.tissues import Tissues
from shdprep.errors import BadDataError, naming
from shdprep.interfaces.base import Step, StepInputs, needed_file, needed_object
from shdprep.progress import Progress
from shdprep.tractography.alignment import require_aligned
from shdprep.tractography.cortex import find_cortex
from shdprep.tractography.options import TrackingOptions
from shdprep.tractography.segmentation import Segmentation, fodf_alone
from shdprep.tractography.streamlines import Batch, TractogramSummary
from shdprep.tractography.tracking import track

NO_CORTEX = (
    "No cortex was found, as in a crop, a phantom or a specimen, so streamlines follow the fODF "
    "alone and obey no anatomy."
)


class _TissueInputs(StepInputs):
    corrected = needed_file("the tissues without the bias field")
    conformed = needed_file("the grid and the mask")


class _SegmentInputs(_TissueInputs):
    anatomy = needed_object(Anatomy)


class _SegmentOutputs(TraitedSpec):
    segmentation = File()


class Segment(Step):
    title = "segmentation"
    input_spec, output_spec = _SegmentInputs, _SegmentOutputs

    def work(self) -> None:
        anatomy: Anatomy = self.inputs.anatomy
        conformed, fractions = (
            self.load("conformed", Conformed),
            self.load("corrected", Tissues).fractions,
        )
        mask, affine, warnings = conformed.mask, conformed.grid.affine, list(anatomy.warnings)
        found = None
        if anatomy.segmentation:
            try:
                supplied = read_segmentation(anatomy.segmentation)
                with naming(anatomy.segmentation):
                    require_aligned(supplied, fractions[:, 0], mask, affine)
                found = supplied
            except BadDataError as error:
                if anatomy.asked:
                    raise
                warnings.append(f"Refused {error} The scan's own tissues were used instead.")
        found = found or find_cortex(fractions, mask, affine)
        if not found:
            found = fodf_alone(fractions[:, 0], mask, affine)
            warnings.append(NO_CORTEX)
        if anatomy.lesion:
            grid = Grid(found.labels.shape, found.affine)
            found = found.with_lesion(read_mask(anatomy.lesion, grid, may_be_blank=True))
        self.store(segmentation=replace(found, warnings=tuple(warnings)))


class _TrackInputs(_TissueInputs):
    segmentation = needed_file("the tissues that guide the streamlines")
    options = needed_object(TrackingOptions)
    count = traits.Int(mandatory=True)
    seed = traits.Int(mandatory=True)


class _TrackOutputs(TraitedSpec):
    tractogram = File(desc="as TCK, which later steps read again")
    summary = File(desc="the lengths, and a sample of the streamlines")


class Track(Step):
    title = "tractography"
    input_spec, output_spec = _TrackInputs, _TrackOutputs

    def work(self) -> None:
        conformed = self.load("conformed", Conformed)
        summary = TractogramSummary(self.inputs.options.step_mm(conformed.grid.affine))
        path = Path.cwd() / "tractogram.tck"
        write_tck(path, summary.watch(self._batches(conformed)), summary.step_mm)
        self.store(summary=summary)
        self._results["tractogram"] = str(path)

    def _batches(self, conformed: Conformed) -> Iterator[Batch]:
        inputs, progress = self.inputs, Progress(self.title)
        for batch in track(
            self.load("corrected", Tissues).fodf,
            conformed.mask,
            conformed.grid.affine,
            self.load("segmentation", Segmentation),
            count=inputs.count,
            seed=inputs.seed,
            options=inputs.options,
            threads=inputs.num_threads,
        ):
            progress(len(batch.lengths) / inputs.count)
            yield batch
