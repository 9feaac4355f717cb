"""The guided filter under "tau_leap" is unbiased, against exact propagation of the law."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

from pyro_cle import CLE, Event, Reaction, Simulator
from pyro_cle.hookspecs import poisson_quantile
from pyro_cle.likelihood.choice import filter_for
from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.model.module import network_of
from pyro_cle.plugins import Gaussian
from pyro_cle.simulation.simulator import bind

TIMES, RUNS = [1, 2, 3], 4000
OUTBREAK = [Reaction("S + I -> 2 I", "k / 40"), Reaction("I ->", 0.5)]
GENE = [
    Reaction("Off -> G", "k"),
    Reaction("G -> Off", 0.5),
    Reaction("G -> G + M", 12),
    Reaction("M ->", 1),
]


def filter_of(model, observed, sd, data, **options):
    options = {"integrator": "tau_leap"} | options
    simulator = Simulator(model, TIMES, Gaussian(observed, sd), ["k"], **options)
    return filter_for(*bind(simulator, torch.tensor(data)[:, None]))


def ratios(series, exact, runs=RUNS, **changes):
    """Of the estimates to the exact series."""
    theta = series.experiment.model.parameter_values.double()[None]
    step = series.experiment.step_for(theta, 1000)
    settings = replace(FilterSettings(step, 0.5, sweeps=2, particles=8), **changes)
    found = series.estimate(series.experiment.numbers(theta.repeat(runs, 1)), settings, 0)
    return (found.log_likelihood[:, 0] - exact).exp()


def assert_unbiased_and_steered(series, exact, gain):
    guided, forward = ratios(series, exact), ratios(series, exact, sweeps=0)
    for each in (guided, forward):
        assert abs(each.mean() - 1) < 4 * each.std() / math.sqrt(RUNS)
    assert guided.var() < forward.var() / gain


def propagated(law, move, signal, sd, data):
    total = 0.0
    for datum in data:
        law = move(law) * stats.norm.pdf(datum, signal, sd)
        total, law = total + math.log(law.sum()), law / law.sum()
    return total


def master_equation(model, sizes, sd, data):
    """The last species is observed."""
    states = np.array(list(product(*map(range, sizes))))
    rates = model.propensities(states).double().numpy()
    generator = sparse.diags(-rates.sum(1))
    for change, rate in zip(network_of(model).stoichiometry, rates.T, strict=True):
        after = states + np.array(change, dtype=int)
        (kept,) = ((after >= 0) & (after < sizes)).all(1).nonzero()
        places = np.ravel_multi_index(after[kept].T, sizes), kept
        generator = generator + sparse.csr_matrix((rate[kept], places), generator.shape)
    law = (states == model.initial_amounts.numpy()).all(1).astype(float)
    return propagated(law, lambda p: expm_multiply(generator, p), states[:, -1], sd, data)


@pytest.mark.parametrize(
    ("species", "k", "reactions", "sizes", "data"),
    [
        ({"S": 38, "I": 2}, 1.6, OUTBREAK, (39, 41), [7.0, 15.0, 12.0]),
        ({"Off": 1, "G": 0, "M": 3}, 0.4, GENE, (2, 2, 45), [1.0, 8.0, 11.0]),
    ],
)
def test_the_default_step_gives_the_master_equations_likelihood(species, k, reactions, sizes, data):
    model = CLE(species, {"k": k}, reactions)
    series = filter_of(model, [*species][-1], 1.5, data)
    assert_unbiased_and_steered(series, master_equation(model, sizes, 1.5, data), gain=3)


def chain_binomial(k, noise, h, data, sd):
    """Reed and Frost's model with removals, where a gamma time drives infection."""
    counts = np.arange(41)
    times = stats.gamma.ppf((np.arange(400) + 0.5) / 400, h / noise**2, scale=noise**2)
    move = np.zeros((39, 41, 39, 41))
    for ill in counts:
        chances = -np.expm1(-k / 40 * ill * times)
        recoveries = stats.binom.pmf(counts[: ill + 1], ill, -math.expm1(-0.5 * h))
        for well in range(min(39, 41 - ill)):
            infections = stats.binom.pmf(counts[: well + 1, None], well, chances).mean(1)
            for new, chance in enumerate(infections):
                move[well - new, new : new + ill + 1, well, ill] += chance * recoveries[::-1]
    move, law = move.reshape(39 * 41, -1), np.zeros((39, 41))
    law[38, 2] = 1
    return propagated(law.ravel(), lambda p: move @ (move @ p), np.tile(counts, 39), sd, data)


def test_a_given_step_is_the_model_in_discrete_time():
    reactions = [replace(OUTBREAK[0], rate_noise=0.4), OUTBREAK[1]]
    # An event that each path watches for by itself, and that changes nothing.
    events = [Event("I > 9", {"S": "S"})]
    model, data = CLE({"S": 38, "I": 2}, {"k": 1.6}, reactions, events=events), [7.0, 15.0, 12.0]
    series = filter_of(model, "I", 1.5, data, step=0.5)
    assert_unbiased_and_steered(series, chain_binomial(1.6, 0.4, 0.5, data, 1.5), gain=3)


def test_the_kalman_pass_follows_coarse_steps_and_noisy_rates():
    reactions = [Reaction("-> X", "k", rate_noise=0.002), Reaction("X ->", 1.5)]
    model, data = CLE({"X": 0}, {"k": 1e6}, reactions), [736_000.0, 901_000.0, 935_000.0]
    stays, mean, variance, exact = math.exp(-0.75), 0.0, 0.0, 0.0
    for datum in data:
        for _ in range(2):
            variance = stays**2 * variance + mean * stays * (1 - stays) + (1e6 + 2000**2) / 2
            mean = stays * mean + 5e5
        exact += stats.norm.logpdf(datum, mean, math.sqrt(variance + 200**2))
        share = variance / (variance + 200**2)
        mean, variance = mean + share * (datum - mean), variance * (1 - share)
    series = filter_of(model, "X", 200.0, data, step=0.5)
    numbers = series.experiment.numbers(torch.tensor([[1e6]]).double())
    found = series.approximate(numbers, FilterSettings(1.0, 1.0))
    assert float(found) == pytest.approx(exact, abs=1e-3)
    assert (ratios(series, exact, runs=16) - 1).abs().max() < 0.1


class Twins:
    """Both counts come from one normal, so neither may be tilted."""

    whole_numbers = True

    def step(self, system, state, t, h, noise):
        z, (rate,) = noise.normal(), system.propensities(state, t)
        return [state[0] + poisson_quantile(z, rate * h / 2) + poisson_quantile(z, rate * h / 2)]


def test_a_normal_that_serves_twice_is_not_tilted():
    model, data = CLE({"X": 0}, {"k": 3}, [Reaction("-> X", "k")]), [6.0, 8.0, 14.0]
    series = filter_of(model, "X", 1.5, data, integrator=Twins(), step=0.5)
    assert series.routines.tilted == ()
