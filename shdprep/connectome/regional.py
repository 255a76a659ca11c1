"""Each region's volume, and its means of the scan's maps."""

from collections.abc import Mapping

import numpy as np

from shdprep.arrays import BoolArray, FloatArray
from shdprep.connectome.parcels import Parcels


def regional_figures(
    parcels: Parcels, mask: BoolArray, fractions: FloatArray, maps: Mapping[str, FloatArray]
) -> dict[str, FloatArray]:
    """Columns with a row for each region. All but `coverage` are NaN for a region out of view.

    `fractions` (WM, GM, CSF) and each of `maps` have a row for each mask voxel. Only voxels in the
    mask count, for the volume too.
    """
    voxels = np.where(parcels.in_view, parcels.totals(mask), np.nan)
    shares = dict(zip(("wm_fraction", "gm_fraction", "csf_fraction"), fractions.T, strict=True))
    return {
        "coverage": parcels.coverage,
        "volume_mm3": voxels * abs(np.linalg.det(parcels.affine)),
        **{name: parcels.totals(mask, each) / voxels for name, each in {**shares, **maps}.items()},
    }
