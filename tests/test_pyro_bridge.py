import math

import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray as xr
from pyro.infer import HMC, MCMC, NUTS, SVI, Predictive, RandomWalkKernel, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.infer.inspect import get_dependencies, get_model_relations
from pyro.ops.stats import effective_sample_size
from scipy import stats

from pyro_cle import CLE, PathDistribution, Reaction, Simulator, posterior_samples
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.inference.weights import Particles
from pyro_cle.likelihood import given
from pyro_cle.plugins import Exact, Gaussian
from pyro_cle.results.groups import build_result
from pyro_cle.simulation.simulator import bind

# X(1) is Poisson, so that the likelihood of one measurement is a plain sum.
MODEL = CLE({"X": 0}, {"birth": 5.0}, [Reaction("-> X", rate="birth")])
SIMULATOR = Simulator(MODEL, [1, 2], Gaussian("X", "sigma"), ["birth", "sigma"], "gillespie")
DATA = torch.tensor([[9.0], [math.nan]])


def likelihood(birth, datum=9.0):
    amounts = torch.arange(80)
    chances = stats.poisson.pmf(amounts, torch.as_tensor(birth)[..., None])
    return torch.as_tensor(chances @ stats.norm.pdf(datum, amounts, 1.0))


def model(data=None):
    birth = pyro.sample("birth", dist.Gamma(4.0, 1.0))
    paths = PathDistribution(SIMULATOR, {"birth": birth, "sigma": 1.0}, num_particles=16)
    return pyro.sample("x", paths, obs=data)


@pytest.fixture(autouse=True)
def by_the_filter(monkeypatch):
    """As if the molecules were too many for the master equation."""
    monkeypatch.setattr(given, "enumerated_likelihood", lambda *_: None)


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng(), pyro.get_param_store().scope():
        torch.manual_seed(0)
        yield


@pytest.mark.parametrize(
    ("options", "event"),
    [({}, (2, 1)), ({"flat": True}, (2,)), ({"conditions": [{}, {"X": 3}, {}]}, (3, 2, 1))],
)
def test_shapes(options, event):
    simulator = Simulator(MODEL, [1, 2], Gaussian("X", 1.0), ["birth"], "gillespie", **options)
    paths = PathDistribution(simulator, torch.ones(4, 1), num_particles=8).expand([5, 4])
    assert (paths.batch_shape, paths.event_shape) == ((5, 4), event)
    draws = paths.sample((2,))
    assert draws.shape == (2, 5, 4, *event) and len(draws.unique()) == draws.numel()
    assert paths.log_prob(draws).shape == (2, 5, 4)
    assert paths.log_prob(draws[0, 0, 0]).shape == (5, 4)


def test_each_entry_of_a_plate_has_its_own_parameters_and_data():
    births, data = torch.tensor([4.0, 12.0]), torch.stack([DATA - 6, DATA])

    def cells():
        with pyro.plate("cells", 2), pyro.plate("repeats", 500):
            paths = PathDistribution(SIMULATOR, {"sigma": 1, "birth": births}, num_particles=32)
            pyro.sample("x", paths, obs=data)

    trace = pyro.poutine.trace(cells).get_trace()
    trace.compute_log_prob()
    estimates = trace.nodes["x"]["log_prob"].exp()
    exact = torch.stack([likelihood(4.0, 3.0), likelihood(12.0, 9.0)])
    assert estimates.shape == (500, 2)
    assert ((estimates.mean(0) - exact).abs() < 4 * estimates.std(0) / math.sqrt(500)).all()


def test_log_prob_is_random_and_follows_the_seed():
    paths = PathDistribution(SIMULATOR, torch.tensor([5.0, 1.0]))
    first, second = paths.log_prob(DATA), paths.log_prob(DATA)
    torch.manual_seed(0)
    assert paths.log_prob(DATA) == first != second


@pytest.mark.parametrize(("parallel", "count"), [(True, 2000), (False, 60)])
def test_predictive_simulates_from_the_draws_that_it_is_given(parallel, count):
    births = torch.linspace(20, 200, count)
    draws = Predictive(model, {"birth": births}, parallel=parallel)()["x"]
    assert draws.shape == (count, 2, 1)
    assert stats.kstest((draws[:, 0, 0] - births) / (births + 1).sqrt(), "norm").pvalue > 1e-3


def test_particle_mcmc_finds_the_exact_posterior():
    kernel = RandomWalkKernel(model, init_step_size=0.7)
    mcmc = MCMC(kernel, num_samples=1200, warmup_steps=100, disable_progbar=True)
    mcmc.run(DATA)
    draws = mcmc.get_samples()["birth"]
    grid = torch.linspace(0.01, 30, 1000).double()
    weights = likelihood(grid) * dist.Gamma(4.0, 1.0).log_prob(grid).exp()
    exact, ess = (
        Particles(grid[:, None], weights / weights.sum()),
        effective_sample_size(draws[None]),
    )
    assert ess > 80
    assert abs(draws.mean() - exact.mean) < 4 * exact.sd / ess.sqrt()
    assert abs(draws.std() / exact.sd - 1) < 4 / (2 * ess).sqrt()


