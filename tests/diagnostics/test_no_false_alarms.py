import json

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Uniform

from pyro_cle import ABCSMCDC, CLE, Reaction, Simulator, models
from pyro_cle.plugins import Binomial, Gaussian, Gillespie, StudentT
from pyro_cle.results.report.verdict import verdict_on

DECAY = CLE({"A": 1000}, {"k": 0.3}, [Reaction("A ->", rate="k")])
TIMES = np.arange(1, 21) / 2
CURVE = 1000 * np.exp(-0.3 * TIMES)


def fit(simulator, prior, data):
    sampler = ABCSMCDC(simulator, prior, show_progress_bars=False)
    return sampler(data, 200, seed=0, num_samples=400)


def codes(idata):
    return [each["code"] for each in json.loads(idata.attrs["diagnostics"])]


def test_an_outlier_is_scored_by_the_tail_of_its_own_law():
    data = CURVE + 5 * np.random.default_rng(0).normal(size=20)
    data[5] = CURVE[5] + 400
    simulator = Simulator(DECAY, TIMES, StudentT("A", 5.0, 2), ["k"], "ode")
    idata = fit(simulator, {"k": Uniform(0.0, 2.0)}, data[:, None])
    right = stats.norm.isf(stats.t.sf(80, 2))
    assert float(idata["residuals"]["A"][5]) == pytest.approx(right, abs=0.02)
    assert not codes(idata)


def test_a_probability_may_be_1_and_a_rate_at_its_bound_gets_a_note():
    detected = Simulator(DECAY, TIMES, Binomial("A", "p"), ["p"], "ode")
    assert not codes(
        fit(detected, {"p": Uniform(0.0, 1.0)}, detected(torch.tensor([0.999]), seed=0))
    )
    fast = Simulator(DECAY, 0.3 * TIMES, Gaussian("A", 100.0), ["k"], "ode")
    idata = fit(fast, {"k": Uniform(0.0, 1.0)}, fast(torch.tensor([1.03]), seed=0))
    assert codes(idata) == ["prior.edge"]
    assert verdict_on(idata).level == "sound"
    assert "upper edge" in verdict_on(idata).notes[0]


def test_predators_that_died_out_before_the_prey_grew():
    """A plain Kalman pass keeps a trace of them, and so concludes that they hardly hunt."""
    prior = {"theta1": Uniform(0.0, 1.0), "theta2": Uniform(0.0, 0.05), "theta3": Uniform(0.0, 1.0)}
    problem = (
        models.lotka_volterra(),
        range(1, 51),
        Gaussian(["prey", "predator"], 10.0),
        [*prior],
    )
    truth = torch.tensor([0.15, 0.003, 0.9])
    paths = Simulator(*problem, Gillespie(max_leaps=100_000))(truth.repeat(32, 1), seed=0)
    idata = fit(Simulator(*problem), prior, paths[paths[:, -1, 0] > 1e5][6])
    assert idata.attrs["warnings"] == "[]"
    for draws, value in zip(idata["posterior"].values(), truth.tolist(), strict=True):
        assert abs(draws.mean() - value) < 4 * draws.std() < 2 * value
