"""The summary network's inner part, which reads every window and is most of its cost.

`weights` are the first layer's matrix `(window, width)` and each row's bias `(row, width)`; then a
matrix `(in, out)` and a bias for each residual layer, and for the gate.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import silu


def pool(windows: Tensor, pooling: Tensor, weights: Sequence[Tensor]) -> Tensor:
    """From `(batch, row, window)` to `(batch, group, width)`, by `pooling` `(group, row)`."""
    reading, row_bias, *inner, gate, gate_bias = weights
    hidden = silu((windows @ reading).add_(row_bias))
    for matrix, bias in zip(inner[::2], inner[1::2], strict=True):
        hidden = hidden + silu((hidden @ matrix).add_(bias))
    # A product, since a likelihood's terms are quadratic in the innovations.
    return pooling @ ((hidden @ gate).add_(gate_bias) * hidden)


def pool_compiled(windows: Tensor, pooling: Tensor, weights: Sequence[Tensor]) -> Tensor:
    """The same, several times faster on a CPU, where it has first derivatives by `weights` only."""
    tensors = (windows, pooling, *weights)
    if windows.device.type != "cpu" or any(x.dtype != torch.float32 for x in tensors):
        return pool(windows, pooling, weights)
    return _CompiledPool.apply(*tensors)


class _CompiledPool(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, windows: Tensor, pooling: Tensor, *weights: Tensor) -> Tensor:
        context.save_for_backward(windows, pooling, *weights)
        pooled = windows.new_zeros(len(windows), len(pooling), weights[0].shape[1])
        _run(windows, pooling, pooled, weights)
        return pooled

    @staticmethod
    def backward(context: Any, *arriving: Tensor) -> tuple[Tensor | None, ...]:
        windows, pooling, *weights = context.saved_tensors
        gradients = [weight.new_zeros(weight.shape) for weight in weights]
        upright = [matrix.T for matrix in weights[2::2]]
        _run(windows, pooling, arriving[0], weights, *upright, *gradients)
        return None, None, *gradients


def _run(
    windows: Tensor, pooling: Tensor, pooled: Tensor, weights: Sequence[Tensor], *more: Tensor
) -> None:
    # Deferred, to keep LLVM out of the package's import time.
    from pyro_cle.inference.window_kernel import Shape, kernel_for

    kernel = kernel_for(Shape(*weights[0].shape, len(weights) // 2 - 1), bool(more))
    # A row counts towards one group only.
    shares, groups = pooling.max(0)
    arrays = [x.contiguous() for x in (groups, windows, shares, pooled, *weights, *more)]
    batch, rows, _ = windows.shape
    kernel(*(array.data_ptr() for array in arrays), rows, len(pooling), batch * rows)
