import math

import pytest
import torch
from scipy import stats
from torch.distributions import Normal

from pyro_cle import CLE, Reaction, Simulator, Spline
from pyro_cle.plugins import Exact, Gaussian

TIMES, DATA = [1.0, 2.0, 3.0], torch.tensor([[61.0], [35.0], [22.0]])


def decay(amount=100):
    return CLE({"A": amount}, {"k": 0.5}, [Reaction("A ->", rate="k")])


def closed_form(k, amount=100.0):
    signal = amount * torch.exp(-k[..., None] * torch.tensor(TIMES))
    return Normal(signal, 5.0).log_prob(DATA[:, 0]).sum(-1)


def rates(*values):
    return torch.tensor(values, dtype=torch.float64)[:, None].requires_grad_()


def slopes(values, theta):
    return torch.autograd.grad(values.sum(), theta)[0]


def test_an_ode_has_the_value_and_the_gradient_of_its_closed_form():
    simulator, theta = Simulator(decay(), TIMES, Gaussian("A", 5.0), ["k"], "ode"), rates(0.4, 0.7)
    found, right, weights = (
        simulator.log_likelihood(theta, DATA),
        closed_form(theta[:, 0]),
        rates(2, -1),
    )
    torch.testing.assert_close(found, right, rtol=1e-5, atol=0)
    expected = slopes(right * weights[:, 0], theta)
    torch.testing.assert_close(slopes(found * weights[:, 0], theta), expected, rtol=1e-4, atol=0)
    assert simulator.log_likelihood({"k": 0.4}, DATA).shape == ()
    assert simulator.log_likelihood([[-1.0]], DATA).tolist() == [-math.inf]
    twice = simulator.log_likelihood(theta, torch.stack([DATA, DATA]))
    torch.testing.assert_close(twice, 2 * found)


def test_the_models_own_numbers_may_change_and_be_trained():
    model = decay()
    simulator, k = Simulator(model, TIMES, Gaussian("A", 5.0), ["k"], "ode"), rates(0.4)
    for amount in (100.0, 90.0):
        model.initial_amounts.data.fill_(amount)
        found = simulator.log_likelihood(k, DATA)
        torch.testing.assert_close(found, closed_form(k[0], amount), rtol=1e-5, atol=0)
    amount = model.initial_amounts.requires_grad_()
    right = slopes(closed_form(k[0], amount), amount)
    found = slopes(simulator.log_likelihood(k.detach(), DATA), amount)
    torch.testing.assert_close(found, right, rtol=1e-4, atol=0)


def test_an_optimiser_trains_a_module_inside_the_model():
    spline, times = Spline([0.0, 2.0]), torch.linspace(0.25, 2, 8)
    model = CLE(
        {"A": 100}, {}, [Reaction("A ->", propensity="exp(f(t)) * A")], functions={"f": spline}
    )
    simulator = Simulator(model, times, Gaussian("A", "sigma"), ["sigma"], "ode")
    # The rate is exp(t / 2 - 1).
    data = 100 * torch.exp(-2 * math.exp(-1) * (times / 2).expm1())[:, None]
    optimiser = torch.optim.LBFGS(spline.parameters(), line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        (value := -simulator.log_likelihood([1.0], data)).backward()
        return value

    optimiser.step(loss)
    assert spline.values.tolist() == pytest.approx([-1.0, 0.0], abs=1e-3)


def test_the_filters_estimate_refuses_a_gradient_and_the_kalman_likelihood_has_one():
    simulator, theta = Simulator(decay(), TIMES, Gaussian("A", 5.0), ["k"], step=0.1), rates(0.45)
    estimate = simulator.log_likelihood(theta, DATA, seed=0)
    assert estimate == simulator.log_likelihood(theta, DATA, seed=0)
    with pytest.raises(RuntimeError, match="approximate=True"):
        estimate.backward()
    found = simulator.log_likelihood(theta, DATA, approximate=True)
    assert found.item() == pytest.approx(estimate.item(), abs=0.1)
    up, down = simulator.log_likelihood([[0.45001], [0.44999]], DATA, approximate=True).tolist()
    assert slopes(found, theta).item() == pytest.approx((up - down) / 2e-5, rel=1e-5)


def test_a_few_molecules_have_the_gradient_of_the_master_equation():
    model = CLE({"A": 0}, {"k": 3}, [Reaction("-> A", rate="k"), Reaction("A ->", rate=1)])
    simulator = Simulator(model, [1.0], Exact("A"), ["k"], "gillespie")
    # The later values need more states than the first did.
    for k in (3.0, 40.0, 0.5):
        theta, share = rates(k), 1 - math.exp(-1)
        found = simulator.log_likelihood(theta, [[4.0]])
        assert found.item() == pytest.approx(stats.poisson.logpmf(4, k * share), abs=0.01)
        assert slopes(found, theta).item() == pytest.approx(4 / k - share, rel=0.01)


def test_random_effects_have_the_gradient_of_laplaces_method():
    # On a log scale the data are linear in the effect, so that method is exact.
    simulator = Simulator(
        CLE({"A": 10}, {"k": 0.5}, [Reaction("A ->", rate="k")]),
        [1.0],
        Gaussian("log(A)", 0.1),
        ["A", "spread", "k"],
        "ode",
        random_effects={"A": "spread"},
    )
    data = torch.tensor([1.5, 2.2, 1.9, 1.6], dtype=torch.float64)
    for values in ([10.0, 0.3, 0.4], [12.0, 0.2, 0.5]):
        amount, spread, k = theta = torch.tensor(values, dtype=torch.float64, requires_grad=True)
        right = Normal(amount.log() - k, (spread**2 + 0.01).sqrt()).log_prob(data).sum()
        found = simulator.log_likelihood(theta, data[:, None, None], approximate=True)
        torch.testing.assert_close(found, right, rtol=0, atol=0.01)
        torch.testing.assert_close(slopes(found, theta), slopes(right, theta), rtol=0.01, atol=0.01)
