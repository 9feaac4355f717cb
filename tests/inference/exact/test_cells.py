"""Random effects, against quadrature.

Each cell drifts at a speed of its own, diffuses, and is measured with Gaussian noise. Given the
speed its data are normal, so all that is left to integrate is the speed and the three unknowns.
"""

import json
import math
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from torch.distributions import LogNormal, MultivariateNormal, Normal, Uniform

from pyro_cle import (
    ABCSMC,
    ABCSMCDC,
    CLE,
    FitWarning,
    PathDistribution,
    Reaction,
    Simulator,
    Variable,
    load_result,
    refine,
)
from pyro_cle.likelihood.estimate import log_likelihood
from pyro_cle.likelihood.kalman.likelihood import first_settings
from pyro_cle.likelihood.mixed.laplace import expanded_at
from pyro_cle.likelihood.mixed.mixture import fitted_mixture
from pyro_cle.likelihood.mixed.modes import explored
from pyro_cle.likelihood.mixed.population import Cells
from pyro_cle.likelihood.mixed.step import with_fine_step
from pyro_cle.likelihood.particle.series import SeriesFilter
from pyro_cle.plugins import Gaussian
from pyro_cle.results.file import save_result
from pyro_cle.simulation.simulator import experiment_of

TIMES = torch.arange(1.0, 6.0, dtype=torch.float64)
DIFFUSION = 0.5
MODEL = CLE({}, {"k": 2.0}, [], variables={"x": Variable(0.0, "k", DIFFUSION)})
PRIOR = {"k": LogNormal(0.5, 0.4), "spread": Uniform(0.0, 1.0), "sigma": Uniform(0.1, 1.5)}
EFFECTS = {"k": "spread"}
LOG_SPEEDS = torch.linspace(-5, 6, 1500, dtype=torch.float64)


def starts(count):
    return 3.0 * (torch.arange(count) % 2)


def simulator(count, **options):
    options = {"random_effects": EFFECTS} | options
    names = [name for name in PRIOR if name != "spread" or options["random_effects"] == EFFECTS]
    conditions = [{"x": float(x)} for x in starts(count)]
    noise = Gaussian("x", "sigma")
    return Simulator(MODEL, TIMES.tolist(), noise, names, conditions=conditions, **options)


@cache
def cells(count, spread=0.4):
    """Every third is lost early."""
    torch.manual_seed(count)
    data = simulator(count)(torch.tensor([[2.0, spread, 0.6]]))[0].double()
    data[::3, 3:] = math.nan
    return data


def fit(count, data=None, seed=0, client=None, integrator="strang", **options):
    sampler = ABCSMCDC(
        simulator(count, integrator=integrator), PRIOR, client=client, show_progress_bars=False
    )
    options = {"num_particles": 400, "num_samples": 1000} | options
    return sampler(cells(count) if data is None else data, seed=seed, **options)


def given_speeds(data, sigma, diffusion):
    """Likelihoods `(cell, speed)`."""
    covariance = diffusion**2 * torch.minimum(TIMES, TIMES[:, None]) + sigma**2 * torch.eye(5)
    rows = []
    for values in data[..., 0] - starts(len(data))[:, None]:
        n = int(values.isfinite().sum())
        law = MultivariateNormal(values[:n], covariance[:n, :n], validate_args=False)
        rows.append(law.log_prob(LOG_SPEEDS.exp()[:, None] * TIMES[:n]))
    return torch.stack(rows).exp()


def population(k, spread):
    """The chance of each speed, along a new last axis."""
    return Normal(k.log()[..., None], spread[..., None]).log_prob(LOG_SPEEDS).softmax(-1)


class Quadrature:
    def __init__(self, data, diffusion=DIFFUSION):
        middles = (torch.arange(40, dtype=torch.float64) + 0.5) / 40
        axes = (0.7 + 3.3 * middles, middles, 0.1 + 1.4 * middles)
        self.points = torch.cartesian_prod(*axes)
        chances = population(*torch.cartesian_prod(*axes[:2]).T)
        given = torch.stack([given_speeds(data, sigma, diffusion) for sigma in axes[2]])
        each = torch.einsum("pu,scu->psc", chances, given).flatten(0, 1)
        priors = sum(law.log_prob(x) for law, x in zip(PRIOR.values(), self.points.T, strict=True))
        total = priors + each.log().sum(1)
        self.log_evidence = float(total.logsumexp(0)) + math.log(3.3 * 1.4 / 40**3)
        weights = total.softmax(0)
        self.mean = weights @ self.points
        self.sd = (weights @ (self.points - self.mean) ** 2).sqrt()
        shares = (weights[:, None] / each).nan_to_num(0.0, 0.0).unflatten(0, (-1, 40))
        speeds = (torch.einsum("psc,pu->scu", shares, chances) * given).sum(0)
        self.speed = speeds @ LOG_SPEEDS.exp()
        self.speed_sd = (speeds @ (2 * LOG_SPEEDS).exp() - self.speed**2).sqrt()


