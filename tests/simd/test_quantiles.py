"""Quantiles at a normal's probability, against scipy's laws."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pyro_cle.hookspecs import binomial_quantile, count_quantile, gamma_quantile, poisson_quantile
from pyro_cle.likelihood.filtering.drawings import Tilting
from pyro_cle.simd.laws import drawn_by

Z = torch.linspace(-6, 6, 2001, dtype=torch.float64)
SHARES = stats.norm.cdf(Z)
QUICK = settings(max_examples=40, deadline=None, derandomize=True)


def powers(low, high):
    return st.floats(low, high).map(lambda x: 10**x)


def at(quantile, *numbers, z=Z):
    return quantile(z, *(torch.full_like(z, x) for x in numbers))


def assert_counts(counts, law):
    assert (counts.diff() >= 0).all()
    assert np.maximum(law.cdf(counts - 1) - SHARES, SHARES - law.cdf(counts)).max() < 2e-4


@QUICK
@given(powers(-6, 8))
def test_poisson(mean):
    assert_counts(at(poisson_quantile, mean), stats.poisson(mean))
    assert_counts(at(count_quantile, mean, 1.0), stats.poisson(mean))


@QUICK
@given(powers(-0.5, 5).map(round), st.integers(0, 1000).map(lambda k: k / 1000))
def test_binomial(trials, chance):
    counts = at(binomial_quantile, trials, chance)
    assert 0 <= counts.min() <= counts.max() <= trials
    assert_counts(counts, stats.binom(trials, chance))
    assert_counts(at(count_quantile, trials * chance, 1 - chance), stats.binom(trials, chance))


@QUICK
@given(powers(-3, 5), st.floats(1.001, 1.5))
def test_negative_binomial(mean, dispersion):
    law = stats.nbinom(mean / (dispersion - 1), 1 / dispersion)
    assert_counts(at(count_quantile, mean, dispersion), law)


@QUICK
@given(powers(-1.3, 8))
def test_gamma(shape):
    assert np.abs(stats.gamma.cdf(at(gamma_quantile, shape), shape) - SHARES).max() < 2e-5


@QUICK
@given(powers(-4, 2))
def test_gradients_reach_the_gamma_shape(number):
    shape = torch.tensor(number, dtype=torch.float64, requires_grad=True)
    weights = torch.softmax(-0.5 * Z**2, 0)
    (weights @ gamma_quantile(Z, shape.expand_as(Z))).backward()
    assert float(shape.grad) == pytest.approx(1, abs=1e-3)


def test_rare_events_survive_float32():
    z = torch.tensor([5.9, 6.1], dtype=torch.float32)
    assert at(poisson_quantile, stats.norm.sf(6), z=z).tolist() == [0, 1]
    assert at(binomial_quantile, 1000, stats.norm.sf(6) / 1000, z=z).tolist() == [0, 1]


class Fixed:
    uniform = None

    def normal(self):
        return torch.special.ndtri((torch.arange(100_000).double() + 0.5) / 100_000)


@pytest.mark.parametrize("tilt", [-0.4, 0.0, 0.9])
@pytest.mark.parametrize(
    ("quantile", "numbers", "mean"),
    [
        (poisson_quantile, [0.7], 0.7),
        (binomial_quantile, [6, 0.4], 2.4),
        (count_quantile, [0.5, 0.65], 0.5),
        (count_quantile, [0.5, 1.3], 0.5),
        (gamma_quantile, [0.4], 0.4),
    ],
)
def test_the_weights_of_a_tilted_draw_undo_its_tilt(quantile, numbers, mean, tilt):
    tilting = Tilting(Fixed(), {0: torch.tensor(tilt).double()})
    with drawn_by(tilting):
        draws = at(quantile, *numbers, z=tilting.noise.normal())
    weights = tilting.log_ratios[0].exp()
    assert float(weights.mean()) == pytest.approx(1, abs=2e-3)
    assert float((weights * draws).mean()) == pytest.approx(mean, rel=0.015)
    assert tilt == 0 or (draws.mean() / mean - 1) / tilt > 0.2
