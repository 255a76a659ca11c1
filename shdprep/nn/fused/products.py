"""Products of small matrices, with the sums held in registers."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from shdprep.nn.fused.vectors import FLOAT, FLOATS, FUSING, LANES, spread_value


def _product(group: int) -> Any:
    """`multiply(out, left, right, start)` sets out = left @ right + start, `group` rows at a time.

    `left` has a multiple of `group` rows, and `right` a multiple of LANES columns. Rows may have
    any stride, and a `start` of one row serves them all.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out, left, right, start = (
            _Matrix(context, builder, *pair) for pair in zip(signature.args, values, strict=True)
        )
        index = context.get_value_type(types.intp)
        shared = builder.icmp_signed("==", start.rows, index(1))
        start.stride = builder.select(shared, index(0), start.stride)
        sums = [cgutils.alloca_once(builder, FLOATS) for _ in range(group)]
        with (
            cgutils.for_range_slice(builder, index(0), right.columns, index(LANES)) as (column, _),
            cgutils.for_range_slice(builder, index(0), left.rows, index(group)) as (first, _),
        ):
            rows = [builder.add(first, index(offset)) for offset in range(group)]
            for row, held in zip(rows, sums, strict=True):
                builder.store(start.load(row, column, FLOATS), held)
            with cgutils.for_range(builder, right.rows) as inner:
                vector = right.load(inner.index, column, FLOATS)
                for row, held in zip(rows, sums, strict=True):
                    factor = spread_value(builder, left.load(row, inner.index, FLOAT))
                    term = builder.fmul(factor, vector, flags=FUSING)
                    builder.store(builder.fadd(builder.load(held), term, flags=FUSING), held)
            for row, held in zip(rows, sums, strict=True):
                builder.store(builder.load(held), out.address(row, column, FLOATS), align=4)

    return intrinsic(
        lambda typer, out, left, right, start: (types.void(out, left, right, start), generate)
    )


class _Matrix:
    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        array = context.make_array(kind)(context, builder, value)
        self.builder, self.data = builder, array.data
        self.rows, self.columns = cgutils.unpack_tuple(builder, array.shape)
        in_bytes = builder.extract_value(array.strides, 0)
        self.stride = builder.ashr(in_bytes, in_bytes.type(2))

    def address(self, row: Any, column: Any, kind: Any) -> Any:
        offset = self.builder.add(self.builder.mul(row, self.stride), column)
        return self.builder.bitcast(self.builder.gep(self.data, [offset]), kind.as_pointer())

    def load(self, row: Any, column: Any, kind: Any) -> Any:
        return self.builder.load(self.address(row, column, kind), align=4, typ=kind)


# AVX2 has the registers for six rows at the most.
multiply_4, multiply_5, multiply_6 = map(_product, (4, 5, 6))
