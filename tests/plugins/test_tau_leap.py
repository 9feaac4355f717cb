"""Steps in whole numbers, and noise on a rate."""

import math
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_cle import CLE, Input, Reaction
from pyro_cle.plugins import TauLeap

PATHS = 20_000


def ends(model, time, step, integrator="tau_leap", **options):
    options = {"num_paths": PATHS, "driver": "torch", "seed": 0} | options
    return model.simulate([time], integrator=integrator, step=step, **options)[:, 0].double()


def assert_mean(sample, expected):
    assert abs(sample.mean() - expected) <= 4 * sample.std() / math.sqrt(len(sample))


def assert_moments(sample, mean, variance):
    assert_mean(sample, mean)
    assert_mean((sample - mean) ** 2, variance)


def test_exits_from_one_species_are_one_multinomial_draw():
    reactions = [Reaction("A -> B", 1), Reaction("A -> C", propensity="2 * A"), Reaction("B ->", 9)]
    a, b, c = ends(CLE({"A": 30, "B": 0, "C": 0}, {}, reactions), 0.5, 0.5).T
    leaves = -math.expm1(-1.5)
    assert (a + b + c == 30).all()
    for count, chance in ((a, 1 - leaves), (b, leaves / 3), (c, 2 * leaves / 3)):
        assert_moments(count, 30 * chance, 30 * chance * (1 - chance))


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(0, 40), min_size=3, max_size=3),
    st.lists(st.floats(-3, 3), min_size=4, max_size=4),
    st.sampled_from(["multinomial", "split"]),
)
def test_amounts_stay_whole_and_totals_are_kept_at_any_step(amounts, log_rates, scheme):
    equations = ("A + B -> C", "C -> A + B", "2 A -> C", "B -> A")
    reactions = [Reaction(text, 10**k) for text, k in zip(equations, log_rates, strict=True)]
    model = CLE(dict(zip("ABC", amounts, strict=True)), {}, reactions)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The step 1 is too coarse")
        x = ends(model, 3, 1, TauLeap(scheme), num_paths=100)
    assert ((x >= 0) & (x.frac() == 0)).all()
    assert (x @ x.new_tensor([1, 1, 2]) == sum(amounts) + amounts[2]).all()


@pytest.mark.filterwarnings("error")
def test_the_default_step_matches_the_jump_process_and_a_given_one_is_not_called_coarse():
    # Births and deaths cancel in the mean, so its slope says nothing of the step.
    model = CLE({"X": 20}, {}, [Reaction("X -> 2 X", 5), Reaction("X ->", 5)])
    x = ends(model, 1, None, driver="auto")[:, 0]
    assert_moments(x, 20, 200)
    assert_mean((x == 0).double(), (5 / 6) ** 20)
    assert_mean(ends(model, 1, 0.5), 20 * (2.5 + math.exp(-2.5)) ** 2)


def test_switches_and_inputs_are_read_at_the_start_of_whole_steps():
    # A and B count the steps at which their rate was on, and C doubles in each step.
    model = CLE(
        {"A": 0, "B": 0, "C": 10**6},
        {"until": 2.5},
        [
            Reaction("-> A", "1e8 * where(t < until, 1, 0)"),
            Reaction("-> B", "1e8 * u"),
            Reaction("C -> 2 C", 1),
        ],
        inputs={"u": Input([0, 1.3, 9], [0, 1, 1], hold=True)},
    )
    # A table's rounding has made the week a little too long.
    for until in (2.5, torch.tensor([2.2, 2.9])):
        x = ends(model, 7.0001, 1, num_paths=2, parameters={"until": until})
        assert torch.allclose(x, x.new_tensor([3e8, 5e8, 128e6]), rtol=0.005)


@pytest.mark.parametrize("integrator", ["tau_leap", TauLeap("split"), "strang", "euler_maruyama"])
def test_a_noisy_rate_acts_for_a_time_of_the_stated_variance(integrator):
    model = CLE({"X": 0}, {"s": 0.3}, [Reaction("-> X", 500, rate_noise="s")])
    assert_moments(ends(model, 1, 0.25, integrator)[:, 0], 500, 500 + 150**2)
    assert_moments(ends(model, 1, 0.25, integrator, parameters={"s": 0})[:, 0], 500, 500)


def test_that_time_is_gamma():
    model = CLE({"X": 50}, {}, [Reaction("X ->", 2, rate_noise=0.8)])
    assert_mean(ends(model, 1, 0.2), 50 * (1 + 2 * 0.64) ** (-1 / 0.64))


@pytest.mark.parametrize("name", ["gillespie", "ode"])
def test_an_integrator_without_fixed_steps_refuses_noise_on_a_rate(name):
    model = CLE({"X": 5}, {}, [Reaction("X ->", 1, rate_noise=0.1)])
    with pytest.raises(ValueError, match=f"'{name}'.* rate_noise of reaction 'X ->'.*'tau_leap'"):
        model.simulate([1], integrator=name)


def test_an_unknown_scheme_is_refused():
    with pytest.raises(ValueError, match="scheme must be one of"):
        TauLeap("midpoint")
