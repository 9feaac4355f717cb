"""The filter's estimate is unbiased, against likelihoods that are found without it."""

import math
from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import interpolate, linalg, special, stats

from pyro_cle import CLE, Event, Reaction, Simulator, Variable, plugins
from pyro_cle.likelihood.choice import filter_for
from pyro_cle.likelihood.estimate import log_likelihood
from pyro_cle.likelihood.filtering.settings import ROUNDING, FilterSettings
from pyro_cle.plugins import Exact, Gaussian
from pyro_cle.simulation.simulator import bind

NAN = math.nan
TIMES, STEP = [0, 0.5, 1.5, 1.75, 3], 0.25
DATA = torch.tensor([[31.0, 17.0], [36.0, NAN], [NAN, NAN], [NAN, 21.0], [35.0, 15.0]])
COLUMNS = ["X", "X / 2"]
THETA = torch.tensor([[26.0]], dtype=torch.float64)
PLAN = FilterSettings(STEP, 0.5, particles=6)
RUNS = 20_000


def turnover(error=1.0):
    reactions = [Reaction("-> X", f"{error} * birth"), Reaction("X ->", 0.7 / error)]
    return CLE({"X": 30}, {"birth": 26.0}, reactions)


MODEL = turnover()


class Heun:
    """A third party's step."""

    def step(self, system, state, t, h, noise):
        first = system.propensities(state, t)
        kicks = [(a * h).sqrt() * noise.normal() for a in first]
        (dx,) = system.changes([a * h for a in first])
        second = system.propensities([state[0] + dx], t + h)
        events = [(a + b) * h / 2 + kick for a, b, kick in zip(first, second, kicks, strict=True)]
        return [torch.relu(state[0] + system.changes(events)[0])]


class Logistic:
    """A third party's observation model, written with torch.distributions."""

    parameters = ()

    def __init__(self, observed):
        self.observed = observed

    def sample(self, signal, parameters, generator):
        raise NotImplementedError

    def log_prob(self, data, signal, parameters):
        z = (data - signal) / 2
        wide = torch.distributions.Normal(signal, 9.0).log_prob(data.nan_to_num())
        return torch.logaddexp(-z - 2 * torch.nn.functional.softplus(-z) - math.log(4), wide - 0.7)


def likelihood_of(integrator, observation, model=MODEL, data=DATA, **options):
    simulator = Simulator(model, TIMES, observation, ["birth"], integrator, STEP, **options)
    return filter_for(*bind(simulator, data))


def run(series, theta, settings, seed, threads=1, first=0):
    streams = first + torch.arange(len(theta))[:, None]
    found = series.estimate(series.experiment.numbers(theta), settings, seed, threads, streams)
    return found._replace(log_likelihood=found.log_likelihood.sum(1))


def misguided(integrator, observation):
    """Its guide believes in a network whose amount is a fifth higher."""
    likelihood = likelihood_of(integrator, observation)
    wrong = likelihood_of(integrator, observation, turnover(1.1)).routines
    own = likelihood.routines
    likelihood.routines = replace(own, moments=wrong.moments, decay=wrong.decay)
    return likelihood


def densities(likelihood, amounts):
    """`(time, amount)`, by the model's own `log_prob` in torch."""
    experiment = likelihood.experiment
    states = torch.tensor(amounts).double()[None, None, :, None, None].expand(-1, -1, -1, 5, 1)
    numbers = experiment.numbers(THETA)
    signal = experiment.signal(numbers, states, TIMES)
    return experiment.log_density(numbers, states, likelihood.data, signal)[0, 0].T.exp().numpy()


def by_quadrature(likelihood):
    """Backwards through the integrator's own steps, by Gauss-Hermite nodes for its draws."""
    amounts, width = np.linspace(2, 90, 881), likelihood.routines.num_normals
    nodes, weights = special.roots_hermitenorm(40)
    draws = torch.tensor(list(product(nodes, repeat=width))).T
    weights = np.prod(list(product(weights / weights.sum(), repeat=width)), 1)
    x = torch.tensor(amounts)[:, None].expand(-1, len(weights))
    noise = SimpleNamespace(normal=iter(draws).__next__)
    process = likelihood.experiment.process
    (moved,), _ = process.flow([x], [x * 0 + THETA], [], x * 0, x * 0 + STEP, noise)
    chance, rows = np.ones_like(amounts), densities(likelihood, amounts)
    for length, density in zip(np.diff([0, *TIMES])[::-1], rows[::-1], strict=True):
        chance = chance * density
        for _ in range(round(length / STEP)):
            chance = interpolate.CubicSpline(amounts, chance)(moved.clamp(2, 90)) @ weights
    return math.log(np.interp(30, amounts, chance))


