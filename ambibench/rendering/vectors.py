"""The kernel's innermost step as explicit vector code.

LLVM does not vectorise so short a loop by itself, since it cannot rule out that the arrays overlap.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

WIDTH = 8


@intrinsic
def add_weighted(_: Any, out: Any, at: Any, table: Any, row: Any, stride: Any, weights: Any) -> Any:
    """``out[at:][:WIDTH] += sum(w * table[row + i * stride:][:WIDTH] for i, w in weights)``.

    The arrays are contiguous float32 and ``weights`` is a tuple. No bound is checked.
    """
    if any(array.dtype != types.float32 or array.layout != "C" for array in (out, table)):
        return None
    index = types.uint64
    signature = types.void(out, index, table, index, index, weights)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        """Emit the instructions that add the weighted rows to one vector of the destination."""
        vector = ir.VectorType(ir.FloatType(), WIDTH)

        def pointer(which: int, offset: Any) -> Any:
            data = context.make_array(signature.args[which])(context, builder, values[which]).data
            return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())

        destination, offset = pointer(0, values[1]), values[3]
        total = builder.load(destination, align=4)
        for number in range(len(weights)):
            weight, spread = builder.extract_value(values[5], number), ir.Constant(vector, None)
            for lane in range(WIDTH):
                spread = builder.insert_element(spread, weight, ir.Constant(ir.IntType(32), lane))
            term = builder.fmul(spread, builder.load(pointer(2, offset), align=4), flags=["fast"])
            total, offset = (
                builder.fadd(total, term, flags=["fast"]),
                builder.add(offset, values[4]),
            )
        builder.store(total, destination, align=4)

    return signature, generate
