"""Whole-brain tractography on an fODF, seeded and stopped by the tissue maps."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from shdprep.arrays import BoolArray, FloatArray
from shdprep.dmri.grid import chunks, voxel_index, voxel_sizes
from shdprep.sphere.directions import spiral
from shdprep.sphere.harmonics import harmonics, lmax_of
from shdprep.tractography.propagation import Field, Rules, track_batch
from shdprep.tractography.streamlines import Batch

AXES = 512
FULL_SCALE = 5.0  # the amplitude of the highest one-byte level
ATTEMPTS_PER_BATCH = 1000
MOST_ATTEMPTS_EACH = 50


@dataclass(frozen=True)
class TrackingOptions:
    """A direction's odds are amplitude to the power `sharpness`, times a Gaussian of the turn."""

    deterministic: bool = False
    step_voxels: float = 0.5
    max_angle: float = 40.0
    turn_spread: float = 15.0
    sharpness: float = 2.0
    cutoff: float = 0.05
    seed_white: float = 0.4
    least_white: float = 0.15
    deep_white: float = 0.5
    min_voxels: float = 5.0
    max_length_mm: float = 250.0

    @property
    def method(self) -> str:
        return "deterministic" if self.deterministic else "probabilistic"

    def step_mm(self, affine: FloatArray) -> float:
        return self.step_voxels * float(voxel_sizes(affine).min())


def track(
    fodf: FloatArray,
    isotropic: FloatArray,
    mask: BoolArray,
    affine: FloatArray,
    *,
    count: int,
    seed: int,
    options: TrackingOptions,
    threads: int = 1,
) -> Iterator[Batch]:
    """Yield `count` streamlines, or fewer if nearly every attempt fails. Memory does not grow.

    `fodf` (scanner axes) and `isotropic` (GM plus CSF) have a row for each mask voxel.
    """
    rules = _rules(options, affine)
    # Two steps past the mask must still be on the grid.
    margin = 2 + int(2 * np.abs(rules.to_step).sum(1).max())
    field = _field(fodf, isotropic, mask, margin, options)
    if not len(field.seeds):
        return

    def run(index: int) -> Batch:
        streams = np.random.SeedSequence([seed, index]).generate_state(
            ATTEMPTS_PER_BATCH, np.uint64
        )
        points = np.empty((ATTEMPTS_PER_BATCH * rules.most_points, 3), np.float32)
        lengths = np.empty(ATTEMPTS_PER_BATCH, np.int64)
        used = track_batch(field, rules, streams, points, lengths)
        scanner = (points[:used] - margin) @ affine[:3, :3].T + affine[:3, 3]
        return Batch(scanner.astype(np.float32), lengths[lengths > 0])

    batches = MOST_ATTEMPTS_EACH * -(-count // ATTEMPTS_PER_BATCH)
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[Batch]] = deque(pool.submit(run, index) for index in range(threads))
        for index in range(batches):
            batch = running.popleft().result()
            lengths = batch.lengths[:count]
            count -= len(lengths)
            if count:
                running.append(pool.submit(run, index + threads))
            if len(lengths):
                yield Batch(batch.points[: lengths.sum()], lengths)
            if not count:
                return


def _field(
    fodf: FloatArray, isotropic: FloatArray, mask: BoolArray, margin: int, options: TrackingOptions
) -> Field:
    basis = harmonics(spiral(AXES), lmax_of(fodf.shape[1])).T.astype(np.float32) * 255 / FULL_SCALE
    amplitude = np.zeros((len(fodf) + 1, AXES), np.uint8)
    for rows in chunks(len(fodf), 1024):
        amplitude[rows] = (fodf[rows] @ basis + 0.5).clip(0, 255)
    white = fodf[:, 0] / np.maximum(fodf[:, 0] + isotropic, 1e-6)
    row = np.pad(voxel_index(mask), margin, constant_values=-1)
    row[row < 0] = len(fodf)
    seeded = white >= options.seed_white
    odds = np.cumsum(white[seeded], dtype=float)
    seeds = np.ascontiguousarray(np.argwhere(mask)[seeded] + margin, np.float32)
    return Field(row, amplitude, np.r_[white, 0].astype("f4"), seeds, odds / odds.max(initial=1e-9))


def _rules(options: TrackingOptions, affine: FloatArray) -> Rules:
    directions = np.vstack([spiral(AXES), -spiral(AXES)])
    angles = np.degrees(np.arccos((directions @ directions.T).clip(-1, 1)))
    cone = np.argsort(angles, axis=1)[:, : (angles <= options.max_angle).sum(1).max()]
    turns = np.take_along_axis(angles, cone, axis=1)
    turning = np.exp(-0.5 * (turns / options.turn_spread) ** 2) * (turns <= options.max_angle)
    amplitudes = np.arange(256) * FULL_SCALE / 255
    step = options.step_mm(affine)
    return Rules(
        directions=directions,
        to_step=step * np.linalg.inv(affine[:3, :3]),
        cone=np.ascontiguousarray(cone, np.int16),
        turning=np.ascontiguousarray(turning, np.float32),
        odds=np.where(amplitudes >= options.cutoff, amplitudes**options.sharpness, 0),
        least_white=options.least_white,
        deep_white=options.deep_white,
        fewest_points=1 + int(np.ceil(options.min_voxels / options.step_voxels)),
        most_points=1 + int(options.max_length_mm / step),
        deterministic=options.deterministic,
    )
