"""Fits against exact posteriors: prior draws from NumPy, weighted by a closed-form likelihood."""

import copy
import math
import warnings

import numpy as np
import pyro
import pytest
import torch
from pyro.distributions import LogNormal, MultivariateNormal, Normal, Uniform
from scipy import stats
from torch import nn
from torch.distributions import ExpTransform, TransformedDistribution

from pyro_cle import ABCSMC, ABCSMCDC, CLE, FitWarning, Reaction, Simulator
from pyro_cle.inference.abc import search
from pyro_cle.inference.weights import Particles
from pyro_cle.plugins import Exact, Gaussian, Poisson
from pyro_cle.results.groups import particles_of

pytestmark = pytest.mark.filterwarnings("error::pyro_cle.inference.fit_warning.FitWarning")

DRAWS = 200_000
# With its rate at zero, the data scatter about the initial amounts.
STILL = CLE({"X": 20, "Y": 20}, {"k": 0.0}, [Reaction("X -> Y", rate="k")])
CONVERSION = CLE({"X": 200, "Y": 0}, {"k": 0.5}, [Reaction("X -> Y", rate="k")])
IMMIGRATION_DEATH = CLE(
    {"X": 150},
    {"birth": 40.0, "death": 1.0},
    [Reaction("-> X", rate="birth"), Reaction("X ->", rate="death")],
)
VALUES = np.array([23.1, 17.4, 26.0, 21.9, 19.2, 24.8])
LEVEL = Simulator(STILL, range(1, 7), Gaussian("X", 4.0), ["X"], step=1)


@pytest.fixture
def random():
    return np.random.default_rng(0)


def means(x):
    return x.flatten(1, -2).nanmean(1)


def everything(x):
    return x.flatten(1)


def fit(simulator, prior, data, summary=means, sampler=ABCSMCDC, num_particles=600, **options):
    built = sampler(simulator, prior, summary=summary, show_progress_bars=False, **options)
    return built(data, num_particles, seed=0, num_samples=10)


def posterior_of(log_likelihood, **draws):
    points = torch.tensor(np.column_stack(list(draws.values())))
    return list(draws), Particles(points, torch.tensor(log_likelihood).softmax(0))


def about(level, values, sigma):
    return np.nansum(stats.norm.logpdf(np.reshape(values, (-1, 1)), level, sigma), 0)


def standard_errors(sample):
    """Of the means and the sds, in sd. The tails carry the large weights, which an ESS hides."""
    scores = (sample.points - sample.mean) / sample.sd
    return (sample.weights**2 @ torch.stack([scores, (scores**2 - 1) / 2]) ** 2).sqrt()


def assert_exact(idata, exact):
    """Means and sds within four standard errors, as sufficient summaries should give."""
    names, truth = exact
    found = particles_of(idata, names)
    gaps = torch.stack([found.mean - truth.mean, found.sd - truth.sd]).abs() / truth.sd
    errors = standard_errors(found).hypot(standard_errors(truth))
    assert found.ess > 250
    assert (gaps < 4 * errors).all()
    # Wild weights must not excuse themselves by their own standard error.
    assert gaps.max() < 0.3


def assert_close(idata, exact):
    """What learned summaries are held to, since they lose some information."""
    names, truth = exact
    found = particles_of(idata, names)
    assert ((found.mean - truth.mean).abs() / truth.sd).max() < 0.5
    assert (found.sd / truth.sd).min() > 0.7
    assert (found.sd / truth.sd).max() < 1.5


@pytest.mark.parametrize("sampler", [ABCSMC, ABCSMCDC])
def test_an_initial_amount_under_known_noise_and_a_prior_that_pulls(sampler, random):
    x = random.normal(17, 2, DRAWS)
    idata = fit(LEVEL, {"X": Normal(17.0, 2.0)}, VALUES[:, None], sampler=sampler)
    assert_exact(idata, posterior_of(about(x, VALUES, 4), X=x))


