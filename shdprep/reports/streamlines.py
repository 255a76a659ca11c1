"""Streamlines from three sides. They are painted dot by dot: drawing each line takes seconds."""

import numpy as np
from matplotlib.figure import Figure

from shdprep.arrays import FloatArray
from shdprep.reports import canvas
from shdprep.sphere.directions import unit

PIXELS, MOST_DOTS = 400, 1_500_000


def draw_streamlines(lines: list[FloatArray]) -> Figure:
    starts = np.concatenate([line[:-1] for line in lines])
    steps = np.concatenate([np.diff(line, axis=0) for line in lines])
    extent = np.ptp(starts, axis=0) + 2 * np.abs(steps).max()
    pixel = 1.05 * extent.max() / PIXELS
    each = int(
        np.clip(np.ceil(np.linalg.norm(steps[0]) / pixel), 1, max(1, MOST_DOTS // len(steps)))
    )
    dots = starts[:, None] + steps[:, None] * np.arange(each, dtype="f4")[:, None] / each
    cells = ((dots.reshape(-1, 3) - dots.min((0, 1))) / pixel).astype(np.int16) + 8
    colours, shape = (255 * np.abs(unit(steps))).astype(np.uint8), cells.max(0) + 9
    figure, panels = canvas.dark_figure([shape[plane.axes[0]] for plane in canvas.PLANES])
    for panel, plane in zip(panels, canvas.PLANES, strict=True):
        across, up = plane.axes
        order = np.argsort(cells[:, plane.normal], kind="stable")  # the nearest is painted last
        image = np.zeros((shape[up], shape[across], 3), np.uint8)
        image[cells[order, up], cells[order, across]] = colours[order // each]
        panel.imshow(image, origin="lower", interpolation="bilinear")
        canvas.mark_sides(panel, plane)
    return figure
