import math
import pickle
from functools import cache
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_cle import CLE, Event, Input, Reaction, Simulator, Variable, plugins
from pyro_cle.likelihood.deterministic import launch
from pyro_cle.likelihood.deterministic.likelihood import DeterministicLikelihood
from pyro_cle.simulation.simulator import bind

TIGHT = plugins.ODE(rtol=1e-10, atol=1e-13)
TIMES = [0, 0.7, 1.9, 3.1, 4.4, 6.3]


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def conditions():
    """Initial amounts, a formula for the noise, an input, counts, and unknowns of one series."""
    reactions = [
        Reaction("A -> B", propensity="k * rain * A^n / (1 + A^n)", name="made"),
        Reaction("B ->", propensity="d * B * exp(-t / 9)"),
    ]
    model = CLE(
        {"A": "2 * a0", "B": 1},
        {"k": 1, "n": 2, "d": 1, "a0": 3},
        reactions,
        inputs={"rain": Input([0, 2, 7], [1, 2, 0.5])},
        events=[Event(2.5, {"B": "B * d"})],
    )
    series = [{}, {"A": "other"}, {"k": 0.4, "B": "other"}, {}]
    noise = plugins.Gaussian(["scale * B", "change(made)"], ["s + 0.1 * B", "s"])
    values = {"k": 1.2, "n": 1.7, "d": 0.6, "a0": 2.5, "other": 4.0, "scale": 2.0, "s": 0.3}
    return model, noise, values, series


def switches():
    """A switch and a dose at unknown times, a delayed event on the state, and a jump in a rate."""
    reactions = [
        Reaction("-> A", propensity="where(t < off, k, 0.2)"),
        Reaction("A ->", propensity="where(A > c, 0.5, 0.2) * A"),
    ]
    events = [
        Event("when", {"A": "A + dose"}, priority=1),
        Event("V > top", {"V": "V / 2", "A": "0.9 * A"}, delay="wait"),
    ]
    values = {"k": 2.0, "off": 2.4, "c": 1.5, "when": 3.6, "dose": 3.0, "top": 2.2, "wait": 0.2}
    variables = {"V": Variable(1.0, "0.1 * A * V")}
    model = CLE({"A": 0.5}, values, reactions, variables=variables, events=events)
    return model, plugins.Gaussian(["A", "V"], 0.2), values, None


def steady_state():
    """Series that share a long run, and differ from its end on."""
    reactions = [Reaction("A -> B", propensity="(k + U) * A"), Reaction("B -> A", rate="r")]
    model = CLE(
        {"A": "total", "B": 0},
        {"k": 1, "r": 1, "total": 1, "dose": 1},
        reactions,
        variables={"U": Variable(0.0)},
        events=[Event("t >= 0", {"U": "dose"})],
    )
    values = {"k": 0.5, "r": 1.5, "total": 8.0, "high": 3.0}
    return model, plugins.LogNormal("B", 0.1), values, [{"dose": 0.5}, {"dose": "high"}, {}]


def observations():
    model = CLE({"A": 40.3}, {"k": 1}, [Reaction("A ->", rate="k")])
    parts = [
        plugins.Poisson("A"),
        plugins.NegativeBinomial("A", "s"),
        plugins.Binomial("A", "p"),
        plugins.StudentT("A", "3 * s", "df"),
        plugins.Laplace("A", "s"),
        plugins.Censored(plugins.LogNormal("A", "s"), lower=15),
        plugins.MultivariateGaussian(["A", "2 * A"], [[1, "s"], ["s", "df"]]),
    ]
    return model, plugins.ByColumn(parts), {"k": 0.3, "s": 0.2, "p": 0.6, "df": 5.0}, None


@cache
def problem(kind, integrator=TIGHT):
    model, noise, values, series = kind()
    start = -60 if kind is steady_state else 0
    simulator = Simulator(
        model, TIMES, noise, list(values), integrator, conditions=series, start=start
    )
    theta = tensor([list(values.values())])
    # Simulated from the likelihood's own paths, which spares compiling the simulator.
    experiment, blank = simulator._experiment, torch.ones(simulator._experiment.shape)
    numbers, paths = DeterministicLikelihood(experiment, blank).hidden(theta, None)
    data = experiment.measure(numbers, paths[:, :, None], 0)[0, :, 0].double()
    data[0, 2, 0] = math.nan
    return DeterministicLikelihood(experiment, data), theta


