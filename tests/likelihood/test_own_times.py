import math

import torch

from pyro_cle import CLE, Simulator, Variable
from pyro_cle.likelihood.choice import filter_for
from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.plugins import Gaussian
from pyro_cle.simulation.simulator import bind


def test_series_that_skip_each_others_times_have_the_likelihood_of_a_random_walk():
    model = CLE({}, {"a": 0.0}, [], variables={"X": Variable(0.0, rate="a", noise=1.5)})
    generator, times = torch.Generator().manual_seed(0), torch.arange(1.0, 91).double() / 10
    owner = torch.randperm(90, generator=generator) % 30
    data = torch.randn(30, 90, 1, generator=generator, dtype=torch.float64)
    data[owner != torch.arange(30)[:, None]] = math.nan
    starts = [{"X": i / 10} for i in range(30)]
    simulator = Simulator(model, times, Gaussian("X", 0.8), ["a"], conditions=starts)
    series, exact = filter_for(*bind(simulator, data)), []
    for i, own in enumerate(data[..., 0]):
        t = times[owner == i]
        covariance = 2.25 * t.minimum(t[:, None]) + 0.64 * torch.eye(3)
        law = torch.distributions.MultivariateNormal(i / 10 + 0.3 * t, covariance)
        exact.append(law.log_prob(own[owner == i]))
    assert series.parts

    numbers, settings = (
        series.experiment.numbers(torch.full((400, 1), 0.3)),
        FilterSettings(0.1, 0.1),
    )
    terms = series.predictions(numbers, settings).log_density[0, ..., 0]
    assert torch.equal(terms != 0, data[..., 0].isfinite())
    torch.testing.assert_close(terms.sum(1), torch.stack(exact), rtol=0, atol=1e-3)
    found = series.estimate(numbers, settings, 0, traces=False).log_likelihood
    ratios = (found - torch.stack(exact)).exp()
    assert ((ratios.mean(0) - 1).abs() < 4.5 * ratios.std(0) / 20 + 1e-3).all()