def by_master_equation(chances, birth=26.0, start=30):
    """The log likelihood, and the mean of X at each time given all the data."""
    amounts = np.arange(chances.shape[1])
    rates = np.diag(np.full(len(amounts) - 1, birth), 1) + np.diag(0.7 * amounts[1:], -1)
    rates -= np.diag(rates.sum(1))
    lengths = np.diff([0, *TIMES])
    moves = [linalg.expm(rates * t) * row for t, row in zip(lengths, chances, strict=True)]
    forward, backward = [np.eye(len(amounts))[start]], [np.ones(len(amounts))]
    for ahead, behind in zip(moves, moves[::-1], strict=True):
        forward.append(forward[-1] @ ahead)
        backward.insert(0, behind @ backward[0])
    total = forward[-1].sum()
    return math.log(total), (np.array(forward) * backward)[1:] @ amounts / total


def exact_for(likelihood):
    if likelihood.experiment.process.jumps:
        return by_master_equation(densities(likelihood, np.arange(100)))[0]
    return by_quadrature(likelihood)


def assert_mean(values, expected, largest_error=0.015):
    error = values.std(0) / math.sqrt(len(values))
    assert (error < largest_error).all()
    assert ((values.mean(0) - expected).abs() <= 4 * error + 2e-4).all()


def ratios(likelihood, exact, plan=PLAN):
    return (run(likelihood, THETA.repeat(RUNS, 1), plan, 0).log_likelihood - exact).exp()


@pytest.mark.parametrize("name", ["euler_maruyama", "lie_trotter", "strang", "gillespie", "heun"])
def test_each_integrator_is_unbiased_with_a_right_guide_a_wrong_one_and_none(name):
    integrator = Heun() if name == "heun" else name
    right, wrong = (make(integrator, Gaussian(COLUMNS, 2.5)) for make in (likelihood_of, misguided))
    exact = exact_for(right)
    guided, unguided = ratios(right, exact), ratios(right, exact, replace(PLAN, sweeps=0))
    astray, again = ratios(wrong, exact), ratios(right, exact, replace(PLAN, sweeps=3, halvings=2))
    for found in (guided, unguided, astray, again):
        assert_mean(found, 1)
    assert guided.var() < min(unguided.var() / 3, astray.var() / 1.3)


@pytest.mark.parametrize(
    "observation",
    [
        plugins.Poisson(COLUMNS),
        plugins.NegativeBinomial(COLUMNS, 0.02),
        plugins.LogNormal(COLUMNS, 0.1),
        plugins.MultivariateGaussian(COLUMNS, [[9.0, 6.0], [6.0, 6.0]]),
        plugins.StudentT(COLUMNS, 2.0, 3),
        plugins.Laplace(COLUMNS, 3.0),
        plugins.Binomial(["2 * X", "X"], 0.5),
        plugins.Censored(Gaussian(COLUMNS, "1 + 0.05 * X"), lower=17, upper=36),
        plugins.ByColumn([plugins.Poisson("X"), Gaussian("X / 2", np.arange(2.0, 7)[:, None])]),
        Logistic(COLUMNS),
    ],
    ids=lambda observation: type(observation).__name__,
)
def test_each_observation_model_compiles_and_is_unbiased_with_a_wrong_guide(observation):
    likelihood = misguided("lie_trotter", observation)
    assert likelihood.is_compiled
    assert_mean(ratios(likelihood, exact_for(likelihood)), 1)


def test_a_kink_on_the_datum_does_not_mislead_the_guide():
    likelihood = likelihood_of("lie_trotter", plugins.Laplace(COLUMNS, 2.0))
    assert_mean(ratios(likelihood, exact_for(likelihood)), 1)


