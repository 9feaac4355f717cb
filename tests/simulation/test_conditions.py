"""What sets series apart, and the names that say so."""

import math
import warnings

import pytest
import torch

from pyro_cle import CLE, Event, Reaction, Simulator
from pyro_cle.plugins import Exact, Gaussian
from pyro_cle.simulation.simulator import experiment_of


def decay():
    return CLE({"A": "2 * n"}, {"k": 0.5, "n": 50}, [Reaction("A ->", rate="k")])


def test_conditions_and_random_effects_reach_the_amounts_that_follow_from_them():
    options = {
        "conditions": [{}, {"n": 5}, {"A": "a", "k": 2}],
        "random_effects": {"n": 1, "A": "s"},
    }
    experiment = experiment_of(Simulator(decay(), [1], Exact("A"), ["k", "a", "s"], **options))
    z = torch.tensor([math.log(3), math.log(2) / 0.5]).expand(1, 3, 2)
    plain, scattered = (experiment.numbers(torch.tensor([[1, 7, 0.5]]), own) for own in (None, z))
    assert plain["k"].tolist() == [[1, 1, 2]] and plain["A"].tolist() == [[100, 10, 7]]
    assert scattered["A"][0].tolist() == pytest.approx([600, 60, 14])


def test_each_row_and_series_draws_its_own_random_effects():
    model = CLE({"on": 0}, {"when": 2}, [], events=[Event("when", {"on": "t"})])
    options = {"conditions": [{}] * 50, "random_effects": {"when": "spread"}, "driver": "torch"}
    simulator = Simulator(model, [99], Exact("on"), ["spread"], step=99, **options)
    z = (simulator(torch.full((80, 1), 0.3), seed=0)[..., 0, 0] / 2).log() / 0.3
    assert abs(z.mean()) < 4 / 4000**0.5 and abs(z.std() - 1) < 4 / 8000**0.5
    assert z.mean(0).std() < 0.2 and z.mean(1).std() < 0.25


def test_a_noise_setting_may_have_a_random_effect():
    options = {"random_effects": {"sd": 0.5}, "step": 1, "driver": "torch"}
    simulator = Simulator(decay(), [0], Gaussian("A", "sd"), ["sd"], **options)
    squares = (simulator(torch.ones(20_000, 1), seed=0) - 100) ** 2
    assert abs(squares.mean() - math.exp(0.5)) < 4 * squares.std() / 20_000**0.5


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        ({"kk": 0.1}, "Unknown name 'kk' in random_effects"),
        ({"k": "spread"}, "spread of k between series, has no prior"),
        ({"k": -1}, "must be a number from 0 on"),
        ({"k": "k"}, "cannot differ between series itself"),
    ],
)
def test_a_malformed_random_effect_is_named(effects, message):
    with pytest.raises(ValueError, match=message):
        Simulator(decay(), [1], Exact("A"), ["k"], random_effects=effects)


@pytest.mark.parametrize(
    ("sigma", "warns"),
    [
        ("k", True),
        ("n", True),
        ("1 + k * A", True),
        ("sqrt(n)", False),
        ("same", False),
        ("sd", False),
        ("own", False),
    ],
)
def test_a_noise_setting_with_the_name_of_a_rate_gets_a_warning(sigma, warns):
    model = CLE(
        {"A": "n"},
        {"k": 1, "n": 9, "own": 1},
        [Reaction("A ->", rate="k")],
        definitions={"same": "k"},
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Simulator(model, [1], Gaussian("A", sigma), ["k", *["sd"] * (sigma == "sd")])
    assert [" is both a setting" in str(w.message) for w in caught] == [True] * warns
