"""Linear algebra in place. A design is held as `columns`: one row of the array per predictor."""

import math
from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from bqr_models.kernels.compiling import Floats, Singles, inlined, kernel
from bqr_models.kernels.numerics import lanes

# Below these sizes a plain loop is faster than a call into BLAS or LAPACK. BLAS alone makes full
# use of the widest registers.
_BLAS_FROM, _LAPACK_FROM = 10 if lanes.WIDTH > 8 else 100, 40
# Jitter on the diagonal, of the size of rounding error, keeps collinear columns factorable.
_JITTER, _MOST_JITTER = 1e-13, 2e-9

for _library, _routine in [
    ("blas", "dsyrk"),
    ("blas", "sgemv"),
    ("lapack", "dpotrf"),
]:
    # Bound by name, since an address compiled into a kernel could not be cached.
    _address = get_cython_function_address(f"scipy.linalg.cython_{_library}", _routine)
    llvmlite.binding.add_symbol(f"bqr_{_routine}", _address)


@intrinsic(prefer_literal=True)
def _fortran(typing_context: Any, name: Any, arguments: Any) -> Any:
    """Call a BLAS or LAPACK routine, passing each scalar or array by reference.

    Return what it leaves in the last argument, an integer, where LAPACK flags a failure.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        symbol = f"bqr_{name.literal_value}"
        builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), pointers)
        return builder.load(pointer)

    return types.int32(name, arguments), generate


@intrinsic
def _on_stack(typing_context: Any, count: Any) -> Any:
    """Return a pointer to `count` floats, which last until the calling kernel returns."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.alloca(ir.DoubleType(), size=values[0])

    return types.CPointer(types.float64)(count), generate


_UPPER, _TRANSPOSED, _PLAIN = (np.uint8(ord(letter)) for letter in "UTN")


