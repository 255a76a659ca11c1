"""Slices through a scan, drawn the same way in every figure: the subject's left on the left."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from shdprep.arrays import BoolArray, FloatArray

WIDTH_INCHES, DOTS_PER_INCH = 11, 100
TISSUE_COLOURS = {"wm": "#4d9fff", "gm": "#3ecf4c", "csf": "#ff4d4d"}


@dataclass(frozen=True)
class Plane:
    """A plane across the axis `normal`, with the marks of its left and right edges."""

    normal: int
    left: str
    right: str

    @property
    def axes(self) -> list[int]:
        return [axis for axis in range(3) if axis != self.normal]


SAGITTAL, CORONAL, AXIAL = Plane(0, "P", "A"), Plane(1, "L", "R"), Plane(2, "L", "R")
PLANES = (AXIAL, CORONAL, SAGITTAL)


@dataclass(frozen=True)
class Cut:
    plane: Plane
    index: int

    def of(self, volume: FloatArray) -> FloatArray:
        """The slice as an image, with rows from the bottom up."""
        return np.take(volume, self.index, self.plane.normal).swapaxes(0, 1)


def bounds(mask: BoolArray, margin: int = 0) -> tuple[slice, ...]:
    used = (np.flatnonzero(mask.any(axis=tuple({0, 1, 2} - {axis}))) for axis in range(3))
    return tuple(slice(max(places[0] - margin, 0), places[-1] + margin + 1) for places in used)


def central_cuts(mask: BoolArray) -> list[Cut]:
    """One cut in each plane, through the middle of the mask. A thin slab shows only its face."""
    position = np.argwhere(mask)
    extent, centre = np.ptp(position, axis=0) + 1, np.rint(np.median(position, axis=0)).astype(int)
    planes = [plane for plane in PLANES if extent[plane.axes].min() > 3] or [AXIAL]
    return [Cut(plane, int(centre[plane.normal])) for plane in planes]


def dark_figure(widths: list[float], height_inches: float = 4.0) -> tuple[Figure, list[Axes]]:
    """A row of bare panels. Automatic layout would take longer than the drawing."""
    figure = Figure((WIDTH_INCHES, height_inches), dpi=DOTS_PER_INCH, facecolor="black")
    edges = np.r_[0, np.cumsum(widths)] / sum(widths)
    panels = [
        figure.add_axes((left + 0.005, 0.02, width - 0.01, 0.96))
        for left, width in zip(edges, np.diff(edges), strict=False)
    ]
    for panel in panels:
        panel.set_axis_off()
    return figure, panels


def mark_sides(panel: Axes, plane: Plane) -> None:
    box = {"facecolor": "black", "alpha": 0.6, "pad": 2, "linewidth": 0}
    for place, side, label in ((0.01, "left", plane.left), (0.99, "right", plane.right)):
        panel.text(
            place, 0.5, label, ha=side, color="white", size=12, bbox=box, transform=panel.transAxes
        )


def show_slices(
    volume: FloatArray, cuts: list[Cut], sizes: FloatArray
) -> tuple[Figure, list[Axes]]:
    """`volume` holds colours from 0 to 1, shape (x, y, z, 3)."""
    widths = [volume.shape[cut.plane.axes[0]] * sizes[cut.plane.axes[0]] for cut in cuts]
    figure, panels = dark_figure(widths)
    for panel, cut in zip(panels, cuts, strict=True):
        across, up = sizes[cut.plane.axes]
        image = (255 * cut.of(volume).clip(0, 1)).astype(np.uint8)
        panel.imshow(image, origin="lower", aspect=up / across, interpolation="nearest")
        mark_sides(panel, cut.plane)
    return figure, panels
