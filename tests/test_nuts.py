"""Samplers that follow the likelihood's gradient."""

import math

import arviz
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDelta
from pyro.ops.stats import effective_sample_size
from sbi.inference import MCMCPosterior
from sbi.utils import BoxUniform, mcmc_transform

from pyro_cle import CLE, PathDistribution, Reaction, Simulator, likelihood_potential, refine
from pyro_cle.plugins import Gaussian
from pyro_cle.results.foreign import foreign_draws

# Nothing reacts, so the data are normal about the amount, which under its prior is N(102, 1).
STILL = CLE({"A": 100}, {"k": 0.0}, [Reaction("A ->", rate="k")])
SIMULATOR = Simulator(STILL, [1, 2, 3, 4], Gaussian("A", 2.0), ["A"], step=1.0)
DATA, PRIOR = torch.tensor([[101.0], [math.nan], [103.0], [104.0]]), dist.Normal(100.0, 2.0)


def model():
    amount = pyro.sample("A", PRIOR)
    pyro.sample("x", PathDistribution(SIMULATOR, {"A": amount}, approximate=True), obs=DATA)


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng(), pyro.get_param_store().scope():
        torch.manual_seed(0)
        yield


def test_nuts_samples_the_kalman_posterior_and_refine_takes_its_draws():
    kernel = NUTS(model, init_strategy=pyro.infer.autoguide.init_to_median)
    mcmc = MCMC(kernel, num_samples=150, warmup_steps=30, disable_progbar=True)
    mcmc.run()
    draws = mcmc.get_samples()["A"]
    assert abs(draws.mean() - 102) < 4 / effective_sample_size(draws[None]).sqrt()
    options = {"target_ess": 400, "num_samples": 400, "show_progress_bars": False}
    exact = refine(SIMULATOR, {"A": PRIOR}, DATA, mcmc, 0, **options).posterior["A"]
    assert float(exact.mean()) == pytest.approx(102, abs=4 * (2 / 400) ** 0.5)
    assert float(exact.std()) == pytest.approx(1, abs=4 / 400**0.5)
    for other in (mcmc.get_samples(), arviz.convert_to_inference_data({"A": draws[None].numpy()})):
        assert torch.equal(foreign_draws(other)["A"], draws.double())
    with pytest.raises(ValueError, match="no draws of A, only of B"):
        refine(SIMULATOR, {"A": PRIOR}, DATA, {"B": draws})


def test_svi_finds_the_mode():
    guide = AutoDelta(model)
    svi = SVI(model, guide, pyro.optim.SGD({"lr": 0.5}), Trace_ELBO())
    for _ in range(20):
        svi.step()
    assert guide.median()["A"].item() == pytest.approx(102, abs=1e-3)


def test_the_potential_has_the_gradient_of_prior_and_likelihood():
    potential = likelihood_potential(SIMULATOR, {"A": PRIOR}, DATA, approximate=True)
    theta = torch.tensor([[99.0], [104.5]], requires_grad=True)
    potential(theta).sum().backward()
    assert theta.grad[:, 0].tolist() == pytest.approx([3.0, -2.5], abs=1e-3)


def test_sbi_climbs_the_potential():
    box = BoxUniform(torch.tensor([90.0]), torch.tensor([110.0]))
    potential = likelihood_potential(SIMULATOR, box, DATA, approximate=True)
    posterior = MCMCPosterior(potential, box, mcmc_transform(box)).set_default_x(potential.x_o)
    options = {"num_to_optimize": 2, "num_init_samples": 10, "show_progress_bars": False}
    found = posterior.map(num_iter=60, init_method="proposal", learning_rate=0.02, **options)
    assert found.item() == pytest.approx(308 / 3, abs=0.05)
