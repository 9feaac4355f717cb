import ctypes

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from llvmlite import ir
from scipy import special

from pyro_cle.likelihood.machines.eager import interpret
from pyro_cle.simd import functions
from pyro_cle.simd.compiler import load_kernel
from pyro_cle.simd.control import new_function
from pyro_cle.simd.derivatives import jacobian, pullback
from pyro_cle.simd.operations import ON_NUMBERS, ON_TRUTHS
from pyro_cle.simd.program import Node, Program, trace_program
from pyro_cle.simd.vector import FLOAT64, Vector

UNARY = "exp expm1 log log1p log10 sqrt rsqrt tanh sigmoid erfc sin cos tan atan square abs neg"
STEPS = [
    *(lambda x, y, name=name: getattr(torch, name)(x.sigmoid()) * y for name in UNARY.split()),
    lambda x, y: x.sigmoid() ** y.tanh(),
    lambda x, y: x / (1 + y * y) - y,
    lambda x, y: torch.special.log_ndtr(9 * x.tanh()) + y.detach() * x + y.floor(),
    lambda x, y: torch.lgamma(20 * x.sigmoid()) + torch.lgamma(-0.2 - 0.5 * y.sigmoid()),
    lambda x, y: torch.where(x > y, x * y, y.relu()),
    lambda x, y: torch.maximum(x, 0.9 * y) + torch.minimum(x, 1.1 * y).cos().add(2).reciprocal(),
]


@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=4))
def test_derivatives_are_those_of_autograd(steps):
    def function(inputs, noise=None):
        x, y, _ = inputs
        for step in steps:
            x, y = step(x, y), x
        return [x]

    inputs = torch.randn(3, 20, generator=torch.Generator().manual_seed(0)).double()
    program = jacobian(trace_program(function, 3), [0, 1, 2])
    _, *found = interpret(program, list(inputs), None, lambda x: inputs[0] * 0 + x)
    backward = pullback(trace_program(function, 3), [0], [0, 1, 2])
    pulled = interpret(backward, [*inputs, 2 + 0 * inputs[0]], None, lambda x: inputs[0] * 0 + x)
    inputs.requires_grad_()
    (expected,) = torch.autograd.grad(function(inputs)[0].sum(), inputs)
    torch.testing.assert_close(torch.stack(found), expected)
    torch.testing.assert_close(torch.stack(pulled), 2 * expected)
    assert program.nodes[program.outputs[-1]].op == "zero"


def test_every_operation_has_a_slope_and_an_unknown_one_is_an_error():
    def program(op, arity):
        return Program(2, (Node("input"), Node("input", value=1), Node(op, (0, 1)[:arity])), (2,))

    for op, (arity, _) in (ON_NUMBERS | ON_TRUTHS).items():
        assert len(jacobian(program(op, arity), [0, 1]).outputs) == 3
    with pytest.raises(NotImplementedError, match="bessel"):
        jacobian(program("bessel", 1), [0])


def in_place(name):
    builder = new_function([ir.VectorType(FLOAT64, 8).as_pointer()])
    (pointer,) = builder.function.args
    result = getattr(functions, name)(Vector(builder, builder.load(pointer, align=8)))
    builder.store(result.value, pointer, align=8)
    builder.ret_void()
    return builder.module


@pytest.mark.parametrize(
    ("name", "exact"), [("lgamma", special.gammaln), ("log_ndtr", special.log_ndtr)]
)
def test_the_functions_of_densities_match_scipy(name, exact):
    kernel = load_kernel(in_place, (name,), [ctypes.c_void_p])
    x = np.concatenate([np.geomspace(1e-9, 1e15, 96), np.linspace(-40.13, 20, 96)])
    found = x.reshape(-1, 8).copy()
    for row in found:
        kernel(row.ctypes.data)
    np.testing.assert_allclose(found.ravel(), exact(x), rtol=1e-11, atol=1e-11)