def check_gradient(likelihood, theta):
    found, steps = likelihood.derivatives(theta), torch.diag(1e-5 * theta[0])
    above, below = (likelihood(theta + side * steps).log_likelihood for side in (1, -1))
    torch.testing.assert_close(found.log_likelihood, likelihood(theta).log_likelihood)
    scale = found.information[0].diagonal().sqrt() * theta[0]
    error = (found.gradient * theta - (above - below) / 2e-5).abs()
    assert (error <= 1e-3 * (1 + scale)).all(), error
    assert torch.linalg.eigvalsh(found.information).min() > -1e-9 * found.information.max()


@pytest.mark.parametrize("kind", [conditions, switches, steady_state, observations])
@settings(max_examples=8)
@given(seed=st.integers(0, 1000))
def test_gradients_are_those_of_central_differences(kind, seed):
    likelihood, theta = problem(kind)
    shift = torch.rand(theta.shape, generator=torch.Generator().manual_seed(seed)).double()
    check_gradient(likelihood, theta * (1 + 0.1 * shift))


@pytest.mark.parametrize("kind", [conditions, switches, steady_state])
def test_the_gradient_alone_is_that_of_the_tangents(kind):
    likelihood, theta = problem(kind)
    theta = theta * (
        1 + 0.2 * torch.rand(21, theta.shape[1], generator=torch.Generator().manual_seed(0))
    )
    theta[5, 1] = math.nan
    assert likelihood.solver.adjoint_pays(len(theta)) == (kind is not switches)
    for found, right in zip(
        likelihood.gradient(theta)[:2], likelihood.derivatives(theta), strict=False
    ):
        torch.testing.assert_close(found, right)


def test_a_run_too_long_for_the_tape_still_has_its_gradient(monkeypatch):
    monkeypatch.setattr(launch, "_LONGEST_TAPE", 2000)
    roomy, theta = problem(steady_state)
    found = DeterministicLikelihood(roomy.experiment, roomy.data).gradient(theta.repeat(8, 1))
    torch.testing.assert_close(found.gradient[3], roomy.derivatives(theta).gradient[0])


def test_a_switch_at_the_time_of_a_datum_has_the_slope_from_before_it():
    likelihood, theta = problem(switches)
    theta, step = theta.clone(), 1e-6 * torch.eye(7)[1]
    theta[0, 1] = TIMES[2]
    here, before = likelihood(torch.cat([theta, theta - step])).log_likelihood
    slope = likelihood.derivatives(theta).gradient[0, 1]
    torch.testing.assert_close(slope, (here - before) / step[1], rtol=1e-3, atol=0)


