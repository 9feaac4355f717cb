"""Posteriors and evidences against closed forms and quadrature, also where the guide is poor."""

import math
from itertools import product

import numpy as np
import pyro
import pytest
import torch
from pyro.distributions import MultivariateNormal, Normal, Uniform
from scipy import linalg, special, stats

from pyro_cle import CLE, Reaction, Simulator, Variable, models
from pyro_cle.inference.smc import effort
from pyro_cle.likelihood.choice import filter_for
from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.kalman.likelihood import KalmanLikelihood
from pyro_cle.likelihood.particle.likelihood import ParticleLikelihood
from pyro_cle.likelihood.protocol import Estimate
from pyro_cle.plugins import Exact, Gaussian, Poisson
from pyro_cle.results.groups import particles_of
from pyro_cle.simulation.simulator import bind

DRIFTING = CLE({}, {"a": 0.0}, [], variables={"X": Variable(0.0, rate="a", noise=1.5)})
TIMES = np.array([0.5, 1, 2, 3.5, 4])
WALK = torch.tensor([[3.1, 2.2, math.nan, 7.9, 6.4], [0.4, 2.8, 3.3, math.nan, 8.1]])[..., None]


def assert_matches(idata, names, mean, sd, log_evidence, slack=0.0):
    """`slack` is the reference's own error, in sd and in the log evidence."""
    found, error = particles_of(idata, names), idata.attrs["weights_ess"] ** -0.5 + slack
    assert idata.attrs["warnings"] == "[]"
    assert idata.attrs["weights_ess"] >= 300
    assert (abs(found.mean.numpy() - mean) < 4 * error * sd).all()
    np.testing.assert_allclose(found.sd, sd, rtol=4 * error)
    error = idata.attrs["log_evidence_error"] + slack
    assert 0 < error < 0.15
    assert idata.attrs["log_evidence"] == pytest.approx(log_evidence, abs=4 * error)


def assert_on_grid(idata, names, points, log_joint, slack=0.0):
    weights = special.softmax(log_joint)
    mean = weights @ points
    sd = np.sqrt(weights @ (points - mean) ** 2)
    assert_matches(idata, names, mean, sd, special.logsumexp(log_joint), slack)


def filtered(simulator, data, theta, settings):
    likelihood = ParticleLikelihood(filter_for(*bind(simulator, data)), settings)
    return likelihood(theta, torch.arange(len(theta))).log_likelihood


def linear_answer(noise):
    """With a ~ N(0, 2) and X(0) ~ N(1, 3), those, the hidden X and the data are jointly normal."""
    design = np.vstack([np.eye(2), [2, 1], np.tile(np.c_[TIMES, np.ones(5)], (2, 1))])
    clock, series = np.r_[0, 0, 2, TIMES, TIMES], np.r_[-1, -2, 0, [0] * 5, [1] * 5]
    joint = design * [4, 9] @ design.T + np.diag([0] * 3 + [noise**2] * 10)
    joint += 2.25 * np.minimum.outer(clock, clock) * np.equal.outer(series, series)
    mean, data = design @ [0, 1], np.r_[[np.nan] * 3, WALK.flatten()]
    seen = ~np.isnan(data)
    gain = linalg.solve(joint[seen][:, seen], joint[seen, :3]).T
    sd = np.sqrt(np.diag(joint[:3, :3] - gain @ joint[seen, :3]))
    evidence = stats.multivariate_normal(mean[seen], joint[seen][:, seen]).logpdf(data[seen])
    return mean[:3] + gain @ (data - mean)[seen], sd, evidence


def pyro_prior():
    pyro.sample("a", Normal(0.0, 2.0))
    pyro.deterministic("X", 1 + 3 * pyro.sample("z", Normal(0.0, 1.0)))


PRIORS = {
    "by name": {"a": Normal(0.0, 2.0), "X": Normal(1.0, 3.0)},
    "vector": MultivariateNormal(torch.tensor([0.0, 1.0]), torch.tensor([4.0, 9.0]).diag()),
    "pyro": pyro_prior,
}


@pytest.mark.parametrize("prior", PRIORS)
def test_a_linear_model_with_replicates_gaps_and_an_unknown_start(fit, prior):
    idata = fit(Simulator(DRIFTING, TIMES, Gaussian("X", 0.8), ["a", "X"]), PRIORS[prior], WALK)
    mean, sd, evidence = linear_answer(0.8)
    assert_matches(idata, ["a", "X"], mean[:2], sd[:2], evidence)
    hidden = idata["species"]["X"].sel(series=0, time=2).values
    error = math.sqrt(1 / idata.attrs["weights_ess"] + 1 / hidden.size)
    assert hidden.mean() == pytest.approx(mean[2], abs=4 * error * sd[2])
    assert hidden.std() == pytest.approx(sd[2], rel=4 * error)


def test_data_without_noise_get_a_small_tolerance(fit):
    idata = fit(Simulator(DRIFTING, TIMES, Exact("X"), ["a", "X"]), PRIORS["by name"], WALK)
    mean, sd, evidence = linear_answer(0.0)
    assert_matches(idata, ["a", "X"], mean[:2], sd[:2], evidence, slack=0.005)
    assert 0.01 < float(idata.attrs["data_tolerance"].strip("[]")) < 0.1


