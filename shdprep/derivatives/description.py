"""What the output folder says of itself, as a BIDS dataset."""

from pathlib import Path

from shdprep import __version__
from shdprep.storage import write_json, write_text

BIDS_IGNORED = ("*.html", "logs/", "log/", "figures/", "group/", "*_response.*", "*_quality.json")


def describe_dataset(root: Path, bids_dir: Path) -> None:
    description = {
        "Name": "shdprep: fibre orientations and tractography",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "shdprep", "Version": __version__}],
        "DatasetLinks": {"source": bids_dir.as_uri()},
    }
    write_json(root / "dataset_description.json", description)
    if not (root / ".bidsignore").exists():
        write_text(root / ".bidsignore", "\n".join([*BIDS_IGNORED, ""]))
