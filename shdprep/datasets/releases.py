"""Find scans in the folders of the Human Connectome Project and UK Biobank, which are not BIDS."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from shdprep.datasets.scans import Scan, Selection, find_image, source_of


@dataclass(frozen=True)
class Series:
    """Where a release keeps one series, under a participant's folder."""

    folder: str
    image: str
    bval: str = "bvals"
    bvec: str = "bvecs"
    mask: str | None = None
    acquisition: str | None = None


# For each kind: the names of participants' folders, and the series that one may hold.
RELEASES = {
    "hcpya": (
        # 100307, mgh_1001, HCA6002236_V1_MR, 1001_01_MR
        re.compile(r"(?:sub-|mgh_)?(?P<sub>[A-Za-z0-9]+)(?:[_-](?P<ses>(?!MR$)[\w-]+?))?(?:_MR)?"),
        (
            Series("T1w/Diffusion", "data", mask="nodif_brain_mask"),
            Series("T1w/Diffusion_7T", "data", mask="nodif_brain_mask", acquisition="7T"),
            Series("diff/preproc", "mri/diff_preproc", "bvals.txt", "bvecs_fsl_moco_norm.txt"),
        ),
    ),
    "ukb": (
        # 1000001_2_0, and 1000001_20250_2_0 as its archive is named
        re.compile(r"(?:sub-)?(?P<sub>\d+)(?:(?:_20250)?_(?P<ses>\d+)(?:_\d+)?)?"),
        (Series("DTI/dMRI/dMRI", "data_ud"), Series("dMRI/dMRI", "data_ud")),
    ),
}


def release_of(root: Path, names: list[str]) -> str | None:
    """The kind of release that any of these folders belongs to."""
    for name in names:
        for kind, (pattern, all_series) in RELEASES.items():
            folders = (root / name / series.folder for series in all_series)
            if pattern.fullmatch(name) and any(map(os.path.isdir, folders)):
                return kind
    return None


def release_scans(root: Path, kind: str, selection: Selection) -> Iterator[tuple[str, Scan]]:
    """Each selected scan, with its participant's folder, whose name serves as a label too."""
    pattern, all_series = RELEASES[kind]
    for name in sorted(os.listdir(root)):
        if not (match := pattern.fullmatch(name)):
            continue
        labels = {
            key: re.sub(r"[\W_]", "", text) for key, text in match.groupdict().items() if text
        }
        if selection.participants and {name, labels["sub"]}.isdisjoint(selection.participants):
            continue
        if selection.sessions and labels.get("ses") not in selection.sessions:
            continue
        for series in all_series:
            if os.path.isdir(folder := root / name / series.folder):
                yield name, _scan(folder, series, labels)


def _scan(folder: Path, series: Series, labels: dict[str, str]) -> Scan:
    return Scan(
        source=source_of(labels | ({"acq": series.acquisition} if series.acquisition else {})),
        image=find_image(folder, series.image) or folder / f"{series.image}.nii.gz",
        bval=folder / series.bval,
        bvec=folder / series.bvec,
        mask=find_image(folder, series.mask) if series.mask else None,
        preprocessed=True,
    )
