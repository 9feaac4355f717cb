"""The prior that is used is the one that was given, or it is refused."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam, TransformReparam
from scipy import stats
from torch.distributions import (
    AbsTransform,
    AffineTransform,
    Distribution,
    ExpTransform,
    PowerTransform,
    constraints,
)

from pyro_cle.formats.truncated import Truncated, TruncatedNormal
from pyro_cle.inference.priors.kinds import as_prior


def exp_of(law):
    return torch.distributions.TransformedDistribution(law, ExpTransform())


def site(law, handler=None):
    def model():
        return pyro.sample("k", law)

    return handler(model) if handler else model


class Own(Distribution):
    arg_constraints, support = {}, constraints.real

    def __init__(self, draw, density):
        super().__init__()
        self.draw, self.log_prob = draw, density

    def sample(self, shape=()):
        return self.draw(torch.rand(shape))


LAWS = [
    (dist.Uniform(1.0, 3.0), stats.uniform(1, 2)),
    (dist.Normal(2.0, 0.5), stats.norm(2, 0.5)),
    (dist.Normal(torch.tensor([2.0**24]), 0.125), stats.norm(2**24, 0.125)),
    (dist.LogNormal(-128.0, 2.0), stats.lognorm(2, scale=math.exp(-128))),
    (exp_of(dist.Uniform(-4.0, 128.0)), stats.loguniform(math.exp(-4), math.exp(128))),
    (exp_of(Truncated(stats.norm(1, 2), -math.inf, math.inf)), stats.lognorm(2, scale=math.e)),
    (Truncated(stats.norm(1, 2), 0, 3), stats.truncnorm(-0.5, 1, 1, 2)),
    (Truncated(stats.laplace(0, 2), 0, math.inf), stats.expon(scale=2)),
    (Truncated(stats.cauchy(0, 2), 0, math.inf), stats.halfcauchy(scale=2)),
    (Truncated(stats.rayleigh(scale=2), 0, math.inf), stats.rayleigh(scale=2)),
    (TruncatedNormal(1.0, 2.0, 21.0, 30.0), stats.truncnorm(10, 14.5, 1, 2)),
    (dist.Gamma(0.0625, 2.0), stats.gamma(0.0625, scale=0.5)),
    (dist.InverseGamma(2.0, 3.0), stats.invgamma(2, scale=3)),
    (dist.Beta(0.5, 0.5), stats.beta(0.5, 0.5)),
    (dist.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
    (dist.HalfNormal(2.0), stats.halfnorm(scale=2)),
    (dist.HalfCauchy(2.0), stats.halfcauchy(scale=2)),
    (dist.Exponential(2.0), stats.expon(scale=0.5)),
    (dist.Weibull(2.0, 0.5), stats.weibull_min(0.5, scale=2)),
    (dist.Pareto(2.0, 0.5), stats.pareto(0.5, scale=2)),
]


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.permutations(range(len(LAWS))), st.integers(1, len(LAWS)))
def test_any_laws_in_any_order_have_their_density_in_float64(order, count):
    chosen = {f"p{i}": LAWS[i] for i in order[:count]}
    prior = as_prior({name: ours for name, (ours, _) in sorted(chosen.items())}, list(chosen))
    points = prior.sample(20, seed=0)
    right = sum(law.logpdf(x) for (_, law), x in zip(chosen.values(), points.T, strict=True))
    assert prior.log_prob(points).numpy() == pytest.approx(right, rel=1e-7, abs=1e-7)


def test_coordinates_invert_and_their_volume_is_their_slope():
    laws = [Truncated(stats.norm(), -math.inf, 2), dist.Uniform(-1.0, 3.0), *(a for a, _ in LAWS)]
    prior = as_prior({f"p{i}": law for i, law in enumerate(laws)}, [f"p{i}" for i in range(22)])
    coordinates, points = prior.coordinates, prior.sample(10, seed=0)
    free = coordinates.forward(points).requires_grad_()
    slopes = torch.stack(
        [torch.autograd.grad(coordinates.inverse(row[None]).sum(), row)[0] for row in free]
    )
    assert coordinates.inverse(free.detach()).numpy() == pytest.approx(points.numpy(), 1e-9, 0)
    assert coordinates.log_volume(points).numpy() == pytest.approx(slopes.log().sum(1).numpy())


@pytest.mark.parametrize("wrap", [lambda law: {"k": law}, lambda law: law, site])
def test_outside_the_support_the_density_is_zero(wrap):
    points = torch.tensor([[-1.0], [0.0], [math.nan], [math.inf], [-math.inf]], dtype=torch.float64)
    prior = as_prior(wrap(dist.Gamma(0.5, 1.0)), ["k"])
    assert (prior.log_prob(points) == -math.inf).all()
    assert (prior.coordinates.log_volume(points) == -math.inf).all()


VAGUE = dist.Gamma(2.0**-10, 2.0**-10)
HEAVY = {
    "gamma": ({"k": VAGUE}, stats.gamma(2**-10, scale=2**10)),
    "vector": (VAGUE.expand([1]).to_event(1), stats.gamma(2**-10, scale=2**10)),
    "pyro": (site(VAGUE), stats.gamma(2**-10, scale=2**10)),
    "truncated": (
        {"k": Truncated(stats.gamma(2**-10, scale=2**10), 0, math.inf)},
        stats.gamma(2**-10, scale=2**10),
    ),
    "inverse": ({"k": dist.InverseGamma(2.0**-10, 1.0)}, stats.invgamma(2**-10)),
    "log-normal": ({"k": dist.LogNormal(0.0, 1000.0)}, stats.lognorm(1000)),
    "beta": ({"k": dist.Beta(2.0**-6, 2.0**-6)}, stats.beta(2**-6, 2**-6)),
}


@pytest.mark.parametrize("kind", HEAVY)
def test_weight_beyond_float64_is_in_both_the_density_and_the_draws(kind):
    (law, right), count = HEAVY[kind], 10_000
    prior = as_prior(law, ["k"])
    grid = torch.linspace(-700, 700, 280_001, dtype=torch.float64)[:, None]
    points = prior.coordinates.inverse(grid)
    weights = (prior.log_prob(points) + prior.coordinates.log_volume(points)).exp() * 0.005
    weights, draws = weights.nan_to_num(0), prior.sample(count, seed=1)
    assert prior.log_prob(draws).isfinite().all()
    assert float(weights.sum()) == pytest.approx(1, abs=2e-3)
    for x in (1e-60, 1e-6, 0.9, 1e60):
        assert float(weights[points[:, 0] < x].sum()) == pytest.approx(right.cdf(x), abs=2e-3)
        assert float((draws < x).double().mean()) == pytest.approx(right.cdf(x), abs=2 / count**0.5)


@pytest.mark.parametrize("wrap", [lambda law: {"k": law}, site], ids=["dict", "pyro"])
@pytest.mark.parametrize("scale", [None, 12 / math.pi])
def test_a_law_on_the_circle_has_one_turn(wrap, scale):
    law = dist.VonMises(1.0, 0.5)
    if scale:
        law = dist.TransformedDistribution(law, [AffineTransform(0.0, scale)])
    prior = as_prior(wrap(law), ["k"])
    grid = torch.linspace(-50, 50, 100_001, dtype=torch.float64)[:, None]
    assert float(prior.log_prob(grid).exp().sum()) * 1e-3 == pytest.approx(1, abs=1e-3)
    assert prior.circular == {"k"}
    assert float(prior.upper) == pytest.approx(math.pi * (scale or 1))


@pytest.mark.parametrize(
    ("way", "law", "right"),
    [
        (LocScaleReparam(0.0), dist.Normal(0.5, 0.25), stats.norm(0.5, 0.25)),
        (
            TransformReparam(),
            dist.TransformedDistribution(dist.Normal(0.0, 1.0), [ExpTransform()]),
            stats.lognorm(1),
        ),
    ],
)
def test_a_reparameterised_site_keeps_its_law(way, law, right):
    prior = as_prior(site(law, poutine.reparam(config={"k": way})), ["k"])
    points = prior.sample(1000, seed=0)
    assert prior.log_prob(points).numpy() == pytest.approx(stats.norm.logpdf(points[:, 0]))
    assert stats.kstest(prior.theta(points)[:, 0], right.cdf).pvalue > 1e-3


def test_a_model_that_insists_on_float32_still_serves():
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        return {"k": z @ torch.tensor([1.0, 2.0])}

    prior = as_prior(model, ["k"])
    points = prior.sample(5, seed=0)
    assert prior.theta(points)[:, 0].numpy() == pytest.approx(
        points.numpy() @ np.array([1, 2]), 1e-5
    )


@pytest.mark.parametrize("wrap", [lambda law: {"k": law}, site], ids=["dict", "pyro"])
def test_a_mixture_has_weight_wherever_one_part_has(wrap):
    parts = dist.Uniform(torch.tensor([0.0, 0.0, 3.0]), torch.tensor([0.25, 2.0, 4.0]))
    shares = dist.Categorical(torch.tensor([0.5, 0.25, 0.25]))
    prior = as_prior(wrap(dist.MixtureSameFamily(shares, parts)), ["k"])
    points = torch.tensor([[0.1], [1.0], [2.5], [3.5], [5.0]], dtype=torch.float64)
    assert prior.log_prob(points).exp().tolist() == pytest.approx([2.125, 0.125, 0, 0.25, 0])


def test_a_tail_goes_on_beyond_the_reach_of_torchs_draws():
    found = as_prior({"k": dist.Gumbel(0.0, 1.0)}, ["k"]).log_prob(torch.tensor([[30.0]]).double())
    assert float(found) == pytest.approx(stats.gumbel_r.logpdf(30))


def test_the_given_distribution_is_left_as_it_is():
    law = exp_of(dist.Normal(0.0, 1.0))
    as_prior({"k": law}, ["k"])
    assert law.sample().dtype == torch.float32


SPIKE = dist.ZeroInflatedDistribution(dist.Exponential(1.0), gate=torch.tensor(0.5))
UNIT = dist.Normal(0.0, 1.0)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"k": SPIKE}, "k has a point mass at 0"),
        (site(SPIKE), "k has a point mass at 0"),
        ({"k": Own(lambda u: u.clamp(max=0.95), torch.zeros_like)}, "point mass at 0.95"),
        ({"k": Own(lambda u: 2 * math.pi * u, torch.zeros_like)}, "k draws nothing beyond"),
        ({"k": Own(lambda u: (1000 * u).exp(), lambda x: -x.log())}, "too small or too large"),
        ({"k": Own(lambda u: u, lambda x: (x < 0.5).log())}, "k has no density at values"),
        ({"k": dist.TransformedDistribution(UNIT, [PowerTransform(2)])}, "not one to one"),
        (site(dist.TransformedDistribution(UNIT, [AbsTransform()])), "not one to one"),
        ({"k": dist.Empirical(torch.arange(9.0), torch.zeros(9))}, "k is discrete"),
        (site(UNIT, poutine.seed(rng_seed=0)), "Set no seed"),
        (lambda: pyro.sample("k", dist.Normal(torch.randn(()), 1.0)), "at no site"),
        ({"k": UNIT.mask(False)}, "k is masked"),
        ({"k": dist.ImproperUniform(constraints.positive, (), ())}, "cannot be drawn from"),
        (site(dist.ImproperUniform(constraints.positive, (), ())), "cannot be drawn from"),
        (site(UNIT, poutine.scale(scale=25.0)), "'k' by a scale"),
        (site(UNIT, poutine.mask(mask=False)), "masks the site 'k'"),
        (site(UNIT, poutine.condition(data={"k": torch.ones(())})), "observes or weights"),
    ],
)
def test_what_is_no_density_is_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        as_prior(prior, ["k"])
