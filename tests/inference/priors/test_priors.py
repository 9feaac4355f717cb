import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from sbi.utils import BoxUniform, MultipleIndependent, process_prior
from scipy import stats
from torch.distributions import Distribution, ExpTransform

from pyro_cle.inference.priors.kinds import as_prior

INF = math.inf


@pytest.fixture(autouse=True, params=[True, False], ids=["validated", "unvalidated"])
def validation(request):
    before = Distribution._validate_args
    Distribution.set_default_validate_args(request.param)
    yield
    Distribution.set_default_validate_args(before)


def rows(*values):
    return torch.tensor(values, dtype=torch.float64)


def log_uniform(low, high, shape=()):
    ends = [torch.full(shape, math.log(end)) for end in (low, high)]
    return dist.TransformedDistribution(dist.Uniform(*ends), ExpTransform())


def pyro_model():
    pyro.sample("b", dist.Exponential(2.0))
    pyro.sample("a", log_uniform(1e-9, 1e3))


def sbi_product():
    return MultipleIndependent(
        [log_uniform(1e-9, 1e3, (1,)), dist.Exponential(torch.tensor([2.0]))]
    )


SAME_PRIOR = {
    "dict": lambda: {"b": dist.Exponential(2.0), "a": log_uniform(1e-9, 1e3)},
    "sbi": sbi_product,
    "processed": lambda: process_prior(sbi_product())[0],
    "pyro": lambda: pyro_model,
}


@pytest.mark.parametrize("kind", SAME_PRIOR)
def test_each_kind_has_the_same_density_bounds_and_draws(kind):
    prior = as_prior(SAME_PRIOR[kind](), ["a", "b"])
    order = ["ab".index(name) for name in prior.names]
    points = rows([2e-9, 0.1], [900, 3], [1e-10, 1], [2e3, 1], [1, -1], [-1, 1], [math.nan, 1])
    laws = stats.loguniform(1e-9, 1e3), stats.expon(scale=0.5)
    expected = (laws[0].logpdf(points[:2, 0]) + laws[1].logpdf(points[:2, 1])).tolist()
    assert prior.log_prob(points[:, order]).tolist() == pytest.approx(expected + [-INF] * 5, 1e-5)
    assert prior.lower[order].tolist() == pytest.approx([1e-9, 0], rel=1e-5, abs=0)
    assert prior.upper[order].tolist() == pytest.approx([1e3, INF], rel=1e-5)
    theta = prior.theta(prior.sample(2000, seed=0))
    assert theta.dtype == torch.float64
    for column, law in zip(theta.T, laws, strict=True):
        assert stats.kstest(column, law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("kind", SAME_PRIOR)
def test_a_seed_decides_the_draws_and_global_state_is_untouched(kind):
    given = SAME_PRIOR[kind]()
    before = torch.get_rng_state()
    prior = as_prior(given, ["a", "b"])
    draws = prior.sample(5, seed=1)
    prior.log_prob(draws), prior.theta(draws)
    assert torch.equal(draws, prior.sample(5, seed=1))
    assert not torch.equal(draws, prior.sample(5, seed=2))
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("build", "lower", "upper"),
    [
        (lambda: dist.LogNormal(0.0, 1.0), 0, INF),
        (lambda: dist.HalfNormal(1.0), 0, INF),
        (lambda: dist.InverseGamma(2.0, 1.0), 0, INF),
        (lambda: dist.Pareto(2.0, 3.0), 2, INF),
        (lambda: dist.Normal(0.0, 1.0), -INF, INF),
        (lambda: dist.AffineBeta(2.0, 2.0, 1.0, 3.0), 1, 4),
        (lambda: dist.FoldedDistribution(dist.Uniform(-1.0, 2.0, validate_args=False)), 0, INF),
        (
            lambda: dist.MixtureSameFamily(
                dist.Categorical(torch.ones(2)),
                dist.Uniform(torch.tensor([1.0, 3]), torch.tensor([2.0, 5]), validate_args=False),
                validate_args=False,
            ),
            1,
            5,
        ),
    ],
)
def test_bounds_hold_every_draw(build, lower, upper):
    prior = as_prior({"a": build()}, ["a"])
    assert (prior.lower.item(), prior.upper.item()) == (lower, upper)
    assert prior.log_prob(prior.sample(200, seed=0)).isfinite().all()


def test_points_a_rounding_error_from_a_bound_do_not_raise():
    scale = torch.distributions.AffineTransform(0.0, math.log(10))
    decades = dist.TransformedDistribution(dist.Uniform(-7.3, 1.7), [scale, ExpTransform()])
    prior = as_prior({"a": decades}, ["a"])
    nudges = 1 + 2e-8 * torch.arange(-200, 201).double()
    for end in (prior.lower, prior.upper):
        inside = prior.log_prob((end * nudges)[:, None]).isfinite()
        assert inside[0] != inside[-1]


