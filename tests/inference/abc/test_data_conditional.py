"""Algorithm 1 and the mixture estimator, against exact answers."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats

from pyro_cle import CLE, Reaction, Simulator
from pyro_cle.inference.abc.data_conditional import (
    conditional_paths,
    log_density_ratio,
    simulate_cloud,
)
from pyro_cle.inference.abc.jobs import Jobs
from pyro_cle.inference.summaries.summariser import Summariser
from pyro_cle.plugins import Exact, Gaussian
from pyro_cle.simulation.simulator import bind

STILL = CLE({"X": 20, "Y": 20}, {"k": 0.0}, [Reaction("X -> Y", rate="k")])
CHAIN = CLE(
    {"X": 200, "Y": 50},
    {"k": 0.5, "loss": 0.8},
    [Reaction("X -> Y", rate="k"), Reaction("Y ->", rate="loss")],
)


@pytest.mark.parametrize("inflation", [1.0, 20.0])
def test_rows_are_drawn_by_the_inflated_noise_density_and_independently(inflation):
    simulator = Simulator(CHAIN, [1, 2], Gaussian(["X", "Y"], [2.0, 3.0]), ["k"])
    experiment, data = bind(simulator, [[121.0, 85.0], [math.nan, 72.0]])
    cloud, nearness = simulate_cloud(experiment, data, torch.tensor([[0.5]]), 0.25, 6, seed=0)
    count = 20_000
    drawn = conditional_paths(cloud, nearness, inflation, count, seed=1)[0, 0].numpy()
    forward = cloud[0, 0].numpy()
    densities = stats.norm.logpdf(data[0].numpy(), forward, np.sqrt(inflation) * np.array([2, 3]))
    odds = special.softmax(np.nansum(densities, 2), 0)
    source = (drawn[:, None] == forward).all(3)
    assert (source.sum(1) == 1).all()
    pairs = source[:, :, 0].T.astype(int) @ source[:, :, 1]
    least, most = stats.binom.interval(1 - 1e-5, count, np.outer(*odds.T))
    assert ((least <= pairs) & (pairs <= most)).all()


def test_a_failed_path_is_drawn_only_if_all_have_failed():
    cloud = torch.tensor([[math.nan, 1.0, math.nan], [math.nan] * 3]).view(2, 1, 3, 1, 1)
    nearness = torch.tensor([[math.nan, -1e6, -math.inf], [-math.inf] * 3]).view(2, 1, 3, 1)
    drawn = conditional_paths(cloud, nearness, 20.0, 100, seed=0)
    assert (drawn[0] == 1).all()
    assert drawn[1].isnan().all()


@pytest.mark.parametrize("missing", [False, True])
def test_without_noise_nearness_is_the_euler_density_from_one_step_earlier(missing):
    # Under "ode" the state one step earlier is known, and each k gives another.
    simulator = Simulator(CHAIN, [1], Exact(["X", "Y"]), ["k"], "ode")
    experiment, data = bind(simulator, [[[120.0, 86.0]], [[math.nan if missing else 123.0, 84.0]]])
    rates, step, seen = np.array([0.45, 0.5, 0.55]), 0.1, slice(missing, None)
    nearness = simulate_cloud(experiment, data, torch.tensor(rates[:, None]), step, 1, 0)[1]
    expected = []
    for k in rates:
        x, y = CHAIN.simulate([1 - step], {"k": k}, integrator="ode", step=step)[0, 0].tolist()
        changes, events = np.array([[-1, 1], [0, -1]]), step * np.array([k * x, 0.8 * y])
        mean, covariance = [x, y] + events @ changes, changes.T * events @ changes
        # The floor that stands for the counts' graininess.
        covariance += np.diag(1e-4 * np.array([123, 84]))
        law = stats.multivariate_normal(mean[seen], covariance[seen, seen])
        expected.append(law.logpdf(data[1, 0, seen].numpy()))
    # The density is kept up to a constant.
    assert np.diff(nearness[:, 1].flatten()) == pytest.approx(np.diff(expected), rel=1e-3)


def test_the_density_ratio_is_that_of_the_two_fitted_gaussians():
    random = np.random.default_rng(0)
    forward, conditional = random.normal(0, 1, (50, 3)), random.normal(0.5, 0.7, (50, 3))
    p, q = (stats.multivariate_normal(x.mean(0), np.cov(x.T)) for x in (forward, conditional))
    samples = [torch.tensor(x)[None] for x in (conditional, forward, conditional)]
    expected = p.logpdf(conditional) - q.logpdf(conditional)
    assert log_density_ratio(*samples)[0].numpy() == pytest.approx(expected, abs=0.03)
    assert log_density_ratio(samples[0], 0 * samples[1], samples[2]).isnan().all()


def mixture_estimates(summary, level, size, inflation):
    """Of the chance that the summary lies within 0.5 of the data's."""
    simulator = Simulator(STILL, [1, 2, 3, 4], Gaussian("X", 4.0), ["X"])
    experiment, data = bind(simulator, [[23.0], [17.0], [21.0], [19.0]])
    summariser = Summariser(experiment, data, summary, seed=0)
    jobs = Jobs(experiment, data, summariser, 1.0, size, inflation)
    summaries, shares = jobs.mixture(torch.full((64_000 // size, 1), level), seed=0)
    near = (summaries - summariser(data[None])).norm(dim=2) <= 0.5
    return (near * shares).sum(1) / size


@pytest.mark.parametrize("level", [20.0, 22.0, 24.0])
@pytest.mark.parametrize(("size", "inflation"), [(16, None), (16, 20.0), (64, 1.0)])
def test_the_mixture_estimates_the_abc_likelihood(level, size, inflation):
    estimates = mixture_estimates(lambda x: x.mean(1), level, size, inflation)
    exact = np.diff(stats.norm.cdf([19.5, 20.5], level, 2))[0]
    # The two Gaussians are fitted to the points that they weigh, a bias of order 1 / size.
    bias = 0 if inflation is None else exact / size
    error = float(estimates.std()) / math.sqrt(len(estimates))
    assert float(estimates.mean()) == pytest.approx(exact, abs=4 * error + bias)


def test_with_a_constant_summary_the_forward_paths_count_alone():
    def with_constant(x):
        return torch.cat([x.mean(1), torch.zeros(len(x), 1)], 1)

    forward = mixture_estimates(lambda x: x.mean(1), 21.0, 16, None)
    assert torch.equal(mixture_estimates(with_constant, 21.0, 16, 20.0), forward)