def test_value_and_information_match_a_closed_form():
    likelihood, theta = problem(steady_state)
    t, data = tensor(TIMES), likelihood.data[..., 0]

    def log_signal(theta):
        k, r, total, high = theta
        fast = k + torch.stack([0.5 + 0 * k, high, 1 + 0 * k])[:, None]
        before, after = k / (k + r), fast / (fast + r)
        return (total * (after + (before - after) * torch.exp(-(fast + r) * t))).log()[
            ~data.isnan()
        ]

    law = torch.distributions.LogNormal(log_signal(theta[0]), tensor(0.1))
    rows = torch.autograd.functional.jacobian(log_signal, theta[0]) / 0.1
    found = likelihood.derivatives(theta)
    torch.testing.assert_close(found.log_likelihood[0], law.log_prob(data[~data.isnan()]).sum())
    torch.testing.assert_close(found.information[0], rows.T @ rows, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("kind", [conditions, steady_state])
def test_a_row_has_one_value_in_any_batch_and_by_any_way(kind):
    likelihood, theta = problem(kind)
    shifts = torch.rand(150, theta.shape[1], generator=torch.Generator().manual_seed(0))
    theta = theta * (0.5 + shifts)
    theta[3, 0], theta[4, 1] = -1.0, math.nan
    whole = likelihood(theta, threads=2).log_likelihood
    assert whole[4] == -math.inf
    assert torch.equal(whole[:9], torch.cat([likelihood(x[None])[0] for x in theta[:9]]))
    assert torch.equal(whole, pickle.loads(pickle.dumps(likelihood))(theta).log_likelihood)
    numbers = likelihood.experiment.numbers(theta)
    torch.testing.assert_close(likelihood.terms(numbers).sum(1), whole)
    torch.testing.assert_close(likelihood.log_densities(numbers, 0).sum((1, 2)), whole)
    own = likelihood.series_derivatives(theta[:6, None].expand(-1, len(likelihood.data), -1))
    for by_series, summed in zip(own[:3], likelihood.derivatives(theta[:6]), strict=False):
        torch.testing.assert_close(by_series.sum(1)[5], summed[5], rtol=1e-6, atol=1e-6)
        assert not summed.isnan().any()


def test_each_row_may_have_its_own_data():
    likelihood, theta = problem(steady_state)
    sets = [likelihood.data, 1.1 * likelihood.data.flip(0)]
    both = DeterministicLikelihood(likelihood.experiment, torch.cat(sets))
    apart = [DeterministicLikelihood(likelihood.experiment, data) for data in sets]
    for part in range(3):
        expected = torch.cat([one.derivatives(theta)[part] for one in apart])
        torch.testing.assert_close(both.derivatives(theta.repeat(2, 1))[part], expected)


def test_a_wild_draw_is_cut_short_unless_the_posterior_is_there():
    variables = {"X": Variable(1.0, "w * Y"), "Y": Variable(0.0, "-w * X")}
    model = CLE({}, {"w": 1}, [], variables=variables)
    simulator = Simulator(model, [10], plugins.Gaussian("X", 1.0), ["w"], "ode")
    likelihood, fast = DeterministicLikelihood(*bind(simulator, [[0.0]])), tensor([[500.0]])
    cut, adapted = likelihood(fast), likelihood.adapt(fast, 0, METER)
    assert cut.log_likelihood == -math.inf
    assert cut.work < adapted(fast).work
    right = -0.5 * math.cos(5000) ** 2 - 0.5 * math.log(2 * math.pi)
    for free in (likelihood.restored(adapted.stored()), likelihood.unbounded()):
        assert free(fast).log_likelihood == pytest.approx(right, abs=1e-3)


def test_a_state_crosses_a_jump_behind_which_it_stops():
    model = CLE({}, {"k": 1}, [], variables={"X": Variable(2.0, "where(X <= 500, k, 0)")})
    simulator = Simulator(model, [1000], plugins.Gaussian("X", 1.0), ["k"], "ode")
    likelihood = DeterministicLikelihood(*bind(simulator, [[499.0]]))
    found = likelihood.derivatives(tensor([[0.7], [1.0], [31.0]]))
    assert found.log_likelihood.tolist() == pytest.approx([-1.4189] * 3, abs=0.01)
    # Up to the jump, the slope in log k has grown to 500.
    assert found.gradient.abs().max() < 500 * 1e-4


def test_rates_on_one_exponential_clock_match_a_closed_form():
    pace = "where(t < off, exp(g * t), 1)"
    reactions = [
        Reaction("A -> B", propensity=f"k * A * {pace}"),
        Reaction("B ->", propensity=f"B * {pace}"),
    ]
    model = CLE({"A": 5, "B": 0}, {"k": 1, "g": 1, "off": 1}, reactions)
    simulator = Simulator(model, [1, 3], plugins.Gaussian("A", 1.0), ["k", "g", "off"], TIGHT)
    likelihood = DeterministicLikelihood(*bind(simulator, [[0.0], [0.0]]))
    assert not likelihood.solver.equations.rates.follows_the_time
    k, g, off = theta = tensor([0.3, 0.8, 1.7]).requires_grad_()
    own_times = torch.stack([g.expm1() / g, (g * off).expm1() / g + 3 - off])
    right = -0.5 * (5 * torch.exp(-k * own_times)).square().sum() - math.log(2 * math.pi)
    found = likelihood.derivatives(theta[None])
    torch.testing.assert_close(found.log_likelihood[0], right)
    torch.testing.assert_close(found.gradient[0], torch.autograd.grad(right, theta)[0])


def test_adapting_loosens_only_the_default_tolerance_and_keeps_the_values():
    tight, theta = problem(steady_state)
    draws = theta * (1 + 0.1 * torch.rand(32, 4, generator=torch.Generator().manual_seed(0)))
    plain = DeterministicLikelihood(tight.experiment.replaced(integrator="ode"), tight.data)
    adapted = plain.adapt(draws, 0, METER)
    assert adapted(draws).work < plain(draws).work
    torch.testing.assert_close(adapted(draws)[0], tight(draws)[0], rtol=0, atol=0.01)
    assert torch.equal(tight.adapt(draws, 0, METER)(draws)[0], tight(draws)[0])


METER = SimpleNamespace(threads=1, spend=lambda *_: None)


class OwnLeap(plugins.ODE):
    def leap(self, *arguments):
        return super().leap(*arguments)


def test_another_solver_takes_its_own_steps_and_agrees():
    ours, theta = problem(conditions)
    theirs = DeterministicLikelihood(ours.experiment.replaced(integrator=OwnLeap(1e-9)), ours.data)
    assert theirs.solver.equations is None
    torch.testing.assert_close(theirs(theta)[0], ours(theta)[0], rtol=0, atol=1e-5)
    for found, right in zip(theirs.derivatives(theta)[:3], ours.derivatives(theta), strict=False):
        torch.testing.assert_close(found, right, rtol=1e-3, atol=1e-3)
