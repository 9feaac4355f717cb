import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline
from torch import nn

from pyro_cle import CLE, Reaction, Simulator, Spline
from pyro_cle.plugins import Exact


def holding(module, law="exp(f(A))"):
    return CLE({"A": 1, "B": 2}, {}, [Reaction("-> A", law)], functions={"f": module}).double()


def compiled(model, call, points):
    return model.evaluate(call, points[:, None], [0])[:, 0]


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.1, 5), min_size=1, max_size=7), st.integers(0, 100))
def test_a_spline_is_the_natural_one_and_level_beyond_its_ends(gaps, seed):
    knots = np.cumsum([-1, *gaps])
    values = np.random.default_rng(seed).normal(size=len(knots))
    spline = Spline(knots).double()
    assert not spline.values.any()
    spline.values.data = torch.tensor(values)
    x = torch.tensor([*np.linspace(-3, knots[-1] + 2, 40), *knots])
    right = CubicSpline(knots, values, bc_type="natural")(x.numpy().clip(knots[0], knots[-1]))
    assert spline(x[:, None])[:, 0].tolist() == pytest.approx(right, abs=1e-9)
    found = compiled(holding(spline), "f(A)", torch.stack([x, x], 1))
    assert found.tolist() == pytest.approx(right, abs=1e-9)


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner, self.log_most = nn.Linear(3, 1), nn.Parameter(torch.tensor(0.3))
        self.register_buffer("scale", torch.tensor([2.0, 5.0]))

    def forward(self, x):
        both = torch.cat([x / self.scale, x[..., :1] * x[..., 1:]], dim=-1)
        return self.log_most.exp() * torch.sigmoid(self.inner(both))


def network(activation):
    return nn.Sequential(nn.Linear(2, 3), activation, nn.Linear(3, 3), activation, nn.Linear(3, 1))


ACTIVATIONS = (nn.Tanh, nn.Sigmoid, nn.Softplus, nn.ReLU, nn.LeakyReLU, nn.ELU, nn.SiLU, nn.GELU)


@pytest.mark.parametrize("kind", [*ACTIVATIONS, Scaled])
def test_a_call_has_the_values_and_gradients_of_its_module(kind):
    torch.manual_seed(0)
    module = kind() if kind is Scaled else network(kind())
    model, points = holding(module, "exp(f(A, B))"), 3 * torch.randn(9, 2, dtype=torch.float64)
    assert model.functions["f"] is module
    found, right = compiled(model, "f(A, B)", points), module(points)[:, 0]
    assert torch.allclose(found, right)
    slopes = [torch.autograd.grad(y.sum(), [*module.parameters()]) for y in (found, right)]
    assert all(map(torch.allclose, *slopes))


def test_the_kernel_follows_the_weights_and_takes_them_as_unknowns():
    spline = Spline([0, 2])
    model = holding(spline, "f(t)")
    spline.values.data = torch.tensor([1.0, 3.0], dtype=torch.float64)
    assert float(model([3], integrator="ode", driver="kernel")[0, 0, 0]) == pytest.approx(8, 1e-4)
    simulator = pickle.loads(pickle.dumps(Simulator(model, [3], Exact("A"), ["f"], "ode")))
    assert simulator.parameter_names == ["f[0]", "f[1]"]
    assert float(simulator(torch.tensor([2.0, 2.0]))) == pytest.approx(7, 1e-4)


def test_each_label_has_its_own_copy_of_a_module():
    model = CLE(
        {"X[w]": 0},
        {},
        [Reaction("-> X[w]", "f[w](t)")],
        functions={"f[w]": Spline([0, 1])},
        indices={"w": ["left", "right"]},
    )
    model.functions["f[right]"].values.data += 4
    assert model.propensities().tolist() == [0, 4]
    assert model.propensities(parameters={"f[left]": [1, 2]}, time=0.5).tolist() == [1.5, 4]


class Centred(nn.Module):
    def forward(self, x):
        return x - x.mean(0)


@pytest.mark.parametrize(
    ("module", "law", "message"),
    [
        (nn.Sequential(nn.Linear(1, 1), nn.Dropout()), "f(A)", "the layer Dropout"),
        (nn.Linear(2, 1), "f(A)", r"called with 1 argument"),
        (nn.Linear(1, 3), "f(A)", r"gives \(\.\.\., 3\)"),
        (Centred(), "f(A)", "more than that row"),
        (Spline([0, 1]), "g(A)", "Unknown name 'g' in the functions"),
        (Spline([0, 1]), "Exp(A)", "Did you mean 'exp'"),
        (torch.tanh, "f(A)", "must be a torch module"),
    ],
)
def test_what_cannot_be_compiled_is_refused_by_name(module, law, message):
    with pytest.raises((ValueError, TypeError), match=message):
        holding(module, law)


def test_a_module_as_a_propensity_is_told_where_it_belongs():
    with pytest.raises(TypeError, match=r"propensity of reaction 'A ->'.*functions="):
        Reaction("A ->", propensity=nn.Linear(1, 1))


def test_a_changed_buffer_is_not_ignored():
    model = holding(Scaled(), "f(A, B)")
    model.functions["f"].scale += 1
    with pytest.raises(ValueError, match=r"buffer f\.scale has changed"):
        model.propensities()
