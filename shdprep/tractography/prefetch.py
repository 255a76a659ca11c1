"""Ask for memory before it is needed. Numba has no word for that."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def prefetch(typer: Any, array: Any, index: Any) -> Any:
    """The element at a flat index of a C-ordered array. An index outside it does no harm."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        element = builder.gep(data, [context.cast(builder, values[1], index, types.intp)])
        integer = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, integer, integer, integer])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # For reading, into every level of the data cache.
        builder.call(
            function, [builder.bitcast(element, cgutils.voidptr_t), *map(integer, (0, 3, 1))]
        )

    return types.void(array, index), generate
