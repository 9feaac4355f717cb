import warnings

import pytest

from pyro_cle import CLE, Reaction, Simulator
from pyro_cle.plugins import Exact


def said(equation, propensity, integrator="strang"):
    numbers = {"kf": 1, "kr": 0.1, "N": 200}
    model = CLE({"A": 100, "B": 1, "C": 1}, numbers, [Reaction(equation, propensity=propensity)])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Simulator(model, [1], Exact("A"), ["kf"], integrator)
    return [str(w.message) for w in caught]


@pytest.mark.parametrize(
    ("equation", "propensity"),
    [
        ("A -> B", "kf * A - kr * B"),
        ("A -> B", "-kr * B + kf * A"),
        ("A -> B", "kf * (A - B)"),
        ("A -> B", "kf * (A - B / N) / (1 + A + B)"),
        ("A -> B", "kf * A / (N + A) - kr * B / (N + B)"),
        ("A + B -> C", "kf * A * B - kr * C"),
        ("-> B", "kf - kr * B"),
        ("-> B", "10 - 0.1 * B"),
        ("B -> 2 B", "kf * B - kr * B^2"),
    ],
)
def test_a_net_rate_gets_a_warning_where_there_is_noise(equation, propensity):
    (message,) = said(equation, propensity)
    assert "net rate" in message and equation in message
    assert said(equation, propensity, "ode") == []


@pytest.mark.parametrize(
    ("equation", "propensity"),
    [
        ("-> B", "kf * (N - B)"),
        ("-> B", "kf * B * (N - B - C) / N"),
        ("-> B", "kf * (N - 2 * B)"),
        ("B -> 2 B", "kf * B * (1 - B / N)"),
        ("2 A -> B", "kf * A * (A - 1) / 2"),
        ("A -> B", "(1 - kr) * kf * A"),
        ("A -> B", "kf * A * (N - A - B)"),
        ("A -> B", "kf * A * (1 - B / (N + B))"),
        ("A -> B", "max(kf * A - kr * B, 0)"),
    ],
)
def test_a_sound_rate_with_a_difference_stays_quiet(equation, propensity):
    assert said(equation, propensity) == []
