"""The tissues that tell a streamline where to start, to end and not to go."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from shdprep.arrays import BoolArray, FloatArray, IntArray
from shdprep.tractography.tissue_kinds import CORTEX, FRINGE, LESION, MIXED, OUTSIDE, WHITE

# With no cortex: the share of white matter under which a streamline ends, and may stall.
LEAST_WHITE, DEEP_WHITE = 0.15, 0.5


@dataclass(frozen=True)
class Segmentation:
    """`shares` is (x, y, z, tissues), in one byte. Interpolated, the largest names the tissue.

    `source` is "scan", a file's name, or "" where only the fODF guides the streamlines.
    """

    shares: IntArray
    labels: IntArray
    affine: FloatArray
    source: str
    boundary: float | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def of_shares(
        cls, shares: FloatArray, affine: FloatArray, source: str, boundary: float | None = None
    ) -> "Segmentation":
        levels = np.rint(255 * shares.clip(0, 1)).astype(np.uint8)
        return cls(levels, levels.argmax(-1).astype(np.uint8), affine, source, boundary)

    @classmethod
    def of_labels(cls, labels: IntArray, affine: FloatArray, source: str) -> "Segmentation":
        return cls((255 * np.eye(MIXED, dtype=np.uint8))[labels], labels, affine, source)

    def with_lesion(self, lesion: BoolArray) -> "Segmentation":
        """`lesion` is on this grid."""
        shares, labels = self.shares.copy(), self.labels.copy()
        shares[lesion], labels[lesion] = 255 * (np.arange(MIXED) == LESION), LESION
        return replace(self, shares=shares, labels=labels)

    def cover(self, mask: BoolArray, affine: FloatArray) -> FloatArray:
        """The share of each mask voxel, of another grid or this, that each tissue takes."""
        if mask.shape == self.labels.shape and np.allclose(affine, self.affine):
            return np.eye(MIXED, dtype=np.float32)[self.labels[mask]]
        to_own, position = np.linalg.inv(self.affine) @ affine, np.argwhere(mask)
        centres = position @ to_own[:3, :3].T + to_own[:3, 3]
        cover = np.zeros((len(position), MIXED), np.float32)
        for offset in product((-0.26, 0.26), repeat=3):
            cell = np.rint(centres + to_own[:3, :3] @ offset).astype(int)
            within = cell.clip(0, np.array(self.labels.shape) - 1)
            labels = np.where((cell == within).all(1), self.labels[tuple(within.T)], OUTSIDE)
            cover[np.arange(len(cover)), labels] += 1 / 8
        return cover


def on_scan_grid(segmentation: Segmentation, mask: BoolArray, affine: FloatArray) -> IntArray:
    """Each mask voxel's tissue, for people to read: the fringe counts as cortex."""
    cover = segmentation.cover(mask, affine)
    cover[:, CORTEX] += cover[:, FRINGE]
    return cover[:, :FRINGE].argmax(1).astype(np.uint8)


def fodf_alone(white: FloatArray, mask: BoolArray, affine: FloatArray) -> Segmentation:
    """Rules from each mask voxel's share of white matter. Its fringe is free, as a lesion is."""
    share = np.zeros(mask.shape, np.float32)
    share[mask] = white
    # Straight lines in the share, so that interpolating them equals interpolating it.
    shares = np.zeros((*mask.shape, MIXED), np.float32)
    shares[..., CORTEX] = (LEAST_WHITE + DEEP_WHITE) / 2
    shares[..., LESION] = (share + DEEP_WHITE) / 2
    shares[..., WHITE] = share
    return Segmentation.of_shares(shares, affine, "")
