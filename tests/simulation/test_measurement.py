"""Formulas, error bars, limits and rows, from the table to the density."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from pyro_cle import ABCSMCDC, CLE, Reaction, Simulator, read_data
from pyro_cle.plugins import ByColumn, Censored, Exact, Gaussian, LogNormal, Poisson
from pyro_cle.simulation.simulator import bind

TIMES = [1.0, 2.0, 3.0]
#: Without noise, A is 10 t and B is 4 t.
A, B = 10 * np.array(TIMES), 4 * np.array(TIMES)


def simulator(observation, unknowns=("k",), definitions=None, **options):
    reactions = [Reaction("-> A", "k", name="birth"), Reaction("-> B", 4)]
    model = CLE({"A": 0, "B": 0}, {"k": 10}, reactions, definitions=definitions or {})
    return Simulator(model, TIMES, observation, unknowns, "ode", 0.5, driver="torch", **options)


def table(times=TIMES, **columns):
    return pd.DataFrame({"time": times, **columns})


def log_likelihood(simulator, x_o, theta=(10.0,)):
    experiment, data = bind(simulator, x_o)
    numbers = experiment.numbers(torch.tensor([theta]))
    states = experiment.states(numbers, experiment.grid(0.5), 0)
    signal = experiment.signal(numbers, states, experiment.times)
    return float(experiment.log_density(numbers, states, data, signal).sum())


def test_a_formula_follows_the_amounts_the_time_and_the_unknowns():
    noisy = simulator(Gaussian("A", "a + slope * t + 0.1 * B"), ["k", "a"], {"slope": "k / 20"})
    sd, data = 2 + 0.5 * np.array(TIMES) + 0.1 * B, np.array([12.0, 15, 31])
    found = log_likelihood(noisy, data, (10.0, 2.0))
    assert found == pytest.approx(stats.norm(A, sd).logpdf(data).sum(), rel=1e-5)
    draws = noisy(torch.tensor([10.0, 2.0]).expand(4000, 2), seed=0)[..., 0]
    np.testing.assert_allclose(draws.std(0), sd, rtol=4 / math.sqrt(2 * 4000))


def test_error_bars_limits_and_models_keep_to_their_columns():
    frame = table(
        TIMES * 2,
        series=list("aaabbb"),
        A=["<5", 21, ">=33", 9, "<=18", ">28"],
        B=["<3.3", 9, None, 4.5, 7, ">13"],
        sd=[1, 2, None, 0.5, 3, 4],
    )
    data = read_data(frame, errors={"B": "sd"})
    observation = ByColumn([Poisson("A"), Gaussian("B", data.errors[..., 1:])])
    counts = [stats.poisson(mean) for mean in A]
    expected = [
        *(counts[0].logcdf(4), counts[1].logpmf(21), counts[2].logsf(32)),
        *(counts[0].logpmf(9), counts[1].logcdf(18), counts[2].logsf(28)),
        *(stats.norm(4, 1).logcdf(3.3), stats.norm(8, 2).logpdf(9)),
        *(stats.norm(4, 0.5).logpdf(4.5), stats.norm(8, 3).logpdf(7), stats.norm(12, 4).logsf(13)),
    ]
    assert log_likelihood(simulator(observation), data) == pytest.approx(sum(expected), rel=1e-5)


@pytest.mark.parametrize("exact", [True, False])
def test_a_fit_to_censored_data_with_error_bars_matches_quadrature(exact):
    data = read_data(table(A=["<14", "<22", 27], sd=[2, 3, 6]), errors="sd")
    rates = np.linspace(0, 20, 2001)
    weights = stats.norm(rates, 2).cdf(14) * stats.norm(2 * rates, 3).cdf(22)
    weights *= stats.norm(3 * rates, 6).pdf(27)
    mean = np.average(rates, weights=weights)
    sd = np.average((rates - mean) ** 2, weights=weights) ** 0.5
    model = CLE({"A": 0}, {"k": 10}, [Reaction("-> A", "k")])
    noisy = Simulator(model, TIMES, Gaussian("A", data.errors), ["k"], "ode")
    prior = {"k": torch.distributions.Uniform(0.0, 20.0)}
    sampler = ABCSMCDC(noisy, prior, exact=exact, show_progress_bars=False)
    draws = sampler(data, num_particles=400, seed=0).posterior["k"].values
    assert abs(draws.mean() - mean) < 5 * sd / math.sqrt(400)
    assert draws.std() == pytest.approx(sd, rel=5 / math.sqrt(800))


def test_simulated_and_real_data_meet_at_the_limits():
    data = read_data(table(A=[0, "<25", 28]))
    experiment, values = bind(simulator(Censored(LogNormal("A", 0.01), lower=12)), data)
    simulated = experiment.simulate(torch.tensor([[10.0]]), 0.5, seed=0)
    assert values.flatten().tolist() == [12, 25, 28]
    assert simulated.flatten().tolist() == [12, 25, pytest.approx(30, rel=0.05)]


def test_a_change_runs_from_the_series_own_previous_row():
    frame = table([1, 2, 3, 1, 3], series=list("aaabb"), cases=[9, None, 11, 8, 23])
    expected = stats.poisson([10, 10, 10, 20]).logpmf([9, 11, 8, 23]).sum()
    found = log_likelihood(simulator(Poisson("change(birth)")), read_data(frame))
    assert found == pytest.approx(expected, rel=1e-5)


def test_all_that_decides_the_noise_is_described():
    def described(observation, x_o=A, **options):
        return bind(simulator(observation, **options), x_o)[0].describe()["observation model"]

    builders = [
        lambda: described(Gaussian("A", [1, 2, 3])),
        lambda: described(Gaussian("A", [1, 2, 4])),
        lambda: described(Gaussian("A", "s"), definitions={"s": "k"}),
        lambda: described(Gaussian("A", "s"), definitions={"s": "2 * k"}),
        lambda: described(ByColumn([Censored(Gaussian("A", 1), 2)])),
        lambda: described(ByColumn([Censored(Gaussian("A", 3), 2)])),
        lambda: described(Gaussian("A", 1), read_data(table(A=["<1", 2, 3]))),
        lambda: described(Gaussian("A", 1), read_data(table(A=[1, "<2", 3]))),
    ]
    texts = [build() for build in builders]
    assert len(set(texts)) == len(texts) and " at 0x" not in "".join(texts)


@pytest.mark.parametrize(
    ("value", "dtype"), [(0.1, torch.float32), (2**24 + 1, torch.float64), (1e-50, torch.float64)]
)
def test_data_are_float32_unless_that_would_damage_them(value, dtype):
    assert bind(simulator(Exact("A")), [value, 1, 2])[1].dtype == dtype


@pytest.mark.parametrize(
    ("observation", "x_o", "message"),
    [
        (Gaussian("A", [1, 2]), A, "sigma has values for 2 times, but there are 3"),
        (Gaussian("A", np.ones((2, 3))), A, "for 2 series, but there are 1"),
        (Gaussian("A", [1, math.nan, 1]), A, "no value for A at time point 2"),
        (Gaussian("A", "a + A"), A, "'a' in the noise setting 'a \\+ A'"),
        (Exact("A"), read_data(table(A=["<1", 2, 3])), "Exact has no tail probability"),
        (Censored(Poisson("A"), 1), [0.5, 2.5, 3], "2.5"),
    ],
)
def test_what_does_not_fit_the_data_is_refused(observation, x_o, message):
    with pytest.raises(ValueError, match=message):
        bind(simulator(observation), x_o)


def test_error_bars_are_neither_dropped_nor_swapped_in_silence():
    data = read_data(table(B=B, A=A, b=1, a=2), errors={"A": "a", "B": "b"})
    with pytest.warns(UserWarning, match="sigma=data.errors"):
        bind(simulator(Gaussian(["A", "B"], 1)), data)
    with pytest.raises(ValueError, match="in another order"):
        bind(simulator(Gaussian(["A", "B"], data.errors)), data)


def test_cells_reach_the_experiment():
    data = read_data(table([1, 1, 2, 3], A=[9, 12, 20, 31]), snapshots=True)
    assert bind(simulator(Exact("A")), data)[0].snapshots
    with pytest.raises(ValueError, match="the data have only one"):
        bind(simulator(Exact("A"), random_effects={"k": 0.1}), A)
