"""Whole fits. With Poisson counts and a gamma prior, the posterior and the evidence are known."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import special
from torch.distributions import Gamma

from pyro_cle import ABCSMCDC, CLE, FitWarning, Reaction, Simulator, forecast, plots, read_data
from pyro_cle.likelihood.master import building
from pyro_cle.plugins import Binomial, Exact

REACTIONS = [Reaction("-> M", rate="a", name="birth"), Reaction("M ->", rate=1)]
MODEL, PRIOR = CLE({"M": 0}, {"a": 1}, REACTIONS), {"a": Gamma(2.0, 0.3)}
OPTIONS = {"seed": 0, "num_particles": 300, "num_samples": 1000}


def sampler_of(times, observation, prior=PRIOR, integrator="gillespie"):
    simulator = Simulator(MODEL, times, observation, ["a"], integrator)
    return ABCSMCDC(simulator, prior, show_progress_bars=False)


def cells(counts):
    return read_data(pd.DataFrame({"M": counts}), snapshots=True, time=math.inf)


def assert_exact(idata, counts):
    shape, rate = 2 + counts.sum(), 0.3 + len(counts)
    evidence = 2 * math.log(0.3) + special.gammaln(shape) - shape * math.log(rate)
    evidence -= special.gammaln(counts + 1).sum()
    assert idata.attrs["likelihood"] == "master equation"
    assert float(idata["posterior"]["a"].mean()) == pytest.approx(
        shape / rate, abs=0.15 * shape**0.5 / rate
    )
    assert idata.attrs["log_evidence"] == pytest.approx(evidence, abs=0.06)
    assert json.loads(idata.attrs["warnings"]) == []


def test_cells_in_the_steady_state_also_after_a_resume(tmp_path):
    counts = np.random.default_rng(0).poisson(7, 150)
    sampler, path = sampler_of([math.inf], Exact("M")), tmp_path / "fit.npz"
    with pytest.warns(FitWarning, match="max_rounds"):
        sampler(cells(counts), max_rounds=1, checkpoint=path, **OPTIONS)
    idata = sampler(cells(counts), resume=True, checkpoint=path, **OPTIONS)
    assert_exact(idata, counts)
    assert (idata["species"]["M"].values[..., 0] == counts).all()
    assert float(idata["posterior_predictive"]["M"].var()) == pytest.approx(counts.mean(), rel=0.06)
    assert float(idata["residuals"]["M"].std()) == pytest.approx(1, abs=0.25)
    (axes,) = plots.plot_residuals(idata).axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["steady state"]


def test_cells_that_vary_too_much_are_noticed():
    counts = np.random.default_rng(0).negative_binomial(2, 0.2, 200)
    with pytest.warns(FitWarning) as said:
        sampler_of([math.inf], Exact("M"))(cells(counts), **OPTIONS)
    assert any("does not give the cells' distribution" in str(each.message) for each in said)


def test_a_steady_state_needs_whole_numbers():
    with pytest.raises(ValueError, match="needs the integrator 'gillespie'"):
        sampler_of([math.inf], Binomial("M", 0.5), integrator="strang")(cells([1, 2]))


def test_a_time_course_is_forecast_from_its_hidden_state():
    counts, times = np.array([3, 0, 5, 2, 4]), [1, 2, 3, 4, 5]
    idata = sampler_of(times, Exact("change(birth)"))(counts, **OPTIONS)
    assert_exact(idata, counts)
    simulator = Simulator(MODEL, times, Exact("change(birth)"), ["a"], "gillespie")
    ahead = forecast(simulator, idata, [6], seed=0)["predictions"]["change(birth)"]
    assert float(ahead.mean()) == pytest.approx(16 / 5.3, abs=4 * 1.9 / ahead.size**0.5 + 0.1)


def test_too_many_states_go_to_the_filter(monkeypatch):
    monkeypatch.setattr(building, "MOST_STATES", 5)
    idata = sampler_of([1, 2], Exact("M"))(np.array([3, 5]), **OPTIONS)
    assert idata.attrs["likelihood"] == "particle filter"
