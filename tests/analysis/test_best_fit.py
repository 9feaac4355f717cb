import math

import numpy as np
import pyro
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from torch.distributions import LogNormal, Normal, Uniform

from pyro_cle import (
    CLE,
    FitWarning,
    Reaction,
    Simulator,
    cli,
    maximum_likelihood,
    plots,
    plugins,
    profile_likelihood,
)
from pyro_cle.plugins import Exact, Gaussian

pytestmark = pytest.mark.filterwarnings("error::pyro_cle.FitWarning")

TIMES = np.arange(1.0, 13.0)
QUIET = {"seed": 0, "show_progress_bars": False}
CHI2 = stats.chi2.ppf(0.95, 1)
STILL = CLE({"X": 1}, {"a": 1, "b": 1}, [Reaction("X ->", rate=0)])
WIDE = {"a": Normal(0.0, 1.0), "b": Uniform(0.0, 10.0), "sigma": LogNormal(0.0, 1.0)}


def curve(formula, sigma="sigma"):
    unknowns = ["a", "b"] + ["sigma"] * (sigma == "sigma")
    return Simulator(STILL, TIMES, Gaussian(formula, sigma), unknowns, "ode")


LINE = curve("a * X + b * t")


def line_data(seed=0):
    return (20 + 2 * TIMES + np.random.default_rng(seed).normal(0, 1.5, len(TIMES)))[:, None]


def least_squares(data):
    design = np.stack([np.ones_like(TIMES), TIMES], 1)
    values, (squares,), *_ = np.linalg.lstsq(design, data[:, 0])
    variance = squares / len(TIMES)
    return values, np.sqrt(variance * np.linalg.inv(design.T @ design).diagonal()), variance**0.5


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_a_line_is_that_of_least_squares_however_far_from_the_priors_middle(seed):
    data, count = line_data(seed), len(TIMES)
    values, errors, sigma = least_squares(data)
    best = maximum_likelihood(LINE, WIDE, data, **QUIET)
    assert list(best.values.values()) == pytest.approx([*values, sigma], 1e-4)
    right = [*errors, sigma / (2 * count) ** 0.5]
    assert list(best.standard_errors.values()) == pytest.approx(right, 2e-3)
    assert best.log_likelihood == pytest.approx(
        -count / 2 * math.log(2 * math.pi * math.e * sigma**2)
    )
    assert best.aic == pytest.approx(6 - 2 * best.log_likelihood)
    assert best.optima["starts"].tolist() == [best.num_starts]


def test_profiles_of_a_line_have_their_closed_form():
    data, count = line_data(), len(TIMES)
    values, errors, sigma = least_squares(data)
    found = profile_likelihood(LINE, WIDE, data, **QUIET)
    for name, value, error in zip("ab", values, errors, strict=True):
        half = error * math.sqrt(count * math.expm1(CHI2 / count))
        assert found.intervals[name] == pytest.approx((value - half, value + half), abs=half / 200)
        own = found.curves[found.curves["name"] == name]
        falls = count / 2 * np.log1p(((own["value"] - value) / error) ** 2 / count)
        assert (found.best.log_likelihood - own["log_likelihood"]).to_numpy() == pytest.approx(
            falls.to_numpy(), abs=2e-3
        )

    def excess(s):
        return count * (2 * math.log(s / sigma) + (sigma / s) ** 2 - 1) - CHI2

    right = [optimize.brentq(excess, *ends) for ends in ((0.01, sigma), (sigma, 100))]
    assert found.intervals["sigma"] == pytest.approx(right, 2e-3)
    assert len(plots.plot_profiles(found).axes) == 3
    assert len(plots.plot_optima(found.best).axes[0].lines[0].get_xdata()) == found.best.num_starts


