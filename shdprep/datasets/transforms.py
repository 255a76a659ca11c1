"""QSIPrep's transform between a participant and MNI space."""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from shdprep.arrays import FloatArray
from shdprep.datasets.scans import Scan, entities
from shdprep.datasets.text import require_content
from shdprep.errors import BadDataError

TEMPLATES = ("MNI152NLin2009cAsym", "MNI152*")
# The same space, which QSIPrep called T1w before 0.24.
SPACES = ("ACPC", "T1w")


def find_transform(scan: Scan) -> Path | None:
    """The file that pulls MNI images to the scan: the session's own, else the participant's."""
    if entities(scan.image.name).get("space") not in SPACES:
        return None
    above = scan.image.parent.parent
    for folder in [above, above.parent] if above.name.startswith("ses-") else [above]:
        for template in TEMPLATES:
            for space in SPACES:
                name = f"sub-{scan.participant}_*from-{template}_to-{space}_mode-image_xfm.h5"
                if found := sorted((folder / "anat").glob(name)):
                    return found[0]
    return None


def read_transform(path: Path) -> Callable[[FloatArray], FloatArray]:
    """What pulls an image from MNI space maps points to it: RAS millimetres, shape (n, 3)."""
    from nitransforms.base import TransformError
    from nitransforms.io.base import TransformIOError
    from nitransforms.manip import TransformChain

    require_content(path)
    try:
        with warnings.catch_warnings():
            # Mapping points needs no reference grid.
            warnings.filterwarnings("ignore", "Reference space not set")
            chain = TransformChain.from_filename(path, fmt="itk")
    except (OSError, LookupError, ValueError, TransformError, TransformIOError) as error:
        raise BadDataError(
            f"{path} is cut off or is not an ANTs transform of affines and warps ({error}). "
            "Copy it again, or remove it so that the template is registered to the scan."
        ) from None
    return lambda points: np.asarray(chain.map(points))
