import numpy as np
import pytest
import torch
from scipy import linalg, stats

from pyro_cle import CLE, Simulator, Variable
from pyro_cle.likelihood.choice import filter_for
from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.plugins import Gaussian
from pyro_cle.simulation.simulator import bind

STEP, RUNS, DATA = 1 / 128, 1000, [0.4, -1.9, -0.3, 2.5]


def by_hand(w):
    """A damped oscillator is linear, so the Kalman filter is exact for it."""
    drift = np.array([[-0.2, w], [-w, -0.2]])
    move, steady = linalg.expm(drift), linalg.solve_continuous_lyapunov(drift, -np.diag([0.09, 1]))
    mean, covariance, total = np.array([2.0, 0.0]), np.zeros((2, 2)), 0.0
    for datum in DATA:
        mean, covariance = move @ mean, steady + move @ (covariance - steady) @ move.T
        variance = covariance[0, 0] + 0.01
        total += stats.norm.logpdf(datum, mean[0], variance**0.5)
        gain = covariance[:, 0] / variance
        mean, covariance = (
            mean + gain * (datum - mean[0]),
            covariance - np.outer(gain, gain) * variance,
        )
    return total


@pytest.mark.parametrize("span", [0.05, 0.25])
def test_steering_a_hidden_state_to_move_a_measured_one_is_unbiased(span):
    variables = {
        "x": Variable(2.0, "w * y - 0.2 * x", 0.3),
        "y": Variable(0.0, "-w * x - 0.2 * y", 1.0),
    }
    model = CLE({}, {"w": 1.5}, [], variables=variables)
    simulator = Simulator(model, [1, 2, 3, 4], Gaussian("x", 0.1), ["w"], "strang", STEP)
    series = filter_for(*bind(simulator, torch.tensor(DATA)[:, None]))
    numbers = series.experiment.numbers(torch.full((RUNS, 1), 1.5))
    found = series.estimate(numbers, FilterSettings(STEP, span, particles=16), 0).log_likelihood
    ratios = (found[:, 0] - by_hand(1.5)).exp()
    # The step's own error is of the order of its square.
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / RUNS**0.5 + 20 * STEP**2 < 0.15
