"""How a fit runs: arguments, seeds, chains, limits, warnings and progress."""

import json
import math
import random
import re
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal, Uniform

from pyro_cle import ABCSMC, ABCSMCDC, CLE, FitWarning, Reaction, Simulator, read_data
from pyro_cle.inference import budget
from pyro_cle.inference.abc.rounds import Round
from pyro_cle.plugins import Gaussian
from pyro_cle.results.file import group_of

MODEL = CLE({"X": 200, "Y": 0}, {"k": 0.5}, [Reaction("X -> Y", rate="k")])
SIMULATOR = Simulator(MODEL, [1, 2, 3], Gaussian("X", 5.0), ["k"], step=0.25)
PRIOR = {"k": Uniform(0.0, 2.0)}
DATA = torch.tensor([[124.0], [70.0], [47.0]])
SETTLED = "the posterior has settled"


def mean(x):
    return x.flatten(1).mean(1)


def fit(data=DATA, simulator=SIMULATOR, prior=PRIOR, build=(), **options):
    """The result, whose `warnings` must be those that were raised."""
    sampler = ABCSMCDC(
        simulator, prior, **{"summary": mean, "show_progress_bars": False, **dict(build)}
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        idata = sampler(data, **{"num_particles": 200, "seed": 0, "num_samples": 200, **options})
    raised = [warning for warning in caught if warning.category is FitWarning]
    assert [str(warning.message) for warning in raised] == json.loads(idata.attrs["warnings"])
    assert all(warning.filename == __file__ for warning in raised)
    return idata


def findings(idata, severity):
    found = json.loads(idata.attrs["diagnostics"])
    return "\n".join(each["text"] for each in found if each["severity"] == severity)


def doubts(idata):
    return "\n".join(json.loads(idata.attrs["warnings"]))


def same(one, other):
    groups = ("posterior", "particles", "posterior_predictive")
    return all(group_of(one, name).equals(group_of(other, name)) for name in groups)


def rounds(idata):
    return idata["history"].sizes["round"]


@pytest.fixture(scope="module")
def healthy():
    return fit()


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(Round, "chunk_size", lambda self, paths_each: 1000 // paths_each)


@pytest.fixture
def spending(monkeypatch):
    """Each chunk of simulations, in a list that is also the clock: a second a simulation."""
    spent, spend = [], budget.Budget.spend

    def record(self, simulations):
        spend(self, simulations)
        spent.append(simulations)

    monkeypatch.setattr(budget.Budget, "spend", record)
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: float(sum(spent))))
    return spent


def test_a_healthy_fit_settles_without_a_warning(healthy):
    assert healthy.attrs["stop_reason"] == SETTLED
    assert not doubts(healthy)
    assert healthy.attrs["weights_ess"] >= 199
    assert healthy.attrs["num_failed"] == 0
    assert healthy["posterior"]["k"].shape == (1, 200)
    last = group_of(healthy, "history").isel(chain=0, round=-1, parameter=0)
    weights, values = (healthy["particles"][name].values.ravel() for name in ("weight", "value"))
    assert float(last["mean"]) == pytest.approx(weights @ values)
    assert float(last["ess"]) == pytest.approx(1 / (weights @ weights))
    assert 0 < last["conditional_share"] < 1


@pytest.mark.parametrize(
    ("build", "error"),
    [
        ({"weighting": "best"}, ValueError),
        ({"inflation": 0}, ValueError),
        ({"paths_per_particle": 2}, ValueError),
        ({"summary": "mean"}, TypeError),
        ({"client": 4}, TypeError),
    ],
)
def test_a_bad_setting_is_refused_by_name(build, error):
    with pytest.raises(error, match=next(iter(build))):
        ABCSMCDC(SIMULATOR, PRIOR, **build)


@pytest.mark.parametrize(
    "options",
    [
        {"num_particles": 5},
        {"num_particles": 100.5},
        {"num_chains": 0},
        {"max_rounds": True},
        {"num_simulations": 100},
        {"num_simulations": 2000, "num_chains": 4},
        {"num_initial_pop": 5},
        {"max_seconds": math.nan},
        {"epsilon_decay": 1},
        {"resume": True},
    ],
)
def test_a_bad_argument_is_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fit(**options)


def test_there_is_no_posterior_before_a_fit():
    with pytest.raises(RuntimeError, match="no fit yet"):
        ABCSMC(SIMULATOR, PRIOR).build_posterior()


def test_the_labels_of_series_reach_the_result():
    table = {"replicate": ["left"] * 3 + ["right"] * 3, "time": [1, 2, 3] * 2}
    idata = fit(read_data(pd.DataFrame(table | {"X": [124, 70, 47, 118, 75, 41]})))
    for group in ("observed_data", "posterior_predictive", "species"):
        assert list(idata[group]["series"].values) == ["left", "right"]


