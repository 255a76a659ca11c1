"""Find scans in raw BIDS and in QSIPrep's derivatives.

PyBIDS and the validator see an outline: the names of the selected participants' diffusion files,
in a scratch folder. So start-up does not grow with the dataset, and no database sits on NFS.
"""

import os
from collections import Counter
from pathlib import Path
from typing import Any

from bids.layout import BIDSLayout, BIDSLayoutIndexer, Query

from shdprep.datasets.scans import Scan, Selection, entities, find_image
from shdprep.datasets.validation import Validation
from shdprep.errors import BadDataError, ShdprepError, UsageError

NATIVE_SPACES = (None, "ACPC", "T1w")


def find_bids_scans(
    root: Path,
    selection: Selection,
    scratch: Path,
    qsiprep: bool,
    validate: bool,
    database: Path | None,
) -> tuple[list[Scan], dict[str, ShdprepError]]:
    """The selected scans, and by source the faults of those that cannot run."""
    top = sorted(os.listdir(root))
    if database:
        layout = _layout(root, database)
    else:
        _draw_outline(root, top, selection, scratch / "index")
        layout = _layout(scratch / "index", None)
    inherited = [root / name for name in top if "dwi." in name]
    images = [root / path for path in _query(layout, selection)]
    scans = [_scan(root, image, inherited, qsiprep) for image in images if _wanted(image, qsiprep)]
    faults = Validation(root, scans, scratch / "valid").faults() if validate and not qsiprep else {}
    counts = Counter(scan.source for scan in scans)
    for scan in scans:
        if counts[scan.source] > 1:
            faults[scan.source] = BadDataError(
                f"{scan.image} and another image would share the name {scan.source}. "
                "Remove one, or choose one with --bids-filter-file."
            )
    return list({scan.source: scan for scan in scans}.values()), faults


def _draw_outline(root: Path, top: list[str], selection: Selection, outline: Path) -> None:
    outline.mkdir()
    wanted = {f"sub-{label}" for label in selection.participants}
    for name in top:
        if not name.startswith("sub-") or (wanted and name not in wanted):
            continue
        for folder in [root / name / "dwi", *(root / name).glob("ses-*/dwi")]:
            for image in folder.glob("sub-*_dwi.nii*"):
                stand_in = outline / image.relative_to(root)
                stand_in.parent.mkdir(parents=True, exist_ok=True)
                stand_in.touch()


def _layout(root: Path, database: Path | None) -> BIDSLayout:
    indexer = BIDSLayoutIndexer(validate=False, index_metadata=False)
    return BIDSLayout(
        root,
        validate=False,
        config=["bids", "derivatives"],
        indexer=indexer,
        database_path=database,
    )


def _query(layout: BIDSLayout, selection: Selection) -> list[Path]:
    def translated(value: object) -> Any:
        if isinstance(value, list):
            return [translated(item) for item in value]
        return Query.NONE if value is None else Query.ANY if value == "*" else value

    query = {"datatype": "dwi", "suffix": "dwi", "extension": [".nii", ".nii.gz"]}
    query |= {key: translated(value) for key, value in selection.filters}
    for key, labels in (("subject", selection.participants), ("session", selection.sessions)):
        if labels:
            query[key] = list(labels)
    try:
        files = layout.get(**query)
    except (ValueError, TypeError) as error:
        reason = str(error).partition(" If you're sure")[0]
        raise UsageError(f"The BIDS filter cannot be applied: {reason} Correct the file.") from None
    return sorted(Path(file.path).relative_to(layout.root) for file in files)


def _wanted(image: Path, qsiprep: bool) -> bool:
    labels = entities(image.name)
    if "sub" not in labels or labels.get("part", "mag") != "mag":
        return False
    return not qsiprep or (labels.get("desc") == "preproc" and labels.get("space") in NATIVE_SPACES)


def _scan(root: Path, image: Path, top: list[Path], qsiprep: bool) -> Scan:
    stem, labels = image.name.partition(".")[0], entities(image.name)
    source = "_".join(f"{key}-{label}" for key, label in labels.items() if key != "desc")
    folders = [folder for folder in reversed(image.parents) if root in folder.parents]
    levels = [top, *(list(folder.glob("*dwi.*")) for folder in folders)]

    def applicable(extension: str) -> list[Path]:
        """The files that the image inherits, the nearest and most specific last."""
        return [
            path
            for level in levels
            for path in sorted(level, key=lambda path: (len(entities(path.name)), path.name))
            if path.name.rpartition("_")[2] == f"dwi{extension}"
            and entities(path.name).items() <= labels.items()
            and not path.name.startswith(".")
        ]

    bval, bvec = ([image.with_name(stem + ext), *applicable(ext)][-1] for ext in (".bval", ".bvec"))
    return Scan(
        source,
        image,
        bval,
        bvec,
        # QSIPrep's .bvec is not in FSL's frame, so its .b is required.
        scanner_table=image.with_name(f"{stem}.b") if qsiprep else None,
        mask=find_image(image.parent, f"{source}_desc-brain_mask"),
        sidecars=tuple(applicable(".json")),
        preprocessed=qsiprep or "preproc" in labels.get("desc", "") + labels.get("rec", "").lower(),
    )
