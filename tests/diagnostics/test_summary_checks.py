"""The warnings that a cheap fit cannot be relied on to raise."""

import math
from dataclasses import replace

import pytest
import torch
from torch.distributions import Uniform

from pyro_cle import CLE, Reaction, Simulator
from pyro_cle.diagnostics.base import Review
from pyro_cle.diagnostics.checks import diagnose, disagreement
from pyro_cle.inference.budget import Budget
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.inference.state import ChainState, Fit, Record, Settings
from pyro_cle.inference.weights import Particles
from pyro_cle.plugins import Gaussian
from pyro_cle.simulation.simulator import bind

MODEL = CLE({"X": 20, "Y": 20}, {"k": 0.0}, [Reaction("X -> Y", rate="k")])
HEALTHY = Record(0.1, 1000, 50_000, 1.0, 0, 1.0, 0.5, 0.02, True, [[20.0, 2.0]])


def doubts(verdict="settled", reach=3, **changes):
    bound = bind(Simulator(MODEL, [1, 2], Gaussian("X", 3.0), ["X"]), [[19.0], [21.0]])
    prior = as_prior({"X": Uniform(0.0, 50.0)}, ["X"])
    fit = Fit(*bound, prior, lambda x: x.mean(1), Settings("mixture", 1000, 16, 20.0, None, 0.5))
    population = Particles(
        torch.linspace(20 - reach, 20 + reach, 50).double()[:, None], torch.ones(50).double() / 50
    )
    state = ChainState(population, (replace(HEALTHY, **changes),), verdict=verdict)
    review = Review(fit, state, verdict or "a limit", Budget(math.inf, math.inf, 0, 0), seed=0)
    return [each.text for each in diagnose([review], 1)]


def test_a_healthy_round_raises_none():
    assert doubts() == []


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ess": 12}, "collapsed: the effective sample size is 12"),
        ({"blur": 0.6}, "tolerance is still wide: it makes up 60%"),
        ({"reach": 15}, "times as much as noise explains"),
        ({"reach": 15, "blur": 0.9}, "it makes up 90%"),
        ({"failed": 10_000}, "10000 of the last round's 50000 simulations failed"),
        ({"verdict": "", "ess": 12, "blur": 0.6}, "stopped before the posterior had settled"),
    ],
)
def test_one_cause_raises_one_warning(changes, words):
    (doubt,) = doubts(**changes)
    assert words in doubt


def test_chains_disagree_when_their_means_are_over_an_sd_apart():
    def chains(*means):
        records = (replace(HEALTHY, statistics=[[5.0, 1.0], [mean, 2.0]]) for mean in means)
        return [ChainState(history=(record,)) for record in records]

    assert not list(disagreement(["a", "b"], chains(20.0, 21.0, 20.5)))
    (doubt,) = disagreement(["a", "b"], chains(20.0, 21.0, 26.0))
    assert "means of b differ by 3.0 sd" in doubt.text