def test_counts_without_noise_have_the_jump_processs_own_probability():
    counts = torch.tensor([30.0, 36, NAN, 41, 35])[:, None]
    likelihood = likelihood_of("gillespie", Exact("X"), data=counts)
    hits = ((counts == torch.arange(100)) | counts.isnan()).double().numpy()
    exact, smoothed = by_master_equation(hits)
    plan = replace(PLAN, halvings=4, particles=12, tolerance=(ROUNDING,))
    estimate = run(likelihood, THETA.repeat(RUNS // 2, 1), plan, 0)
    weights = (estimate.log_likelihood - exact).exp()
    assert_mean(weights, 1, 0.02)
    assert_mean(weights[:, None] * (estimate.paths[:, 0, :, 0] - torch.tensor(smoothed)), 0, 0.06)


def test_series_multiply_and_impossible_values_spare_their_neighbours():
    data = torch.stack([DATA, DATA + 4])
    both = likelihood_of("gillespie", Gaussian(COLUMNS, 2.5), data=data, conditions=[{}, {"X": 35}])
    each = (likelihood_of("gillespie", Gaussian(COLUMNS, 2.5), data=x) for x in data)
    chances = [densities(likelihood, np.arange(100)) for likelihood in each]
    exact = by_master_equation(chances[0])[0] + by_master_equation(chances[1], start=35)[0]
    theta = torch.tensor([[26.0], [-1.0], [26.0], [NAN]]).repeat(2000, 1)
    estimate = run(both, theta, PLAN, 0)
    assert_mean((estimate.log_likelihood[::2] - exact).exp(), 1)
    assert (estimate.log_likelihood[1::2] == -math.inf).all()
    assert (estimate.paths[::2, :, 0, 0] == torch.tensor([30, 35])).all()
    assert torch.equal(run(both, theta[16:], PLAN, 0, 2, 16).paths, estimate.paths[16:])


def test_a_path_without_noise_gives_the_plain_density():
    mean = 26 / 0.7 + (30 - 26 / 0.7) * np.exp(-0.7 * np.array(TIMES))
    exact = np.nansum(stats.norm.logpdf(DATA, mean[:, None] * [1, 0.5], 2.0))
    simulator = Simulator(MODEL, TIMES, Gaussian(COLUMNS, 2.0), ["birth"], "ode")
    assert log_likelihood(simulator, DATA, THETA, 0).item() == pytest.approx(exact, abs=1e-3)


def test_the_kalman_pass_is_exact_for_a_linear_gaussian_process_with_a_dose_of_its_own():
    variables = {"X": Variable(30, rate="26 - 0.7 * X", noise=4)}
    model = CLE({}, {"birth": 1}, [], variables=variables, events=[Event("birth", {"X": "X + 5"})])
    likelihood = likelihood_of("strang", Gaussian(COLUMNS, 2.0), model)
    t, dose = np.array(TIMES), 0.91
    mean = 26 / 0.7 + (30 - 26 / 0.7) * np.exp(-0.7 * t)
    mean += 5 * (t > dose) * np.exp(-0.7 * (t - dose))
    covariance = 16 / 1.4 * (np.exp(-0.7 * abs(t - t[:, None])) - np.exp(-0.7 * (t + t[:, None])))
    seen, gain = ~DATA.isnan().flatten().numpy(), np.array([1, 0.5])
    joint = np.kron(covariance, np.outer(gain, gain)) + 4 * np.eye(10)
    law = stats.multivariate_normal(np.kron(mean, gain)[seen], joint[seen][:, seen])
    exact, theta = law.logpdf(DATA.flatten()[seen]), THETA * 0 + dose
    plan = FilterSettings(0.02, 0.04, particles=4)
    assert likelihood.approximate(
        likelihood.experiment.numbers(theta), plan
    ).item() == pytest.approx(exact, abs=2e-3)
    estimates = run(likelihood, theta.repeat(500, 1), plan, 0).log_likelihood
    assert estimates.mean() == pytest.approx(exact, abs=0.02)
    assert estimates.std() < 0.1


@pytest.mark.parametrize("integrator", ["strang", "gillespie"])
def test_torch_runs_the_same_filter_as_the_kernel(integrator):
    theta = torch.linspace(20, 30, 10).double()[:, None]
    compiled, eager = (
        run(likelihood_of(integrator, Gaussian(COLUMNS, 2.5), driver=driver), theta, PLAN, 1)
        for driver in ("kernel", "torch")
    )
    torch.testing.assert_close(eager.log_likelihood, compiled.log_likelihood, rtol=0, atol=1e-3)
    torch.testing.assert_close(eager.paths, compiled.paths, rtol=0, atol=1e-2)


class Stacking(Heun):
    def step(self, system, state, t, h, noise):
        return [torch.stack(super().step(system, state, t, h, noise)).sum(0)]


class Branching(Gaussian):
    def log_prob(self, data, signal, parameters):
        return super().log_prob(data, signal if signal.isfinite().all() else signal + 0, parameters)


class Escaping(Gaussian):
    def log_prob(self, data, signal, parameters):
        return super().log_prob(data, torch.from_numpy(np.array(signal.tolist())), parameters)


@pytest.mark.parametrize(
    ("integrator", "kind"), [(Stacking(), Gaussian), (Heun(), Branching), (Heun(), Escaping)]
)
def test_what_does_not_compile_warns_and_gives_the_same_in_torch(integrator, kind):
    theta = THETA.repeat(5, 1)
    with pytest.warns(UserWarning, match="cannot be compiled"):
        found = run(likelihood_of(integrator, kind(COLUMNS, 2.5)), theta, PLAN, 1)
    expected = run(likelihood_of(Heun(), Gaussian(COLUMNS, 2.5)), theta, PLAN, 1)
    torch.testing.assert_close(found.log_likelihood, expected.log_likelihood, rtol=0, atol=1e-3)
