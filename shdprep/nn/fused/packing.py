"""The network's weights and a scan's protocol, laid out as the kernels read them."""

from functools import cache

import numpy as np
from torch import Tensor, nn

from shdprep.arrays import FloatArray, IntArray
from shdprep.nn.compact import INVARIANTS, OUTPUT_NSIDE, Block, Head, Lift
from shdprep.nn.fused.layers import (
    FINE_ORBITS,
    HARMONICS_ROOM,
    VIEW,
    BlockWeights,
    HeadWeights,
    LiftWeights,
    Perceptron,
)
from shdprep.nn.fused.vectors import LANES
from shdprep.nn.mirrors import MIRRORS, mirror_images, parity_bases
from shdprep.nn.protocol import FEATURE_NSIDE, MODES, SUMMARY_SIZE, Protocol
from shdprep.sphere.harmonics import resized
from shdprep.sphere.healpix import eigenbasis


def aligned(*shape: int) -> FloatArray:
    """Zeros that begin on a line of the cache."""
    room = np.zeros(int(np.prod(shape)) + LANES, np.float32)
    return room[-room.ctypes.data // 4 % LANES :][: len(room) - LANES].reshape(shape)


def whole_vectors(count: int) -> int:
    return -(-count // LANES) * LANES


def pack_lift(lift: Lift, protocol: Protocol) -> LiftWeights:
    to_modes = 4 * _parity_modes().T @ _array(lift.from_harmonics)
    to_view = np.zeros((MODES + 2, VIEW))
    to_view[:MODES, :MODES] = to_modes.T
    to_view[[0, -2, -1], range(MODES, VIEW)] = 4
    forward, channels = _array(protocol.forward), _array(lift.channels.weight).T
    own_view = np.zeros((forward.shape[1], VIEW))
    own_view[np.r_[:MODES, -2, -1]] = to_view
    # The summary is the same in every voxel, so it is part of the bias.
    scalars, summary = _perceptron(lift.scalars), slice(INVARIANTS - SUMMARY_SIZE, INVARIANTS)
    bias = scalars.first_bias + _array(protocol.summary) @ scalars.first[summary]
    return LiftWeights(
        unexplain=_padded(-forward.T),
        back=_padded(np.hstack([back.T @ to_view for back in _array(protocol.back)])),
        own_view=_padded(own_view),
        channels=_padded(channels[:-1]),
        coverage=_padded(np.outer(to_modes @ _array(protocol.coverage), channels[-1])),
        scalars=scalars._replace(
            first=_padded(np.delete(scalars.first, summary, axis=0)), first_bias=_padded(bias)
        ),
    )


def pack_block(block: Block) -> BlockWeights:
    turn, (vertices, shares) = _parity_modes(), _orbits(FEATURE_NSIDE)
    centre, step = np.einsum("mn,rmio->rnio", turn**2, _array(block.conv.filters()))
    return BlockWeights(
        scalars=_perceptron(block.scalars),
        gates=_padded(_array(block.gates.weight).T),
        gates_bias=_padded(_array(block.gates.bias)[None]),
        filters=_padded(np.concatenate([centre, step], axis=1)),
        to_orbits=_padded(_array(block.conv.to_vertices)[vertices] @ turn),
        to_modes=_padded(turn.T @ _array(block.conv.to_modes)[:, vertices] * shares),
    )


def pack_head(head: Head) -> HeadWeights:
    turn, (vertices, shares) = _parity_modes(), _orbits(OUTPUT_NSIDE)
    analysis = _array(head.to_harmonics)
    parities = np.argmax([np.abs(analysis @ b).sum(1) for b in parity_bases(OUTPUT_NSIDE)], axis=0)
    to_harmonics, order = np.zeros((4, FINE_ORBITS, HARMONICS_ROOM)), np.zeros(len(analysis), "u4")
    for parity in range(len(MIRRORS)):
        own = np.flatnonzero(parities == parity)
        to_harmonics[parity, : len(vertices), : len(own)] = (analysis[own][:, vertices] * shares).T
        order[own] = parity * HARMONICS_ROOM + np.arange(len(own))
    return HeadWeights(
        scalars=_perceptron(head.scalars),
        filters=_padded(turn.T**2 @ _array(head.conv.filters())[0, :, :, 0]),
        to_orbits=_padded((_array(head.to_vertices)[vertices] @ turn).T),
        to_harmonics=_padded(to_harmonics),
        order=order,
    )


@cache
def _parity_modes() -> FloatArray:
    """Columns that turn the modes into ones of a single parity. Only equal modes are mixed."""
    values, modes = (array[..., :MODES] for array in eigenbasis(FEATURE_NSIDE, dense=True))
    columns = []
    for basis in parity_bases(FEATURE_NSIDE):
        inside, strengths, _ = np.linalg.svd(modes.T @ basis, full_matrices=False)
        inside = inside[:, strengths > 0.5]
        columns.append(inside @ np.linalg.eigh(inside.T * values @ inside)[1])
    turn = np.hstack(columns)
    turn[:, 0] *= np.sign(turn[0, 0])
    return turn


@cache
def _orbits(nside: int) -> tuple[IntArray, FloatArray]:
    """One vertex of each mirrored four, and the share of the four that are distinct."""
    vertices, sizes = np.unique(mirror_images(nside).min(0), return_counts=True)
    return vertices, sizes / len(MIRRORS)


def _perceptron(layers: nn.Sequential) -> Perceptron:
    first, first_bias, second, second_bias = map(_array, layers.parameters())
    return Perceptron(*map(_padded, (first.T, first_bias[None], second.T, second_bias[None])))


def _array(tensor: Tensor) -> FloatArray:
    return tensor.detach().numpy().astype(float)


def _padded(values: FloatArray) -> FloatArray:
    result = aligned(*values.shape[:-1], whole_vectors(values.shape[-1]))
    result[...] = resized(values, result.shape[-1])
    return result
