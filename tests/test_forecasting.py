"""Forecasts of a Brownian level with an unknown drift, whose law given the data is Gaussian."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from torch.distributions import Normal, Uniform

from pyro_cle import (
    ABCSMCDC,
    CLE,
    Event,
    Input,
    Reaction,
    Simulator,
    Variable,
    forecast,
    load_problem,
    load_result,
    read_data,
)
from pyro_cle.plugins import Exact, Gaussian, Poisson
from pyro_cle.results.file import group_names, group_of, save_result, wrap

TIMES, FUTURE = np.arange(1.0, 7.0), np.array([7.0, 9.0])
LEVELS = np.array([1.4, 0.9, 4.6, 4.1, 7.9, 5.2])
SIGMA, PRIOR = 0.8, {"drift": Normal(0.0, 2.0)}


def walk(rate="drift", observed="X", sigma=SIGMA, times=TIMES, conditions=None, **parts):
    model = CLE({}, {"drift": 1.0}, [], variables={"X": Variable(0.0, rate, 1.0)}, **parts)
    observation = Gaussian([observed], sigma)
    return Simulator(model, times, observation, ["drift"], step=0.5, conditions=conditions)


def fit(simulator, data, prior=PRIOR, **options):
    return ABCSMCDC(simulator, prior, show_progress_bars=False, **options)(data, 1500, seed=1)


def without_state(idata):
    groups = {name: group_of(idata, name) for name in group_names(idata) if name != "last_state"}
    return wrap(groups, idata.attrs)


def law(seen, values, wanted, sigmas=SIGMA, future_sigma=SIGMA):
    """Mean and sd of new readings. Each reading is X(end) - X(start), a pair `(start, end)`."""
    start, end = np.array([*seen, *wanted], dtype=float).T
    overlap = (np.minimum.outer(end, end) - np.maximum.outer(start, start)).clip(0)
    cov, n = overlap + 4 * np.outer(end - start, end - start), len(seen)
    gain = np.linalg.solve(cov[:n, :n] + np.eye(n) * np.square(sigmas), cov[:n, n:]).T
    return gain @ values, np.sqrt(np.diag(cov[n:, n:] - gain @ cov[:n, n:]) + future_sigma**2)


def levels(times):
    return [(0, time) for time in times]


def assert_law(draws, mean, sd):
    draws = draws.values.reshape(-1, len(mean))
    # Four standard errors of 1,000 independent draws.
    assert (abs(draws.mean(0) - mean) < 4 * sd / math.sqrt(1000)).all()
    assert draws.std(0) == pytest.approx(sd, rel=4 / math.sqrt(2000))


@pytest.fixture(scope="module")
def result():
    return fit(walk(), LEVELS[:, None])


@pytest.mark.parametrize("prepare", [lambda idata: idata, without_state])
def test_a_forecast_has_the_law_given_the_data(result, prepare, tmp_path):
    save_result(prepare(result), tmp_path / "fit.nc")
    ahead = forecast(walk(), load_result(tmp_path / "fit.nc"), FUTURE, seed=0)
    assert_law(ahead["predictions"]["X"], *law(levels(TIMES), LEVELS, levels(FUTURE)))
    hidden = law(levels(TIMES), LEVELS, levels(FUTURE), future_sigma=0)
    assert_law(ahead["predicted_species"]["X"], *hidden)
    again = forecast(walk(), prepare(result), FUTURE, seed=0)
    assert group_of(again, "predictions").equals(group_of(ahead, "predictions"))
    assert "predictions" not in group_names(result)


@pytest.mark.parametrize(
    ("changes", "shift"),
    [
        ({"rate": "drift + 2"}, [2, 6]),
        ({"rate": "drift + u", "inputs": {"u": Input([0, 8, 9], [5, 1, 1], hold=True)}}, [5, 11]),
        ({"events": [Event(6, {"X": "X + 3"})]}, [3, 3]),
        ({"events": [Event(0, {"X": "X + 3"}, every=2)]}, [0, 3]),
        ({"events": [Event(1, {"X": "X + 3"}, every=2), Event("X > 99", {"X": 0})]}, [3, 6]),
    ],
)
def test_a_what_if_leaves_the_past_alone(result, changes, shift):
    mean, sd = law(levels(TIMES), LEVELS, levels(FUTURE))
    ahead = forecast(walk(**changes), result, FUTURE, seed=0)
    assert_law(ahead["predictions"]["X"], mean + shift, sd)


def test_each_draw_goes_on_from_its_own_path(result):
    ahead = forecast(walk(), result, [6 + 1e-6], seed=0)["predicted_species"]["X"]
    assert ahead.values == pytest.approx(result["species"]["X"].values[..., -1:], abs=0.01)


def test_the_filter_refuses_a_model_with_another_past(result):
    with pytest.raises(ValueError, match="begin after the data"):
        forecast(walk("drift + 0.1"), without_state(result), FUTURE)
    ahead = forecast(walk("drift + where(t > 6, 2, 0)"), without_state(result), FUTURE, seed=0)
    mean, sd = law(levels(TIMES), LEVELS, levels(FUTURE))
    assert_law(ahead["predictions"]["X"], mean + np.array([2, 6]), sd)


def test_blank_last_rows_may_be_forecast_or_passed_over():
    idata = fit(walk(), np.r_[LEVELS[:4], np.nan, np.nan][:, None])
    for times in ([5.0, 6.5], FUTURE):
        ahead = forecast(walk(), idata, times, seed=0)
        assert_law(ahead["predictions"]["X"], *law(levels(TIMES[:4]), LEVELS[:4], levels(times)))


def test_error_bars_keep_their_last_value():
    sigmas = np.array([0.3, 2.0, 0.5, 1.0, 0.4, 3.0])
    simulator = walk(sigma=sigmas[:, None])
    idata, exact = (
        fit(simulator, LEVELS[:, None]),
        law(levels(TIMES), LEVELS, levels(FUTURE), sigmas, 3),
    )
    for stored in (idata, without_state(idata)):
        assert_law(forecast(simulator, stored, FUTURE, seed=0)["predictions"]["X"], *exact)


def test_windows_reach_back_into_the_data():
    simulator = walk(observed="change(X, 3)")
    ahead = forecast(simulator, fit(simulator, LEVELS[:, None]), FUTURE, seed=0)
    seen, wanted = ([(max(t - 3, 0), t) for t in times] for times in (TIMES, FUTURE))
    assert_law(ahead["predictions"]["change(X, 3)"], *law(seen, LEVELS, wanted))


def test_counts_go_on_from_each_series_last_row_and_dates_are_times():
    dates = [f"2024-03-0{day}" for day in (2, 3, 5, 2, 3)]
    table = pd.DataFrame({"date": dates, "town": [*"aaabb"], "cases": [98, 105, 197, 101, 96]})
    data = read_data(table, series="town", time_origin="2024-03-01")
    model = CLE({"I": 0}, {"k": 100}, [Reaction("-> I", rate="k", name="onset")])
    simulator = Simulator(model, data.times, Gaussian(["change(onset)"], 2.0), ["k"])
    idata = fit(simulator, data, {"k": Uniform(50.0, 150.0)})
    rate = idata["posterior"]["k"].values.mean()
    for stored, times in (
        (idata, ["2024-03-06", "2024-03-08"]),
        (without_state(idata), pd.to_datetime(["2024-03-06", "2024-03-08"])),
    ):
        cases = forecast(simulator, stored, times, seed=0)["predictions"]["change(onset)"]
        assert cases["time"].values.tolist() == [5, 7]
        for town, days in (("a", [1, 2]), ("b", [3, 2])):
            means = cases.sel(series=town).mean(["chain", "draw"]).values
            assert means == pytest.approx(rate * np.array(days), abs=2.0)
    with pytest.raises(ValueError, match="after the last datum, at 2024-03-05"):
        forecast(simulator, idata, ["2024-03-05"])


def test_a_censored_cell_is_a_limit_in_the_past_only():
    data = read_data(pd.DataFrame({"time": TIMES, "X": [*map(str, LEVELS[:5]), "<20"]}))
    idata, exact = fit(walk(), data), law(levels(TIMES[:5]), LEVELS[:5], levels(FUTURE))
    for stored in (idata, without_state(idata)):
        assert_law(forecast(walk(), stored, FUTURE, seed=0)["predictions"]["X"], *exact)


def test_a_delayed_event_that_is_pending_still_happens():
    pending = Event("t > 5", {"X": "X + 30"}, delay=3)
    idata = fit(walk(events=[pending]), LEVELS[:, None])
    changed = walk(events=[Event("X > 999", {"X": 0}), pending])
    mean, sd = law(levels(TIMES), LEVELS, levels(FUTURE))
    ahead = forecast(changed, idata, FUTURE, seed=0)
    assert_law(ahead["predictions"]["X"], mean + np.array([0, 30]), sd)


def test_conditions_and_fixed_species_may_change():
    def simulator(supply, doses):
        reactions = [Reaction("S -> S + A", propensity="k * S * dose")]
        model = CLE({"S": supply, "A": 0}, {"k": 1, "dose": 1}, reactions, fixed=["S"])
        conditions = [{"dose": dose} for dose in doses]
        return Simulator(model, [1, 2], Gaussian(["A"], 0.01), ["k"], "ode", conditions=conditions)

    data = torch.tensor([[10.0, 20.0], [20.0, 40.0]])[..., None]
    idata = fit(simulator(10, [1, 2]), data, {"k": Uniform(0.0, 3.0)})
    ahead = forecast(simulator(5, [4, 0]), idata, [3], seed=0)["predictions"]["A"]
    assert ahead.mean(["chain", "draw", "time"]).values == pytest.approx([40, 40], abs=0.01)
    with pytest.raises(ValueError, match="3 conditions, but the result has 2"):
        forecast(simulator(5, [1, 2, 3]), idata, [3])


def test_bands_cover_what_comes_in_each_of_many_outbreaks():
    reactions = [
        Reaction("S + I -> 2 I", propensity="beta * S * I / 5000", name="infection"),
        Reaction("I ->", rate=0.15),
    ]
    model, towns = CLE({"S": 5000, "I": 20}, {"beta": 0.3}, reactions), 150
    settings = (Poisson("0.5 * change(infection)"), ["beta"])
    truth = Simulator(model, [7, 14, 21, 28], *settings, "gillespie")
    cases = truth(torch.full((towns, 1), 0.3), seed=0)
    simulator = Simulator(model, [7, 14, 21], *settings)
    sampler = ABCSMCDC(simulator, {"beta": Uniform(0.2, 0.4)}, show_progress_bars=False)
    idata = sampler(cases[:, :3], num_particles=50, num_samples=200, seed=0)
    (draws,) = forecast(simulator, idata, [28], seed=0)["predictions"].data_vars.values()
    low, high = np.quantile(draws.values[0], [0.05, 0.95], 0)
    came = cases[:, 3].numpy()
    assert ((low <= came) & (came <= high)).mean() == pytest.approx(0.9, abs=3 * 0.3 / towns**0.5)
    # A forecast that ignored each town's state would be as wide as the towns differ.
    assert (high - low).mean() < 0.6 * np.ptp(np.quantile(came, [0.05, 0.95]))


def test_each_series_keeps_its_own_random_effect():
    model = CLE({}, {"drift": 1.0}, [], variables={"X": Variable(0.0, "drift", 1.0)})
    effects = {"step": 0.5, "random_effects": {"drift": 1.0}}
    simulator = Simulator(model, TIMES, Gaussian(["X"], SIGMA), ["drift"], **effects)
    drifts = np.array([10.0, 30.0, 60.0])
    sampler = ABCSMCDC(simulator, {"drift": Uniform(0.0, 300.0)}, show_progress_bars=False)
    idata = sampler(np.outer(drifts, TIMES)[..., None], 100, num_samples=200, seed=0)
    for stored in (idata, without_state(idata)):
        ahead = forecast(simulator, stored, [9], seed=0)["predictions"]["X"]
        assert ahead.mean(["chain", "draw", "time"]).values == pytest.approx(9 * drifts, abs=1.0)


def test_a_pyro_prior_and_several_chains():
    def prior():
        centre = pyro.sample("centre", pyro.distributions.Normal(0.0, 2**0.5))
        pyro.sample("drift", pyro.distributions.Normal(centre, 2**0.5))

    sampler = ABCSMCDC(walk(), prior, show_progress_bars=False)
    idata = sampler(LEVELS[:, None], 500, num_chains=2, num_samples=700, seed=0)
    ahead = forecast(walk(), idata, FUTURE, seed=0)["predictions"]["X"]
    assert ahead.shape == (2, 700, 2)
    assert_law(ahead, *law(levels(TIMES), LEVELS, levels(FUTURE)))


def test_a_result_of_the_first_format_is_filtered():
    folder = Path(__file__).parent / "fixtures" / "problem_v1"
    problem, idata = load_problem(folder / "problem.toml"), load_result(folder / "posterior.nc")
    last = float(problem.data.times[-1])
    ahead = forecast(problem.simulator, idata, [last * (1 + 1e-6)], seed=0)
    for name, given in group_of(idata, "observed_data").isel(time=-1).items():
        miss = abs(ahead["predictions"][name] - given).median()
        assert miss < abs(idata["posterior_predictive"][name][..., -1] - given).median()


class Rounded:
    observed, parameters = ("X",), ()

    def sample(self, signal, parameters, generator):
        return signal


def test_mistakes_are_named(result):
    other = CLE({"Y": 1}, {"drift": 1, "k": 1}, [Reaction("Y ->", rate="k")])
    wider = CLE({}, {"drift": 1, "k": 1}, [], variables={"X": Variable(0.0, "drift * k", 1.0)})
    short = walk("drift + u", inputs={"u": Input([0, 8], [0, 0])})
    for simulator, times, message in (
        (walk(), [6, 7], "after the last datum, at 6"),
        (walk(), [8, 7], "must increase"),
        (walk(), [], "one or more"),
        (walk(), ["2024-01-01"], "had no dates"),
        (short, FUTURE, "known from 0 to 8"),
        (walk(events=[Event(3, {"X": 0})]), FUTURE, "lies in the past"),
        (Simulator(other, TIMES, Poisson(["Y"]), ["drift"]), FUTURE, "no species X"),
        (Simulator(wider, TIMES, Exact(["X"]), ["k"]), FUTURE, "k was not fitted"),
    ):
        with pytest.raises(ValueError, match=message):
            forecast(simulator, result, times)
    with pytest.raises(TypeError, match="no result"):
        forecast(walk(), {}, FUTURE)
    unlikely = Simulator(wider, TIMES, Rounded(), ["drift"], step=0.5)
    with pytest.raises(ValueError, match="Rounded has no density"):
        forecast(unlikely, without_state(result), FUTURE)
