"""The checks for plugin authors pass the built-ins, and name what is wrong with broken plugins."""

import math

import pytest
import torch
from torch import fx

from pyro_cle.hookspecs import poisson_quantile
from pyro_cle.plugins import (
    EulerMaruyama,
    Exact,
    Gaussian,
    Gillespie,
    LogNormal,
    MultivariateGaussian,
    NegativeBinomial,
    Poisson,
)
from pyro_cle.testing import check_integrator, check_observation_model

BOTH = ["A", "B"]
COVARIANCE = [[1.0, 0.6], [0.6, 2.0]]


@pytest.mark.parametrize(
    "name", ["euler_maruyama", "lie_trotter", "strang", "gillespie", "tau_leap", "ode"]
)
def test_built_in_integrators_pass_on_the_kernel(name):
    report = check_integrator(name, noisy=name != "ode")
    assert (report.compiled, report.driver, report.reason) == (True, "kernel", None)
    assert 0 < report.largest_error < 5


class Bold(Gillespie):
    """It leaps over many events once they come fast, and has inherited `hazards`."""

    def leap(self, system, state, t, remaining, noise):
        rates, (single, wait) = (
            system.propensities(state, t),
            super().leap(system, state, t, remaining, noise),
        )
        h, is_fast = remaining.clamp(max=0.01), sum(rates) > 1000
        moves = system.changes([poisson_quantile(noise.normal(), rate * h) for rate in rates])
        ends = zip(state, moves, single, strict=True)
        return [torch.where(is_fast, x + dx, y) for x, dx, y in ends], torch.where(is_fast, h, wait)


class Unscaled(Gillespie):
    """Its rates do not come from `propensities`, so a filter cannot scale them."""

    def hazards(self, system, state, t, remaining):
        rates = map(system.structure.rate, range(len(system.stoichiometry)))
        return [system.evaluate(rate, state, t) for rate in rates]


@pytest.mark.parametrize(
    ("scheme", "message"),
    [(Bold, "more than one event"), (Unscaled, "not a race of its `hazards`")],
)
def test_hazards_that_would_give_wrong_weights_are_caught(scheme, message):
    with pytest.raises(AssertionError, match=message):
        check_integrator(scheme())


class Branching(EulerMaruyama):
    def step(self, system, state, t, h, noise):
        return super().step(system, state, t, h, noise) if h.max() > 0 else state


def test_a_step_that_does_not_compile_passes_with_the_reason():
    report = check_integrator(Branching(), step=0.02)
    assert not report.compiled
    assert "control flow" in report.reason


class Altered:
    """Euler-Maruyama, with `alter` applied to the state that it returns."""

    def __init__(self, alter):
        self.alter = alter

    def step(self, system, state, t, h, noise):
        return self.alter(EulerMaruyama().step(system, state, t, h, noise), state)


class NoisePerSpecies:
    def step(self, system, state, t, h, noise):
        means = [propensity * h for propensity in system.propensities(state, t)]
        return [
            x + system.changes([m + torch.sqrt(m) * noise.normal() for m in means])[i]
            for i, x in enumerate(state)
        ]


class Stratonovich:
    def step(self, system, state, t, h, noise):
        draws = [noise.normal() for _ in system.stoichiometry]

        def advance(at, share):
            means = [propensity * h for propensity in system.propensities(at, t)]
            events = [m + torch.sqrt(m) * z for m, z in zip(means, draws, strict=True)]
            return [x + share * dx for x, dx in zip(state, system.changes(events), strict=True)]

        return advance(advance(state, 0.5), 1.0)


class NoiseOfOrderH:
    def step(self, system, state, t, h, noise):
        events = [h * (a + torch.sqrt(a) * noise.normal()) for a in system.propensities(state, t)]
        return [x + dx for x, dx in zip(state, system.changes(events), strict=True)]


@pytest.mark.filterwarnings("ignore:.*paths exploded")
@pytest.mark.parametrize(
    ("integrator", "cause"),
    [
        (EulerMaruyama, "is no integrator"),
        ("ode", "same paths.*noisy=False"),
        (Altered(lambda new, old: new[:1]), "1 tensors for 2 species"),
        (Altered(lambda new, old: [x[:, None] for x in new]), r"not .* shape \(7, 1\)"),
        (Altered(lambda new, old: [x.float() for x in new]), "must give torch.float64"),
        (Altered(lambda new, old: list(map(torch.Tensor.copy_, old, new))), "in place"),
        (Altered(lambda new, old: [x + torch.randn(()).item() for x in new]), "only from `noise`"),
        (Altered(lambda new, old: [x + isinstance(x, fx.Proxy) for x in new]), "torch driver"),
        (Altered(lambda new, old: [x * x / x for x in new]), "infinite or NaN"),
        (NoiseOfOrderH(), "birth and death: the variance of X"),
        (Stratonovich(), "birth and death: the mean of X"),
        (NoisePerSpecies(), "species that share noise: the (co)?variance of A"),
    ],
)
def test_broken_integrators_fail_with_the_cause(integrator, cause):
    with pytest.raises(AssertionError, match=cause):
        check_integrator(integrator)


