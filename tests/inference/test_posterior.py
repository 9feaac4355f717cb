import math
import pickle

import pytest
import torch
from sbi.inference import NPE, DirectPosterior, ImportanceSamplingPosterior
from sbi.inference.posteriors.base_posterior import NeuralPosterior
from sbi.inference.posteriors.ensemble_posterior import EnsemblePosterior
from sbi.neural_nets import posterior_nn
from sbi.utils import BoxUniform
from torch.distributions import Exponential, Normal, Uniform

from pyro_cle import CLE, Reaction, Simulator
from pyro_cle.inference.posterior import Posterior
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.inference.weights import Particles
from pyro_cle.plugins import Gaussian
from pyro_cle.simulation.simulator import bind

MODEL = CLE({"A": 100}, {"k": 0.5}, [Reaction("A ->", rate="k")])
SIMULATOR = Simulator(MODEL, [1, 2, 3], Gaussian("A + offset", 1.0), ["k", "offset"])
X_O = torch.tensor([[60.0], [math.nan], [2e6]])
BOX = {"k": Uniform(0.0, 1.0), "offset": Uniform(-3.0, 5.0)}
OPEN = {"k": Exponential(1.0), "offset": Normal(0.0, 5.0)}


def particles(count=400):
    """Skewed, correlated and unequally weighted."""
    a, b, c = torch.randn(3, count, generator=torch.Generator().manual_seed(0)).double()
    points = torch.stack([(0.6 * a - 1).sigmoid(), 1 + 0.4 * a + 0.3 * b], 1)
    return Particles(points, (0.5 * c + 0.3 * a).softmax(0))


def posterior_of(prior=BOX, population=None, x_o=X_O):
    prior = as_prior(prior, SIMULATOR.parameter_names)
    return Posterior(SIMULATOR, prior, bind(SIMULATOR, x_o)[1], population or particles())


def quadrature(posterior):
    """Midpoints, and the mass of the cell around each."""
    middles = (torch.arange(150.0) + 0.5) / 150
    grid = torch.cartesian_prod(3 * middles - 0.5, 8 * middles - 3)
    return grid, posterior.log_prob(grid).exp() * 3 * 8 / len(grid)


@pytest.mark.parametrize("prior", [BOX, OPEN])
def test_log_prob_is_the_normalised_density_of_the_draws_and_map_is_its_peak(prior):
    posterior, count = posterior_of(prior), 40_000
    grid, mass = quadrature(posterior)
    assert float(mass.sum()) == pytest.approx(1, abs=2e-3)
    draws = posterior.sample((count,), seed=0)
    for power in (1, 2):
        error = (draws**power).mean(0) - mass @ grid**power
        assert (error.abs() < 4 * (draws**power).std(0) / math.sqrt(count)).all()
    assert posterior.log_prob(posterior.map()) >= posterior.log_prob(grid[mass.argmax()]) - 1e-4


@pytest.mark.parametrize("prior", [BOX, OPEN])
def test_smoothing_keeps_the_particles_mean_and_sd(prior):
    population, draws = particles(), posterior_of(prior).sample((40_000,), seed=0)
    assert ((draws.mean(0) - population.mean).abs() < 0.05 * population.sd).all()
    assert ((draws.std(0) / population.sd - 1).abs() < 0.07).all()


def test_shapes_are_those_of_sbi():
    posterior = posterior_of()
    for shape in ((), (0,), (5,), torch.Size([4, 3])):
        draws = posterior.sample(shape, show_progress_bars=False)
        assert (draws.shape, draws.dtype) == ((*shape, 2), torch.float32)
        assert posterior.log_prob(draws, norm_posterior=True).shape == (shape or (1,))
    assert posterior.sample(7).shape == (7, 2)
    assert posterior.map(num_iter=10).shape == (1, 2)
    with pytest.raises(ValueError, match="must hold k, offset"):
        posterior.log_prob(torch.ones(2, 3))


def test_seeds():
    posterior = posterior_of()
    torch.manual_seed(0)
    first, second = posterior.sample((3,)), posterior.sample((3,))
    torch.manual_seed(0)
    assert torch.equal(pickle.loads(pickle.dumps(posterior)).sample((3,)), first)
    assert not torch.equal(first, second)
    assert torch.equal(posterior.sample((3,), seed=1), posterior.sample((3,), seed=1))


def test_there_is_no_density_outside_the_prior():
    outside = [[-0.1, 1.0], [0.0, 1.0], [1.0, 1.0], [0.3, 6.0], [math.inf, 1.0]]
    assert (posterior_of().log_prob(outside) == -math.inf).all()


def test_draws_stay_inside_a_bound_that_the_particles_hug():
    population = particles()
    population.points[:, 0] = 1 - 1e-6 * population.points[:, 0] ** 4
    posterior = posterior_of(population=population)
    draws = posterior.sample((1000,), seed=0)
    assert (draws[:, 0] < 1).all()
    assert posterior.log_prob(draws).isfinite().all()


