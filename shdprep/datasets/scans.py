"""A diffusion series, whatever layout it was found in."""

import re
from dataclasses import dataclass
from pathlib import Path

UNPROCESSED = (
    "The input shows no sign of preprocessing. shdprep corrects neither motion nor distortion; "
    "run QSIPrep or the like first."
)


@dataclass(frozen=True)
class Scan:
    """`source` is the entities that start its derivatives' names, such as sub-01_ses-a_run-1.

    `scanner_table` is a `.b` file, which takes the place of the FSL pair.
    """

    source: str
    image: Path
    bval: Path
    bvec: Path
    scanner_table: Path | None = None
    mask: Path | None = None
    sidecars: tuple[Path, ...] = ()
    preprocessed: bool = False

    @property
    def participant(self) -> str:
        return entities(self.source)["sub"]

    @property
    def tables(self) -> list[Path]:
        return [self.scanner_table] if self.scanner_table else [self.bval, self.bvec]

    @property
    def files(self) -> list[Path]:
        """Every file that the result depends on."""
        return [self.image, *self.tables, *([self.mask] if self.mask else [])]


@dataclass(frozen=True)
class Selection:
    """Labels without their prefixes; none selects all. `filters` is a PyBIDS query."""

    participants: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    filters: tuple[tuple[str, object], ...] = ()


def entities(name: str) -> dict[str, str]:
    """
    >>> entities("sub-01_acq-fast_dwi.nii.gz")
    {'sub': '01', 'acq': 'fast'}
    """
    return dict(re.findall(r"(?:^|_)([A-Za-z0-9]+)-([^_.]+)", name))


def find_image(folder: Path, stem: str) -> Path | None:
    """The NIfTI file of that name, compressed or not. A link with no content counts."""
    candidates = (folder / f"{stem}{extension}" for extension in (".nii.gz", ".nii"))
    return next((path for path in candidates if path.exists() or path.is_symlink()), None)
