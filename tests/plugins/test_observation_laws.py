"""Samples and densities of the observation models, against scipy and exact arithmetic."""

import math
from itertools import product

import mpmath
import numpy as np
import pytest
import torch
from scipy import stats

from pyro_cle.plugins import Gaussian, LogNormal, MultivariateGaussian, NegativeBinomial, Poisson

DRAWS = 20_000
COVARIANCE = np.array([[4.0, 1.5, -1.0], [1.5, 2.0, 0.3], [-1.0, 0.3, 1.0]])
LAWS = {
    "gaussian": (Gaussian("A", 2.0), lambda mean: stats.norm(mean, 2.0)),
    "poisson": (Poisson("A"), stats.poisson),
    "mild": (NegativeBinomial("A", 0.01), lambda mean: stats.nbinom(100, 100 / (100 + mean))),
    "wild": (NegativeBinomial("A", 4.0), lambda mean: stats.nbinom(0.25, 0.25 / (0.25 + mean))),
    "log_normal": (LogNormal("A", 0.4), lambda median: stats.lognorm(0.4, scale=median)),
}
COUNT_MODELS = [Poisson("A"), NegativeBinomial("A", 0.5)]


def column(*values, dtype=torch.float32):
    return torch.tensor(values, dtype=dtype)[:, None]


def draw(model, signal, parameters=None, dtype=torch.float32):
    signal = torch.tensor(signal, dtype=dtype).expand(DRAWS, len(model.observed))
    return model.sample(signal, parameters or {}, torch.Generator().manual_seed(0)).double().numpy()


def assert_follows(draws, law):
    points = law.ppf(np.linspace(0.02, 0.98, 13))
    expected = law.cdf(points)
    error = np.sqrt(expected * (1 - expected) / len(draws))
    assert (np.abs((draws.reshape(-1, 1) <= points).mean(0) - expected) <= 4.5 * error).all()


@pytest.mark.parametrize("signal", [0.3, 12.0, 1e4])
@pytest.mark.parametrize("name", LAWS)
def test_samples_follow_scipy(name, signal):
    model, law = LAWS[name]
    assert_follows(draw(model, signal), law(signal))


@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float32, 1e-5), (torch.float64, 1e-8)])
@pytest.mark.parametrize("name", LAWS)
def test_densities_match_scipy(name, dtype, rtol):
    model, law = LAWS[name]
    data = column(0, 1, 2, 17, 99, 100, 101, 999_000, 1e6, 1_001_500, dtype=dtype)
    signal = column(1e-20, 0.3, 12, 100.05, 1e6, dtype=dtype)[:, None]
    frozen = law(signal.double().numpy())
    reference = frozen.logpmf if hasattr(frozen.dist, "pmf") else frozen.logpdf
    # scipy's negative binomial takes a probability, which rounds to 1 at the smallest signal.
    rows = slice(1, None) if isinstance(model, NegativeBinomial) else slice(None)
    terms = model.log_prob(data, signal.expand(-1, len(data), 1), {})
    assert terms.dtype == dtype
    np.testing.assert_allclose(terms[rows], reference(data.double().numpy())[rows], rtol=rtol)


