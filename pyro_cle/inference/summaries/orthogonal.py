"""Newton-Schulz iteration, which drives every singular value of a matrix towards 1."""

import ctypes
from collections.abc import Callable

import torch
from llvmlite import ir
from torch import Tensor

from pyro_cle.simd.compiler import load_kernel
from pyro_cle.simd.control import loop, new_function
from pyro_cle.simd.matrices import TILE_ROWS, Matrix, Tiling
from pyro_cle.simd.vector import FLOAT32, INT64

#: Jordan's quintic.
_LINEAR, _CUBIC, _QUINTIC = 3.4445, -4.775, 2.0315
_ITERATIONS = 5
_ARGUMENTS = [*[ctypes.c_void_p] * 4, ctypes.c_int64]


def orthogonaliser(matrix: Tensor) -> Callable[[], None]:
    """A function that orthogonalises `matrix` in place, whenever it is called."""
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    height, width = tall.shape
    if matrix.device.type != "cpu" or matrix.dtype != torch.float32:
        return lambda: _in_torch(tall)
    # Rows of zeros fill the last tile, and stay zero.
    padded = height + -height % TILE_ROWS
    arrays = [matrix.new_zeros(rows, width) for rows in (padded, padded, width, width)]
    start, result = arrays[0][:height], arrays[_ITERATIONS % 2][:height]
    kernel = load_kernel(_write, (width,), _ARGUMENTS)

    def compiled() -> None:
        torch.div(tall, float(tall.norm()) + 1e-12, out=start)
        kernel(*(array.data_ptr() for array in arrays), padded)
        tall.copy_(result)

    return compiled


def _in_torch(tall: Tensor) -> None:
    x = tall / (tall.norm() + 1e-12)
    for _ in range(_ITERATIONS):
        gram = x.T @ x
        factor = torch.addmm(gram, gram, gram, beta=_CUBIC, alpha=_QUINTIC)
        x = torch.addmm(x, x, factor, beta=_LINEAR)
    tall.copy_(x)


def _write(width: int) -> ir.Module:
    builder = new_function([*[FLOAT32.as_pointer()] * 4, INT64])
    one, other, *square, height = builder.function.args
    gram, factor = (Matrix(builder, array, width) for array in square)
    tiling = Tiling.for_this_processor(builder)
    with loop(builder, INT64(0), INT64(_ITERATIONS)) as iteration:
        odd = builder.trunc(iteration, ir.IntType(1))
        x = Matrix(builder, builder.select(odd, other, one), width)
        after = Matrix(builder, builder.select(odd, one, other), width)
        tiling.multiply(x.transpose(), x, (width, height), gram, lambda *at: gram[at].like(0))
        # Both sums leave out a factor of the quintic's coefficient, which goes on at the end.
        tiling.multiply(
            gram, gram, (width, width), factor, lambda *at: gram[at] * (_CUBIC / _QUINTIC)
        )
        tiling.multiply(
            x, factor, (height, width), after, lambda *at: x[at] * (_LINEAR / _QUINTIC), _QUINTIC
        )
    builder.ret_void()
    return builder.module
