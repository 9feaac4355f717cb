"""`windows.pool` and its gradient as machine code.

Rows pass through all layers a block at a time, in the processor's nearest cache. The gradient
repeats the forward pass, which costs less than fetching its results from memory.
"""

import ctypes
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

from llvmlite import ir

from pyro_cle.simd.compiler import load_kernel
from pyro_cle.simd.control import loop, new_function
from pyro_cle.simd.functions import exp
from pyro_cle.simd.matrices import Matrix, Span, Tiling
from pyro_cle.simd.vector import FLOAT32, INT64, Vector

_BLOCK = 32
#: A data set's values and rows, the groups, the first data set and the one after the last.
_COUNTS = 5


class Shape(NamedTuple):
    window: int
    width: int
    #: The dense layers: residual ones, and then the gate.
    layers: int


def _count_arrays(shape: Shape, backward: bool) -> int:
    """Shares, values, averages and weights; then transposed matrices and weights' gradients."""
    weights = 2 + 2 * shape.layers
    return 3 + weights + backward * (shape.layers + weights)


@cache
def kernel_for(shape: Shape, backward: bool) -> Any:
    """Its arguments are the lags and groups of the rows, the float32 arrays, and the counts."""
    pointers = [ctypes.c_void_p] * (2 + _count_arrays(shape, backward))
    return load_kernel(_write, (shape, backward), [*pointers, *[ctypes.c_int64] * _COUNTS])


def _write(shape: Shape, backward: bool) -> ir.Module:
    arrays = [INT64.as_pointer()] * 2 + [FLOAT32.as_pointer()] * _count_arrays(shape, backward)
    writer = _Writer(new_function([*arrays, *[INT64] * _COUNTS]), shape)
    with loop(writer.builder, writer.start, writer.end, _BLOCK) as first:
        writer.forward(first, keep_slopes=backward)
        (writer.backward if backward else writer.pool)(first)
    writer.builder.ret_void()
    return writer.builder.module


class _Place(NamedTuple):
    data_set: ir.Value
    row: ir.Value
    #: The average that the row goes into.
    slot: ir.Value
    share: ir.Value


