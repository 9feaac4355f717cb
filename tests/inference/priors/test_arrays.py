import pyro
import pytest
import torch
from torch.distributions import HalfNormal, MultivariateNormal, Normal, Uniform

from pyro_cle import CLE, RandomWalk, Reaction, Simulator, Spline
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.plugins import Poisson

MODEL = CLE(
    {"X[a]": 1},
    {"u[a]": 1},
    [Reaction("-> X[a]", "u[a] * exp(f(t))")],
    indices={"a": [2, 1]},
    functions={"f": Spline([0, 1, 4])},
)


def prior_of(given, *unknowns):
    return as_prior(given, Simulator(MODEL, [1], Poisson("X[a]"), unknowns).parameter_names)


def draws(prior):
    return prior.theta(prior.sample(4000, 0))


@pytest.mark.parametrize(
    "given",
    [
        {"u[1]": Normal(5.0, 1.0), "u[a]": Normal(0.0, 1.0)},
        {"u": {1: Normal(5.0, 1.0), 2: Normal(0.0, 1.0)}},
        {"u[a]": Normal(torch.tensor([0.0, 5.0]), 1.0)},
        {"u": MultivariateNormal(torch.tensor([0.0, 5.0]), torch.eye(2))},
        lambda: pyro.sample("u", pyro.distributions.Normal(torch.tensor([0.0, 5.0]), 1).to_event()),
    ],
)
def test_each_label_gets_its_law_in_any_order_of_the_unknowns(given):
    prior = prior_of(given, "u[1]", "u[2]")
    assert set(prior.names) == {"u[1]", "u[2]"}
    assert draws(prior).mean(0).tolist() == pytest.approx([5, 0], abs=0.07)
    points = prior.sample(3, 0)
    right = Normal(torch.tensor([5.0, 0.0]), 1.0).log_prob(prior.theta(points)).sum(1)
    assert torch.allclose(prior.log_prob(points), right)


@pytest.mark.parametrize(
    "given",
    [
        {"f": RandomWalk(0.5)},
        {"f": RandomWalk(HalfNormal(0.5))},
        {"f": RandomWalk("tau"), "tau": HalfNormal(0.5)},
    ],
)
def test_a_walks_steps_have_variances_in_proportion_to_their_gaps(given):
    values = draws(prior_of(given, "f"))
    assert float(values[:, 0].std()) == pytest.approx(1, rel=0.05)
    assert values.diff().var(0).tolist() == pytest.approx([0.25 / 2, 0.25 * 3 / 2], rel=0.18)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"u[3]": Uniform(0.0, 1.0)}, "Unknown label '3'"),
        ({"u[1]": Uniform(0.0, 1.0)}, r"No prior is given for u\[2\]"),
        ({"u": Normal(torch.zeros(3), 1.0)}, r"draws the shape \(3,\)"),
        ({"u": RandomWalk("tau")}, "tau, the scale of a RandomWalk, needs a prior"),
        ({"u": RandomWalk(Normal(0.0, 1.0))}, "positive values"),
        (lambda: pyro.sample("u", pyro.distributions.Normal(0.0, 1.0)), r"must have \(2,\)"),
    ],
)
def test_a_mistake_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        prior_of(given, "u[a]")


def test_the_density_of_the_unknowns_is_that_of_the_walk_in_their_order():
    prior = prior_of({"f": RandomWalk(0.5), "u": Uniform(0.0, 2.0)}, "f", "u")
    theta = torch.tensor([[0.3, -0.2, 0.9, 1.0, 1.5]], dtype=torch.float64)
    steps = Normal(0.0, 0.5 * torch.tensor([0.5, 1.5]).sqrt()).log_prob(theta[0, :3].diff())
    right = Normal(0.0, 1.0).log_prob(theta[0, 0]) + steps.sum() + torch.tensor(0.25).log()
    assert float(prior.log_prob_of_unknowns(theta)) == pytest.approx(float(right))
