"""The networks' hot operations, with gradients that are cheaper than autograd's own."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from shdprep.arrays import FloatArray

# Columns whose values on the vertices fit in a core's own cache.
CACHED_COLUMNS = 512

Operator = Callable[[Tensor], Tensor]


def as_tensor(array: FloatArray) -> Tensor:
    return torch.from_numpy(np.array(array, dtype=np.float32, order="C"))


def linear_map(values: Tensor, operator: Operator, adjoint: Operator) -> Tensor:
    """Apply `operator`, with `adjoint` as its gradient, which then needs no scatter."""
    return _LinearMap.apply(values, operator, adjoint)


def neighbour_mean(features: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
    """Average the rows that each row of `neighbours` lists, with a weight for each column.

    Links must be mutual, and weigh the same both ways.
    """
    each = weights.to(features.dtype).expand(neighbours.shape).contiguous()

    def average(values: Tensor) -> Tensor:
        total = functional.embedding_bag(
            neighbours, values.flatten(1), mode="sum", per_sample_weights=each
        )
        return total.unflatten(1, values.shape[1:])

    return linear_map(features, average, average)


def both_ways(features: Tensor, axis: int, *, replicate: bool = False) -> Tensor:
    """Add the two neighbours along an axis, with zeros or copies beyond its ends."""

    def add(values: Tensor) -> Tensor:
        total = torch.empty_like(values)
        source, target = values.movedim(axis, 0), total.movedim(axis, 0)
        if len(source) == 1:
            total.zero_()
        else:
            torch.add(source[:-2], source[2:], out=target[1:-1])
            target[0], target[-1] = source[1], source[-2]
        if replicate:
            target[0] += source[0]
            target[-1] += source[-1]
        return total

    return linear_map(features, add, add)


def rectify(spectrum: Tensor, bias: Tensor, to_vertices: Tensor, to_modes: Tensor) -> Tensor:
    """ReLU on the hemisphere, of a spectrum (modes, ...) with `bias` added to its first mode.

    The spectrum is overwritten.
    """
    return _Rectify.apply(spectrum, bias, to_vertices, to_modes)


class _LinearMap(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor, operator: Operator, adjoint: Operator) -> Tensor:
        context.adjoint = adjoint
        return operator(values)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return context.adjoint(gradients[0].contiguous()), None, None


class _Rectify(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, spectrum: Tensor, bias: Tensor, to_vertices: Tensor, to_modes: Tensor
    ) -> Tensor:
        context.mark_dirty(spectrum)
        spectrum[0] += bias
        columns = spectrum.flatten(1)
        context.matrices, context.active = (to_vertices, to_modes), []
        # Without AMX or AVX-512, small products that stay in cache beat one large one.
        tiled = spectrum.is_cpu and spectrum.dtype == torch.float32
        context.width = CACHED_COLUMNS if tiled else columns.shape[1]
        for part in columns.split(context.width, dim=1):
            vertices = torch.mm(to_vertices, part).relu_()
            torch.mm(to_modes, vertices, out=part)
            if any(context.needs_input_grad):
                context.active.append(vertices)
        return spectrum

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None, None]:
        to_vertices, to_modes = context.matrices
        gradient = gradients[0].clone(memory_format=torch.contiguous_format)
        parts = gradient.flatten(1).split(context.width, dim=1)
        for part, active in zip(parts, context.active, strict=True):
            passed = torch.ops.aten.threshold_backward(torch.mm(to_modes.T, part), active, 0)
            torch.mm(to_vertices.T, passed, out=part)
        return gradient, gradient[0].clone(), None, None