def assert_exact(idata, exact):
    draws = np.stack([idata["posterior"][name].values.ravel() for name in PRIOR], 1)
    error = (1 / idata.attrs["weights_ess"] + 1 / len(draws)) ** 0.5
    assert np.abs((draws.mean(0) - exact.mean.numpy()) / exact.sd.numpy()).max() < 4 * error
    assert np.abs(draws.std(0) / exact.sd.numpy() - 1).max() < 4 * error
    assert idata.attrs["log_evidence_error"] < 0.2
    gap = idata.attrs["log_evidence"] - exact.log_evidence
    assert abs(gap) < 4 * idata.attrs["log_evidence_error"]


@cache
def fitted(count):
    return fit(count), Quadrature(cells(count))


@pytest.mark.parametrize("count", [4, 40])
def test_the_posterior_and_the_evidence_match_quadrature(count):
    assert_exact(*fitted(count))


def test_so_they_do_without_intrinsic_noise():
    assert_exact(fit(12, integrator="ode"), Quadrature(cells(12), diffusion=0.0))


def test_each_cells_own_values_match_quadrature():
    idata, exact = fitted(40)
    own = idata["random_effects"]
    assert own["k"].dims == ("chain", "draw", "series")
    assert json.loads(own.attrs["spreads"]) == {"k": "spread"}
    gaps = (own["k"].values[0].mean(0) - exact.speed.numpy()) / exact.speed_sd.numpy()
    assert np.abs(gaps).max() < 0.25
    assert np.abs(own["k"].values[0].std(0) / exact.speed_sd.numpy() - 1).max() < 0.2


def test_a_hidden_path_goes_with_the_values_of_its_draw():
    """Once a cell is lost, its path is its own drift plus plain diffusion."""
    idata, _ = fitted(40)
    paths, speeds = idata["species"]["x"].values[0, :, ::3], idata["random_effects"]["k"].values
    kicks = paths[..., 4] - paths[..., 2] - 2 * speeds[0, :, ::3]
    assert kicks.std() == pytest.approx(DIFFUSION * 2**0.5, rel=0.06)
    assert np.nanstd(idata["residuals"]["x"].values) == pytest.approx(1, abs=0.2)


def test_the_likelihood_integrates_over_the_effects_without_bias():
    theta, data = torch.tensor([2.5, 0.3, 0.5], dtype=torch.float64), cells(4)
    exact = (given_speeds(data, theta[2], DIFFUSION) @ population(*theta[:2])).log().sum()
    ratios = (log_likelihood(simulator(4), data, theta.repeat(256, 1), 0, 8) - exact).exp()
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 16 < 0.15


def test_pyro_gets_it_for_each_of_several_data_sets():
    theta = torch.tensor([[2.5, 0.3, 0.5], [1.5, 0.6, 0.8]], dtype=torch.float64)
    data = torch.stack([cells(4), cells(4, 0.1)])
    exact = [
        float((given_speeds(x, row[2], DIFFUSION) @ population(*row[:2])).log().sum())
        for row, x in zip(theta, data, strict=True)
    ]
    torch.manual_seed(0)
    found = PathDistribution(simulator(4), theta).log_prob(data)
    assert found.tolist() == pytest.approx(exact, abs=0.2)


def test_refine_finds_the_posterior_from_a_fit_under_another_prior():
    other = PRIOR | {"k": LogNormal(1.0, 0.1)}
    start = ABCSMCDC(simulator(4), other, show_progress_bars=False)(cells(4), 100, seed=0)
    idata = refine(
        simulator(4), PRIOR, cells(4), start, 0, target_ess=800, show_progress_bars=False
    )
    assert_exact(idata, fitted(4)[1])
    assert "random_effects" in idata


def assert_same(one, other):
    for group in ("posterior", "random_effects", "species"):
        for name, values in one[group].data_vars.items():
            np.testing.assert_allclose(values, other[group][name], rtol=1e-6)


def test_a_resumed_fit_on_other_threads_equals_an_unbroken_one(tmp_path):
    with pytest.warns(FitWarning, match="max_rounds"):
        fit(4, checkpoint=tmp_path / "fit.npz", max_rounds=3)
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        resumed = fit(4, checkpoint=tmp_path / "fit.npz", resume=True)
    finally:
        torch.set_num_threads(threads)
    save_result(resumed, tmp_path / "fit.nc")
    assert_same(fitted(4)[0], load_result(tmp_path / "fit.nc"))