def test_a_value_on_a_bound_is_marked_and_its_profile_is_open_there():
    data = line_data() - 2.1 * TIMES[:, None]
    found = profile_likelihood(LINE, WIDE, data, "b", **QUIET)
    assert least_squares(data)[0][1] < 0
    assert found.best.values["b"] == pytest.approx(0, abs=1e-6)
    assert found.best.values["a"] == pytest.approx(data.mean(), 1e-4)
    assert found.best.at_bounds == ("b",)
    assert math.isnan(found.best.standard_errors["b"])
    assert found.intervals["b"][0] == -math.inf
    assert 0 < found.intervals["b"][1] < 1


def test_a_ridge_is_one_optimum_with_open_profiles():
    prior = WIDE | {"a": LogNormal(0.0, 1.0), "b": LogNormal(0.0, 1.0)}
    found = profile_likelihood(curve("20 * X + a * b * t"), prior, line_data(), **QUIET)
    assert len(found.best.optima) == 1
    assert found.best.standard_errors["a"] == found.best.standard_errors["b"] == math.inf
    assert found.best.standard_errors["sigma"] < 1
    assert found.intervals["a"] == found.intervals["b"] == (-math.inf, math.inf)


def test_mirrored_optima_are_both_listed_and_an_interval_spans_them():
    prior = WIDE | {"a": Uniform(-10.0, 10.0)}
    found = profile_likelihood(curve("a^2 * X + b * t"), prior, line_data(), "a", **QUIET)
    root = least_squares(line_data())[0][0] ** 0.5
    assert sorted(found.best.optima["a"][:2]) == pytest.approx([-root, root], 2e-3)
    low, high = found.intervals["a"]
    assert -low == pytest.approx(high, 1e-3)
    assert root < high < 1.1 * root


def test_unknowns_that_a_pyro_prior_ties_together_count_once():
    def prior():
        b = pyro.sample("b", pyro.distributions.Uniform(0.0, 10.0))
        pyro.deterministic("a", 10 * b)

    data, x, simulator = line_data(), 10 + TIMES, curve("a * X + b * t", 1.5)
    best = maximum_likelihood(simulator, prior, data, **QUIET)
    b, error = x @ data[:, 0] / (x @ x), 1.5 / (x @ x) ** 0.5
    assert best.values == pytest.approx({"a": 10 * b, "b": b}, 1e-4)
    assert best.standard_errors == pytest.approx({"a": 10 * error, "b": error}, 2e-3)
    assert best.num_parameters == 1
    with pytest.raises(ValueError, match="computes a from others"):
        profile_likelihood(simulator, prior, data, ["a"], **QUIET)


def test_snapshots_of_a_poisson_law_give_their_mean():
    counts = np.random.default_rng(0).poisson(4.0, 200)
    model = CLE({"X": 0}, {"k": 1}, [Reaction("-> X", rate="k")])
    simulator = Simulator(model, [1.0], Exact("X"), ["k"], "gillespie")
    data = torch.tensor(counts).double()[:, None, None]
    best = maximum_likelihood(simulator, {"k": Uniform(0.1, 12.0)}, data, **QUIET)
    assert best.likelihood == "master equation"
    assert best.values["k"] == pytest.approx(counts.mean(), 1e-4)
    assert best.standard_errors["k"] == pytest.approx((counts.mean() / 200) ** 0.5, 1e-2)
    right = stats.poisson.logpmf(counts, counts.mean()).sum()
    assert best.log_likelihood == pytest.approx(right, abs=1e-3)


