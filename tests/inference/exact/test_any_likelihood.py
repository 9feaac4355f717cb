"""The sampler on likelihoods that it has never heard of, against closed forms."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Normal

from pyro_cle.inference.budget import Budget
from pyro_cle.inference.evaluator import Evaluator
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.inference.smc import sampler
from pyro_cle.inference.smc.effort import Goal
from pyro_cle.inference.smc.sample import Sample, included, inclusion_chances
from pyro_cle.likelihood.protocol import Cost, Estimate, Likelihood

PRIOR = as_prior({"a": Normal(0.0, 2.0), "b": Normal(0.0, 2.0)}, ["a", "b"])


class Parabola(Likelihood):
    """A datum of 0 at `b - a^2`, whose density is known up to a random factor of mean 1."""

    cost, kind = Cost(100.0), "exact"

    def __init__(self, width, noise):
        self.width, self.noise = width, noise
        self.kind = "unbiased" if noise else "exact"

    def __call__(self, theta, streams, threads=1):
        normals = torch.special.ndtri((streams.double() + 0.5) / 2**31)
        exact = Normal(0.0, self.width).log_prob(theta[:, 1] - theta[:, 0] ** 2)
        return Estimate(exact + self.noise * normals - self.noise**2 / 2, 100.0 * len(theta))


def sampled(likelihood):
    evaluator, goal = Evaluator(PRIOR, Budget(math.inf, math.inf, 0, 0.0)), Goal(800, 800)
    state = sampler.init(evaluator, likelihood, None, 0)
    while not sampler.is_complete(evaluator, state, goal):
        assert not sampler.is_exhausted(evaluator, state)
        state = sampler.step(evaluator, state, goal, 0)
    return state


@pytest.mark.parametrize(("width", "noise"), [(1.0, 0.0), (0.3, 0.7), (0.02, 0.0)])
def test_a_curved_ridge_that_is_wide_noisy_or_thin(width, noise):
    a = torch.linspace(-6, 6, 4001, dtype=torch.float64)
    joint = torch.tensor(stats.norm.pdf(a, 0, 2) * stats.norm.pdf(a**2, 0, math.hypot(2, width)))
    weights = joint / joint.sum()
    mean = weights @ a**2
    sd = (weights @ (a**2 - mean) ** 2).sqrt()

    state = sampled(Parabola(width, noise))
    found = state.sample.particles
    assert abs(found.weights @ found.points[:, 0] ** 2 - mean) < 4 * sd / found.ess**0.5
    assert abs(found.mean[0]) < 4 * (mean / found.ess) ** 0.5
    gap = state.sample.log_evidence - math.log(joint.sum() * 0.003)
    assert abs(gap) < 4 * state.log_evidence_error < 0.5


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.floats(-30, 0), min_size=2, max_size=40), st.floats(1, 50))
def test_inclusion_chances_add_up_and_follow_the_weights(log_weights, count):
    log_weights = torch.tensor(log_weights, dtype=torch.float64)
    chances = inclusion_chances(log_weights, count)
    assert float(chances.sum()) == pytest.approx(min(count, len(chances)))
    levels = (log_weights - chances.log())[chances < 1]
    assert not len(levels) or levels.max() - levels.min() < 1e-9
    assert abs(len(included(chances, torch.Generator().manual_seed(0))) - chances.sum()) < 1.001


def test_thinning_and_pooling_keep_the_evidence():
    generator = torch.Generator().manual_seed(0)
    log_weights = 2 * torch.randn(5000, generator=generator, dtype=torch.float64)
    whole = Sample(log_weights[:, None], log_weights, torch.arange(5000))
    pool = whole.thinned(500, generator) + whole
    assert len(pool.points) == pytest.approx(5500, abs=1)
    assert pool.log_evidence == pytest.approx(whole.log_evidence, abs=0.002)
