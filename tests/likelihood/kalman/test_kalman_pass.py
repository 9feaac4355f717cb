from functools import cache

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_cle import CLE, Event, Reaction, Simulator, plugins
from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.kalman import pieces
from pyro_cle.likelihood.kalman.derivatives import kalman_derivatives
from pyro_cle.likelihood.particle.series import SeriesFilter

TIMES, SETTINGS = [1.0, 2.0, 3.0, 4.0], FilterSettings(0.25, 0.25)


def filter_of(model, noise, unknowns, data, **options):
    """The torch driver leaves the particles out of the kernel."""
    simulator = Simulator(model, TIMES, noise, unknowns, driver="torch", **options)
    return SeriesFilter(simulator._experiment, torch.tensor(data, dtype=torch.float64))


@cache
def with_events():
    """A formula for an amount, a switch, a random event, a count, and an unknown of one series."""
    reactions = [
        Reaction("-> A", propensity="where(t < off, k, 5)"),
        Reaction("A ->", propensity="d * A^2 / (20 + A)", name="lost"),
    ]
    values = {"k": 30.0, "d": 0.5, "off": 1.5, "when": 2.6}
    model = CLE({"A": "2 * k"}, values, reactions, events=[Event("when", {"A": "binomial(A, d)"})])
    noise = plugins.ByColumn(
        [plugins.Gaussian("A", "s + 0.1 * A"), plugins.Poisson("change(lost)")]
    )
    data = [[[62, 20], [57, torch.nan], [20, 15], [24, 6]], [[50, 41], [35, 30], [12, 14], [11, 3]]]
    values |= {"s": 2.0, "other": 0.8}
    series = filter_of(model, noise, list(values), data, conditions=[{}, {"d": "other"}])
    return series, torch.tensor([list(values.values())], dtype=torch.float64)


def values_of(series, theta):
    return series.approximate(series.experiment.numbers(theta), SETTINGS).sum(1)


@settings(max_examples=8)
@given(seed=st.integers(0, 1000))
def test_the_gradient_is_that_of_central_differences(seed):
    series, theta = with_events()
    theta = theta * (1 + 0.05 * torch.rand(6, generator=torch.Generator().manual_seed(seed)))
    found, steps = kalman_derivatives(series, SETTINGS, theta), torch.diag(1e-4 * theta[0])
    slopes = (values_of(series, theta + steps) - values_of(series, theta - steps)) / 2e-4
    torch.testing.assert_close(found.log_likelihood, values_of(series, theta))
    torch.testing.assert_close((found.gradient * theta)[0], slopes, rtol=1e-3, atol=1e-3)


def test_a_switch_on_the_end_of_a_leg_has_its_slope():
    series, theta = with_events()
    here, before = values_of(series, torch.cat([theta, theta - 1e-5 * torch.eye(6)[2]]))
    slope = kalman_derivatives(series, SETTINGS, theta).gradient[0, 2]
    torch.testing.assert_close(slope, (here - before) / 1e-5, rtol=1e-2, atol=0)


def test_impossible_values_have_no_derivatives():
    series, theta = with_events()
    found = kalman_derivatives(series, SETTINGS, torch.cat([theta, -theta]))
    assert found.log_likelihood.isfinite().tolist() == [True, False]
    assert found.gradient[0].all()
    assert not found.gradient[1].any()
    assert not found.information[1].any()


def test_a_ring_of_species_matches_the_dense_filter(monkeypatch):
    # Through the tables that a large network takes.
    monkeypatch.setattr(pieces, "_WRITTEN_OUT", 0)
    n, h, data = 8, 0.25, [[58.0, 45.0], [55.0, 52.0], [47.0, 49.0], [50.0, 57.0]]
    reactions = [Reaction(f"X{i} -> X{(i + 1) % n}", rate="k") for i in range(n)]
    start = {f"X{i}": 40.0 + 3 * i for i in range(n)}
    noise = plugins.Gaussian(["X0", "X3"], "s")
    series = filter_of(CLE(start, {"k": 1}, reactions), noise, ["k", "s"], [data])
    one = torch.eye(n, dtype=torch.float64)
    changes = one.roll(1, 0) - one

    def residuals_and_peaks(theta):
        k, s = theta
        x, covariance, rows = one.new_tensor(list(start.values())), 0 * one, []
        inverse = torch.linalg.inv(one - h / 2 * k * changes)
        for row in data:
            for _ in range(4):
                middle = x + h / 2 * k * changes @ x / (1 + h / 2 * k)
                slope, kicks = 2 * inverse - one, inverse @ changes
                covariance = slope @ covariance @ slope.T + h * k * kicks * middle @ kicks.T
                x = slope @ x
            for i, datum in zip((0, 3), row, strict=True):
                variance, gap, reach = covariance[i, i] + s**2, datum - x[i], covariance[i]
                rows += [gap / variance.sqrt(), -0.5 * (2 * torch.pi * variance).log()]
                x, covariance = (
                    x + reach * gap / variance,
                    covariance - reach.outer(reach) / variance,
                )
        return torch.stack(rows)

    theta = one.new_tensor([[0.9, 3.0]])
    rows = residuals_and_peaks(theta[0])
    slopes = torch.autograd.functional.jacobian(residuals_and_peaks, theta[0])
    found = kalman_derivatives(series, SETTINGS, theta)
    assert found.log_likelihood == pytest.approx(float((rows[1::2] - rows[::2] ** 2 / 2).sum()))
    torch.testing.assert_close(found.gradient[0], slopes[1::2].sum(0) - rows[::2] @ slopes[::2])
    torch.testing.assert_close(found.information[0], slopes.T @ slopes)
