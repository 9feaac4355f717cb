"""How a fit on the exact route runs: the choice of route, seeds, limits, checkpoints, warnings."""

import json
import math
import shutil
from pathlib import Path

import arviz as az
import pytest
import torch
from torch.distributions import Uniform

from pyro_cle import ABCSMC, ABCSMCDC, CLE, Reaction, Simulator, load_result
from pyro_cle.inference import exact_round
from pyro_cle.inference.budget import Budget
from pyro_cle.plugins import Exact, Gaussian
from pyro_cle.results.file import group_names, group_of, save_result

MODEL = CLE({"X": 200, "Y": 0}, {"k": 0.5}, [Reaction("X -> Y", rate="k")])
SIMULATOR = Simulator(MODEL, [1, 2, 3], Gaussian("X", 5.0), ["k"], step=0.25)
PRIOR = {"k": Uniform(0.0, 2.0)}
DATA = torch.tensor([[124.0], [70.0], [47.0]])
PROBLEM = (SIMULATOR, PRIOR, DATA)
VERSION_2 = Path(__file__).parents[2] / "fixtures" / "checkpoint_v2.npz"


@pytest.fixture(scope="module")
def healthy(fit):
    return fit(*PROBLEM)


def same(one, other):
    return all(
        group_of(one, name)
        .drop_vars("seconds", errors="ignore")
        .equals(group_of(other, name).drop_vars("seconds", errors="ignore"))
        for name in group_names(one)
    )


def doubts(idata):
    return "\n".join(json.loads(idata.attrs["warnings"]))


def codes(idata):
    return [(each["code"], each["severity"]) for each in json.loads(idata.attrs["diagnostics"])]


def assert_near(idata, healthy):
    ours, right = idata["posterior"]["k"], healthy["posterior"]["k"]
    assert abs(ours.mean() - right.mean()) < 0.4 * right.std()
    assert 0.7 < ours.std() / right.std() < 1.4


def test_it_is_the_default_and_has_all_that_a_fit_by_summaries_has(fit, healthy, tmp_path):
    old = fit(*PROBLEM, {"summary": lambda x: x.mean(1)}, num_particles=50)
    assert (healthy.attrs["method"], old.attrs["method"]) == ("exact", "summaries")
    assert old.attrs.keys() < healthy.attrs.keys()
    for name in group_names(old):
        assert group_of(old, name).variables.keys() <= group_of(healthy, name).variables.keys()
    assert healthy.attrs["stop_reason"] == "the posterior has settled"
    assert not doubts(healthy)
    assert healthy["history"]["tolerance"][0, -1] == 0
    assert healthy["species"].attrs["given"] == "data"
    assert (
        healthy["fitted"]["X"].std(("chain", "draw")).max()
        < healthy["posterior_predictive"]["X"].std(("chain", "draw")).min()
    )
    save_result(healthy, tmp_path / "fit.nc")
    assert same(healthy, load_result(tmp_path / "fit.nc"))
    assert az.loo(healthy, pointwise=True) is not None


class WithoutDensity:
    observed, parameters = ("X",), ()

    def sample(self, signal, parameters, generator):
        return signal + torch.rand(signal.shape, generator=generator)


@pytest.mark.parametrize(
    ("simulator", "build"),
    [
        (SIMULATOR, {"exact": False}),
        (SIMULATOR, {"inflation": 20.0}),
        (SIMULATOR, {"weighting": "mixture"}),
        (SIMULATOR, {"paths_per_particle": 4}),
        (Simulator(MODEL, [1, 2, 3], WithoutDensity(), ["k"], step=0.25), {}),
        (Simulator(MODEL, [1, 2, 3], Exact("X"), ["k"], "ode"), {}),
    ],
)
def test_summaries_serve_their_own_options_and_what_has_no_likelihood(fit, simulator, build):
    small = {"num_particles": 20, "num_simulations": 2000, "max_rounds": 1}
    assert fit(simulator, PRIOR, DATA, build, **small).attrs["method"] == "summaries"
    if "exact" not in build:
        with pytest.raises(ValueError, match=r"route by summaries|no likelihood"):
            fit(simulator, PRIOR, DATA, build | {"exact": True})


def test_the_forward_baseline_has_no_exact_route():
    with pytest.raises(TypeError, match="exact"):
        ABCSMC(SIMULATOR, PRIOR, exact=True)


def test_the_seed_alone_decides_the_result(fit, healthy):
    threads, state = torch.get_num_threads(), torch.get_rng_state()
    torch.set_num_threads(3)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode(), torch.device("meta"):
            again = fit(*PROBLEM)
    finally:
        torch.set_num_threads(threads)
        torch.set_default_dtype(torch.float32)
    assert same(again, healthy)
    assert not same(fit(*PROBLEM, seed=1), healthy)
    assert torch.equal(state, torch.get_rng_state())


