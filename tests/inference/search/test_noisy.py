"""An estimated likelihood whose surrogate is wrong in its place and in its width."""

import math
from dataclasses import dataclass

import pytest
import torch
from torch.distributions import Uniform

from pyro_cle.inference.budget import Budget
from pyro_cle.inference.evaluator import Evaluator
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.inference.search.best_fit import best_fit
from pyro_cle.inference.search.bounds import Bounds
from pyro_cle.likelihood.protocol import Accuracy, Cost, Derivatives, Estimate, Likelihood, Smooth
from pyro_cle.simulation.streams import generator_for

NOISE = 0.5


@dataclass
class Bowl(Smooth):
    centre: float
    precision: float
    kind, cost = "approximate", Cost(1e4)

    def __call__(self, theta, streams=None, threads=1):
        return Estimate(-self.precision / 2 * (theta - self.centre).square().sum(1), 1.0)

    def derivatives(self, theta, threads=1):
        information = torch.diag_embed(torch.full_like(theta, self.precision))
        return Derivatives(self(theta)[0], self.precision * (self.centre - theta), information, 1.0)


class Estimated(Likelihood):
    kind, cost, accuracy, surrogate = "unbiased", Cost(1e5), Accuracy(NOISE**2), Bowl(4.0, 2.0)

    def __call__(self, theta, streams, threads=1):
        normals = torch.randn(len(theta), generator=generator_for(int(streams[0])))
        return Estimate(Bowl(0.0, 1.0)(theta)[0] + NOISE * normals - NOISE**2 / 2, 1.0)


def test_the_optimum_and_the_curvature_are_those_of_the_estimated_likelihood():
    prior = Bounds(as_prior(dict.fromkeys("abc", Uniform(-20.0, 20.0)), "abc"))
    fit = best_fit(Evaluator(prior, Budget(math.inf, math.inf, 0, 0.0)), Estimated(), 0)
    assert fit.is_finished
    # The last cloud leaves errors of about 0.03 in a place, and 0.08 in a curvature.
    assert fit.point.abs().max() < 0.15
    assert fit.information.numpy() == pytest.approx(torch.eye(3).numpy(), abs=0.3)
    assert 0 < fit.error < 0.03
    assert float(fit.optima.heights[0]) == pytest.approx(0, abs=4 * fit.error)
