import math

import numpy as np
import pytest
import torch
from scipy import linalg, stats

from pyro_cle import CLE, Reaction, Simulator
from pyro_cle.inference.exact.importance import pareto_shape
from pyro_cle.inference.exact.student_mixture import FreeCoordinates, fit_mixture
from pyro_cle.inference.weights import Particles
from pyro_cle.likelihood import particle_filter
from pyro_cle.likelihood.particle_filter import ParticleFilter, profile_for
from pyro_cle.plugins import Gaussian

NAN = math.nan
MODEL = CLE(
    {"X": 5},
    {"birth": 6.0, "death": 0.7},
    [Reaction("-> X", rate="birth"), Reaction("X ->", rate="death")],
)
TIMES = [0, 0.5, 1.5, 1.75, 3]
DATA = torch.tensor([[5.5, 9.2], [7.9, NAN], [NAN, NAN], [NAN, 21.0], [6.1, 14.5]])
AMOUNTS = np.arange(60)


def experiment(integrator="gillespie", conditions=None):
    observation = Gaussian(["X", "2 * X"], "sigma")
    names = ["birth", "sigma"]
    return Simulator(
        MODEL, TIMES, observation, names, integrator, conditions=conditions
    )._experiment


def master_equation(birth, sigma, data, start=5):
    """The exact log likelihood, and the mean of X at each time given all the data."""
    rates = np.diag(np.full(59, birth), 1) + np.diag(0.7 * AMOUNTS[1:], -1)
    rates -= np.diag(rates.sum(1))
    terms = stats.norm.logpdf(data.numpy()[:, None], AMOUNTS[:, None] * [1, 2], sigma)
    moves = [
        linalg.expm(rates * length) * np.exp(np.nansum(row, 1))
        for length, row in zip(np.diff([0, *TIMES]), terms, strict=True)
    ]
    forward, backward = [np.eye(60)[start]], [np.ones(60)]
    for ahead, behind in zip(moves, moves[::-1], strict=True):
        forward.append(forward[-1] @ ahead)
        backward.insert(0, behind @ backward[0])
    likelihood = forward[-1].sum()
    return math.log(likelihood), (np.array(forward) * backward)[1:] @ AMOUNTS / likelihood


def assert_mean(values, expected, largest_error):
    error = values.std(0) / math.sqrt(len(values))
    assert (error < largest_error).all()
    assert ((values.mean(0) - expected).abs() <= 4 * error + 1e-5).all()


@pytest.mark.parametrize("profile", [None, (0.3, 2.0, 0.2, 1.5, 1.0)])
def test_likelihood_and_paths_are_unbiased_with_few_particles(profile):
    theta = torch.tensor([[6.0, 1.5], [3.0, 2.5]])
    run = ParticleFilter(experiment(), math.inf, 12, profile)
    estimate = run(theta.repeat(6000, 1), DATA[None], seed=0)
    for row, (birth, sigma) in enumerate(theta.tolist()):
        exact, smoothed = master_equation(birth, sigma, DATA)
        ratios = (estimate.log_likelihood[row::2] - exact).exp()
        assert_mean(ratios, 1, largest_error=0.03)
        offsets = estimate.paths[row::2, 0, :, 0] - torch.tensor(smoothed)
        assert_mean(ratios[:, None] * offsets, 0, largest_error=0.08)


def test_series_multiply_across_chunks(monkeypatch):
    monkeypatch.setattr(particle_filter, "_CHUNK_PARTICLES", 101 * 64)
    data = torch.stack([DATA, DATA + torch.tensor([4, 8])])
    run = ParticleFilter(experiment(conditions=[{}, {"X": 10}]), math.inf, 64)
    estimate = run(torch.tensor([[6.0, 2.0]]).repeat(1500, 1), data, seed=0)
    exact = master_equation(6.0, 2.0, data[0])[0] + master_equation(6.0, 2.0, data[1], 10)[0]
    assert_mean((estimate.log_likelihood - exact).exp(), 1, largest_error=0.03)
    assert len(estimate.log_likelihood.unique()) > 1490
    assert (estimate.paths[:, :, 0, 0] == torch.tensor([5, 10])).all()


def test_a_path_without_noise_gives_the_plain_density():
    mean = 6 / 0.7 + (5 - 6 / 0.7) * np.exp(-0.7 * np.array(TIMES))
    exact = np.nansum(stats.norm.logpdf(DATA, mean[:, None] * [1, 2], 2.0))
    run = ParticleFilter(experiment("ode"), 0.05, 3)
    estimate = run(torch.tensor([[6.0, 2.0]]), DATA[None], seed=0)
    assert estimate.log_likelihood.item() == pytest.approx(exact, abs=1e-3)


def test_impossible_parameters_have_zero_likelihood_and_spare_their_neighbours():
    theta = torch.tensor([[-1.0, 2.0], [6.0, 2.0], [6.0, -2.0], [NAN, 2.0]])
    estimate = ParticleFilter(experiment(), math.inf, 2000)(theta, DATA[None], seed=0)
    exact = master_equation(6.0, 2.0, DATA)[0]
    expected = [-math.inf, exact, -math.inf, -math.inf]
    assert estimate.log_likelihood.tolist() == pytest.approx(expected, abs=0.3)


def test_particles_go_where_the_data_surprise():
    data = DATA.clone()
    data[3] = torch.tensor([17.0, 34.0])
    theta, even = torch.tensor([[6.0, 2.0]]).repeat(300, 1), ParticleFilter(experiment(), 1.0, 300)
    before = even(theta, data[None], seed=0)
    profile = profile_for(before.waste)
    after = ParticleFilter(even.experiment, 1.0, 300, profile)(theta, data[None], seed=1)
    assert np.argmax(profile) == 3 and np.mean(profile) == pytest.approx(1)
    assert after.log_likelihood.var() < 0.7 * before.log_likelihood.var()


def test_the_proposal_density_is_that_of_its_draws_under_every_kind_of_bound():
    generator = torch.Generator().manual_seed(0)
    lower, upper = torch.tensor([[1, 2, -math.inf, -math.inf], [4, math.inf, 3, math.inf]]).double()
    coordinates = FreeCoordinates(lower, upper)
    free = torch.randn(500, 4, generator=generator).double()
    proposal = fit_mixture(Particles(free, torch.full((500,), 0.002).double()), generator)
    free = proposal.sample(100_000, generator)
    points = coordinates.to_points(free)
    torch.testing.assert_close(coordinates.to_free(points[:100]), free[:100])
    corner = torch.tensor([1.5, 2.5, 0.5, -1.0])
    inside = ((points > corner) & (points < corner + 2)).all(1)
    weights = (coordinates.log_volume(points) - proposal.log_prob(free)).exp()
    assert_mean(torch.where(inside, weights, 0), 2**4, largest_error=0.3)


@pytest.mark.parametrize("shape", [0.2, 1.0])
def test_the_pareto_shape_is_recovered(shape):
    weights = stats.genpareto(shape).rvs(100_000, random_state=0)
    error = (1 + shape) / math.sqrt(3 * math.sqrt(len(weights)))
    assert pareto_shape(torch.tensor(weights).log()) == pytest.approx(shape, abs=4 * error)