@pytest.mark.parametrize("dispersion", [0.0, 1e-12, 1e-3, 30.0])
@pytest.mark.parametrize("mean", [1e-30, 1e6, 1e12, 1e20, 1e30])
def test_count_densities_do_not_cancel(mean, dispersion):
    counts = [0.0, 3.0, *(float(round(x)) for x in (mean, mean + 2 * mean**0.5, 1.01 * mean))]
    data = column(*counts, dtype=torch.float64)
    signal = torch.full_like(data, mean)
    model = NegativeBinomial("A", dispersion) if dispersion else Poisson("A")

    def exact(k, m):
        if not dispersion:
            return k * mpmath.log(m) - m - mpmath.loggamma(k + 1)
        r = 1 / mpmath.mpf(dispersion)
        ways = mpmath.loggamma(k + r) - mpmath.loggamma(r) - mpmath.loggamma(k + 1)
        return ways + r * mpmath.log(r / (r + m)) + k * mpmath.log(m / (r + m))

    with mpmath.workdps(80):
        expected = [float(exact(mpmath.mpf(k), mpmath.mpf(mean))) for k in counts]
    terms = model.log_prob(data, signal, {})[:, 0]
    np.testing.assert_allclose(terms, expected, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("mean", [9e8, 5e9, 1e20])
def test_huge_poisson_counts_keep_their_spread(mean):
    draws = draw(Poisson("A"), mean, dtype=torch.float64)
    assert (draws % 1 == 0).all()
    assert_follows((draws - mean) / math.sqrt(mean), stats.norm())


def test_samples_at_the_largest_signal():
    np.testing.assert_allclose(draw(Poisson("A"), 1e30), 1e30, rtol=1e-6)
    assert_follows(draw(NegativeBinomial("A", 0.5), 1e30) / 1e30, stats.gamma(2, scale=0.5))
    assert_follows(draw(LogNormal("A", 0.5), 1e30) / 1e30, stats.lognorm(0.5))


def test_a_narrow_log_normal_density_at_the_largest_signal():
    data, signal = column(1.0002e30), column(1e30)
    expected = stats.lognorm(1e-4, scale=float(signal)).logpdf(float(data))
    assert float(LogNormal("A", 1e-4).log_prob(data, signal, {})) == pytest.approx(expected)


@pytest.mark.parametrize("signal", [0.0, -1e-4])
@pytest.mark.parametrize("model", [*COUNT_MODELS, LogNormal("A", 0.5)])
def test_no_signal_gives_zero_and_explains_nothing_else(model, signal):
    assert (draw(model, signal) == 0).all()
    at_zero, at_one = model.log_prob(column(0, 1), column(signal, signal), {})[:, 0].tolist()
    assert at_zero == pytest.approx(-math.inf if isinstance(model, LogNormal) else 0, abs=1e-12)
    assert at_one == -math.inf


@pytest.mark.parametrize("model", COUNT_MODELS)
def test_what_is_no_count_has_no_probability(model):
    assert (model.log_prob(column(-1, 2.5), column(3, 3), {}) == -math.inf).all()


@pytest.mark.parametrize("dispersion", [0.0, 1e-30, 1e-10])
def test_a_vanishing_dispersion_is_poisson(dispersion):
    model, parameters = NegativeBinomial("A", "d"), {"d": torch.tensor(dispersion)}
    assert_follows(draw(model, 7.0, parameters), stats.poisson(7))
    data = column(0, 5, 30)
    terms = model.log_prob(data, torch.full_like(data, 7.0), parameters)
    np.testing.assert_allclose(terms, stats.poisson(7).logpmf(data), rtol=1e-6)


@pytest.mark.parametrize("direction", [*np.eye(3), (1, -1, 0), (1, 0, 1), (0, 2, 1)])
def test_correlated_samples_follow_scipy_in_each_direction(direction):
    mean = np.array([5.0, 0.0, 20.0])
    draws = draw(MultivariateGaussian(["A", "B", "C"], COVARIANCE), mean)
    sd = math.sqrt(direction @ COVARIANCE @ direction)
    assert_follows(draws @ direction, stats.norm(mean @ direction, sd))


def test_missing_columns_are_marginalised_for_each_inferred_covariance():
    model = MultivariateGaussian(["A", "B", "C"], [["v", "c", -1], ["c", 2, 0.3], [-1, 0.3, 1]])
    present = np.array(list(product([True, False], repeat=3))[:-1])
    random = np.random.default_rng(0)
    data = np.where(present, random.normal(size=(2, 1, 7, 3)), np.nan)
    signal = random.normal(size=(2, 2, 3, 7, 3))
    values = {"v": [4.0, 9.0], "c": [1.5, -2.0]}
    parameters = {name: torch.tensor(v).view(2, 1, 1, 1, 1) for name, v in values.items()}
    terms = model.log_prob(torch.tensor(data), torch.tensor(signal), parameters).numpy()
    for place in np.ndindex(*signal.shape[:-1]):
        batch, series, _, time = place
        matrix, kept = COVARIANCE.copy(), present[time]
        matrix[0, 0] = values["v"][batch]
        matrix[0, 1] = matrix[1, 0] = values["c"][batch]
        law = stats.multivariate_normal(signal[place][kept], matrix[kept][:, kept])
        assert terms[place][kept].sum() == pytest.approx(law.logpdf(data[series, 0, time, kept]))
