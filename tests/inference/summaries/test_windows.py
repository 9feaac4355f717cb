from functools import partial

import pytest
import torch
from torch.nn.functional import one_hot

from pyro_cle.inference.summaries.windows import Windows, pool, pool_compiled
from pyro_cle.simd import matrices
from pyro_cle.simd.crew import Crew


def inputs(batch, rows, groups, window, width, layers, scale=1.0):
    generator = torch.Generator().manual_seed(0)

    def normal(*shape):
        return torch.randn(shape, generator=generator)

    weights = [normal(window, width), normal(rows, width)]
    for _ in range(layers):
        weights += [normal(width, width).T / width**0.5, normal(width)]
    pooling = one_hot(torch.arange(rows) % groups, groups).T * normal(rows).abs()
    lags = torch.randint(2 * rows, (rows, window), generator=generator)
    windows = Windows(scale * normal(batch, 2 * rows), lags, pooling)
    return windows, weights, normal(batch, groups, width)


def value_and_gradients(pooler, dtype, windows, weights, direction):
    weights = [weight.to(dtype).requires_grad_() for weight in weights]
    pooled = pooler(
        Windows(*(x.to(dtype) if x.is_floating_point() else x for x in windows)), weights
    )
    return pooled.detach(), *torch.autograd.grad((pooled * direction).sum(), weights)


def assert_equal_to_torch(*arguments):
    exact = value_and_gradients(pool, torch.float64, *arguments)
    found = value_and_gradients(pool_compiled, torch.float32, *arguments)
    for ours, theirs in zip(found, exact, strict=True):
        assert (ours - theirs).abs().max() <= 2e-5 * theirs.abs().max()


@pytest.mark.parametrize(
    "sizes",
    [(1, 1, 1, 1, 64, 1), (201, 50, 1, 8, 32, 2), (5, 13, 3, 20, 56, 2), (3, 2, 4, 6, 64, 1)],
    ids=["one row", "three shards", "odd widths", "empty groups"],
)
@pytest.mark.parametrize("scale", [1.0, 300.0])
def test_the_kernel_gives_the_values_and_gradients_of_torch(sizes, scale):
    assert_equal_to_torch(*inputs(*sizes, scale))


def test_the_tiles_for_narrower_registers_do_too(monkeypatch):
    monkeypatch.setattr(matrices, "register_bytes", lambda: 32)
    assert_equal_to_torch(*inputs(4, 11, 2, 7, 40, 2))


def test_a_data_set_does_not_depend_on_its_neighbours():
    windows, weights, _ = inputs(7, 50, 2, 8, 32, 2)
    alone = pool_compiled(windows._replace(values=windows.values[3:4]), weights)
    windows.values[[2, 4, 6]] = torch.nan
    assert torch.equal(pool_compiled(windows, weights)[3:4], alone)


def test_threads_change_no_bit():
    arguments = inputs(400, 50, 1, 8, 32, 2)
    alone = value_and_gradients(pool_compiled, torch.float32, *arguments)
    with Crew(3) as crew:
        together = value_and_gradients(partial(pool_compiled, crew=crew), torch.float32, *arguments)
    assert all(map(torch.equal, alone, together))
