"""What each kind of derivative says of itself, after the BIDS drafts BEP016 and BEP046."""

from typing import Any

from shdprep import __version__
from shdprep.datasets.scans import Scan
from shdprep.derivatives.names import source_uri
from shdprep.settings import Settings
from shdprep.tractography.streamlines import TractogramSummary
from shdprep.tractography.tracking import TrackingOptions

DESCRIPTIONS = {
    "wm": "White-matter fibre orientation distribution",
    "gm": "Grey-matter amplitude",
    "csf": "Cerebrospinal-fluid amplitude",
}


def sh_metadata(tissue: str, lmax: int, *, normalised: bool) -> dict[str, Any]:
    metadata: dict[str, Any] = {"Description": DESCRIPTIONS[tissue], "BiasCorrected": normalised}
    if tissue == "wm":
        metadata["OrientationEncoding"] = {
            "Type": "sh",
            "EncodingAxis": 3,
            "Reference": "xyz",
            "SphericalHarmonicBasis": "mrtrix3",
            "SphericalHarmonicDegree": lmax,
        }
    return metadata


def peak_metadata() -> dict[str, Any]:
    return {
        "Description": "The fODF's three largest peaks; a vector's length is the amplitude",
        "OrientationEncoding": {
            "Type": "3vector",
            "EncodingAxis": 3,
            "Reference": "xyz",
            "FillValue": "NaN",
        },
    }


def tracking_metadata(options: TrackingOptions, summary: TractogramSummary) -> dict[str, Any]:
    return {
        "Description": "Whole-brain streamlines on the bias-corrected fODF, in scanner millimetres",
        "Count": summary.count,
        "Seeding": {"Source": "white-matter fraction", "MinimumFraction": options.seed_white},
        "Propagation": {
            "Method": options.method,
            "StepSize": summary.step_mm,
            "MaximumAngle": options.max_angle,
            "TurnSpread": options.turn_spread,
            "AmplitudePower": options.sharpness,
        },
        "Termination": {
            "AmplitudeCutoff": options.cutoff,
            "MinimumWhiteMatterFraction": options.least_white,
        },
        "Acceptance": {
            "MinimumLength": options.min_voxels / options.step_voxels * summary.step_mm,
            "MaximumLength": options.max_length_mm,
            "MaximumWhiteMatterFractionAtEnds": options.deep_white,
        },
    }


def provenance(scan: Scan, settings: Settings) -> dict[str, Any]:
    return {
        "Sources": [source_uri(path, settings.bids_dir) for path in scan.files],
        "SoftwareVersion": __version__,
        "Settings": settings.affecting_results() | {"responses": settings.responses},
    }