@pytest.mark.parametrize("sampler", [ABCSMC, ABCSMCDC])
def test_a_round_searched_in_many_batches(sampler, random, monkeypatch):
    monkeypatch.setitem(search._BATCH, "cpu", 5000)
    x = random.normal(17, 2, DRAWS)
    idata = fit(LEVEL, {"X": Normal(17.0, 2.0)}, VALUES[:, None], sampler=sampler)
    assert_exact(idata, posterior_of(about(x, VALUES, 4), X=x))
    assert idata.attrs["weights_ess"] >= 600


@pytest.mark.parametrize("paths", [None, 8])
def test_small_rounds_have_conditional_paths_only_if_their_number_is_given(paths, random):
    x = random.normal(17, 2, DRAWS)
    idata = fit(LEVEL, {"X": Normal(17.0, 2.0)}, VALUES[:, None], paths_per_particle=paths)
    assert_exact(idata, posterior_of(about(x, VALUES, 4), X=x))
    first, *_, last = idata["history"]["conditional_share"].values[0]
    assert (first > 0, last > 0) == (paths is not None, True)


def test_forward_sampling_with_the_papers_weighting(random):
    x = random.normal(19, 2, DRAWS)
    options = {"sampler": ABCSMC, "weighting": "paper", "num_particles": 1000}
    idata = fit(LEVEL, {"X": Normal(19.0, 2.0)}, VALUES[:, None], **options)
    assert_exact(idata, posterior_of(about(x, VALUES, 4), X=x))
    assert idata.attrs["stop_reason"] == "the acceptance rate fell below 1.5%"
    assert (np.diff(idata["history"]["tolerance"].values[0]) < 0).all()
    assert idata["particles"].sizes["particle"] == 1000


def test_inferred_noise(random):
    simulator = Simulator(STILL, range(1, 7), Gaussian("X", "sigma"), ["X", "sigma"], step=1)
    prior = {"sigma": LogNormal(1.0, 0.5), "X": Uniform(0.0, 60.0)}
    x, sigma = random.uniform(0, 60, DRAWS), random.lognormal(1, 0.5, DRAWS)
    idata = fit(simulator, prior, VALUES[:, None], lambda x: torch.cat([x.mean(1), x.std(1)], 1))
    assert_exact(idata, posterior_of(about(x, VALUES, sigma), X=x, sigma=sigma))


def test_counts_under_a_prior_over_six_decades(random):
    counts = np.array([[2.0], [0.0], [3.0]])
    ends = math.log(1e-2), math.log(1e4)
    prior = {"X": TransformedDistribution(Uniform(*ends), ExpTransform())}
    x = np.exp(random.uniform(*ends, DRAWS))
    idata = fit(Simulator(STILL, [1, 2, 3], Poisson("X"), ["X"], step=1), prior, counts)
    assert_exact(idata, posterior_of(stats.poisson.logpmf(counts, x).sum(0), X=x))


def test_a_correlated_vector_prior_informs_what_is_not_observed(random):
    mean, covariance = [18.0, 40.0], [[9.0, -9.6], [-9.6, 16.0]]
    prior = MultivariateNormal(torch.tensor(mean), torch.tensor(covariance))
    simulator = Simulator(STILL, range(1, 7), Gaussian("X", 4.0), ["X", "Y"], step=1)
    x, y = random.multivariate_normal(mean, covariance, DRAWS).T
    idata = fit(simulator, prior, VALUES[:, None])
    assert_exact(idata, posterior_of(about(x, VALUES, 4), X=x, Y=y))


def test_a_pyro_prior_in_which_one_support_depends_on_another_site(random):
    def prior():
        ceiling = pyro.sample("ceiling", Uniform(10.0, 80.0))
        pyro.sample("X", Uniform(0.0, ceiling))

    ceiling = random.uniform(10, 80, DRAWS)
    x = random.uniform(0, ceiling)
    idata = fit(LEVEL, prior, VALUES[:, None])
    assert_exact(idata, posterior_of(about(x, VALUES, 4), X=x, ceiling=ceiling))


