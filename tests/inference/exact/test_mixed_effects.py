"""Correlated effects and a covariate, against the closed form of a linear mixed model.

A subject's line has its own level and slope, and its weight adds to the level.
"""

import math
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import HalfNormal, MultivariateNormal, Normal, Poisson, Uniform

from pyro_cle import (
    ABCSMCDC,
    CLE,
    Effect,
    FitWarning,
    Reaction,
    Simulator,
    Variable,
    forecast,
    load_result,
    read_data,
)
from pyro_cle.plugins import Binomial, Gaussian
from pyro_cle.results.file import save_result
from pyro_cle.results.plots.gallery import plots_for
from pyro_cle.results.report.page import html_of
from pyro_cle.results.report.verdict import verdict_on

TIMES, COUNT, NOISE, LEVEL_SPREAD = np.arange(1.0, 5.0), 16, 0.5, 1.0
MODEL = CLE(
    {},
    {"level": 0, "slope": -1, "beta": 0, "weight": 0},
    [],
    variables={"x": Variable("level + beta * weight", "slope")},
)
PRIOR = {"beta": Normal(0.0, 1.0), "spread": Uniform(0.0, 2.0), "rho": Uniform(-1.0, 1.0)}
SIMULATOR = Simulator(
    MODEL,
    TIMES,
    Gaussian("x", NOISE),
    list(PRIOR),
    "ode",
    random_effects={
        "level": Effect(LEVEL_SPREAD, "identity"),
        "slope": Effect("spread", "identity"),
    },
    correlations={("level", "slope"): "rho"},
)


@cache
def subjects():
    """Some drop out, and some are first sampled late."""
    rng = np.random.default_rng(0)
    weights = rng.normal(size=COUNT)
    level, slope = rng.multivariate_normal([0, -1], [[1, 0.42], [0.42, 0.36]], COUNT).T
    rows = [
        (f"s{k}", t, weights[k], level[k] + 0.8 * weights[k] + slope[k] * t + NOISE * rng.normal())
        for k in range(COUNT)
        for t in (TIMES, TIMES[:2], TIMES[2:])[k % 3]
    ]
    return read_data(
        pd.DataFrame(rows, columns=["subject", "time", "weight", "x"]), covariates="weight"
    )


@cache
def fitted():
    sampler = ABCSMCDC(SIMULATOR, PRIOR, show_progress_bars=False)
    return sampler(subjects(), num_particles=400, num_samples=1000, seed=0)


@cache
def quadrature():
    """The points, their log weights, and each subject's expected deviations there."""
    middles = (torch.arange(30, dtype=torch.float64) + 0.5) / 30
    points = torch.cartesian_prod(4 * middles - 1, 2 * middles, 2 * middles - 1)
    beta, spread, rho = points.T
    both = rho * spread * LEVEL_SPREAD
    law = torch.stack([0 * both + LEVEL_SPREAD**2, both, both, spread**2], 1).view(-1, 2, 2)
    total, deviations = PRIOR["beta"].log_prob(beta) + math.log(4 / 30**3), []
    for values, weight in zip(subjects().values, subjects().covariates["weight"], strict=True):
        seen = values[:, 0].isfinite()
        times = torch.tensor(TIMES)[seen]
        design = torch.stack([torch.ones_like(times), times], 1)
        rest = values[seen, 0] + times - beta[:, None] * weight[seen]
        covariance = design @ law @ design.T + NOISE**2 * torch.eye(len(times))
        total = total + MultivariateNormal(0 * times, covariance).log_prob(rest)
        deviations.append(law @ design.T @ torch.linalg.solve(covariance, rest[..., None]))
    return points, total, torch.stack(deviations, 1)[..., 0]


def test_the_posterior_and_the_evidence_are_exact():
    idata, (points, total, _) = fitted(), quadrature()
    mean = total.softmax(0) @ points
    sd = (total.softmax(0) @ (points - mean) ** 2).sqrt().numpy()
    draws = np.stack([idata["posterior"][name].values.ravel() for name in PRIOR], 1)
    error = (1 / idata.attrs["weights_ess"] + 1 / len(draws)) ** 0.5
    assert np.abs((draws.mean(0) - mean.numpy()) / sd).max() < 4 * error
    assert np.abs(draws.std(0) / sd - 1).max() < 4 * error
    gap = idata.attrs["log_evidence"] - float(total.logsumexp(0))
    assert abs(gap) < 4 * idata.attrs["log_evidence_error"] < 0.3


