import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from pyro_cle import CLE, Reaction, models, registry
from pyro_cle.model.quantities import Variable
from pyro_cle.plugins import ODE
from pyro_cle.plugins._sparse_lu import SparseLU

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*stays positive")


def solve(model, times, parameters=None, integrator="ode", **options):
    return model.double()(times, parameters, integrator=integrator, **options)


@settings(max_examples=30)
@given(st.integers(1, 9), st.floats(0, 1), st.integers(0, 1000))
def test_sparse_equations_are_solved_whatever_their_pattern(size, density, seed):
    generator = torch.Generator().manual_seed(seed)
    matrix, right = torch.randn(size + 1, size, generator=generator).double().split(size)
    matrix = matrix * (torch.rand(size, size, generator=generator) < density)
    entries = {(i, j): matrix[i, j] for i, j in matrix.nonzero().tolist()}
    x = SparseLU(torch.tensor(20.0), entries, list(range(size))).solve(dict(enumerate(right[0])))
    exact = torch.linalg.solve(20 * torch.eye(size) - matrix, right[0])
    torch.testing.assert_close(torch.stack([x[i] for i in range(size)]), exact)


def test_a_leap_is_of_fourth_order_with_rates_that_depend_on_time():
    model = CLE({}, {}, [], variables={"y": Variable(1, rate="-2 * t * y^2")})
    coarse, fine = (
        abs(solve(model, [1], integrator=Unchecked(), step=h).item() - 0.5) for h in (0.02, 0.01)
    )
    assert math.log2(coarse / fine) == pytest.approx(4, abs=0.3)


class Unchecked(ODE):
    """Every leap is as long as it may be."""

    def leap(self, system, state, t, remaining, noise):
        return ODE(rtol=0.1).leap(
            system, [*state[:-4], remaining, *state[-3:]], t, remaining, noise
        )


def test_robertsons_stiff_network_matches_radau_in_few_leaps():
    steps = {"A -> B": "0.04 * A", "2 B -> B + C": "3e7 * B^2", "B + C -> A + C": "1e4 * B * C"}
    reactions = [Reaction(equation, propensity=law) for equation, law in steps.items()]
    times = [1e-3, 1, 1e3, 1e8]

    def derivatives(_, y):
        slow, fast, back = 0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
        return [back - slow, slow - fast - back, fast]

    exact = solve_ivp(derivatives, (0, 1e8), [1, 0, 0], "Radau", times, rtol=1e-9, atol=1e-16).y.T
    model = CLE({"A": 1, "B": 0, "C": 0}, {}, reactions)
    found = solve(model, times, integrator=ODE(max_leaps=400))[0]
    np.testing.assert_allclose(found, exact, rtol=1e-5, atol=1e-11)


@pytest.mark.parametrize("rtol", [1e-4, 1e-9])
def test_the_error_follows_the_tolerance(rtol):
    spring = {"x": Variable(1, rate="v"), "v": Variable(0, rate="-x")}
    found = solve(CLE({}, {}, [], variables=spring), [10], integrator=ODE(rtol=rtol))[0, 0, 0]
    assert rtol / 1000 < abs(found - math.cos(10)) < 10 * rtol


LOGISTIC = CLE(
    {"X": "seed * K"},
    {"K": 1, "seed": 1e-12},
    [Reaction("X -> 2 X", propensity="X"), Reaction("X ->", propensity="X^2 / K")],
)


def test_a_late_burst_is_right_in_any_units():
    sizes = torch.tensor([1e-21, 1, 6e23], dtype=torch.float64)
    found = solve(LOGISTIC, [27], {"K": sizes}).flatten() / sizes
    assert found.tolist() == pytest.approx([1 / (1 + 1e12 * math.exp(-27))] * 3, rel=1e-4)


def test_a_long_leap_does_not_damp_growth():
    assert solve(LOGISTIC, [1e13]).item() == pytest.approx(1)


def test_rates_are_not_clamped():
    model = CLE({"X": 1}, {}, [Reaction("X ->", propensity="1 - t / 4")])
    assert solve(model, [4, 8]).flatten().tolist() == pytest.approx([-1, 1])


def test_a_root_runs_dry_and_fills_again():
    reactions = [Reaction("X ->", propensity="sqrt(X)"), Reaction("-> X", propensity="3 * (t > 5)")]
    found = solve(CLE({"X": 1}, {}, reactions), [1, 4, 200]).flatten()
    assert found.tolist() == pytest.approx([0.25, 0, 9], rel=1e-5, abs=1e-9)


def test_a_state_slides_along_a_jump_in_its_rate():
    reactions = [Reaction("-> S", rate=1), Reaction("S -> P", propensity="where(S > 0, 3, 0)")]
    found = solve(CLE({"S": 2, "P": 0}, {}, reactions), [0.5, 4])[0]
    np.testing.assert_allclose(found, [[1, 1.5], [0, 6]], atol=5e-3)


def test_a_brief_pulse_is_not_leapt_over():
    model = CLE({"X": 0}, {}, [Reaction("-> X", propensity="exp(-((t - 61.3) / 0.1)^2)")])
    assert solve(model, [100]).item() == pytest.approx(0.1 * math.sqrt(math.pi), rel=1e-4)


def test_a_path_that_blows_up_or_is_undefined_fails_alone():
    model = CLE({"X": 1}, {"k": 1}, [Reaction("-> X", propensity="sqrt(k - t / 9) * X^2")])
    with pytest.warns(UserWarning, match="2 of 3 paths exploded"):
        found = solve(model, [0.9], {"k": torch.tensor([4, 0.01, 1])}).flatten()
    assert found.isfinite().tolist() == [False, False, True]


def test_gradients_match_differences_where_a_hill_function_starts_at_zero():
    model, start = models.repressilator(), {"P1": 0.0}
    n = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    solve(model, [0.2], start | {"n": n}, integrator=ODE(rtol=1e-4, atol=1e-4))[0, 0, 2].backward()
    low, high = solve(model, [0.2], start | {"n": n.detach() + torch.tensor([-1e-3, 1e-3])})[
        :, 0, 2
    ]
    assert n.grad.item() == pytest.approx((high - low).item() / 2e-3, rel=2e-3)


def test_default_settings_keep_the_text_that_checkpoints_hold():
    assert registry.describe(pickle.loads(pickle.dumps(ODE()))) == "ODE()"
    assert registry.describe(ODE(rtol=1e-8)) == "ODE(rtol=1e-08)"


@pytest.mark.parametrize("setting", [{"rtol": 0}, {"atol": math.nan}, {"max_leaps": 0.5}])
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=f"{next(iter(setting))} must be"):
        ODE(**setting)