class _Writer:
    def __init__(self, builder: ir.IRBuilder, shape: Shape) -> None:
        self.builder, self.shape = builder, shape
        self.lags, self.group, self.shares, self.values, *arrays = builder.function.args[:-_COUNTS]
        self.size, self.rows, self.groups, *data_sets = builder.function.args[-_COUNTS:]
        self.start, self.end = (builder.mul(data_set, self.rows) for data_set in data_sets)
        self.pooled, *matrices = (Matrix(builder, array, shape.width) for array in arrays)
        count = 2 + 2 * shape.layers
        self.weights, self.upright = matrices[:count], matrices[count : count + shape.layers]
        self.gradients = matrices[count + shape.layers :]
        self.tiling = Tiling.for_this_processor(builder)
        self.inputs = Matrix.on_the_stack(builder, _BLOCK, shape.window)
        #: What each layer puts out, and its activation's slope.
        self.outputs = [self._buffer() for _ in range(shape.layers + 1)]
        self.slopes = [self._buffer() for _ in range(shape.layers)]

    def _buffer(self) -> Matrix:
        return Matrix.on_the_stack(self.builder, _BLOCK, self.shape.width)

    def _spans(self) -> Iterator[Span]:
        return self.tiling.spans(self.shape.width)

    def _place(self, first: ir.Value, i: ir.Value) -> _Place:
        """Past the end the last row stands in, with no share."""
        builder = self.builder
        wanted = builder.add(first, i)
        exists = builder.icmp_signed("<", wanted, self.end)
        source = builder.select(exists, wanted, builder.sub(self.end, INT64(1)))
        data_set, row = builder.udiv(source, self.rows), builder.urem(source, self.rows)
        slot = builder.add(builder.mul(data_set, self.groups), self._item(self.group, row))
        share = builder.select(exists, self._item(self.shares, row), FLOAT32(0))
        return _Place(data_set, row, slot, share)

    def _item(self, array: ir.Value, index: ir.Value) -> ir.Value:
        return self.builder.load(self.builder.gep(array, [index]))

    def _gather(self, place: _Place, i: ir.Value) -> None:
        builder, window = self.builder, self.shape.window
        values = builder.gep(self.values, [builder.mul(place.data_set, self.size)])
        lags = builder.gep(self.lags, [builder.mul(place.row, INT64(window))])
        for k in range(window):
            value = self._item(values, self._item(lags, INT64(k)))
            self.inputs[i, range(k, k + 1)] = Vector.splat(builder, value, 1)

    def _share(self, place: _Place, span: Span) -> Vector:
        return Vector.splat(self.builder, place.share, len(span))

    def forward(self, first: ir.Value, keep_slopes: bool) -> None:
        (window, width, layers), tiling = self.shape, self.tiling
        reading, row_bias, *dense = self.weights
        with tiling.count(_BLOCK) as i:
            place = self._place(first, i)
            self._gather(place, i)
            for span in self._spans():
                self.outputs[0][i, span] = row_bias[place.row, span]
        tiling.multiply(self.inputs, reading, (_BLOCK, window), self.outputs[0])
        for layer, matrix, bias in zip(range(layers), dense[::2], dense[1::2], strict=True):
            self._activate(layer, keep_slopes)
            tiling.multiply(
                self.outputs[layer],
                matrix,
                (_BLOCK, width),
                self.outputs[layer + 1],
                plus=lambda _, span, bias=bias: bias[INT64(0), span],  # type: ignore[misc]
            )

    def _activate(self, layer: int, keep_slope: bool) -> None:
        """SiLU, and after the first layer the residual connection."""
        with self.tiling.count(_BLOCK) as i:
            for span in self._spans():
                x = self.outputs[layer][i, span]
                sigmoid = 1 / (1 + exp(-x))
                y = x * sigmoid
                self.outputs[layer][i, span] = y + self.outputs[layer - 1][i, span] if layer else y
                if keep_slope:
                    self.slopes[layer][i, span] = sigmoid + y * (1 - sigmoid)

    def pool(self, first: ir.Value) -> None:
        hidden, gate = self.outputs[-2:]
        with self.tiling.count(_BLOCK) as i:
            place = self._place(first, i)
            for span in self._spans():
                product = hidden[i, span] * gate[i, span]
                self.pooled[place.slot, span] += self._share(place, span) * product

    def backward(self, first: ir.Value) -> None:
        """`pooled` holds the gradient that arrives."""
        (window, width, layers), tiling = self.shape, self.tiling
        reading, row_bias, *dense = self.gradients
        hidden, gate = self.outputs[-2:]
        # The gradients by the residual stream, and by the current layer's linear output.
        stream, linear = self._buffer(), self._buffer()
        with tiling.count(_BLOCK) as i:
            place = self._place(first, i)
            for span in self._spans():
                arriving = self._share(place, span) * self.pooled[place.slot, span]
                stream[i, span] = arriving * gate[i, span]
                linear[i, span] = arriving * hidden[i, span]
        for layer in reversed(range(layers)):
            matrix, bias = dense[2 * layer : 2 * layer + 2]
            tiling.multiply(self.outputs[layer].transpose(), linear, (width, _BLOCK), matrix)
            tiling.multiply(linear, self.upright[layer], (_BLOCK, width), stream)
            with tiling.count(_BLOCK) as i:
                for span in self._spans():
                    bias[INT64(0), span] += linear[i, span]
                    linear[i, span] = stream[i, span] * self.slopes[layer][i, span]
        tiling.multiply(self.inputs.transpose(), linear, (window, _BLOCK), reading)
        with tiling.count(_BLOCK) as i:
            row = self._place(first, i).row
            for span in self._spans():
                row_bias[row, span] += linear[i, span]
