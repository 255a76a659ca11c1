"""fODF glyphs, as a viewer would show them from straight above a slice."""

import numpy as np
from matplotlib.axes import Axes

from shdprep.arrays import FloatArray
from shdprep.sphere.harmonics import harmonics, lmax_of

PIXELS = 44
TILTS = np.radians([0, 20, -20, 40, -40, 60, -60, 80])
AZIMUTHS = 90


def draw_glyphs(panel: Axes, fodf: FloatArray, frame: FloatArray, *, scale: float) -> None:
    """Draw a slice of shape (across, up, harmonics), coloured by direction.

    The rows of `frame` are across, up and the line of sight, in scanner axes. An amplitude of
    `scale` reaches the edge of a voxel, and larger glyphs are shrunk to fit.
    """
    azimuth, tilt = np.meshgrid(np.arange(AZIMUTHS) * 2 * np.pi / AZIMUTHS, TILTS, indexing="ij")
    local = [np.cos(tilt) * np.cos(azimuth), np.cos(tilt) * np.sin(azimuth), np.sin(tilt)]
    directions = np.stack(local, axis=-1) @ frame
    basis = harmonics(directions.reshape(-1, 3), lmax_of(fodf.shape[-1]))
    # At each azimuth, the outline is the tilt that reaches furthest in the plane.
    reach = (fodf @ basis.T).reshape(*fodf.shape[:2], *tilt.shape) * np.cos(tilt) / scale
    outline = reach.max(-1)
    outline /= np.maximum(outline.max(-1, keepdims=True), 1)
    colours = np.abs(directions[np.arange(AZIMUTHS), reach.argmax(-1)])
    across, up = np.meshgrid(*[np.linspace(-1, 1, PIXELS)] * 2, indexing="ij")
    sector = np.rint(np.arctan2(up, across) * AZIMUTHS / (2 * np.pi)).astype(int) % AZIMUTHS
    cover = ((outline[:, :, sector] - np.hypot(across, up)) * PIXELS / 2 + 0.5).clip(0, 1)
    tiles = (0.12 + 0.88 * colours[:, :, sector]) * cover[..., None]
    image = tiles.transpose(1, 3, 0, 2, 4).reshape(fodf.shape[1] * PIXELS, -1, 3)
    panel.imshow(
        (255 * image.clip(0, 1)).astype(np.uint8), origin="lower", interpolation="bilinear"
    )