def test_dask_workers_give_the_same():
    distributed = pytest.importorskip("distributed")
    address = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(processes=False, n_workers=2, **address) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        assert_same(fitted(4)[0], fit(4, client=client))


@pytest.mark.parametrize("limit", [{"num_simulations": 1000}, {"max_seconds": 1e-3}])
def test_a_limit_is_heeded_and_named(limit):
    with pytest.warns(FitWarning, match=next(iter(limit))):
        idata = fit(4, **limit)
    assert idata.attrs["num_simulations"] <= limit.get("num_simulations", math.inf)


def test_summaries_refuse_time_courses_with_random_effects():
    with pytest.raises(ValueError, match="random_effects need the exact route"):
        ABCSMC(simulator(4), PRIOR)(cells(4))


@pytest.mark.parametrize(("spread", "differ"), [(0.0, False), (0.4, True)])
def test_replicates_that_differ_are_pointed_to_random_effects(spread, differ):
    prior = {name: PRIOR[name] for name in ("k", "sigma")}
    sampler = ABCSMCDC(simulator(20, random_effects=None), prior, show_progress_bars=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        idata = sampler(cells(20, spread), 100, seed=0, num_samples=100)
    assert ("random_effects={" in idata.attrs["warnings"]) == differ


def test_the_noise_of_the_weights_does_not_grow_with_the_cells():
    """Fresh draws for each of 300 cells would leave the log likelihood an sd of 5 or more."""
    idata = fit(300, num_particles=50, num_samples=20)
    assert idata.attrs["log_likelihood_sd"] < 1
    assert 0 < idata.attrs["posterior_error"] < 0.1
    assert idata.attrs["warnings"] == "[]"


def test_the_step_is_halved_where_it_moves_the_posterior():
    """A coarse step of Euler's adds noise, which would be taken from that of measuring."""
    reactions = [Reaction("-> M", rate="k"), Reaction("M ->", rate=2)]
    problem = CLE({"M": 400}, {"k": 800}, reactions), TIMES, Gaussian("M", "sigma"), ["k", "sigma"]
    options = {"conditions": [{}] * 100, "random_effects": {"k": 0.1}}
    experiment = experiment_of(Simulator(*problem, "euler_maruyama", **options))
    truth = torch.tensor([800.0, 20.0])
    data = experiment.simulate(truth[None], 0.01, 0)[0]
    generator = torch.Generator().manual_seed(0)
    normals = torch.randn(256, 2, generator=generator, dtype=torch.float64)
    theta = truth + torch.tensor([8.0, 1.4]) * normals
    middle, series = theta.mean(0, keepdim=True), SeriesFilter(experiment, data)
    cells = Cells(series, replace(first_settings(series), step=0.25, particles=2))
    laplace = expanded_at(cells, middle, explored(cells, middle, None, generator, 1))
    mixture = fitted_mixture(cells, middle, laplace, generator, 0)
    settings, shifts = with_fine_step(cells, theta, mixture, 0)
    assert 0.01 < settings.step < 0.07
    assert not any(shifts)

    given = replace(cells, series=SeriesFilter(experiment.replaced(step=0.25), data))
    settings, shifts = with_fine_step(given, theta, mixture, 0)
    assert settings.step == 0.25
    assert shifts[1] > 0.3


def test_a_spread_of_zero_gives_the_evidence_of_shared_rates():
    prior = {name: PRIOR[name] for name in ("k", "sigma")}
    fits = [
        ABCSMCDC(simulator(20, random_effects=effects), prior, show_progress_bars=False)(
            cells(20, 0.0), 200, seed=0, num_samples=20
        ).attrs
        for effects in (None, {"k": 0})
    ]
    error = math.hypot(*(attrs["log_evidence_error"] for attrs in fits))
    assert abs(fits[0]["log_evidence"] - fits[1]["log_evidence"]) < 4 * error < 0.6


def test_two_rates_that_can_be_swapped_are_warned_of():
    model = CLE(
        {}, {"a": 1, "b": 1}, [], variables={"x": Variable(0.0, "max(a, b) + min(a, b) * t")}
    )
    prior = dict.fromkeys("ab", LogNormal(0.0, 1.0))
    options = {"conditions": [{}] * 6, "random_effects": {"a": 0.1, "b": 0.1}}
    twins = Simulator(model, range(1, 6), Gaussian("x", 0.1), list(prior), "ode", **options)
    torch.manual_seed(0)
    with pytest.warns(FitWarning, match="another mode"):
        ABCSMCDC(twins, prior, show_progress_bars=False)(
            twins(torch.tensor([3.0, 0.3])), 100, seed=0, num_samples=20
        )
