"""Whether a segmentation from another image lies where the scan's own tissues do."""

from itertools import product

import numpy as np
from scipy import ndimage

from shdprep.arrays import BoolArray, FloatArray
from shdprep.errors import BadDataError
from shdprep.tractography.segmentation import Segmentation
from shdprep.tractography.tissue_kinds import LESION, OUTSIDE, WHITE

MOST_PROBES = 20_000
LEAST_COVERED, LEAST_AGREEMENT = 0.6, 0.25
# Distortion moves parts of a brain, so only a shift of all of it that fits clearly better counts.
SHIFT_MM, CLEAR_GAIN = 5.0, 0.05
CURE = "Register it to the scan, or give --segmentation none."


def require_aligned(
    segmentation: Segmentation, white: FloatArray, mask: BoolArray, affine: FloatArray
) -> None:
    """`white` is each mask voxel's share of white matter, from the scan itself."""
    stride = -(-len(white) // MOST_PROBES)
    to_own = np.linalg.inv(segmentation.affine)
    places = np.argwhere(mask)[::stride] @ (to_own @ affine)[:3, :3].T + (to_own @ affine)[:3, 3]
    labels = ndimage.map_coordinates(segmentation.labels, places.T, order=0, mode="grid-constant")
    covered = float(np.mean(labels != OUTSIDE))
    if covered < LEAST_COVERED:
        raise BadDataError(
            f"it does not line up with the scan: it covers {covered:.0%} of the mask. {CURE}"
        )
    sound = labels != LESION

    def agreement(shift: FloatArray) -> float:
        there = (places[sound] + to_own[:3, :3] @ shift).T
        theirs = ndimage.map_coordinates(segmentation.shares[..., WHITE], there, order=1)
        pair = theirs.astype(float), white[::stride][sound]
        return float(np.corrcoef(pair)[0, 1]) if all(map(np.ptp, pair)) else 0.0

    steps = [np.array(step) for step in product((-1, 0, 1), repeat=3) if any(step)]
    own = agreement(np.zeros(3))
    shifted = max(agreement(SHIFT_MM * step / np.linalg.norm(step)) for step in steps)
    if own < LEAST_AGREEMENT or shifted > own + CLEAR_GAIN:
        raise BadDataError(
            f"it does not line up with the scan: their white matter correlates at {own:.2f}, "
            f"and at {shifted:.2f} when it is moved by {SHIFT_MM:g} mm. {CURE}"
        )