def test_noise_fails_a_check_without_noise():
    with pytest.raises(AssertionError, match="although noisy=False"):
        check_integrator("euler_maruyama", noisy=False)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Exact(BOTH), {}),
        (Gaussian("A", 2.0), {}),
        (Gaussian(BOTH, ["sigma", 0.1]), {}),
        (Poisson(BOTH), {"signals": [0.001, 3, 1e8]}),
        (NegativeBinomial(BOTH, ["dispersion", 20.0]), {"signals": [0.2, 40, 1e5]}),
        (LogNormal(BOTH, ["sigma", 4.0]), {}),
        (MultivariateGaussian(BOTH, [["v", "c"], ["c", 2]]), {"parameters": {"c": -1.3}}),
        (MultivariateGaussian([*BOTH, "C"], torch.eye(3) + 2), {}),
    ],
)
def test_built_in_observation_models_pass_and_leave_the_global_generator(model, options):
    before = torch.get_rng_state()
    check_observation_model(model, **options)
    assert torch.equal(torch.get_rng_state(), before)


def replacing(model, **attributes):
    vars(model).update(attributes)
    return model


def gaussian(**attributes):
    return replacing(Gaussian(BOTH, 1.0), **attributes)


def correlated(**attributes):
    return replacing(MultivariateGaussian(BOTH, COVARIANCE), **attributes)


def normal(data, signal, parameters):
    return -0.5 * (data - signal) ** 2 - 0.5 * math.log(2 * math.pi)


def validating(data, signal, parameters):
    return torch.distributions.Normal(signal, 1.0, validate_args=True).log_prob(data)


def filling_gaps(data, signal, parameters):
    return correlated().log_prob(torch.where(data.isnan(), signal, data), signal, parameters)


def ignoring_the_sign(signal, parameters, generator):
    return Gaussian(BOTH, "s").sample(signal, {"s": parameters["s"].abs()}, generator)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (Gaussian, "`observed` must be"),
        (gaussian(observed="AB"), "`observed` must be"),
        (gaussian(sample=lambda x, *_: x[..., 0]), "sample must give"),
        (gaussian(sample=lambda x, *_: x.add_(1)), "in place"),
        (gaussian(sample=lambda x, *_: x + torch.randn_like(x)), "Pass `generator`"),
        (gaussian(log_prob=lambda *given: normal(*given).sum(-1)), "log_prob must give"),
        (gaussian(log_prob=lambda *given: normal(*given) + 0.05), "normalising constant"),
        (gaussian(log_prob=Gaussian(BOTH, [1.0, 1.1]).log_prob), "does not match.* of B lie"),
        (gaussian(log_prob=validating), "with missing data raised ValueError"),
        (gaussian(log_prob=lambda d, x, p: normal(d, x, p) + 0 * d.sum()), "missing value spoils"),
        (gaussian(check_data=Poisson(BOTH).check_data), "check_data.*own samples"),
        (replacing(Gaussian(BOTH, "s"), sample=ignoring_the_sign), "Only one .* with s = -1"),
        (replacing(Poisson("A"), sample=NegativeBinomial("A", 0.01).sample), "does not match"),
        (correlated(log_prob=filling_gaps), "does not match.*columns missing"),
        (correlated(log_prob=Gaussian(BOTH, [1, 2**0.5]).log_prob), "whole rows"),
        (correlated(sample=Gaussian(BOTH, [1, 2**0.5]).sample), "whole rows"),
        (MultivariateGaussian(BOTH, [["v", "c"], ["c", "v"]]), "Pass `parameters` in range"),
    ],
)
def test_broken_observation_models_fail_with_the_cause(model, cause):
    with pytest.raises(AssertionError, match=cause):
        check_observation_model(model)


def test_a_misspelt_parameter_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'sigma'"):
        check_observation_model(Gaussian("A", "sigma"), {"sigm": 2.0})
