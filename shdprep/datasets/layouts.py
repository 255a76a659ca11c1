"""Tell a dataset's kind, and find its scans."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from shdprep.datasets.scans import Scan, Selection, entities, find_image
from shdprep.datasets.text import read_json
from shdprep.errors import BadDataError, NoInputError, NoMatchError, ShdprepError, UsageError

# For the two layouts that are not BIDS: a participant's folder, the series' folder, and the image.
FIXED_LAYOUTS = {
    "hcpya": (re.compile(r"(?P<sub>[A-Za-z0-9]+)"), "T1w/Diffusion", "data"),
    "ukb": (re.compile(r"(?P<sub>\d+)_(?P<ses>\d+)_\d+"), "DTI/dMRI/dMRI", "data_ud"),
}


@dataclass(frozen=True)
class Inventory:
    """The selected scans, and by source the faults that are already known."""

    kind: str
    scans: list[Scan]
    faults: dict[str, ShdprepError] = field(default_factory=dict)


def detect_kind(root: Path) -> str:
    names = sorted(os.listdir(root))
    participants = [name for name in names if name.startswith("sub-") and "." not in name]
    if participants:
        return "qsiprep" if _is_qsiprep(root, participants) else "bids"
    for kind, (_, folder, _) in FIXED_LAYOUTS.items():
        if any(os.path.isdir(root / name / folder) for name in names):
            return kind
    nested = " Its qsiprep/ folder looks right." if "qsiprep" in names else ""
    raise NoInputError(
        f"{root} holds no sub-* folders, and no HCP or UK Biobank ones. "
        f"Give the folder that holds the participants.{nested}"
    )


def find_scans(
    root: Path,
    selection: Selection,
    scratch: Path,
    *,
    kind: str | None = None,
    validate: bool = True,
    database: Path | None = None,
) -> Inventory:
    """`scratch` is an empty folder for the index."""
    kind = kind or detect_kind(root)
    if kind in FIXED_LAYOUTS:
        if selection.filters:
            raise UsageError(
                f"{root} is not BIDS. Leave out --bids-filter-file, and select by label."
            )
        inventory = Inventory(kind, list(_fixed_layout_scans(root, kind, selection)))
    else:
        from shdprep.datasets.bids import find_bids_scans

        found = find_bids_scans(root, selection, scratch, kind == "qsiprep", validate, database)
        inventory = Inventory(kind, *found)
    _require_matches(root, selection, inventory.scans)
    return inventory


def with_masks(scans: list[Scan], masks: Path) -> list[Scan]:
    """Give one mask file to every scan, or each scan its own from a folder of derivatives."""
    if not masks.is_dir():
        return [replace(scan, mask=masks) for scan in scans]
    matched = []
    for scan in scans:
        stem = f"{scan.source}_desc-brain_mask"
        found = find_image(masks / series_folder(scan.source), stem) or find_image(masks, stem)
        matched.append(replace(scan, mask=found or masks / f"{stem}.nii.gz"))
    return matched


def series_folder(source: str) -> Path:
    """
    >>> str(series_folder("sub-01_ses-a_run-2"))
    'sub-01/ses-a/dwi'
    """
    labels = entities(source)
    return Path(*(f"{key}-{labels[key]}" for key in ("sub", "ses") if key in labels), "dwi")


def _is_qsiprep(root: Path, participants: list[str]) -> bool:
    try:
        description = read_json(root / "dataset_description.json")
    except (BadDataError, NoInputError):
        description = {}
    makers = [description.get(key) for key in ("GeneratedBy", "PipelineDescription")]
    if "qsiprep" in str(makers).lower():
        return True
    for name in participants:
        series = [*(root / name).glob("dwi/*_dwi.nii*"), *(root / name).glob("*/dwi/*_dwi.nii*")]
        if series:
            return any(
                re.search("_space-(ACPC|T1w)_desc-preproc_dwi", path.name) for path in series
            )
    return False


def _fixed_layout_scans(root: Path, kind: str, selection: Selection) -> Iterator[Scan]:
    pattern, inner, stem = FIXED_LAYOUTS[kind]
    for name in sorted(os.listdir(root)):
        labels = match.groupdict() if (match := pattern.fullmatch(name)) else None
        if not labels or (selection.participants and labels["sub"] not in selection.participants):
            continue
        folder = root / name / inner
        if (
            selection.sessions and labels.get("ses") not in selection.sessions
        ) or not folder.is_dir():
            continue
        yield Scan(
            source="_".join(f"{key}-{label}" for key, label in labels.items()),
            image=find_image(folder, stem) or folder / f"{stem}.nii.gz",
            bval=folder / "bvals",
            bvec=folder / "bvecs",
            mask=find_image(folder, "nodif_brain_mask") if kind == "hcpya" else None,
            preprocessed=True,
        )


def _require_matches(root: Path, selection: Selection, scans: list[Scan]) -> None:
    missing = sorted(set(selection.participants) - {scan.participant for scan in scans})
    if missing or (not scans and selection != Selection()):
        whom = f" of participant {', '.join(missing)}" if missing else ""
        raise NoMatchError(
            f"{root} has no diffusion series{whom} that matches. "
            "Check --participant-label, --session-label and --bids-filter-file against its folders."
        )
    if not scans:
        raise NoInputError(f"{root} holds no diffusion series. Check the folder and --input-type.")
