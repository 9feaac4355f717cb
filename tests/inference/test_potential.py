import math

import numpy as np
import pytest
import torch
from sbi.inference import ImportanceSamplingPosterior, MCMCPosterior
from sbi.utils import BoxUniform, mcmc_transform
from torch.distributions import Uniform

from pyro_cle import CLE, Reaction, Simulator
from pyro_cle.inference.potential import likelihood_potential
from pyro_cle.plugins import Gaussian

# Nothing reacts, so a datum is normal about 100 + offset with sd 2.
MODEL = CLE({"A": 100}, {"k": 0.0}, [Reaction("A ->", rate="k")])
SIMULATOR = Simulator(MODEL, [1, 2, 3], Gaussian("A + offset", 2.0), ["offset"], step=1.0)
X_O = torch.tensor([[101.0], [math.nan], [103.0]])
PRIOR = BoxUniform(torch.tensor([-8.0]), torch.tensor([12.0]))
MEAN, SD = 2.0, 2**0.5


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    np.random.seed(0)


def test_it_is_prior_times_likelihood_and_follows_the_data_that_it_is_bound_to():
    potential = likelihood_potential(SIMULATOR, {"offset": Uniform(-8.0, 12.0)}, X_O)
    theta = torch.tensor([[2.0], [0.0], [13.0]])
    peak = -math.log(20 * 8 * math.pi)
    assert potential(theta).tolist() == pytest.approx([peak - 0.25, peak - 1.25, -math.inf], 1e-5)
    assert potential.bind(X_O - 2)(theta[1]).item() == pytest.approx(peak - 0.25, 1e-5)
    assert potential(theta[1]).item() == pytest.approx(peak - 1.25, 1e-5)


def test_sbis_importance_sampler_gives_the_posterior_despite_a_missing_value():
    potential = likelihood_potential(SIMULATOR, PRIOR, X_O)
    posterior = ImportanceSamplingPosterior(potential, PRIOR, method="importance")
    theta, log_weights = posterior.sample((2000,), x=potential.x_o)
    weights = log_weights.softmax(0)
    error = SD * float(weights.square().sum()) ** 0.5
    assert float(weights @ theta[:, 0]) == pytest.approx(MEAN, abs=4 * error)


def test_sbis_slice_sampler_runs_on_noisy_estimates_which_a_point_keeps(monkeypatch):
    def noisy(simulator, theta, x_o, approximate, seed):
        """As a filter's, the error is smooth for one seed and row, and depends on the batch."""
        phases = 7 * torch.rand(len(theta), generator=torch.Generator().manual_seed(seed))
        error = 0.2 * (5 * theta[:, 0] + phases).sin() + 1e-3 * theta.mean().round()
        return error - (theta[:, 0] - MEAN) ** 2 / 4

    monkeypatch.setattr(Simulator, "log_likelihood", noisy)
    potential, theta = likelihood_potential(SIMULATOR, PRIOR, X_O), torch.tensor([[1.0], [3.0]])
    assert torch.equal(potential(theta), potential.bind(X_O)(theta.flip(0)).flip(0))
    options = {"num_chains": 20, "warmup_steps": 10, "init_strategy": "proposal", "thin": 2}
    posterior = MCMCPosterior(potential, PRIOR, mcmc_transform(PRIOR), **options)
    draws = posterior.sample((400,), x=potential.x_o, show_progress_bars=False)
    assert float(draws.mean()) == pytest.approx(MEAN, abs=4 * SD / 400**0.5)
    assert float(draws.std()) == pytest.approx(SD, rel=4 / 800**0.5)


def test_what_it_cannot_do_is_refused():
    potential = likelihood_potential(SIMULATOR, PRIOR, X_O)
    with pytest.raises(RuntimeError, match="no gradient"):
        potential(torch.ones(1, 1, requires_grad=True)).backward()
    with pytest.raises(ValueError, match="must hold offset"):
        potential(torch.ones(1, 2))
    with pytest.raises(ValueError, match="one data set at a time"):
        potential.bind(torch.stack([X_O, X_O]), x_is_iid=False)
