"""Apply the default network to a whole brain in one sweep.

A block reads only the slices on either side of a voxel. So each block follows one slice behind
the last, and three slices of its features are all that is ever held.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import torch

from shdprep.arrays import FloatArray
from shdprep.nn.compact import CompactNetwork
from shdprep.nn.fused import layers
from shdprep.nn.fused.layers import MODES, STATE, TILE, Brain, Scratch, run_layers
from shdprep.nn.fused.packing import aligned, pack_block, pack_head, pack_lift, whole_vectors
from shdprep.nn.fused.vectors import LANES
from shdprep.nn.inputs import NetworkInput
from shdprep.nn.protocol import Protocol
from shdprep.sphere.harmonics import coefficient_count

FEWEST_ROWS = 1200


def can_fuse(network: CompactNetwork) -> bool:
    sizes = (network.width, network.scalars) == (LANES, STATE) and network.lmax <= 12
    return (
        sizes and network.spatial and not network.options["solved"] and network.options["depth"] > 0
    )


@torch.no_grad()
def sweep(
    network: CompactNetwork,
    scan: NetworkInput,
    *,
    threads: int = 1,
    progress: Callable[[float], None] | None = None,
) -> tuple[FloatArray, FloatArray]:
    """Each mask voxel's tissues and last state. The result is the same on any number of threads."""
    protocol, brain, brightness = _lay_out(network, scan)
    passes, count = _passes(network, protocol), len(brain.state)
    reach = int(np.abs(brain.neighbours.T - np.arange(count)).max())
    span = -(-min(max(reach, FEWEST_ROWS), count) // TILE) * TILE
    spans = -(-count // span)
    rings = [aligned(min(3, spans) * span, MODES, LANES) for _ in passes]
    scratches = [_scratch(brain.measured.shape[1]) for _ in range(threads)]

    def run(index: int, first: int, share: int) -> None:
        tiles = (min(first + span, count) - first) // TILE
        start, stop = (first + tiles * end // threads * TILE for end in (share, share + 1))
        passes[index](brain, (start, stop), rings[index - 1], rings[index], scratches[share])

    with ThreadPoolExecutor(threads) as pool:
        for front in range(spans + len(passes) - 1):
            for index in range(max(0, front - spans + 1), min(front + 1, len(passes))):
                list(pool.map(partial(run, index, (front - index) * span), range(threads)))
            if progress:
                progress(1 / (spans + len(passes) - 1))
    tissues = brain.tissues[: len(brightness)]
    tissues *= brightness
    return tissues, brain.state[: len(brightness)]


def _passes(network: CompactNetwork, protocol: Protocol) -> list[Callable[..., None]]:
    """The first lift; then each block, the last of a stage with its head and the next lift."""
    stages = network.each_stage()
    lifts = [pack_lift(stage.lift, protocol) for stage in stages]
    passes: list[Callable[..., None]] = []
    for number, stage in enumerate(stages, start=1):
        head, blocks = pack_head(stage.head), list(map(pack_block, stage.blocks))
        if number == 1:
            passes.append(partial(run_layers, blocks[0], head, lifts[0], (False, False, True)))
        for block in blocks:
            last = block is blocks[-1]
            wanted = True, last, last and number < len(stages)
            passes.append(partial(run_layers, block, head, lifts[number % len(stages)], wanted))
    return passes


def _lay_out(network: CompactNetwork, scan: NetworkInput) -> tuple[Protocol, Brain, FloatArray]:
    protocol, voxels, neighbours = network.prepare(scan)
    real, measurements = voxels.measured.shape
    count = -(-real // TILE) * TILE
    invariants = torch.cat([*voxels.own_invariants(), voxels.texture], dim=1)
    brain = Brain(
        measured=aligned(count, whole_vectors(measurements)),
        misfit_scale=aligned(count),
        invariants=aligned(count, invariants.shape[1]),
        neighbours=np.arange(count, dtype=np.uint32).repeat(layers.NEIGHBOURS).reshape(count, -1),
        axis_weights=network.neighbour_weights(scan).numpy()[:3],
        state=aligned(count, STATE),
        tissues=aligned(count, coefficient_count(network.lmax) + 2),
    )
    brain.measured[:real, :measurements] = voxels.measured.numpy()
    brain.misfit_scale[:real] = (
        (voxels.brightness[:, 0] / protocol.sigma) ** 2 / measurements
    ).numpy()
    brain.invariants[:real], brain.neighbours[:real] = invariants.numpy(), neighbours.numpy()
    return protocol, brain, voxels.brightness.numpy()


def _scratch(measurements: int) -> Scratch:
    spectrum = aligned(MODES, TILE * LANES)
    return Scratch(
        zeros=aligned(1, layers.VIEWS * layers.VIEW),
        inputs=aligned(TILE, STATE + 3 * LANES),
        hidden=aligned(TILE, STATE),
        outputs=aligned(TILE, STATE),
        rings=aligned(MODES, TILE, 2 * LANES),
        spectrum=spectrum,
        by_voxel=spectrum.reshape(MODES, TILE, LANES),
        orbits=aligned(4, layers.ORBITS, layers.AT_ONCE),
        residual=aligned(TILE, measurements),
        views=aligned(TILE, layers.VIEWS * layers.VIEW),
        fine=aligned(4, TILE, layers.FINE_ORBITS),
        harmonics=aligned(TILE, 4 * layers.HARMONICS_ROOM),
    )
