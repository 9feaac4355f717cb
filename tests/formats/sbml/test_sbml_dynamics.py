"""Rate rules and events on the state, against solutions by hand."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_cle import CLE
from pyro_cle.formats.sbml.changes import Changes
from pyro_cle.formats.sbml.source import Source
from pyro_cle.model.evaluation import evaluate_at
from pyro_cle.model.expression import TIME, substitute
from pyro_cle.model.parser import parse

pytest.importorskip("antimony")
pytestmark = pytest.mark.filterwarnings("error")


def solved(text, times, *expressions, system_size=1):
    model = CLE.from_antimony(text, system_size=system_size)
    paths = model.simulate(times, integrator="ode")
    values = [model.evaluate(expression, paths, times)[0] for expression in expressions]
    return pytest.approx(torch.cat(values).tolist(), rel=1e-4, abs=1e-6)


def test_rate_rules_need_no_reaction_and_may_turn_negative():
    text = "x' = y; y' = -x; x = 1; y = 0; speed := rateOf(x)"
    assert solved(text, [3.0], "x", "speed") == [math.cos(3), -math.sin(3)]


def test_a_model_of_formulas_alone():
    assert solved("y := 2 * time", [3.0], "y") == [6]


def test_concentrations_in_a_growing_compartment():
    text = """compartment c; c := 1 + time^2; species A in c, B in c; A = 1; B = 10
        A' = 2; B => ; c * B"""
    count = 100 * math.exp(-2)
    assert solved(text, [2.0], "A", "B", system_size=10) == [10 * 5 * 5, count]


def test_the_rate_of_a_concentration_includes_its_dilution():
    text = "compartment c = 1; c' = 1; species B in c; B = 10; B => ; c * B; fall := rateOf(B)"
    assert solved(text, [1.0], "fall") == [10 / math.e * (-1 / 2 - 1 / 4)]


def test_a_species_that_starts_negative_is_a_variable():
    with pytest.warns(UserWarning, match="V starts below 0"):
        assert solved("V => ; V; V = -70", [1.0], "V") == [-70 / math.e]


def test_an_event_on_the_state_fires_again_and_again():
    text = "x' = 1; x = 0; n = 0\nat x >= 1: x = 0, n = n + 1"
    assert solved(text, [3.5], "x", "n") == [0.5, 3]


def test_delays_priorities_and_the_time_of_the_values():
    text = """x' = 1; x = 0; early = 0; late = 0; order = 1; cancelled = 0; first = 0
        at 1 after x >= 1: early = x
        at 1 after x >= 1, fromTrigger=false: late = x
        at 2 after x > 1 && x < 2, persistent=false: cancelled = 1
        at time >= 1, priority=1, fromTrigger=false: order = order + 1
        at time >= 1, priority=2, fromTrigger=false: order = order * 10
        at time >= 0: first = first + 1
        at time >= 0, t0=false: first = first + 2"""
    names = ("early", "late", "cancelled", "order", "first")
    assert solved(text, [4.0], *names) == [1, 2, 0, 11, 2]


def test_a_delayed_concentration_takes_the_volume_of_its_own_time():
    text = "compartment c = 1; c' = 1; species A in c; A = 0\nat 2 after time >= 1: A = c"
    assert solved(text, [5.0], "A") == [2 * 4]


def test_a_delay_of_zero_is_none():
    model = CLE.from_antimony(
        "A => ; k * A; A = 1; k = 1\nat 0 after time > 2: k = 3", system_size=1
    )
    assert model.propensities(time=3.0).item() == 3


def test_a_trigger_that_holds_for_an_instant_fires_and_is_named():
    text = "n = 0; m = 0\nE: at time == 1 || time == 2: n = n + 1\nat floor(time) == 1: m = 1"
    with pytest.warns(UserWarning, match=r"event E tests the time with ==.*agree\.$"):
        assert solved(text, [3.0], "n", "m") == [2, 1]


def test_a_threshold_caps_a_jump_process():
    model = CLE.from_antimony("=> A; 50; A = 0\nat A >= 5: A = 0", system_size=1)
    paths = model.simulate([1.0], num_paths=200, integrator="gillespie", seed=0)
    assert set(paths.flatten().tolist()) == {0, 1, 2, 3, 4}


_FORMULAS = st.recursive(
    st.sampled_from(["t", "2", "(t + 1)"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                *("({} + {})", "({} * {})", "({} / (1 + {}^2))", "sin({} - {})", "cos({})"),
                *("exp(tanh({}))", "log(1 + abs({}))", "sqrt(2 + sin({}))", "max({}, {})"),
                *("2^sin({})", "where(t < 1, {}, {})"),
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=5,
)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(_FORMULAS)
def test_the_rate_of_a_rule_is_its_slope(formula):
    tree, t, h = substitute(parse(formula), {"t": TIME}), 0.7, 1e-6
    slope = (evaluate_at(tree, {}, t + h) - evaluate_at(tree, {}, t - h)) / (2 * h)
    rate = Changes(Source(rules={"y": tree})).of("y")
    assert float(evaluate_at(rate, {}, t)) == pytest.approx(float(slope), rel=1e-5, abs=1e-6)