def test_the_seed_decides_the_result(healthy):
    assert same(fit(), healthy)
    assert not same(fit(seed=1), healthy)


def test_without_a_seed_it_follows_torch_and_records_one():
    with torch.random.fork_rng():
        torch.manual_seed(3)
        first, second = fit(seed=None), fit(seed=None)
        torch.manual_seed(3)
        assert same(fit(seed=None), first)
    assert not same(first, second)
    assert same(fit(seed=first.attrs["seed"]), first)


def test_threads_change_nothing_and_global_state_is_left_alone(small_chunks):
    def global_state():
        numpy_state = np.random.get_state()
        torch_state = (
            torch.get_rng_state().tolist(),
            torch.get_num_threads(),
            torch.is_grad_enabled(),
        )
        return torch_state, numpy_state[1].tolist(), numpy_state[2:], random.getstate()

    threads, results = torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            before = global_state()
            results.append(fit(build={"summary": None}, num_simulations=30_000, max_rounds=2))
            assert global_state() == before
    finally:
        torch.set_num_threads(threads)
    assert same(*results)


def test_chains_are_independent_runs_that_agree(healthy):
    idata = fit(num_chains=3)
    import arviz

    draws = idata["posterior"]["k"].values
    assert draws.shape == (3, 200)
    assert len(np.unique(draws)) == sum(len(np.unique(chain)) for chain in draws)
    assert float(arviz.rhat(idata)["k"]) < 1.05
    assert not doubts(idata)
    assert (
        idata["history"]["mean"].values[0, rounds(healthy) - 1]
        == healthy["history"]["mean"].values[0, -1]
    )


def test_the_limit_on_rounds():
    idata = fit(max_rounds=1, num_chains=2)
    assert rounds(idata) == 1
    assert idata.attrs["stop_reason"] == "reached the limit on rounds (max_rounds)"
    assert doubts(idata).count("stopped before the posterior had settled") == 1


@pytest.mark.parametrize(
    "options",
    [
        {"num_simulations": 2000, "build": {"summary": None}},
        {"num_simulations": 1000},
        {"num_simulations": 20_000, "num_chains": 2},
        {"num_simulations": 50_000},
    ],
)
def test_a_small_limit_on_simulations_holds_and_is_named_as_the_cause(options, spending):
    idata = fit(num_particles=1000, **options)
    assert sum(spending) == idata.attrs["num_simulations"] <= options["num_simulations"]
    assert "(num_simulations)" in doubts(idata)
    assert "collapsed" not in doubts(idata)
    near = abs(idata["posterior"]["k"].values.mean() - 0.5) < 0.25
    assert near or "Do not trust it" in doubts(idata)


def test_the_limit_on_simulations_holds_inside_an_accept_loop(spending):
    idata = fit(build={"weighting": "paper"}, num_particles=50, num_simulations=8000)
    assert "num_simulations" in idata.attrs["stop_reason"]
    assert sum(spending) == idata.attrs["num_simulations"] <= 8000
    assert idata["particles"].sizes["particle"] == 50


def test_a_limit_too_small_for_the_papers_first_round_is_an_error():
    with pytest.raises(ValueError, match=r"num_simulations\) before its first round"):
        fit(build={"weighting": "paper"}, num_simulations=2000)


@pytest.mark.parametrize("weighting", ["mixture", "paper"])
def test_the_limit_on_time_abandons_a_round_midway(weighting, small_chunks, spending):
    first = fit(build={"weighting": weighting}, max_rounds=1)
    limit, checks = float(first["history"]["seconds"][0, 0]) + 1500, spending[-1]
    spending.clear()
    idata = fit(build={"weighting": weighting}, max_seconds=limit)
    assert idata.attrs["stop_reason"] == "reached the limit on time (max_seconds)"
    assert limit <= sum(spending) - checks <= limit + 1000
    assert same(idata, first)


def test_with_no_time_the_first_round_makes_do_with_one_chunk_of_each_kind(small_chunks):
    idata = fit(build={"summary": None}, max_seconds=1e-6)
    assert rounds(idata) == 1
    assert idata["history"]["simulations"][0, 0] <= 2000
    assert "max_seconds" in doubts(idata)
    assert np.isfinite(idata["posterior"]["k"].values).all()


def interrupt_after(monkeypatch, simulations):
    spent, spend = [], budget.Budget.spend

    def interrupt_once(self, count):
        spent.append(count)
        if sum(spent) > simulations:
            monkeypatch.setattr(budget.Budget, "spend", spend)
            raise KeyboardInterrupt
        spend(self, count)

    monkeypatch.setattr(budget.Budget, "spend", interrupt_once)