def test_a_particle_without_weight_plays_no_part():
    population = particles()
    padded = Particles(
        torch.cat([population.points, torch.zeros(1, 2)]),
        torch.cat([population.weights, torch.zeros(1)]),
    )
    assert torch.equal(posterior_of(population=padded).map(), posterior_of().map())


CALLS = {
    "sample": lambda posterior, **x: posterior.sample((2,), **x),
    "log_prob": lambda posterior, **x: posterior.log_prob([0.3, 1.0], **x),
    "map": lambda posterior, **x: posterior.map(**x),
    "set_default_x": lambda posterior, **x: posterior.set_default_x(**x).map(),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_every_method_takes_the_fitted_data_and_refuses_any_other(call):
    posterior = posterior_of()
    for x in (X_O, X_O[None], X_O.T, X_O.double().numpy(), posterior.default_x):
        assert call(posterior, x=x).isfinite().all()
    one_more = X_O + torch.tensor([[0], [0], [1]])
    for x in (one_more, X_O.nan_to_num(0.0), X_O.expand(2, 3, 1)):
        with pytest.raises(ValueError, match="fitted to other data"):
            call(posterior, x=x)
    with pytest.raises(TypeError, match="x_o"):
        call(posterior, x_o=one_more)


def test_data_changed_in_place_are_other_data():
    x_o = X_O.clone()
    posterior = posterior_of(x_o=x_o)
    x_o[0] += 1
    with pytest.raises(ValueError, match="fitted to other data"):
        posterior.sample(x=x_o)


def test_a_fit_to_replicates_takes_its_own_default_x():
    posterior = posterior_of(x_o=torch.stack([X_O, X_O + 1]))
    assert posterior.default_x.shape == (1, 2, 3, 1)
    assert posterior.set_default_x(posterior.default_x) is posterior


@pytest.mark.filterwarnings("error::UserWarning")
def test_sbi_takes_it_as_a_proposal_for_another_round(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    posterior = posterior_of()
    assert isinstance(posterior, NeuralPosterior)
    theta = posterior.sample((50,), seed=0)
    inference = NPE(BoxUniform(torch.tensor([0.0, -3]), torch.tensor([1.0, 5])))
    inference.append_simulations(theta, SIMULATOR(theta, seed=0)[..., 0], proposal=posterior)
    assert torch.equal(inference.get_simulations()[0], theta)


def test_sbis_ensembles_and_samplers_take_it():
    x_o, theta = X_O.nan_to_num(40.0), torch.tensor([[0.3, 1.0], [0.2, 0.5]])
    parts = [posterior_of(prior, x_o=x_o) for prior in (BOX, OPEN)]
    ensemble = EnsemblePosterior(parts).set_default_x(x_o[None])
    mixture = sum(part.log_prob(theta).exp() for part in parts) / 2
    torch.testing.assert_close(ensemble.log_prob(theta).exp(), mixture)
    assert ensemble.sample((10,)).shape == (10, 2)
    weighted = ImportanceSamplingPosterior(parts[0].potential_fn, parts[0], method="importance")
    assert weighted.sample((5,), x=x_o[None])[1].tolist() == [0] * 5
    with pytest.raises(ValueError, match="fitted to other data"):
        weighted.sample((5,), x=x_o[None] + 1)
    assert parts[0].sample_batched((3,), torch.stack([x_o, x_o])).shape == (3, 2, 2)
    with pytest.raises(ValueError, match="fitted to other data"):
        parts[0].sample_batched((3,), torch.stack([x_o, x_o + 1]))


def test_it_joins_sbis_own_posteriors_in_either_order():
    prior = BoxUniform(torch.tensor([0.0, -3.0]), torch.tensor([1.0, 5.0]))
    ours = posterior_of(prior)
    theirs = DirectPosterior(posterior_nn("mdn")(prior.sample((9,)), torch.rand(9, 3)), prior)
    for parts in ([ours, theirs], [theirs, ours]):
        assert EnsemblePosterior(parts).prior is prior


def test_a_flat_simulators_data_stay_as_an_ensemble_sets_them():
    flat = Simulator(MODEL, [1, 2, 3], Gaussian("A + offset", 1.0), ["k", "offset"], flat=True)
    row, prior = torch.tensor([[60.0, 37, 22]]), as_prior(BOX, flat.parameter_names)
    posterior = Posterior(flat, prior, bind(flat, row)[1], particles())
    assert posterior.set_default_x(row).default_x.equal(row)


def test_a_prior_that_cannot_be_pickled_does_not_stop_a_save():
    class Local(BoxUniform):
        pass

    posterior = posterior_of(Local(torch.tensor([0.0, -3.0]), torch.tensor([1.0, 5.0])))
    again = pickle.loads(pickle.dumps(posterior))
    assert again.sample((3,), seed=0).equal(posterior.sample((3,), seed=0))


def test_sbis_save_and_load_keep_it(tmp_path):
    posterior = posterior_of()
    posterior.save(tmp_path / "posterior")
    assert torch.equal(Posterior.load(tmp_path / "posterior").map(), posterior.map())
