"""The compiled inner loop of tractography. It knows arrays only; `tracking` prepares them.

Positions are in voxels of a grid with an empty margin. Every attempt has a random stream of its
own, so the result depends on neither the batches nor the threads.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from shdprep.arrays import FloatArray, IntArray

LEFT_WHITE_MATTER, STUCK, TOO_LONG = 0, 1, 2
# A direction and the two rings around it.
LOBE = 19


class Field(NamedTuple):
    row: IntArray  # each grid voxel's row below; outside the mask it is the last, which is empty
    amplitude: IntArray  # (rows, axes) in levels of one byte
    white: FloatArray  # each row's share of white matter
    seeds: FloatArray  # voxels to start from
    seed_odds: FloatArray  # their cumulative probabilities


class Rules(NamedTuple):
    directions: FloatArray  # (2·axes, 3) in scanner axes; the second half opposes the first
    to_step: FloatArray  # from a direction to one step, in voxels
    cone: IntArray  # for each direction, those that may follow it, the nearest first
    turning: FloatArray  # the weight of each such turn
    odds: FloatArray  # the weight of each amplitude level
    least_white: float
    deep_white: float
    fewest_points: int
    most_points: int
    deterministic: bool


@njit(nogil=True)
def _uniform(state: IntArray) -> float:
    """SplitMix64."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = state[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@njit(nogil=True, fastmath=True)
def _interpolate(field: Field, point: FloatArray, levels: FloatArray) -> float:
    """Fill `levels` with the amplitudes at a point, and return its share of white matter."""
    i, j, k = int(point[0]), int(point[1]), int(point[2])
    for axis in range(len(levels)):
        levels[axis] = 0.5
    white = 0.0
    for corner in range(8):
        a, b, c = corner & 1, (corner >> 1) & 1, corner >> 2
        weight = np.float32(
            abs((i + 1 - a - point[0]) * (j + 1 - b - point[1]) * (k + 1 - c - point[2]))
        )
        row = field.row[i + a, j + b, k + c]
        white += weight * field.white[row]
        amplitude = field.amplitude[row]
        for axis in range(len(levels)):
            levels[axis] += weight * np.float32(amplitude[axis])
    return white


@njit(nogil=True, fastmath=True)
def _choose(
    rules: Rules, heading: int, levels: FloatArray, totals: FloatArray, state: IntArray
) -> int:
    """The direction after `heading`, or -1 if none is open. A heading of -1 opens every axis."""
    axes = len(levels)
    count = axes if heading < 0 else rules.cone.shape[1]
    total, most, chosen = 0.0, 0.0, 0
    for slot in range(count):
        direction = slot if heading < 0 else rules.cone[heading, slot]
        weight = rules.odds[int(levels[direction - axes * (direction >= axes)])]
        if heading >= 0:
            weight *= rules.turning[heading, slot]
        if weight > most:
            most, chosen = weight, slot
        total += weight
        totals[slot] = total
    if total == 0:
        return -1
    if heading < 0 or not rules.deterministic:
        target, chosen = total * _uniform(state), 0
        while totals[chosen] <= target and chosen < count - 1:
            chosen += 1
    return chosen if heading < 0 else rules.cone[heading, chosen]


@njit(nogil=True, fastmath=True)
def _advance(rules: Rules, heading: int, levels: FloatArray, line: FloatArray, count: int) -> None:
    """Set point `count`. A deterministic step takes the lobe's centre, which lies between axes."""
    x = y = z = 0.0
    for slot in range(min(LOBE, rules.cone.shape[1]) if rules.deterministic else 1):
        direction = rules.cone[heading, slot]
        weight = rules.odds[int(levels[direction % len(levels)])]
        x += weight * rules.directions[direction, 0]
        y += weight * rules.directions[direction, 1]
        z += weight * rules.directions[direction, 2]
    length = (x * x + y * y + z * z) ** 0.5
    for axis in range(3):
        row = rules.to_step[axis]
        line[count, axis] = line[count - 1, axis] + (row[0] * x + row[1] * y + row[2] * z) / length


@njit(nogil=True)
def _walk(
    field: Field, rules: Rules, heading: int, line: FloatArray, count: int, state: IntArray
) -> tuple[int, int]:
    """Extend the `count` points of `line` until it ends. Returns the new count and the reason."""
    levels = np.empty(field.amplitude.shape[1], np.float32)
    totals = np.empty(len(levels))
    _interpolate(field, line[count - 1], levels)
    while count < rules.most_points:
        _advance(rules, heading, levels, line, count)
        white = _interpolate(field, line[count], levels)
        if white < rules.least_white:
            return count + (white > 0), LEFT_WHITE_MATTER
        heading = _choose(rules, heading, levels, totals, state)
        count += 1
        if heading < 0:
            return count, STUCK if white > rules.deep_white else LEFT_WHITE_MATTER
    return count, TOO_LONG


@njit(nogil=True)
def track_batch(
    field: Field, rules: Rules, streams: IntArray, points: FloatArray, lengths: IntArray
) -> int:
    """Make one attempt for each random stream. Returns how many of `points` were filled.

    `lengths` gets each attempt's number of points, or zero where it was rejected.
    """
    axes, used = field.amplitude.shape[1], 0
    levels, totals = np.empty(axes, np.float32), np.empty(axes)
    # As plain literals, each would make Numba compile its callee once more.
    nowhere, seeded = int(np.int64(-1)), int(np.int64(1))
    for attempt in range(len(streams)):
        state, line = streams[attempt : attempt + 1], points[used:]
        lengths[attempt] = 0
        target, low, high = _uniform(state), 0, len(field.seed_odds) - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if target < field.seed_odds[middle] else (middle + 1, high)
        for axis in range(3):
            line[0, axis] = field.seeds[low, axis] + _uniform(state) - 0.5
        _interpolate(field, line[0], levels)
        heading = _choose(rules, nowhere, levels, totals, state)
        if heading < 0:
            continue
        count, reason = _walk(field, rules, heading, line, seeded, state)
        if reason != LEFT_WHITE_MATTER:
            continue
        for first in range(count // 2):
            last = count - 1 - first
            for axis in range(3):
                line[first, axis], line[last, axis] = line[last, axis], line[first, axis]
        count, reason = _walk(field, rules, heading + axes, line, count, state)
        if reason == LEFT_WHITE_MATTER and count >= rules.fewest_points:
            lengths[attempt] = count
            used += count
    return used