def test_replicates_narrow_the_posterior_and_missing_values_do_not(random):
    data = random.normal(22, 4, (5, 6, 1))
    data[0, 1:4] = data[2, 0] = data[4] = math.nan
    x, prior = random.uniform(0, 50, DRAWS), {"X": Uniform(0.0, 50.0)}
    one, several = fit(LEVEL, prior, data[0]), fit(LEVEL, prior, data)
    assert_exact(one, posterior_of(about(x, data[0], 4), X=x))
    assert_exact(several, posterior_of(about(x, data, 4), X=x))
    assert particles_of(several, ["X"]).sd < particles_of(one, ["X"]).sd / 2


def test_two_modes_keep_their_shares(random):
    simulator = Simulator(STILL, range(1, 7), Gaussian("a * a", 4.0), ["a"], step=1)
    a = random.normal(0.7, 4, DRAWS)
    idata = fit(simulator, {"a": Normal(0.7, 4.0)}, VALUES[:, None])
    assert_exact(idata, posterior_of(about(a * a, VALUES, 4), a=a))


def test_a_prior_far_too_wide(random):
    x = random.uniform(0, 50, DRAWS)
    idata = fit(LEVEL, {"X": Uniform(0.0, 1e7)}, VALUES[:, None], num_particles=300)
    assert_exact(idata, posterior_of(about(x, VALUES, 4), X=x))


def test_conditions_at_a_single_time(random):
    conditions = [{"X": 100}, {"X": 300, "k": "treated"}]
    simulator = Simulator(
        CONVERSION, [1], Gaussian("X", 5.0), ["k", "treated"], "ode", 0.1, conditions=conditions
    )
    prior = {"k": Uniform(0.0, 2.0), "treated": Uniform(0.0, 2.0)}
    k, treated = random.uniform(0, 2, (2, DRAWS))
    log_likelihood = about(100 * np.exp(-k), 60, 5) + about(300 * np.exp(-treated), 90, 5)
    idata = fit(simulator, prior, [[[60.0]], [[90.0]]], everything)
    assert_exact(idata, posterior_of(log_likelihood, k=k, treated=treated))


def test_gillespie_with_a_hidden_species_no_noise_and_a_row_at_time_zero(random):
    simulator = Simulator(CONVERSION, [0, 0.3, 2], Exact("Y"), ["k"], "gillespie")
    k = random.uniform(0.05, 2, DRAWS)
    first = stats.binom.logpmf(31, 200, -np.expm1(-0.3 * k))
    second = stats.binom.logpmf(125 - 31, 200 - 31, -np.expm1(-1.7 * k))
    prior, data = {"k": Uniform(0.05, 2.0)}, [[0.0], [31.0], [125.0]]
    idata = fit(simulator, prior, data, everything, num_particles=300)
    assert_exact(idata, posterior_of(first + second, k=k))


@pytest.mark.parametrize("sampler", [ABCSMC, ABCSMCDC])
def test_failed_simulations_are_rejections_and_are_counted(sampler, random):
    data, x = VALUES[:, None] - 22, random.normal(0, 5, DRAWS)
    with pytest.warns(FitWarning, match="simulations failed and counted as rejections"):
        idata = fit(LEVEL, {"X": Normal(0.0, 5.0)}, data, sampler=sampler)
    assert_exact(idata, posterior_of(np.where(x < 0, -np.inf, about(x, data, 4)), X=x))
    failed, simulated = (idata["history"][name].values[0] for name in ("failed", "simulations"))
    # Half of the prior is a negative amount.
    assert failed[0] / simulated[0] == pytest.approx(0.5, abs=2 / math.sqrt(simulated[0]))
    assert idata.attrs["num_failed"] == failed.sum()


