"""Weighted samples, and the proposals and tolerances that make them."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import Uniform

from pyro_cle.inference.abc.proposal import Coordinates, Kernel, KernelProposal
from pyro_cle.inference.abc.tolerance import Hits, blur, local_metric, weigh
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.inference.weights import Particles, effective_size, systematic_resample


@pytest.fixture
def random():
    return np.random.default_rng(0)


def test_weighted_statistics_are_those_of_repeated_points(random):
    points, counts = random.normal(size=(30, 2)), random.integers(0, 5, 30)
    sample = Particles(torch.tensor(points), torch.tensor(counts / counts.sum()))
    repeated, levels = points.repeat(counts, 0), [0.051, 0.503, 0.949]
    assert sample.mean.numpy() == pytest.approx(repeated.mean(0))
    assert sample.covariance.numpy() == pytest.approx(np.cov(repeated.T, ddof=0))
    expected = np.quantile(repeated, levels, 0, method="inverted_cdf")
    assert sample.quantiles(torch.tensor(levels)).numpy() == pytest.approx(expected)
    assert effective_size(torch.tensor([[2.0, 2, 0], [0, 0, 0]])).tolist() == [2, 0]


def test_resampling_is_unbiased_ordered_and_never_picks_a_weight_of_zero():
    weights, repeats = torch.tensor([0, 0.33, 0, 0.02, 0.65, 0]).double(), 4000
    picks = systematic_resample(weights.expand(repeats, -1), 10, torch.Generator().manual_seed(0))
    counts = torch.nn.functional.one_hot(picks, 6).sum(1).double()
    assert (picks.diff() >= 0).all()
    assert ((counts - 10 * weights).abs() < 1).all()
    assert (counts.mean(0) - 10 * weights).abs().max() < 4 * 0.5 / math.sqrt(repeats)


def test_a_proposals_density_is_that_of_its_draws(random):
    """Weighted by its inverse, draws are uniform: with a logged axis, and cut by the prior."""
    prior = as_prior({"a": Uniform(0.0, 4.0), "b": Uniform(-1.0, 1.0)}, ["a", "b"])
    points = np.column_stack([random.lognormal(-1, 0.7, 200), random.uniform(0, 1, 200)])
    population = Particles(torch.tensor(points), torch.tensor(random.dirichlet(np.ones(200))))
    coordinates = Coordinates.of(population, prior.lower >= 0)
    assert coordinates.logged.tolist() == [True, False]
    proposal = KernelProposal(
        population,
        prior,
        coordinates,
        [Kernel(0.4, 1.0), Kernel(0.3, 4.0), Kernel(0.3, 1.5, local=True)],
    )
    draws = proposal.sample(40_000, seed=0)
    assert prior.log_prob(draws).isfinite().all()
    lower, upper = torch.tensor([[0.1, -0.3], [2.0, 1.0]])
    draws = draws[((draws > lower) & (draws < upper)).all(1)]
    sample = Particles((draws - lower) / (upper - lower), (-proposal.log_prob(draws)).softmax(0))
    for power in (1, 2):
        gaps = sample.points**power - 1 / (power + 1)
        error = (sample.weights**2 @ gaps**2).sqrt()
        assert ((sample.weights @ gaps).abs() < 4 * error).all()


def test_the_tolerance_is_about_the_least_that_keeps_the_effective_size(random):
    distances, shares = torch.tensor(random.uniform(size=(2, 3000, 4))).float()
    distances[::7] = math.inf
    particle, path = distances.isfinite().nonzero().T
    hits = Hits(particle, distances[particle, path], shares[particle, path], path, path)
    log_ratio = torch.tensor(random.normal(0, 0.5, 3000))

    def weights_at(tolerance):
        return log_ratio.exp() * (shares * (distances <= tolerance)).sum(1)

    tolerance, accepted, parts = weigh(hits, log_ratio, 200)
    expected = weights_at(tolerance)
    assert torch.allclose(accepted.particle.bincount(parts, 3000), expected / expected.sum())
    assert effective_size(weights_at(0.8 * tolerance)) < 200 <= effective_size(expected)
    tolerance, accepted, parts = weigh(hits, log_ratio, 10_000)
    assert float(parts.sum()) == pytest.approx(1)
    assert tolerance <= 1


def test_the_metric_whitens_the_noise_whatever_the_units(random):
    theta, mixing = random.normal(size=(4000, 2)), np.array([[1e-3, 50], [0, 20]])
    offsets = (30 * theta[:, None] + random.normal(size=(4000, 16, 2))) @ mixing
    metric = local_metric(torch.tensor(offsets).float(), torch.tensor(theta)).numpy()
    whitened = mixing @ metric
    # At least 80 clouds of 16 paths are near.
    assert whitened.T @ whitened == pytest.approx(np.eye(2), abs=4 * math.sqrt(2 / (80 * 15)))


@pytest.mark.parametrize("share", [0.0, 0.5])
def test_blur_is_the_share_of_variance_that_the_summaries_still_explain(share, random):
    count = 5000
    offsets, rest = torch.tensor(random.normal(size=(2, count, 1)))
    theta = math.sqrt(share) * offsets + math.sqrt(1 - share) * rest
    found = blur(theta, offsets.float(), torch.full((count,), 1 / count).double())
    assert found == pytest.approx(share, abs=4 / math.sqrt(count))
