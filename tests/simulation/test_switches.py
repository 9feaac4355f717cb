"""Every path meets the jumps of its rates in time, whatever the step."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_cle import CLE, Event, Input, Reaction, Simulator, Variable
from pyro_cle.plugins import Exact
from pyro_cle.simulation.dynamics import breakpoints
from pyro_cle.simulation.simulator import experiment_of

END = 6 * math.pi
#: Each with the time for which it is on up to END, for any `a` from 0.5 to 1.5.
SWITCHES = {
    "t > a and t < a + 0.01": 0.01,
    "mod(t + a, 2 * pi) < 0.1": 0.3,
    "abs(t - a - 3) < 0.05": 0.1,
    "floor((t + a) / (2 * pi)) == 1": 2 * math.pi,
    "min(t - a, a + 1 - t) > 0.4": 0.2,
    "sin(t + a) > 0.5": 2 * math.pi,
    "(t - a - 4)^2 < 0.01": 0.2,
    "exp(-100 * (t - a - 5)^2) > 0.9": 0.2 * math.sqrt(-math.log(0.9)),
}


class LeftEnd:
    """Euler's method without noise. It reads the rates exactly at the switches."""

    def step(self, system, state, t, h, noise):
        changes = system.changes([rate * h for rate in system.propensities(state, t)])
        return [x + dx for x, dx in zip(state, changes, strict=True)]


@pytest.fixture(scope="module")
def clocks():
    reactions = [Reaction(f"-> X{i}", propensity=f"k * ({on})") for i, on in enumerate(SWITCHES)]
    return CLE({f"X{i}": 0 for i in range(len(SWITCHES))}, {"k": 1, "a": 1}, reactions).double()


@pytest.mark.parametrize("a", [1.0, [0.5, 0.77, 1.5]], ids=["shared", "by path"])
@pytest.mark.parametrize("integrator", [LeftEnd(), "ode"], ids=["stepped", "solved"])
def test_the_time_that_a_switch_is_on_is_exact(clocks, integrator, a):
    step = None if integrator == "ode" else 1.3
    for found in clocks([END], {"a": a}, integrator=integrator, step=step)[:, 0].tolist():
        assert found == pytest.approx(list(SWITCHES.values()), abs=1e-7)


def test_jumps_meet_their_own_switches(clocks):
    values = {"a": torch.linspace(0.5, 1.5, 300), "k": 20}
    counts = clocks([END], values, integrator="gillespie", seed=0)[:, 0]
    means = 20 * torch.tensor(list(SWITCHES.values()))
    assert ((counts.mean(0) - means).abs() < 4 * (means / 300).sqrt()).all()


PULSES = CLE(
    {"X": 0},
    {"on": 0, "period": 1, "width": 0.5},
    [Reaction("-> X", propensity="t > on and mod(t - on, period) < width")],
).double()


@settings(max_examples=25)
@given(st.floats(0, 5), st.floats(0.2, 4), st.floats(0.01, 0.99), st.floats(0.1, 12))
def test_any_train_of_pulses_is_met(on, period, share, step):
    whole, rest = divmod(10 - on, period)
    right = whole * share * period + min(rest, share * period)
    values = {"on": on, "period": period, "width": share * period}
    for own in ({}, {"on": [on, on + 1]}):
        found = PULSES([10], values | own, integrator=LeftEnd(), step=step)[0].item()
        assert found == pytest.approx(right, abs=1e-8)


def test_a_switch_time_may_be_inferred_or_set_by_condition():
    model = CLE({"X": 0}, {"on": 5}, [Reaction("-> X", propensity="200 * (t > on)")])
    options = {"step": 6, "conditions": [{}, {"on": 1.5}]}
    simulator = Simulator(model, [6], Exact("X"), ["on"], LeftEnd(), **options)
    made = simulator([[4.6], [5.4]])[..., 0, 0]
    torch.testing.assert_close(made, torch.tensor([[280.0, 900], [120, 900]]))


def test_a_switch_that_all_paths_share_is_on_the_grid(clocks):
    shared, own = (
        experiment_of(Simulator(clocks, [END], Exact("X0"), [name])).process for name in "ka"
    )
    assert (shared.interrupts, own.interrupts) == (False, True)


def test_the_gradient_reaches_a_switch_time():
    on = torch.tensor(2.3, requires_grad=True)
    model = CLE({"X": 0}, {"on": 5}, [Reaction("-> X", propensity="7 * (t > on)")])
    model([4], {"on": on}, integrator=LeftEnd(), step=1).sum().backward()
    assert on.grad.item() == pytest.approx(-7)


def test_an_input_that_crosses_a_level_is_a_switch():
    reactions = [Reaction("-> X", propensity="heat > 1")]
    model = CLE({"X": 0}, {}, reactions, inputs={"heat": Input([0, 3, 9], [0, 3, -9])})
    assert model([9], integrator=LeftEnd(), step=9).item() == pytest.approx(3)


def test_switches_too_many_to_follow_are_refused(monkeypatch):
    monkeypatch.setattr(breakpoints, "MAX_BREAKPOINTS", 5000)
    with pytest.raises(ValueError, match="switch too often"):
        PULSES([10], {"period": 1e-7, "width": 5e-8}, integrator=LeftEnd(), step=1)


def test_a_pulse_may_count_from_the_last_event():
    model = CLE(
        {"X": 0},
        {},
        [Reaction("-> X", propensity="t - last < 0.01")],
        variables={"last": Variable(-1)},
        events=[Event(0.3, {"last": "t"}, every=2)],
    )
    assert model([9], integrator=LeftEnd(), step=9)[0, 0, 0].item() == pytest.approx(0.05)
