"""The tables that the compiled tracker reads. `fields` fills them."""

from typing import NamedTuple

from shdprep.arrays import FloatArray, IntArray

AXES = 512  # direction d + AXES opposes direction d
TURNS, SECTORS = 256, 64
# Three lines of the cache hold 98 % of the amplitudes that a turn looks at.
LINES = 3


class Field(NamedTuple):
    row: IntArray  # each grid voxel's row below. Row 0 is outside the mask
    amplitude: IntArray  # (rows, AXES) in levels of one byte
    ceiling: IntArray  # (rows, sectors): the highest level that a heading in it can turn to
    seeds: FloatArray  # voxels to start from
    seed_odds: FloatArray  # their cumulative probabilities


class Terrain(NamedTuple):
    to_cells: FloatArray  # (3, 4) from positions to this grid's voxels
    shares: IntArray  # each voxel's tissues, a byte each in one word
    cells: IntArray  # the tissue that wins between a voxel and the seven after it, or MIXED


class Rules(NamedTuple):
    steps: FloatArray  # (2·AXES, 3): one step in each direction, in voxels
    directions: FloatArray  # (2·AXES, 3) in scanner axes
    to_step: FloatArray  # from any direction to one step
    turns: IntArray  # (AXES, TURNS) directions to follow an axis, repeated by their prior odds
    cone: IntArray  # (AXES, n) all those within the greatest angle, the nearest first
    repeats: IntArray  # how often each of those is among the turns
    sector: IntArray  # each axis's column of the ceiling
    lines: IntArray  # (AXES, LINES) where the cache lines start that hold most of its turns
    odds: FloatArray  # the weight of each amplitude level
    fewest_points: int
    most_points: int
    retries: int
    deterministic: bool


class Scratch(NamedTuple):
    rows: IntArray  # of the eight voxels around a point
    weights: FloatArray  # theirs, in 65,536ths
    totals: FloatArray  # (AXES,)
    headings: IntArray  # at each point of the streamline
