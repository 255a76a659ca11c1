"""Whole-brain tractography on an fODF, seeded and stopped by the tissues."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
from scipy import ndimage
from threadpoolctl import threadpool_limits

from shdprep.arrays import BoolArray, FloatArray
from shdprep.dmri.grid import unmask
from shdprep.sphere.harmonics import ROOT_4PI
from shdprep.tractography.fields import make_field, make_rules, make_terrain
from shdprep.tractography.options import TrackingOptions
from shdprep.tractography.propagation import move_points, track_batch
from shdprep.tractography.segmentation import Segmentation
from shdprep.tractography.streamlines import Batch
from shdprep.tractography.tables import AXES, Scratch
from shdprep.tractography.tissue_kinds import DEEP, FRINGE, LESION, WHITE

POINTS_PER_BATCH = 2**19
MOST_ATTEMPTS_EACH = 50
GOLDEN = (5**0.5 - 1) / 2
CORE_ODDS = 0.15


def track(
    fodf: FloatArray,
    mask: BoolArray,
    affine: FloatArray,
    segmentation: Segmentation,
    *,
    count: int,
    seed: int,
    options: TrackingOptions,
    threads: int = 1,
) -> Iterator[Batch]:
    """Yield `count` streamlines, or fewer if nearly every attempt fails. Memory does not grow.

    `fodf` is in scanner axes, with a row for each mask voxel.
    """
    rules, terrain = make_rules(options, affine), make_terrain(segmentation, affine)
    cover = segmentation.cover(mask, affine)
    seed_weights = _seed_weights(cover, fodf, mask, cortical=bool(segmentation.source))
    if not seed_weights.any():
        return
    attempts = int(np.clip(POINTS_PER_BATCH // rules.most_points, 1, 2000))
    to_scanner = np.column_stack([affine[:, :3], affine @ [-1, -1, -1, 1]]).astype("f4", order="C")
    start = np.random.default_rng(seed).random()

    def run(index: int) -> Batch:
        streams = np.random.SeedSequence([seed, index]).generate_state(attempts, np.uint64)
        # Multiples of the golden ratio share the seeds out more evenly than chance does.
        places = (start + GOLDEN * np.arange(index * attempts, (index + 1) * attempts)) % 1
        points = np.empty((attempts * rules.most_points + 2, 3), np.float32)
        lengths, headings = np.empty(attempts, np.int64), np.empty(rules.most_points + 2, np.int64)
        near = Scratch(np.empty(8, np.uint32), np.empty(8, np.int32), np.empty(AXES), headings)
        used = track_batch(field, terrain, rules, streams, places, near, points, lengths)
        move_points(points[:used], to_scanner)
        return Batch(points[:used], lengths[lengths > 0])

    with threadpool_limits(1, user_api="blas"), ThreadPoolExecutor(threads) as pool:
        passable = cover[:, [DEEP, WHITE, LESION, FRINGE]].sum(1) > 0
        field = make_field(fodf, mask, passable, seed_weights, rules, pool)
        ahead = threads + (threads > 1)
        running: deque[Future[Batch]] = deque(pool.submit(run, index) for index in range(ahead))
        for index in range(-(-MOST_ATTEMPTS_EACH * max(count, 1000) // attempts)):
            batch = running.popleft().result()
            lengths = batch.lengths[:count]
            count -= len(lengths)
            if count:
                running.append(pool.submit(run, index + ahead))
            if len(lengths):
                yield Batch(batch.points[: lengths.sum()], lengths)
            if not count:
                return


def _seed_weights(
    cover: FloatArray, fodf: FloatArray, mask: BoolArray, *, cortical: bool
) -> FloatArray:
    """Under a cortex most go where white matter is thin: large bundles get their share."""
    white = cover[:, WHITE] + cover[:, LESION] * (ROOT_4PI * fodf[:, 0]).clip(0, 1)
    if not cortical:
        return white * fodf[:, 0].clip(0)
    around = ndimage.uniform_filter(unmask(white, mask), 3, mode="nearest")[mask]
    return white * (CORE_ODDS + (1 - around).clip(0)) * (fodf[:, 0] > 0)