def test_chains_pool_their_evidence(fit, healthy):
    both = fit(*PROBLEM, num_chains=2)
    errors = [idata.attrs["log_evidence_error"] for idata in (both, healthy)]
    assert both["species"].sizes["chain"] == 2
    assert both.attrs["log_evidence"] == pytest.approx(
        healthy.attrs["log_evidence"], abs=4 * math.hypot(*errors)
    )


@pytest.mark.parametrize(
    "limit",
    [{"max_rounds": 1}, {"max_rounds": 2}, {"num_simulations": 1000}, {"num_simulations": 4000}],
    ids=str,
)
def test_a_small_limit_holds_gives_a_usable_answer_and_is_named(fit, healthy, limit):
    idata = fit(*PROBLEM, num_particles=1000, **limit)
    assert_near(idata, healthy)
    assert next(iter(limit)) in doubts(idata)
    assert idata.attrs["num_simulations"] <= limit.get("num_simulations", math.inf)


def test_with_no_time_the_first_round_ends_early_and_says_so(fit):
    idata = fit(*PROBLEM, max_seconds=1e-9)
    assert "max_seconds" in doubts(idata)
    assert idata["history"]["tolerance"][0, -1] > 0


@pytest.mark.parametrize("rounds_first", [1, 2, 4])
def test_a_resumed_fit_is_the_unbroken_one(fit, tmp_path, monkeypatch, rounds_first):
    monkeypatch.setattr(exact_round, "_ROUND_WORK", 1.0)
    options = {"checkpoint": tmp_path / "fit.npz", "resume": True}
    fit(*PROBLEM, max_rounds=rounds_first, **options)
    assert same(fit(*PROBLEM, **options), fit(*PROBLEM))


def test_a_checkpoint_stays_on_its_route(fit, tmp_path):
    options = {"checkpoint": tmp_path / "fit.npz", "resume": True, "num_particles": 20}
    small = {"num_simulations": 2000, "max_rounds": 1, **options}
    fit(*PROBLEM, {"exact": False}, **small)
    assert fit(*PROBLEM, **small).attrs["method"] == "summaries"
    with pytest.raises(ValueError, match="exact=False"):
        fit(*PROBLEM, {"exact": True}, **small)


def test_a_checkpoint_of_version_2_goes_on(fit, healthy, tmp_path):
    """Never regenerate it."""
    idata = fit(*PROBLEM, checkpoint=shutil.copy(VERSION_2, tmp_path), resume=True)
    assert idata["history"].sizes["round"] > 2
    assert not doubts(idata)
    assert_near(idata, healthy)


def test_ctrl_c_returns_the_last_round(fit, healthy, monkeypatch):
    spend, limit = Budget.spend, healthy["history"]["simulations"][0, 1]

    def interrupt(self, simulations):
        if self.simulations == limit and self.abandons_rounds:
            raise KeyboardInterrupt
        spend(self, simulations)

    monkeypatch.setattr(Budget, "spend", interrupt)
    idata = fit(*PROBLEM)
    assert idata.attrs["stop_reason"] == "interrupted by the user"
    assert_near(idata, healthy)


def test_the_posterior_is_built_and_progress_is_shown(healthy, capsys):
    sampler = ABCSMCDC(SIMULATOR, PRIOR)
    sampler(DATA, 300, seed=0)
    assert "tolerance 0, ESS" in capsys.readouterr().err
    draws = sampler.build_posterior().sample((2000,), seed=0)
    assert draws.mean() == pytest.approx(float(healthy["posterior"]["k"].mean()), abs=0.005)


def test_an_outlier_a_tight_prior_and_a_coarse_step_are_named(fit):
    assert "cannot reach the data" in doubts(fit(SIMULATOR, PRIOR, [[124.0], [190.0], [47.0]]))
    tight = fit(SIMULATOR, {"k": Uniform(0.0, 0.4)}, DATA)
    assert ("prior.edge", "note") in codes(tight)
    coarse = Simulator(MODEL, [1, 2, 3], Gaussian("X", 5.0), ["k"], "euler_maruyama", 1.0)
    assert "too coarse" in doubts(fit(coarse, PRIOR, DATA))


def test_a_prior_under_which_everything_fails_is_an_error(fit):
    with pytest.raises(ValueError, match="likelihood is zero"):
        fit(SIMULATOR, {"k": Uniform(-2.0, -1.0)}, DATA)
