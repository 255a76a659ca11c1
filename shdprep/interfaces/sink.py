"""Write a scan's derivatives and their sidecars."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from shdprep.arrays import FloatArray
from shdprep.datasets.loading import Conformed
from shdprep.datasets.segmentations import BIDS_LABEL_OF, BIDS_LABELS
from shdprep.derivatives.images import write_image
from shdprep.derivatives.names import Derivatives, sidecar_of, table_of
from shdprep.derivatives.responses import write_responses
from shdprep.derivatives.sidecars import (
    peak_metadata,
    segmentation_metadata,
    sh_metadata,
    tracking_metadata,
)
from shdprep.derivatives.status import checksum
from shdprep.derivatives.tractograms import save_tractogram
from shdprep.dmri.dhollander import ResponseEstimate
from shdprep.dmri.tissues import Tissues, round_off
from shdprep.interfaces.base import Step, needed_file, needed_object
from shdprep.interfaces.quality import ResultInputs
from shdprep.reports.pages import write_table
from shdprep.storage import atomic, copy_file, write_json
from shdprep.tractography.options import TrackingOptions
from shdprep.tractography.segmentation import Segmentation, on_scan_grid
from shdprep.tractography.streamlines import TractogramSummary

Sidecars = dict[Path, dict[str, Any]]


class _SinkInputs(ResultInputs):
    outputs = needed_object(Derivatives)
    provenance = traits.Dict(mandatory=True, desc="the sources and settings, for every sidecar")
    own_responses = traits.Bool(mandatory=True, desc="whether the scan's own were applied")
    model_name = traits.Str(desc="of the model's file; without it, the model was adapted")
    options = needed_object(TrackingOptions)
    model = needed_file("the model that was applied")
    quality = needed_file("the quality figures")
    tractogram = File(exists=True)
    extension = traits.Enum("tck", "trk", "trx", mandatory=True)
    precision = traits.Str(mandatory=True)
    lmax = traits.Int(mandatory=True)


class _SinkOutputs(TraitedSpec):
    written = traits.List(File)


class WriteDerivatives(Step):
    title = "writing"
    input_spec, output_spec = _SinkInputs, _SinkOutputs

    def work(self) -> None:
        outputs = self.inputs.outputs
        sidecars = self._images(outputs) | self._responses(outputs) | self._copies(outputs)
        provenance = self._provenance(outputs)
        for path, metadata in sidecars.items():
            write_json(sidecar_of(path), metadata | provenance)
        write_json(outputs.quality, self.load("quality", dict))
        written = [*sidecars, *map(sidecar_of, sidecars), outputs.quality]
        self._results["written"] = list(map(str, written))

    def _images(self, outputs: Derivatives) -> Sidecars:
        conformed, lmax = self.load("conformed", Conformed), self.inputs.lmax
        bias, peaks = self.load("bias", np.ndarray), self.load("peaks", np.ndarray)
        peaks = np.where(peaks.any(2, keepdims=True), peaks, np.float32("nan"))
        mask_metadata = {"Type": "Brain", "Description": "The voxels that were deconvolved"}
        images: list[tuple[Path, FloatArray, dict[str, Any]]] = [
            (outputs.mask, np.ones(len(bias), np.uint8), mask_metadata),
            (outputs.dwimap("peaks"), peaks.reshape(len(peaks), -1), peak_metadata()),
            (outputs.dwimap("bias"), bias, {"Description": "The field that normalised maps lack"}),
        ]
        for normalised in (False, True):
            tissues = self.load("corrected" if normalised else "tissues", Tissues)
            if not normalised:
                round_off(tissues.fodf_to(lmax))
            for name, part in (
                ("wm", tissues.fodf_to(lmax)),
                ("gm", tissues.gm),
                ("csf", tissues.csf),
            ):
                metadata = sh_metadata(name, lmax, normalised=normalised)
                images.append((outputs.dwimap(name, normalised=normalised), part, metadata))
        if tissues.angle_error is not None:
            about = {"Description": "The expected error of the largest peak", "Units": "degrees"}
            images.append((outputs.dwimap("angleerror"), tissues.angle_error, about))
        segmentation = self.load("segmentation", Segmentation)
        if segmentation.source:
            labels = BIDS_LABEL_OF[
                on_scan_grid(segmentation, conformed.mask, conformed.grid.affine)
            ]
            images.append((outputs.segmentation, labels, segmentation_metadata(segmentation)))
            rows = [{"index": index, "name": name} for index, (_, name) in BIDS_LABELS.items()]
            write_table(table_of(outputs.segmentation), rows, ("index", "name"))

        def write(path: Path, values: FloatArray) -> None:
            with atomic(path) as partial:
                write_image(partial, values, conformed.mask, conformed.grid)

        with ThreadPoolExecutor(self.inputs.num_threads) as pool:
            list(pool.map(lambda image: write(*image[:2]), images))
        return {path: metadata for path, _, metadata in images}

    def _responses(self, outputs: Derivatives) -> Sidecars:
        """The scan's own, even when others were applied: the group level averages these."""
        responses = self.load("estimate", ResponseEstimate).responses.scaled(
            self.load("conformed", Conformed).unit
        )
        write_responses(outputs.responses, responses)
        metadata = {
            "Description": "Zonal harmonics of the scan's own response, one row a shell",
            "Shells": responses.bvals.tolist(),
            "Applied": self.inputs.own_responses,
        }
        return dict.fromkeys(outputs.responses.values(), metadata)

    def _copies(self, outputs: Derivatives) -> Sidecars:
        inputs = self.inputs
        sidecars: Sidecars = {}
        if inputs.tractogram:
            grid, tracks = self.load("conformed", Conformed).grid, Path(inputs.tractogram)
            path = outputs.tractogram(inputs.options.method, inputs.extension)
            save_tractogram(tracks, path, grid)
            sidecars[path] = tracking_metadata(
                inputs.options,
                self.load("summary", TractogramSummary),
                self.load("segmentation", Segmentation),
                grid.affine,
                outputs,
            )
        if not inputs.model_name:
            copy_file(Path(inputs.model), outputs.model)
            sidecars[outputs.model] = {"Description": "The model after adaptation to this scan"}
        return sidecars

    def _provenance(self, outputs: Derivatives) -> dict[str, Any]:
        inputs, quality = self.inputs, self.load("quality", dict)
        return {
            **inputs.provenance,
            "Model": {
                "Name": inputs.model_name or outputs.model.name,
                "SHA256": checksum(Path(inputs.model)),
                "Precision": inputs.precision,
            },
            "GradientCheck": quality["GradientCheck"],
            "Warnings": quality["Warnings"],
        }
