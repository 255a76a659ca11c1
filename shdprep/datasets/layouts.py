"""Tell a dataset's kind, and find its scans."""

import os
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

from shdprep.datasets.makers import is_qsiprep
from shdprep.datasets.releases import RELEASES, release_of, release_scans
from shdprep.datasets.scans import Scan, Selection, entities, find_image, source_in
from shdprep.errors import BadDataError, NoInputError, NoMatchError, ShdprepError, UsageError


@dataclass(frozen=True)
class Inventory:
    """The selected scans, and by source the faults that are already known."""

    kind: str
    scans: list[Scan]
    faults: dict[str, ShdprepError] = field(default_factory=dict)

    def with_joined(self, joined: list[Scan]) -> "Inventory":
        """Put joined scans in the place of their series. Each takes on its series' faults."""
        owners = {series.image: scan for scan in joined for series in scan.series}
        scans, faults = {}, {}
        for series in self.scans:
            scan = owners.get(series.image, series)
            scans[scan.source] = scan
            if series.source in self.faults:
                faults[scan.source] = self.faults[series.source]
        return Inventory(self.kind, list(scans.values()), faults)


def detect_kind(root: Path) -> str:
    names = sorted(os.listdir(root))
    participants = [name for name in names if name.startswith("sub-") and "." not in name]
    # Some copies of a release have BIDS's prefix on their folders.
    if participants and (
        not release_of(root, participants[:1]) or (root / participants[0] / "dwi").is_dir()
    ):
        return "qsiprep" if is_qsiprep(root, participants) else "bids"
    if kind := release_of(root, names):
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
    """`scratch` is an empty folder for the validator."""
    kind = kind or detect_kind(root)
    if kind in RELEASES:
        if selection.filters:
            raise UsageError(
                f"{root} is not BIDS. Leave out --bids-filter-file, and select by label."
            )
        found = list(release_scans(root, kind, selection))
        scans, labels = [scan for _, scan in found], {folder for folder, _ in found}
        faults: dict[str, ShdprepError] = {}
    else:
        from shdprep.datasets.bids import find_bids_scans

        qsiprep = kind == "qsiprep"
        scans, faults = find_bids_scans(root, selection, scratch, qsiprep, validate, database)
        labels = {scan.image.relative_to(root).parts[0].removeprefix("sub-") for scan in scans}
    _require_matches(root, selection, labels | {scan.participant for scan in scans})
    return Inventory(
        kind, list({scan.source: scan for scan in scans}.values()), faults | _clashes(scans)
    )


def with_masks(scans: list[Scan], masks: Path) -> list[Scan]:
    """Give one mask file to every scan, or each scan its own from a folder of derivatives."""
    if not masks.is_dir():
        return [replace(scan, mask=masks) for scan in scans]
    matched = []
    for scan in scans:
        parts = [source_in(series.image.name) for series in scan.series] if scan.joined else []
        sources = [scan.source, *parts]
        stems = [f"{source}_desc-brain_mask" for source in sources]
        folders = (masks / series_folder(scan.source), masks)
        found = (find_image(folder, stem) for stem in stems for folder in folders)
        matched.append(replace(scan, mask=next(filter(None, found), masks / f"{stems[0]}.nii.gz")))
    return matched


def series_folder(source: str) -> Path:
    """
    >>> str(series_folder("sub-01_ses-a_run-2"))
    'sub-01/ses-a/dwi'
    """
    labels = entities(source)
    return Path(*(f"{key}-{labels[key]}" for key in ("sub", "ses") if key in labels), "dwi")


def _clashes(scans: list[Scan]) -> dict[str, ShdprepError]:
    counts = Counter(scan.source for scan in scans)
    return {
        scan.source: BadDataError(
            f"{scan.image} and another image would share the name {scan.source}. "
            "Remove one, list it in .bidsignore, or choose one with --bids-filter-file."
        )
        for scan in scans
        if counts[scan.source] > 1
    }


def _require_matches(root: Path, selection: Selection, found: set[str]) -> None:
    missing = sorted(set(selection.participants) - found)
    if missing or (not found and selection != Selection()):
        whom = f" of participant {', '.join(missing)}" if missing else ""
        raise NoMatchError(
            f"{root} has no diffusion series{whom} that matches. "
            "Check --participant-label, --session-label and --bids-filter-file against its folders."
        )
    if not found:
        raise NoInputError(
            f"{root} holds no diffusion series. Check the folder, its .bidsignore and --input-type."
        )