def test_where_importance_sampling_fails_tempering_takes_over(fit, monkeypatch):
    monkeypatch.setattr(effort, "LEAST_EFFICIENCY", 20.0)
    simulator = Simulator(DRIFTING, TIMES, Gaussian("X", 0.8), ["a", "X"])
    idata = fit(simulator, PRIORS["by name"], WALK)
    mean, sd, evidence = linear_answer(0.8)
    assert_matches(idata, ["a", "X"], mean[:2], sd[:2], evidence, slack=0.01)


def test_a_mode_that_the_kalman_pass_denies_is_found(fit, monkeypatch):
    honest = KalmanLikelihood.__call__

    def one_sided(self, theta, *others):
        value, work = honest(self, theta, *others)
        return Estimate(value - 60 * (theta[:, 0] < 0), work)

    monkeypatch.setattr(KalmanLikelihood, "__call__", one_sided)
    simulator = Simulator(DRIFTING, [1], Gaussian("X^2", 2.0), ["a"])
    idata = fit(simulator, {"a": Normal(1.0, 6.0)}, [[64.0]])
    a, x = np.linspace(-20, 20, 801)[:, None], np.linspace(-10, 10, 4001)
    likelihood = stats.norm.pdf(x, a, 1.5) @ stats.norm.pdf(64, x**2, 2.0) * 0.005
    assert_on_grid(idata, ["a"], a, np.log(likelihood * 0.05) + stats.norm.logpdf(a[:, 0], 1, 6))


def test_an_outbreak_that_dies_out(fit):
    reactions = [Reaction("I -> 2 I", "beta"), Reaction("I ->", "gamma")]
    model = CLE({"I": 1}, {"beta": 1, "gamma": 1}, reactions)
    counts, cases = np.arange(40), [2, 1, 3, 0, 1, 0, 0, 0]
    simulator = Simulator(model, range(1, 9), Poisson("I"), ["beta", "gamma"], "gillespie")
    prior = {"beta": Uniform(0.0, 2.0), "gamma": Uniform(0.0, 2.0)}
    idata = fit(simulator, prior, torch.tensor(cases)[:, None].float())

    nodes, widths = special.roots_sh_legendre(14)
    points, terms = [], []
    for (beta, one), (gamma, other) in product(zip(2 * nodes, widths, strict=True), repeat=2):
        rates = np.diag(beta * counts[:-1], 1) + np.diag(gamma * counts[1:], -1)
        move, chances = linalg.expm(rates - np.diag((beta + gamma) * counts)), np.eye(40)[1]
        for count in cases:
            chances = chances @ move * stats.poisson.pmf(count, counts)
        points.append([beta, gamma])
        terms.append(math.log(chances.sum() * one * other))
    assert_on_grid(idata, ["beta", "gamma"], np.array(points), np.array(terms))


@pytest.fixture(scope="module")
def starved():
    """The prey die out at once, so the data say next to nothing of how fast they would grow."""
    model = CLE(
        {"prey": 100, "predator": 100},
        {"growth": 0.5},
        [
            Reaction("prey -> 2 prey", "growth"),
            Reaction("prey + predator -> 2 predator", 0.037),
            Reaction("predator ->", 0.8),
        ],
    )
    simulator = Simulator(model, range(1, 41), Gaussian(["prey", "predator"], 10.0), ["growth"])
    data = simulator(torch.tensor([0.5]), seed=1)
    growth = torch.linspace(0.02, 0.98, 25).double()[:, None]
    forward = filtered(simulator, data, growth, FilterSettings(0.03, 1, sweeps=0, particles=1000))
    return simulator, data, growth, forward


def test_the_guide_lets_a_growing_species_die_out(starved):
    *problem, growth, forward = starved
    runs = filtered(*problem, growth[-1:].repeat(64, 1), FilterSettings(0.03, 0.25, particles=32))
    # The median of a sound estimate falls short by half its variance.
    assert abs(runs.median() - forward[-1]) < 1


def test_a_rate_is_not_ruled_out_because_its_species_died_out(fit, starved):
    simulator, data, growth, forward = starved
    idata = fit(simulator, {"growth": Uniform(0.0, 1.0)}, data)
    assert_on_grid(idata, ["growth"], growth.numpy(), forward.numpy() - math.log(25), 0.01)


def test_two_stable_states(fit):
    simulator = Simulator(models.schlogl(), [3], Gaussian("X", 40.0), ["k4"], step=0.05)
    data = torch.tensor([520.0, 90.0, 80.0])[:, None, None]
    idata = fit(simulator, {"k4": Uniform(3.0, 4.0)}, data)
    k4 = torch.linspace(3.02, 3.98, 25).double()[:, None]
    forward = filtered(simulator, data, k4, FilterSettings(0.05, 3, sweeps=0, particles=4000))
    assert_on_grid(idata, ["k4"], k4.numpy(), forward.numpy() - math.log(25), 0.01)
