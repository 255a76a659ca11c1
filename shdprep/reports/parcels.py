"""Pictures of an atlas on a scan, and of a connectome."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from shdprep.arrays import BoolArray, FloatArray
from shdprep.connectome.parcels import Parcels
from shdprep.reports.plots import light_figure


@dataclass(frozen=True)
class AtlasResults:
    label: str
    parcels: Parcels
    weighted: FloatArray | None
    counts: FloatArray | None


def parcel_colours(parcels: Parcels, white: FloatArray, mask: BoolArray) -> FloatArray:
    """For each mask voxel: its share of white matter in grey, tinted by its parcel."""
    rows, grey = parcels.rows[mask], (0.15 + 0.75 * white.clip(0, 1))[:, None]
    # Steps of the golden ratio give neighbouring numbers unlike hues.
    hues = colormaps["hsv"](rows * 0.618034 % 1)[:, :3]
    return np.where(rows[:, None] >= 0, 0.5 * hues + 0.5 * grey, grey)


def plot_matrix(matrix: FloatArray) -> Figure:
    """Black is no connection, and grey a region that is out of view."""
    figure = light_figure(6.0)
    panel, positive = figure.subplots(), matrix[matrix > 0]
    low, high = (positive.min(), positive.max()) if positive.size else (1, 1)
    colours = colormaps["inferno"].with_extremes(bad="0.6", under="black")
    norm, edge = LogNorm(max(low, high / 1e5), 1.01 * high), len(matrix) + 0.5
    image = panel.imshow(
        np.maximum(matrix, low / 1e6),
        cmap=colours,
        norm=norm,
        interpolation="nearest",
        extent=(0.5, edge, edge, 0.5),
    )
    panel.set(xlabel="region", ylabel="region")
    panel.locator_params(integer=True)
    figure.colorbar(image, label="fibre cross-section (mm²)")
    return figure
