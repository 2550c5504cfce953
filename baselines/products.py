"""The small matrix products of SI and SD.

Without AVX-512, OpenBLAS first copies both matrices into a layout of its own, which at these sizes
can cost more than the product. Here a block of the result stays in registers, with no copy.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic

compiled = numba.njit(cache=True, fastmath=True, error_model="numpy", nogil=True)

_ROWS, _VECTORS, _LANES = 4, 3, 8
_COLUMNS = _VECTORS * _LANES
_FEATURES = binding.get_host_cpu_features()
_BEATS_BLAS = bool(_FEATURES.get("fma") and not _FEATURES.get("avx512f"))
_VECTOR = ir.VectorType(ir.FloatType(), _LANES)


def _emit_block(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
    first, second, out, row, column = arguments
    first, second, out = (
        context.make_array(kind)(context, builder, array)
        for kind, array in zip(signature.args, (first, second, out), strict=False)
    )
    depth, width = cgutils.unpack_tuple(builder, second.shape)
    rows = [builder.add(row, row.type(r)) for r in range(_ROWS)]
    columns = [builder.add(column, column.type(v * _LANES)) for v in range(_VECTORS)]

    def address(matrix: Any, length: ir.Value, i: ir.Value, j: ir.Value) -> ir.Value:
        return builder.gep(matrix.data, [builder.add(builder.mul(i, length), j)])

    def vector_at(matrix: Any, i: ir.Value, j: ir.Value) -> ir.Value:
        return builder.bitcast(address(matrix, width, i, j), _VECTOR.as_pointer())

    zeros, everywhere = _VECTOR(None), ir.VectorType(ir.IntType(32), _LANES)(None)
    sums = [[cgutils.alloca_once_value(builder, zeros) for _ in columns] for _ in rows]
    with cgutils.for_range(builder, depth) as loop:
        tokens = [builder.load(vector_at(second, loop.index, j), align=4) for j in columns]
        for i, totals in zip(rows, sums, strict=True):
            weight = builder.load(address(first, depth, i, loop.index))
            spread = builder.insert_element(zeros, weight, ir.IntType(32)(0))
            spread = builder.shuffle_vector(spread, zeros, everywhere)
            for token, total in zip(tokens, totals, strict=True):
                term = builder.fmul(spread, token, flags=["fast"])
                builder.store(builder.fadd(builder.load(total), term, flags=["fast"]), total)
    for i, totals in zip(rows, sums, strict=True):
        for j, total in zip(columns, totals, strict=True):
            builder.store(builder.load(total), vector_at(out, i, j), align=4)


@intrinsic
def _block(
    typing: Any, first: Any, second: Any, out: Any, row: Any, column: Any
) -> tuple[Any, Callable[..., None]] | None:
    """Four rows and 24 columns of the product, from ``row`` and ``column`` on."""
    if any((kind.dtype, kind.layout) != (numba.float32, "C") for kind in (first, second, out)):
        return None
    return numba.void(first, second, out, numba.intp, numba.intp), _emit_block


@compiled
def blocked_product(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    """Needs four rows and 24 columns or more. The last blocks overlap those before them."""
    rows, columns = out.shape
    for column in range(0, columns, _COLUMNS):
        for row in range(0, rows, _ROWS):
            _block(first, second, out, min(row, rows - _ROWS), min(column, columns - _COLUMNS))


@compiled
def product(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    fits = first.shape == (len(out), len(second)) and second.shape[1] == out.shape[1]
    if _BEATS_BLAS and fits and len(out) >= _ROWS and out.shape[1] >= _COLUMNS:
        blocked_product(first, second, out)
    else:
        np.dot(first, second, out)