def test_so_are_the_deviations_and_their_shrinkage():
    found, (points, total, deviations) = fitted()["deviations"], quadrature()
    exact = torch.einsum("p,pse->se", total.softmax(0), deviations).numpy()
    assert np.abs((found["estimate"] - exact) / found["sd"]).max() < 0.2
    variances = [LEVEL_SPREAD**2, float(total.softmax(0) @ points[:, 1] ** 2)]
    shrinkage = 1 - np.sqrt((exact**2).mean(0) / variances)
    np.testing.assert_allclose(found["shrinkage"], shrinkage.clip(0), atol=0.03)


def test_a_stored_fit_is_forecast_with_each_subjects_values_and_covariate(tmp_path):
    save_result(fitted(), tmp_path / "fit.nc")
    idata = forecast(SIMULATOR, load_result(tmp_path / "fit.nc"), [6.0], seed=0)
    own, weights = idata["random_effects"], subjects().covariates["weight"].nanmean(1).numpy()
    shifts = idata["posterior"]["beta"].values[..., None] * weights
    wanted = own["level"].values + shifts + 6 * own["slope"].values
    np.testing.assert_allclose(idata["predicted_species"]["x"].values[..., 0], wanted, atol=1e-3)


def test_the_report_gives_the_shrinkage_and_the_covariates():
    idata = fitted()
    figure = plots_for(idata)["covariates"](idata)
    dots = figure.axes[0].lines[1].get_xydata()
    np.testing.assert_allclose(dots[:, 0], subjects().covariates["weight"].nanmean(1))
    np.testing.assert_allclose(dots[:, 1], idata["deviations"]["estimate"][:, 0])
    pictures = dict.fromkeys(("cells", "covariates"), bytes(24))
    page = html_of(idata, verdict_on(idata), pictures).decode()
    assert f"<code>level</code> {float(idata['deviations']['shrinkage'][0]):.0%}" in page
    assert "against its covariates" in page


def test_snapshots_integrate_over_linked_and_correlated_effects():
    """A Poisson number of molecules, of which a share is seen, leaves a Poisson count."""
    model = CLE({"M": 0}, {"k": 6.0, "p": 0.6}, [Reaction("-> M", rate="k")])
    counts = torch.tensor([0.0, 2, 3, 3, 5, 9], dtype=torch.float64)
    data = read_data(pd.DataFrame({"time": 1.0, "M": counts}), snapshots=True)
    effects, pairs = {"p": Effect(0.8, "logit"), "k": 0.4}, {("k", "p"): "rho"}
    options = {"random_effects": effects, "correlations": pairs}
    cells = Simulator(model, [1.0], Binomial("M", "p"), ["rho"], "gillespie", **options)
    a, b = torch.cartesian_prod(*[torch.linspace(-6, 6, 61, dtype=torch.float64)] * 2).T
    for rho in (-0.7, 0.7):
        shares = (math.log(1.5) + 0.8 * (rho * a + math.sqrt(1 - rho**2) * b)).sigmoid()
        terms = Poisson(6 * (0.4 * a).exp() * shares).log_prob(counts[:, None])
        exact = (terms + (-(a**2 + b**2) / 2).log_softmax(0)).logsumexp(1).sum()
        found = cells.log_likelihood(torch.tensor([[rho]]), data)
        assert float(found) == pytest.approx(float(exact), abs=0.01)


def test_a_probability_needs_the_logit_link():
    shares = np.random.default_rng(1).beta(8, 1.5, 8).clip(max=0.99)
    data = np.random.default_rng(0).binomial(200, shares[:, None, None], (8, 3, 1))
    prior = {"p": Uniform(0.0, 1.0), "spread": HalfNormal(1.0)}
    model = CLE({}, {"k": 0}, [], variables={"x": Variable(200.0, "k")})

    def fit(link):
        effects = {"p": Effect("spread", link)}
        wells = Simulator(
            model, [1, 2, 3], Binomial("x", "p"), list(prior), "ode", random_effects=effects
        )
        return ABCSMCDC(wells, prior, show_progress_bars=False)(data, 100, seed=0, num_samples=100)

    with pytest.warns(FitWarning, match="probability above 1"):
        fit("log")
    idata = fit("logit")
    assert not idata["posterior_predictive"]["x"].isnull().any()
    assert idata["random_effects"]["p"].mean(("chain", "draw")).values == pytest.approx(
        data.mean((1, 2)) / 200, abs=0.015
    )
