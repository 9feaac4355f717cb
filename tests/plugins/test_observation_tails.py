"""The newer observation models and every tail probability, against scipy and exact arithmetic."""

import math

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pyro_cle.plugins import (
    Binomial,
    ByColumn,
    Censored,
    Exact,
    Gaussian,
    Laplace,
    LogNormal,
    MultivariateGaussian,
    NegativeBinomial,
    Poisson,
    StudentT,
)
from pyro_cle.testing import check_observation_model

LAWS = {
    "gaussian": (Gaussian("A", 2.0), lambda s: stats.norm(s, 2.0)),
    "log_normal": (LogNormal("A", 0.4), lambda s: stats.lognorm(0.4, scale=s)),
    "laplace": (Laplace("A", 2.0), lambda s: stats.laplace(s, 2.0)),
    "log_laplace": (Laplace("A", 0.5, log=True), lambda s: stats.loglaplace(2, scale=s)),
    "cauchy": (StudentT("A", 2.0, 1), lambda s: stats.t(1, s, 2.0)),
    "student_t": (StudentT("A", 2.0, 30), lambda s: stats.t(30, s, 2.0)),
    "poisson": (Poisson("A"), stats.poisson),
    "mild": (NegativeBinomial("A", 0.01), lambda s: stats.nbinom(100, 100 / (100 + s))),
    "wild": (NegativeBinomial("A", 4.0), lambda s: stats.nbinom(0.25, 0.25 / (0.25 + s))),
    "binomial": (Binomial("A", 0.3), lambda s: stats.binom(s, 0.3)),
}


def column(*values):
    return torch.tensor(values, dtype=torch.float64)[:, None]


@pytest.mark.parametrize("signal", [1.0, 12.0, 1e5])
@pytest.mark.parametrize("name", LAWS)
def test_densities_and_tails_match_scipy(name, signal):
    model, law = LAWS[name][0], LAWS[name][1](signal)
    points = law.ppf([1e-9, 1e-3, 0.2, 0.5, 0.6, 0.95, 1 - 1e-9])
    data, signals = column(*points), column(signal).expand(len(points), 1)
    density = law.logpmf if hasattr(law.dist, "pmf") else law.logpdf
    methods = (model.log_prob, model.log_cdf, model.log_survival)
    for ours, theirs in zip(methods, (density, law.logcdf, law.logsf), strict=True):
        np.testing.assert_allclose(ours(data, signals, {})[:, 0], theirs(points), 2e-5, 2e-5)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 60), st.floats(-6, 5), st.floats(-4, 1.3))
def test_count_tails_stay_accurate_where_probabilities_underflow(limit, log_mean, log_dispersion):
    mean, size = 10**log_mean, mpmath.mpf(10**-log_dispersion)
    model = NegativeBinomial("A", 10**log_dispersion)
    with mpmath.workdps(600):
        chance = size / (size + mean)
        below = chance**size * mpmath.fsum(
            mpmath.binomial(k + size - 1, k) * (1 - chance) ** k for k in range(limit + 1)
        )
        expected = [float(mpmath.log(below)), float(mpmath.log(1 - below))]
    found = [float(f(column(limit), column(mean), {})) for f in (model.log_cdf, model.log_survival)]
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("model", [Poisson("A"), NegativeBinomial("A", 2), Binomial("A", 0.3)])
def test_no_signal_is_below_every_limit(model):
    limits, signal = column(-1, 0, 3), column(0, 0, 0)
    assert model.log_cdf(limits, signal, {}).exp().flatten().tolist() == [0, 1, 1]
    assert model.log_survival(limits, signal, {}).exp().flatten().tolist() == [1, 0, 0]


@pytest.mark.parametrize("chance", [0.3, 1.0])
def test_a_fraction_of_a_unit_is_a_unit_by_chance(chance):
    model, counts = Binomial("A", chance), np.arange(10)
    data, signal = column(*counts), column(7.25).expand(10, 1)
    expected = 0.75 * stats.binom(7, chance).pmf(counts) + 0.25 * stats.binom(8, chance).pmf(counts)
    np.testing.assert_allclose(model.log_prob(data, signal, {}).exp()[:, 0], expected)
    np.testing.assert_allclose(model.log_cdf(data, signal, {}).exp()[:, 0], expected.cumsum(), 1e-6)


@pytest.mark.parametrize(
    ("model", "parameters"),
    [
        (Binomial(["A", "B"], "p"), {"p": 0.4}),
        (StudentT(["A", "B"], "s", ["nu", 3]), {"nu": 5}),
        (Laplace("A", "s"), {}),
        (Laplace("A", "s", log=True), {"s": 0.3}),
        (ByColumn([Poisson("A"), LogNormal(["B", "C"], "s")]), {"s": 0.3}),
        (Censored(NegativeBinomial("A", 0.3), lower=2, upper=45), {}),
    ],
)
def test_samples_match_the_density(model, parameters):
    check_observation_model(model, parameters, signals=(3.4, 40.0))


@pytest.mark.parametrize("method", ["log_cdf", "log_survival"])
def test_the_check_finds_a_tail_that_is_off_by_one(method):
    model, right = Poisson("A"), getattr(Poisson("A"), method)
    setattr(model, method, lambda data, *rest: right(data - 1, *rest))
    with pytest.raises(AssertionError, match=f"{method} does not match"):
        check_observation_model(model, signals=[3.0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_datum_at_or_past_a_limit_is_the_whole_tail(dtype):
    model, law = Censored(Gaussian("A", 2.0), lower=0.1, upper=4.1), stats.norm(1, 2)
    data = column(-3, 0.1, 0.11, 4.1, 9).float().to(dtype)
    expected = [*[law.logcdf(0.1)] * 2, law.logpdf(0.11), *[law.logsf(4.1)] * 2]
    np.testing.assert_allclose(
        model.log_prob(data, torch.ones_like(data), {})[:, 0], expected, 1e-6
    )
    draws = model.sample(torch.ones(20_000, 1, dtype=dtype), {}, torch.Generator().manual_seed(0))
    for limit, share in ((0.1, law.cdf(0.1)), (4.1, law.sf(4.1))):
        assert abs((draws == limit).double().mean() - share) < 4 * math.sqrt(share / len(draws))


def test_censored_counts_sum_to_one():
    data = column(2, 3, 4, 5)
    terms = Censored(Poisson("A"), 2, 5).log_prob(data, torch.full_like(data, 3.5), {})
    assert float(terms.exp().sum()) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Censored(Exact("A"), 1), "Exact has no tail probability"),
        (lambda: Censored(MultivariateGaussian(["A"], [[1]]), 1), "MultivariateGaussian has no"),
        (lambda: Censored(Poisson("A")), "needs a limit"),
        (lambda: Censored(Poisson("A"), 5, 2), "below upper"),
        (lambda: Censored(Poisson("A"), "limit"), "known number"),
        (lambda: Censored(Poisson("A"), math.nan), "must be a number"),
        (lambda: Censored(ByColumn([Poisson("A")]), 1), "inside ByColumn"),
        (lambda: ByColumn([Poisson("A"), Exact("B")]), "Exact has no density"),
        (lambda: Binomial("A", 30), "30% as 0.3"),
        (lambda: StudentT("A", 1, 0), "df must be a positive"),
        (lambda: Gaussian("A", [1, 0, 2]), "not 0 at time point 2"),
        (lambda: Gaussian(["A", "B"], np.ones((4, 3))), "3 entries for 2 observed"),
        (lambda: Gaussian("A", [[1], [1, 2]]), "block of numbers"),
    ],
)
def test_bad_models_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
