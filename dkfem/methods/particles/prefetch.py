"""A hint that lets compiled code wait for many scattered reads at once."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic


def _prefetch(_context: Any, array: Any, _row: Any) -> tuple[Any, Any]:
    """In compiled code, `prefetch(array, row)` starts to load the beginning of `array[row]`."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0])
        offset = builder.mul(args[1], builder.extract_value(data.strides, 0))
        address = cgutils.pointer_add(builder, data.data, offset, cgutils.voidptr_t)
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        builder.call(hint, [address, *map(cgutils.int32_t, (0, 3, 1))])  # read, keep, data
        return context.get_dummy_value()

    return numba.void(array, numba.intp), emit


prefetch: Any = intrinsic(_prefetch)