@kernel
def add_row_products(matrix: Floats, rows: int, length: int, out: Floats) -> None:
    """Add M M' to the lower triangle of `out`, where M is ``matrix[:rows, :length]``."""
    if rows < _BLAS_FROM:
        for a in range(0, rows, 3):
            for b in range(0, a + 1, 3):
                for k, total in enumerate(_nine_products(matrix[:rows], a, b, length)):
                    if b + k % 3 <= a + k // 3 < rows:
                        out[a + k // 3, b + k % 3] += total
        return
    size, depth = np.int32(rows), np.int32(length)
    stride, out_stride = np.int32(matrix.shape[1]), np.int32(out.shape[1])
    _fortran("dsyrk", (_UPPER, _TRANSPOSED, size, depth, 1.0, matrix, stride, 1.0, out, out_stride))


@kernel
def _nine_products(matrix: Floats, a: int, b: int, length: int) -> tuple:
    """Multiply three rows from `a` by three from `b`, with all the sums held in registers."""
    last = len(matrix) - 1
    x, y, z = matrix[a], matrix[min(a + 1, last)], matrix[min(a + 2, last)]
    p, q, r = matrix[b], matrix[min(b + 1, last)], matrix[min(b + 2, last)]
    xp = xq = xr = yp = yq = yr = zp = zq = zr = 0.0
    for i in range(length):
        xp, xq, xr = xp + x[i] * p[i], xq + x[i] * q[i], xr + x[i] * r[i]
        yp, yq, yr = yp + y[i] * p[i], yq + y[i] * q[i], yr + y[i] * r[i]
        zp, zq, zr = zp + z[i] * p[i], zq + z[i] * q[i], zr + z[i] * r[i]
    return xp, xq, xr, yp, yq, yr, zp, zq, zr


@kernel
def add_column_products(matrix: Floats, out: Floats) -> None:
    """Add M'M to the lower triangle of `out`."""
    depth, size, stride = np.int32(len(matrix)), np.int32(matrix.shape[1]), np.int32(out.shape[1])
    _fortran("dsyrk", (_UPPER, _PLAIN, size, depth, 1.0, matrix, size, 1.0, out, stride))


@kernel
def rough_fit(columns: Singles, rows: int, coefficients: Singles, out: Singles) -> None:
    """Write Xβ in single precision, for the first `rows` of X."""
    m, n, stride, one = (
        np.int32(rows),
        np.int32(len(columns)),
        np.int32(columns.shape[1]),
        np.int32(1),
    )
    _fortran(
        "sgemv",
        (_PLAIN, m, n, np.float32(1), columns, stride, coefficients, one, np.float32(0), out, one),
    )


@kernel
def add_rough_projections(columns: Singles, rows: int, values: Singles, out: Singles) -> None:
    """Add X'v to `out` in single precision, for the first `rows` of X."""
    m, n, stride, one = (
        np.int32(rows),
        np.int32(len(columns)),
        np.int32(columns.shape[1]),
        np.int32(1),
    )
    _fortran(
        "sgemv",
        (_TRANSPOSED, m, n, np.float32(1), columns, stride, values, one, np.float32(1), out, one),
    )


def _inner_product(left: Floats, right: Floats, length: int) -> float:
    """Return the inner product of the first `length` entries."""
    total = 0.0
    for i in range(length):
        total += left[i] * right[i]
    return total


dot = kernel(_inner_product)
#: The same for an inner loop over short vectors. It saves a call, but each use is slow to compile.
short_dot = inlined(_inner_product)


@kernel
def add_multiple(factor: float, source: Floats, out: Floats, length: int) -> None:
    """Add `factor` times the first `length` entries of `source` to `out`."""
    for i in range(length):
        out[i] += factor * source[i]


@kernel
def add_products(factor: float, left: Floats, right: Floats, out: Floats) -> None:
    """Add `factor` times the entrywise product of `left` and `right` to `out`."""
    for i in range(len(out)):
        out[i] += factor * left[i] * right[i]


@kernel
def multiply(source: Floats, out: Floats) -> None:
    """Multiply each entry of `out` by that of `source`."""
    for i in range(len(out)):
        out[i] *= source[i]


@kernel
def rescale(factor: float, out: Floats) -> None:
    """Multiply `out` by `factor`."""
    for i in range(len(out)):
        out[i] *= factor


@kernel
def copy(source: Floats, out: Floats) -> None:
    """Copy `source` to the start of `out`."""
    for i in range(len(source)):
        out[i] = source[i]


@kernel
def clear(array: Floats | Singles) -> None:
    """Set a contiguous vector or matrix to zero."""
    for i in range(array.size):
        array.flat[i] = 0.0


@kernel
def residuals(
    columns: Floats, start: int, response: Floats, coefficients: Floats, out: Floats
) -> None:
    """Write `response` minus Xβ, for ``len(out)`` rows of X from `start`."""
    copy(response[: len(out)], out)
    _add_fit(columns, start, -1.0, coefficients, out)


@kernel
def fitted_values(columns: Floats, coefficients: Floats, out: Floats) -> None:
    """Write Xβ."""
    clear(out)
    _add_fit(columns, 0, 1.0, coefficients, out)


@kernel
def _add_fit(columns: Floats, start: int, sign: float, coefficients: Floats, out: Floats) -> None:
    rows, size = len(out), len(coefficients)
    for j in range(0, size - 3, 4):  # four columns a pass, to save loads and stores
        a, b, c, d = coefficients[j], coefficients[j + 1], coefficients[j + 2], coefficients[j + 3]
        if a != 0.0 or b != 0.0 or c != 0.0 or d != 0.0:
            p, q, r, s = _four_columns(columns, j, start)
            for i in range(rows):
                out[i] += sign * (a * p[i] + b * q[i] + c * r[i] + d * s[i])
    for j in range(size - size % 4, size):
        add_multiple(sign * coefficients[j], columns[j][start:], out, rows)


@kernel
def add_projections(columns: Floats, start: int, values: Floats, out: Floats) -> None:
    """Add X'v to `out`, for ``len(values)`` rows of X from `start`."""
    rows, size = len(values), len(out)
    for j in range(0, size - 3, 4):
        p, q, r, s = _four_columns(columns, j, start)
        a = b = c = d = 0.0
        for i in range(rows):
            a += p[i] * values[i]
            b += q[i] * values[i]
            c += r[i] * values[i]
            d += s[i] * values[i]
        out[j] += a
        out[j + 1] += b
        out[j + 2] += c
        out[j + 3] += d
    for j in range(size - size % 4, size):
        out[j] += dot(columns[j][start:], values, rows)


@kernel
def _four_columns(x: Floats, j: int, start: int) -> tuple[Floats, Floats, Floats, Floats]:
    return x[j][start:], x[j + 1][start:], x[j + 2][start:], x[j + 3][start:]


@kernel
def cholesky(matrix: Floats, size: int) -> None:
    """Replace the lower triangle of the leading block by L, where LL' is that block.

    Where rounding has left the block short of positive definite, the jitter grows until it is.
    If rounding cannot be the cause, L is NaN, which a Hamiltonian move rejects and a fit reports.
    The block's upper triangle is overwritten.
    """
    diagonal, jitter = _on_stack(size), _JITTER
    for i in range(size):  # a failure spoils the lower triangle, so keep a copy
        diagonal[i] = matrix[i, i]
        for j in range(i):
            matrix[j, i] = matrix[i, j]
    while jitter < _MOST_JITTER:
        for i in range(size):
            matrix[i, i] = diagonal[i] * (1.0 + jitter)
        if _factorised(matrix, size):
            return
        for i in range(size):
            for j in range(i):
                matrix[i, j] = matrix[j, i]
        jitter *= 10.0
    for i in range(size):
        matrix[i, i] = np.nan


@kernel
def _factorised(matrix: Floats, size: int) -> bool:
    """Factorise in place, and return whether every pivot was positive."""
    if size >= _LAPACK_FROM:
        stride = np.int32(matrix.shape[1])
        return _fortran("dpotrf", (_UPPER, np.int32(size), matrix, stride, np.int32(0))) == 0
    for j in range(size):
        pivot_row = matrix[j]
        square = pivot_row[j] - dot(pivot_row, pivot_row, j)
        if not square > 0.0:
            return False
        pivot = pivot_row[j] = math.sqrt(max(square, _JITTER * pivot_row[j]))
        for i in range(j + 1, size):
            matrix[i, j] = (matrix[i, j] - short_dot(matrix[i], pivot_row, j)) / pivot
    return True


@kernel
def solve_lower(factor: Floats, vector: Floats) -> None:
    """Replace `vector` by L⁻¹ times it."""
    for i in range(len(vector)):
        vector[i] = (vector[i] - short_dot(factor[i], vector, i)) / factor[i, i]


@kernel
def solve_upper(factor: Floats, vector: Floats) -> None:
    """Replace `vector` by L'⁻¹ times it."""
    for i in range(len(vector) - 1, -1, -1):
        vector[i] /= factor[i, i]
        add_multiple(-vector[i], factor[i], vector, i)
