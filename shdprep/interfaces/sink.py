"""Write a scan's derivatives and their sidecars."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from shdprep.arrays import FloatArray
from shdprep.datasets.loading import Conformed
from shdprep.derivatives.images import write_image
from shdprep.derivatives.names import Derivatives, sidecar_of
from shdprep.derivatives.responses import write_responses
from shdprep.derivatives.sidecars import peak_metadata, sh_metadata, tracking_metadata
from shdprep.derivatives.status import checksum
from shdprep.dmri.dhollander import ResponseEstimate
from shdprep.dmri.tissues import Tissues
from shdprep.interfaces.base import Step, needed_file, needed_object
from shdprep.interfaces.quality import ResultInputs
from shdprep.storage import atomic, copy_file, write_json
from shdprep.tractography.streamlines import TractogramSummary
from shdprep.tractography.tracking import TrackingOptions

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
        conformed = self.load("conformed", Conformed)
        tissues = self.load("tissues", Tissues)
        bias = self.load("bias", np.ndarray)
        peaks = self.load("peaks", np.ndarray)
        peaks = np.where(peaks.any(2, keepdims=True), peaks, np.float32("nan"))
        mask_metadata = {"Type": "Brain", "Description": "The voxels that were deconvolved"}
        images: list[tuple[Path, FloatArray, dict[str, Any]]] = [
            (outputs.mask, np.ones(len(bias), np.uint8), mask_metadata),
            (outputs.dwimap("peaks"), peaks.reshape(len(peaks), -1), peak_metadata()),
            (outputs.dwimap("bias"), bias, {"Description": "The field that normalised maps lack"}),
        ]
        for normalised in (False, True):
            values = tissues.without_bias(bias) if normalised else tissues
            fodf = values.fodf_to(self.inputs.lmax)
            for name, part in (("wm", fodf), ("gm", values.gm), ("csf", values.csf)):
                metadata = sh_metadata(name, self.inputs.lmax, normalised=normalised)
                images.append((outputs.dwimap(name, normalised=normalised), part, metadata))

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
            path = outputs.tractogram(inputs.options.method, Path(inputs.tractogram).suffix[1:])
            copy_file(Path(inputs.tractogram), path)
            sidecars[path] = tracking_metadata(
                inputs.options, self.load("summary", TractogramSummary)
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