def test_noise_free_immigration_death_with_learned_summaries(random):
    times, counts = [0, 0.25, 0.5, 1, 1.5, 2.5, 3, 4], [150, 127, 104, 83, 66, 45, 49, 38]
    birth, death = random.uniform(5, 100, 20_000), random.uniform(0.2, 2.5, 20_000)
    log_likelihood = 0
    for gap, before, after in zip(np.diff(times), counts, counts[1:], strict=False):
        # Binomial survivors, and Poisson arrivals.
        survivors, survival = np.arange(after + 1)[:, None], np.exp(-death * gap)
        arrivals = stats.poisson.logpmf(after - survivors, birth / death * (1 - survival))
        log_likelihood += np.logaddexp.reduce(
            stats.binom.logpmf(survivors, before, survival) + arrivals
        )
    simulator = Simulator(IMMIGRATION_DEATH, times, Exact("X"), ["birth", "death"])
    prior = {"birth": Uniform(5.0, 100.0), "death": Uniform(0.2, 2.5)}
    idata = fit(simulator, prior, np.array(counts)[:, None], None, num_particles=200)
    assert_close(idata, posterior_of(log_likelihood, birth=birth, death=death))


def test_learned_summaries_of_uneven_incomplete_replicates_with_inferred_noise(random):
    times = np.array([0, 0.1, 0.7, 1, 3])
    data = random.normal(200 * -np.expm1(-0.5 * times), 6, (2, 5))
    data[0, 2] = data[1, 4] = math.nan
    k, sigma = random.uniform(0, 2, DRAWS), random.lognormal(1.5, 0.5, DRAWS)
    log_likelihood = about(200 * -np.expm1(-np.tile(times, 2)[:, None] * k), data, sigma)
    simulator = Simulator(CONVERSION, times, Gaussian("Y", "sigma"), ["k", "sigma"], "ode", 0.1)
    prior = {"k": Uniform(0.0, 2.0), "sigma": LogNormal(1.5, 0.5)}
    idata = fit(simulator, prior, data[..., None], None, num_particles=150)
    assert_close(idata, posterior_of(log_likelihood, k=k, sigma=sigma))


class Centred(nn.Linear):
    def forward(self, x):
        return super().forward((x.flatten(1) - 20) / 4)


def test_a_copy_of_the_users_network_is_trained(random):
    network = Centred(6, 1)
    # As it stands it reads one value of the six, which would leave the posterior twice as wide.
    network.load_state_dict({"weight": torch.eye(1, 6), "bias": torch.zeros(1)})
    before, x = copy.deepcopy(network), random.uniform(0, 50, DRAWS)
    idata = fit(LEVEL, {"X": Uniform(0.0, 50.0)}, VALUES[:, None], network, num_particles=200)
    assert_close(idata, posterior_of(about(x, VALUES, 4), X=x))
    assert torch.equal(network.weight, before.weight)
    assert network.training


def test_intervals_cover_the_truth_as_often_as_they_claim():
    def early_and_late(x):
        return torch.cat([x[:, :2].mean(1), x[:, 2:].mean(1)], 1)

    reactions = [Reaction("-> X", rate="birth"), Reaction("X ->", rate="death")]
    model = CLE({"X": 150}, {"birth": 40.0, "death": 1.0}, reactions)
    prior = {"birth": Uniform(10.0, 100.0), "death": Uniform(0.2, 2.0)}
    simulator = Simulator(model, [0.5, 1, 2, 3, 4], Gaussian("X", 3.0), list(prior), step=0.25)
    sampler = ABCSMCDC(simulator, prior, summary=early_and_late, show_progress_bars=False)
    random, ranks = np.random.default_rng(0), []
    truths = random.uniform([10.0, 0.2], [100.0, 2.0], (40, 2))
    for truth, x_o in zip(truths, simulator(torch.tensor(truths), seed=0), strict=True):
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            idata = sampler(x_o, 100, seed=int(random.integers(2**31)), num_samples=10)
        weights, values = (idata["particles"][name].values[0] for name in ("weight", "value"))
        ranks.append(weights @ (values < truth))
    for column in np.transpose(ranks):
        assert stats.kstest(column, "uniform").pvalue > 0.001
        # The 50% intervals show a posterior that is too wide, which 90% ones hide in so few.
        for interval in (0.9, 0.5):
            least, most = stats.binom.interval(0.997, len(ranks), interval)
            assert least <= (abs(column - 0.5) <= interval / 2).sum() <= most