def test_ctrl_c_returns_the_last_round_and_can_be_resumed(healthy, monkeypatch, tmp_path):
    interrupt_after(monkeypatch, float(healthy["history"]["simulations"][0, 1]))
    idata = fit(checkpoint=tmp_path / "fit.npz")
    assert idata.attrs["stop_reason"] == "interrupted by the user"
    assert "interrupted" in doubts(idata)
    assert "limit" not in doubts(idata)
    assert same(idata, fit(max_rounds=2))
    assert same(fit(checkpoint=tmp_path / "fit.npz", resume=True), healthy)


def test_ctrl_c_between_chains_says_that_one_is_missing(healthy, monkeypatch):
    interrupt_after(monkeypatch, float(healthy["history"]["simulations"][0, -1]))
    idata = fit(num_chains=2)
    assert idata.attrs["stop_reason"].startswith("interrupted")
    assert "only 1 of 2 chains" in doubts(idata)
    assert same(idata, healthy)


def test_ctrl_c_in_the_first_round_is_passed_on(monkeypatch):
    interrupt_after(monkeypatch, 0)
    with pytest.raises(KeyboardInterrupt):
        fit()


def test_an_outlier_that_the_summaries_hide_is_named():
    idata = fit(torch.tensor([[94.0], [130.0], [17.0]]))
    assert re.search(r"cannot reach the data.*X = 130 at time 2", doubts(idata))


@pytest.mark.parametrize(
    ("prior", "side", "severity"),
    [
        (Uniform(0.0, 0.45), "upper", "note"),
        (Uniform(0.55, 2.0), "lower", "note"),
        (Normal(1.5, 0.2), "lower", "warning"),
    ],
)
def test_a_posterior_against_the_edge_of_its_prior(prior, side, severity):
    assert f"k lies against the {side} edge" in findings(fit(prior={"k": prior}), severity)


def test_a_rate_near_zero_is_no_edge():
    assert fit(torch.tensor([[203.0], [197.0], [201.0]])).attrs["diagnostics"] == "[]"


def test_an_upper_bound_of_zero_is_an_edge():
    simulator = Simulator(MODEL, [1, 2, 3], Gaussian("X + shift", 5.0), ["shift"], step=0.25)
    idata = fit(DATA + 10, simulator, {"shift": Uniform(-50.0, 0.0)})
    assert "shift lies against the upper edge" in findings(idata, "note")


@pytest.mark.parametrize(("signal", "lower"), [("a * b", 0.0), ("a * a + 0 * b", -10.0)])
def test_a_thin_ridge_or_thin_modes_are_resolved_or_warned_of(signal, lower):
    simulator = Simulator(MODEL, [1], Gaussian(signal, 0.005), ["a", "b"], step=1)
    idata = fit([[20.0]], simulator, {"a": Uniform(lower, 10.0), "b": Uniform(0.0, 10.0)})
    # The exact posterior's predictions have 1.4 times the noise's sd.
    resolved = idata["posterior_predictive"][signal].values.std() < 3 * 0.005
    assert resolved or "tolerance is still wide" in doubts(idata)


def test_a_step_that_is_too_coarse():
    simulator = Simulator(MODEL, [1, 2, 3], Gaussian("X", 5.0), ["k"], "euler_maruyama", step=1)
    assert "The step 1 is too coarse" in doubts(fit(simulator=simulator))


def test_the_papers_weights_collapse_on_a_long_series_and_say_so():
    simulator = Simulator(MODEL, torch.arange(1, 31) / 10, Gaussian("X", 1.0), ["k"], step=0.1)
    build = {"weighting": "paper", "summary": lambda x: x.view(-1, 3, 10).mean(2)}
    idata = fit(simulator([0.5], seed=0), simulator, build=build, max_rounds=2)
    assert re.search(r"weights have collapsed.*weighting='mixture'", doubts(idata))


def test_a_prior_under_which_everything_fails_is_an_error():
    with pytest.raises(RuntimeError, match="simulations failed"):
        fit(prior={"k": Uniform(-2.0, -1.0)})


def test_the_progress_bar_shows_each_round(healthy, capsys):
    fit(build={"show_progress_bars": True}, num_chains=2)
    shown = capsys.readouterr()
    history = group_of(healthy, "history").isel(chain=0)
    for number, tolerance, ess in zip(
        *(history[n].values for n in ("round", "tolerance", "ess")), strict=True
    ):
        assert re.search(
            rf"chain 1: round {number} \[.*tolerance {tolerance:.3g}, ESS {ess:.0f}", shown.err
        )
    assert "now at full size" in shown.err
    assert "chain 2: round 1" in shown.err
    assert not shown.out
    fit()
    assert capsys.readouterr() == ("", "")