def test_with_noise_the_filter_finds_the_exact_optimum_and_profile():
    """Arrivals under the Langevin equation are a Brownian motion with drift."""
    rng, model = np.random.default_rng(1), CLE({"X": 500}, {"k": 1}, [Reaction("-> X", rate="k")])
    data = 500 + rng.normal(30, 30**0.5, len(TIMES)).cumsum() + rng.normal(0, 3, len(TIMES))

    def exact(k):
        covariance = k * np.minimum.outer(TIMES, TIMES) + 9 * np.eye(len(TIMES))
        return stats.multivariate_normal.logpdf(data, 500 + k * TIMES, covariance)

    k = optimize.minimize_scalar(lambda k: -exact(k), bounds=(1, 100)).x
    right = [
        optimize.brentq(lambda x: exact(k) - exact(x) - CHI2 / 2, *ends)
        for ends in ((1, k), (k, 99))
    ]
    simulator = Simulator(model, TIMES, Gaussian("X", 3.0), ["k"], "euler_maruyama")
    found = profile_likelihood(simulator, {"k": Uniform(1.0, 100.0)}, data[:, None], **QUIET)
    best = found.best
    assert best.likelihood == "particle filter"
    assert best.values["k"] == pytest.approx(k, abs=0.1 * best.standard_errors["k"])
    assert best.log_likelihood == pytest.approx(exact(k), abs=4 * best.log_likelihood_error + 5e-3)
    assert found.intervals["k"] == pytest.approx(right, abs=0.03 * (right[1] - right[0]))


def test_random_effects_have_the_optimum_of_the_normal_model():
    """Log-normal levels, measured with log-normal noise, are a one-way analysis of variance."""
    rng, cells, rows = np.random.default_rng(0), 30, 4
    logs = 1 + rng.normal(0, 0.5, (cells, 1)) + rng.normal(0, 0.2, (cells, rows))
    within, between = logs.var(1, ddof=1).mean(), logs.mean(1).var()
    right = [math.exp(logs.mean()), (between - within / rows) ** 0.5, within**0.5]
    prior = {"a": Uniform(0.1, 10.0), "spread": Uniform(0.0, 2.0), "sigma": Uniform(0.01, 2.0)}
    noise, effects = plugins.LogNormal("a * X", "sigma"), {"a": "spread"}
    simulator = Simulator(STILL, TIMES[:rows], noise, list(prior), "ode", random_effects=effects)
    best = maximum_likelihood(simulator, prior, np.exp(logs)[..., None], **QUIET)
    for name, value in zip(prior, right, strict=True):
        assert best.values[name] == pytest.approx(value, abs=0.15 * best.standard_errors[name])
    assert best.standard_errors["a"] == pytest.approx(right[0] * (between / cells) ** 0.5, 0.1)
    law = stats.multivariate_normal(
        np.full(rows, logs.mean()), right[1] ** 2 + within * np.eye(rows)
    )
    height = law.logpdf(logs).sum() - logs.sum()
    assert best.log_likelihood == pytest.approx(height, abs=4 * best.log_likelihood_error + 0.02)


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(FitWarning, match="max_seconds"):
        best = maximum_likelihood(LINE, WIDE, line_data(), max_seconds=1e-6, **QUIET)
    assert math.isfinite(best.log_likelihood)
    with pytest.warns(FitWarning, match="max_seconds"):
        found = profile_likelihood(LINE, WIDE, line_data(), max_seconds=1e-6, **QUIET)
    assert all(map(math.isnan, found.intervals["a"]))


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"names": ["sigam"]}, "sigma"),
        ({"names": []}, "empty"),
        ({"level": 95}, "between 0 and 1"),
        ({"max_seconds": 0}, "positive"),
    ],
)
def test_bad_options_are_refused(options, text):
    with pytest.raises(ValueError, match=text):
        profile_likelihood(LINE, WIDE, line_data(), **options, **QUIET)


def test_the_commands_write_their_tables_and_keep_earlier_ones(tmp_path, capsys):
    words = ["--example", "lynx_hare", "--seed", "0", "--out", str(tmp_path)]
    assert cli.main(["profile", *words, "--names", "alpha"]) == 0
    assert "starts found it" in capsys.readouterr().out
    name, value, low, high = (tmp_path / "intervals.csv").read_text().split()[1].split(",")
    assert name == "alpha"
    assert float(low) < float(value) < float(high)
    assert cli.main(["best-fit", *words]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert cli.main(["best-fit", *words, "--overwrite", "--quiet"]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {
        "best_fit.csv",
        "optima.csv",
        "optima.png",
    }