@pytest.mark.parametrize(
    "run",
    [
        lambda: MCMC(NUTS(model), 1, disable_progbar=True).run(DATA),
        lambda: MCMC(HMC(model), 1, disable_progbar=True).run(DATA),
        lambda: SVI(model, AutoNormal(model), pyro.optim.Adam({}), Trace_ELBO()).step(DATA),
    ],
    ids=["NUTS", "HMC", "SVI"],
)
def test_gradient_methods_are_refused(run):
    with pytest.raises(RuntimeError, match=r"no gradient.*approximate=True.*RandomWalkKernel"):
        run()


@pytest.mark.parametrize("parallel", [False, True])
def test_a_result_feeds_predictive(parallel):
    def prior():
        z = pyro.sample("z", dist.Normal(torch.zeros(2, 11), 1.0).to_event(2))
        scale = pyro.sample("time", dist.Uniform(1.0, 2.0))
        sigma = pyro.sample("lone", dist.Uniform(torch.ones(1), 2.0).to_event(1))[..., 0]
        return {"birth": 100 * scale + 10 * z[..., 1, 10] - z[..., 0, 2], "sigma": sigma}

    def whole():
        theta = prior()
        pyro.deterministic("rate", theta["birth"], event_dim=0)
        pyro.sample("x", PathDistribution(SIMULATOR, theta))

    experiment, data = bind(SIMULATOR, DATA)
    wrapped = as_prior(prior, experiment.unknowns)
    chains = [
        Particles(wrapped.sample(4, seed), torch.full((4,), 0.25).double()) for seed in (0, 1)
    ]
    options = {"step": 1.0, "seed": 0, "num_samples": 4, "attributes": {}, "history": xr.Dataset()}
    samples = posterior_samples(build_result(experiment, data, wrapped, chains, **options))
    shapes = {name: values.shape for name, values in samples.items()}
    assert shapes == {"birth": (8,), "sigma": (8,), "z": (8, 2, 11), "time": (8,), "lone": (8, 1)}
    predicted = Predictive(whole, samples, parallel=parallel)()
    torch.testing.assert_close(predicted["rate"], samples["birth"])
    assert predicted["x"].shape == (8, 2, 1)


def test_counts_without_noise_are_scored_unless_the_integrator_has_none_either():
    jumping, smooth = (
        PathDistribution(Simulator(MODEL, [1, 2], Exact("X"), ["birth"], name), {"birth": 5})
        for name in ("gillespie", "ode")
    )
    pyro.set_rng_seed(0)
    exact = stats.poisson.logpmf([3, 8], 5).sum()
    assert jumping.log_prob(torch.tensor([[3.0], [11.0]])) == pytest.approx(exact, abs=0.2)
    with pytest.raises(ValueError, match="Exact has no density"):
        smooth.log_prob(smooth.sample())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PathDistribution(SIMULATOR, {"birth": 1.0}), "no value of sigma"),
        (lambda: PathDistribution(SIMULATOR, {"brith": 1.0}), "brith"),
        (lambda: PathDistribution(SIMULATOR, torch.ones(3)), "birth, sigma"),
        (lambda: PathDistribution(SIMULATOR, torch.ones(2), num_particles=0), "num_particles"),
        (lambda: PathDistribution(SIMULATOR, torch.ones(2)).log_prob(DATA.T), "must end in"),
        (lambda: posterior_samples({}), "not a pyro_cle result"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_pyro_sees_what_the_data_depend_on():
    def in_a_plate():
        sigma = pyro.sample("sigma", dist.LogNormal(0.0, 0.1))
        with pyro.plate("cells", 2):
            birth = pyro.sample("birth", dist.Gamma(4.0, 1.0))
            theta = {"birth": birth, "sigma": sigma}
            pyro.sample("x", PathDistribution(SIMULATOR, theta, num_particles=16), obs=DATA)
            pyro.sample("new", PathDistribution(SIMULATOR, theta, num_particles=16))

    parents = get_model_relations(in_a_plate)["sample_sample"]
    assert sorted(parents["x"]) == sorted(parents["new"]) == ["birth", "sigma"]
    assert set(get_dependencies(model, (DATA,))["prior_dependencies"]["x"]) == {"x", "birth"}


@pytest.mark.parametrize("other", [0.1, 1, torch.tensor(0.5), [0.1, 0.2]])
def test_numbers_join_the_tensors_device_and_precision(other):
    birth = torch.ones(2, dtype=torch.float64)
    theta = PathDistribution(SIMULATOR, {"birth": birth.to("meta"), "sigma": other}).theta
    assert (theta.device.type, theta.shape) == ("meta", (2, 2))
    theta = PathDistribution(SIMULATOR, {"birth": birth, "sigma": other}).theta
    assert (theta[:, 1] == torch.as_tensor(other, dtype=torch.float64)).all()