def test_distributions_over_the_vector():
    points = rows([0.5, 1.5], [0.5, 2.5])
    for box in (BoxUniform, dist.Uniform):
        prior = as_prior(box(torch.zeros(2), torch.tensor([1.0, 2.0])), ["a", "b"])
        assert prior.log_prob(points).exp().tolist() == pytest.approx([0.5, 0])
        assert prior.upper.tolist() == [1, 2]
    covariance = [[1.0, 0.8], [0.8, 1.0]]
    normal = dist.MultivariateNormal(torch.zeros(2), torch.tensor(covariance))
    expected = stats.multivariate_normal(cov=covariance).logpdf(points)
    assert as_prior(normal, ["a", "b"]).log_prob(points).numpy() == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize("convert", [lambda a: a, float], ids=["broadcasts", "does not"])
def test_a_dependent_prior(convert):
    def model():
        a = pyro.sample("a", dist.Uniform(0.0, 2.0))
        pyro.sample("b", dist.Uniform(0.0, convert(a)))

    prior = as_prior(model, ["b", "a"])
    assert (prior.lower.tolist(), prior.upper.tolist()) == ([0, 0], [2, INF])
    points = rows([0.5, 0.25], [0.5, 0.75], [-1, 0.5], [1.6, 1.5])
    assert prior.log_prob(points).exp().tolist() == pytest.approx([1, 0, 0, 1 / 3.2])
    b, a = prior.theta(prior.sample(300, seed=0)).T
    assert stats.kstest(b / a, "uniform").pvalue > 1e-3


def test_a_bound_that_seldom_moves_is_no_bound():
    def model():
        a = pyro.sample("a", dist.Exponential(1.0))
        pyro.sample("b", dist.Uniform(0.0, a.clamp(min=12.0)))

    prior = as_prior(model, ["a", "b"])
    assert prior.upper.tolist() == [INF, INF]
    assert prior.log_prob(rows([20, 15])).item() == pytest.approx(-20 - math.log(20))


@pytest.mark.parametrize(
    "total", [lambda z: z.sum(-1, keepdim=True), lambda z: z.sum(), lambda z: z[0] + z[1]]
)
def test_unknowns_computed_from_a_vector_site(total):
    def model():
        with pyro.plate("pair", 2):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.deterministic("a", 1e-12 * total(z).exp())
        return {"b": 3.0, "note": "ignored"}

    prior = as_prior(model, ["a", "b"])
    points = prior.sample(20, seed=0)
    assert prior.names == ("z[0]", "z[1]")
    expected = torch.stack([1e-12 * points.sum(1).exp(), torch.full((20,), 3.0)], 1)
    torch.testing.assert_close(prior.theta(points), expected, rtol=1e-5, atol=0)
    assert prior.log_prob(points).numpy() == pytest.approx(stats.norm.logpdf(points).sum(1), 1e-5)


def test_the_prior_is_hidden_from_an_enclosing_model():
    trace = pyro.poutine.trace(lambda: as_prior(pyro_model, ["a"]).sample(2, 0)).get_trace()
    assert not trace.stochastic_nodes


def unit(name):
    return pyro.sample(name, dist.Uniform(0.0, 1.0))


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"a": dist.Poisson(1.0)}, "a is discrete"),
        ({"a": dist.Delta(torch.tensor(1.0))}, "a is discrete"),
        ({"a": 1.0}, "not a distribution"),
        ({"aa": dist.Normal(0.0, 1.0)}, "aa"),
        ({}, "No prior is given for a"),
        (dist.Normal(torch.zeros(2), 1.0), "draws 2 number"),
        (dist.Dirichlet(torch.ones(2)), "simplex"),
        (stats.norm(), "is no prior"),
        (lambda: unit("b"), "sites of the Pyro prior"),
        (lambda: {"a": 1.0}, "one or more sites"),
        (lambda: unit("a") > 0.5 and unit("b"), "same one or more sites"),
        (lambda: pyro.factor("f", unit("a")), "observes or weights"),
        (lambda: {"a": unit("a").exp()}, "returns another 'a'"),
        (lambda: {"a": unit("b") + torch.rand(())}, "at no site"),
        (lambda: {"a": unit("b[0]")}, "Rename the site"),
    ],
)
def test_a_prior_that_cannot_be_right_is_refused(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        as_prior(prior, ["a"])
