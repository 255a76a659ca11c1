"""Sixteen floats as one value in Numba. LLVM lays them out for AVX2, AVX-512 or NEON."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
FLOAT, INTEGER = ir.FloatType(), ir.IntType(32)
FLOATS, INTEGERS = ir.VectorType(FLOAT, LANES), ir.VectorType(INTEGER, LANES)
FUSING = ("contract",)
LOG_2 = 0.6931471805599453

VECTOR = type("Vector", (types.Type,), {})("Vector")
register_model(type(VECTOR))(lambda manager, kind: models.PrimitiveModel(manager, kind, FLOATS))


def _constant(value: float, kind: Any = FLOATS) -> Any:
    return ir.Constant(kind, [value] * LANES)


def spread_value(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(FLOATS, None), value, INTEGER(0))
    return builder.shuffle_vector(first, first, _constant(0, INTEGERS))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == VECTOR:
        return value
    return spread_value(builder, context.cast(builder, value, kind, types.float32))


def _lanewise(build: Callable[..., Any]) -> Any:
    """A function of one or two vectors. A number stands for a vector that is full of it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return build(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    if build.__code__.co_argcount == 2:
        return intrinsic(lambda typer, a: (VECTOR(a), generate))
    return intrinsic(lambda typer, a, b: (VECTOR(a, b), generate))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    result = _constant(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        product = builder.fmul(result, x, flags=FUSING)
        result = builder.fadd(product, _constant(coefficient), flags=FUSING)
    return result


def _exp_of_negative(builder: Any, x: Any) -> Any:
    """For x up to 0, as a whole power of two times a series in the rest."""
    x = _larger(builder, x, _constant(-60))
    whole = builder.fptosi(_polynomial(builder, x, [-0.5, 1 / LOG_2]), INTEGERS)
    taken = builder.fmul(builder.sitofp(whole, FLOATS), _constant(LOG_2), flags=FUSING)
    rest = builder.fsub(x, taken, flags=FUSING)
    series = _polynomial(builder, rest, [1, 1, 1 / 2, 1 / 6, 1 / 24, 1 / 120, 1 / 720])
    power = builder.shl(builder.add(whole, _constant(127, INTEGERS)), _constant(23, INTEGERS))
    return builder.fmul(series, builder.bitcast(power, FLOATS))


def _log1p_of_fraction(builder: Any, x: Any) -> Any:
    z = builder.fdiv(x, builder.fadd(x, _constant(2)))
    return builder.fmul(
        z, _polynomial(builder, builder.fmul(z, z), [2 / n for n in range(1, 12, 2)])
    )


def _log1p(builder: Any, x: Any) -> Any:
    """For x from 0."""
    bits = builder.bitcast(builder.fadd(x, _constant(1)), INTEGERS)
    whole = builder.sub(builder.lshr(bits, _constant(23, INTEGERS)), _constant(127, INTEGERS))
    rest = builder.bitcast(builder.sub(bits, builder.shl(whole, _constant(23, INTEGERS))), FLOATS)
    taken = builder.fmul(builder.sitofp(whole, FLOATS), _constant(LOG_2))
    return builder.fadd(taken, _log1p_of_fraction(builder, builder.fsub(rest, _constant(1))))


def _decay(builder: Any, x: Any) -> Any:
    return _exp_of_negative(builder, builder.fneg(_larger(builder, x, builder.fneg(x))))


def _softplus(builder: Any, x: Any) -> Any:
    rounding = _log1p_of_fraction(builder, _decay(builder, x))
    return builder.fadd(_larger(builder, x, _constant(0)), rounding)


def _sigmoid(builder: Any, x: Any) -> Any:
    decay, one = _decay(builder, x), _constant(1)
    above = builder.select(builder.fcmp_ordered(">", x, _constant(0)), one, decay)
    return builder.fdiv(above, builder.fadd(one, decay))


spread = _lanewise(lambda builder, x: x)
relu = _lanewise(lambda builder, x: _larger(builder, x, _constant(0)))
log1p, softplus, sigmoid = map(_lanewise, (_log1p, _softplus, _sigmoid))


def _define(operation: Any, instruction: str) -> None:
    apply = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=FUSING))

    @overload(operation, jit_options={"forceinline": True})
    def for_vectors(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return apply(a, b)

        return implementation if VECTOR in (a, b) else None


for _operation in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _define(*_operation)


def _address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """Of an array's element, given the array and a tuple of indices that are not negative."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    pairs = zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True)
    indices = [context.cast(builder, *pair, types.intp) for pair in pairs]
    element = cgutils.get_item_pointer(context, builder, kinds[0], array, indices)
    return builder.bitcast(element, FLOATS.as_pointer())


@intrinsic
def load(typer: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature.args, values), align=4, typ=FLOATS)

    return VECTOR(array, index), generate


@intrinsic
def store(typer: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature.args, values), align=4)

    return types.void(array, index, vector), generate


@intrinsic
def total(typer: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums = values[0]
        for half in (8, 4, 2, 1):
            upper = ir.Constant(INTEGERS, [(lane + half) % LANES for lane in range(LANES)])
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, upper))
        return builder.extract_element(sums, INTEGER(0))

    return types.float32(vector), generate
