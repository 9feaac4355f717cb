"""Forecasts from past origins: what they may know, and how they are scored."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Uniform

from pyro_cle import CLE, Input, Reaction, Simulator, backtest, plots, read_data
from pyro_cle.analysis.scores import crps, summarize_backtest
from pyro_cle.plugins import Gaussian

pytestmark = pytest.mark.filterwarnings("ignore::pyro_cle.FitWarning")
FORECAST, PRIOR = ["q05", "median", "q95"], {"k": Uniform(5.0, 40.0)}
QUICK = {"seed": 0, "num_particles": 50, "show_progress_bars": False}


def arrivals(rain=None):
    inputs = {"rain": rain or Input([-1, 99], [1, 1])}
    return CLE(
        {"A": 0}, {"k": 20.0}, [Reaction("-> A", rate="k * rain", name="new")], inputs=inputs
    )


def weekly(later):
    """Its weeks after the fourth are scaled by `later`, in every column."""
    scale = np.where(np.arange(6) < 4, 1, later)
    return pd.DataFrame(
        {
            "week": [f"2024-W{n:02}" for n in range(1, 7)],
            "cases": scale * [150, 160, 120, 170, 140, 130],
            "sd": scale * [5, np.nan, 7, 8, 9, 10],
            "rain": scale * [1.0, 1.1, 0.9, 1.2, 1.0, 0.9],
        }
    ).assign(cases=lambda table: table["cases"].where(table["sd"].notna()))


def from_table(table, origins=("2024-W03", "2024-W04"), **options):
    data = read_data(
        table, columns="cases", errors="sd", covariates="rain", time_origin="2024-01-01"
    )
    starts, rain = data.since[:, 0].tolist(), data.covariates["rain"].tolist()
    model = arrivals(Input([*starts, 99], [*rain, rain[-1]]))
    observation = Gaussian({"cases": "change(new)"}, sigma=data.errors)
    simulator = Simulator(model, data.times, observation, ["k"])
    return backtest(simulator, PRIOR, data, origins, horizon=2, **QUICK | options)


def test_later_values_error_bars_and_covariates_change_no_bit():
    one, other = from_table(weekly(1)), from_table(weekly(1e3 * np.pi))
    assert one[FORECAST].equals(other[FORECAST])
    assert one[["origin", "time"]].values.tolist() == [[21, 28], [21, 35], [28, 35], [28, 42]]
    assert one["naive_crps"].tolist() == [50, 20, 30, 40]
    assert set(one["column"]) == {"cases"}
    assert summarize_backtest(one)["forecasts"].tolist() == [2, 2]
    assert len(plots.plot_backtest(one).axes) == 1
    known = from_table(weekly(3), "2024-W04", known_inputs=["rain"])
    assert known["median"].iloc[-1] > 1.5 * one["median"].iloc[-1]


def test_a_count_is_forecast_over_its_own_interval():
    times = {"daily": [1, 2, 3, 4, 5, 6], "sparse": [2, 4, 6]}
    rows = [(s, t, str(20 * own[0])) for s, own in times.items() for t in own]
    rows[5] = ("daily", 6, "<500")
    data = read_data(pd.DataFrame(rows, columns=["series", "time", "n"]))
    simulator = Simulator(arrivals(), data.times, Gaussian({"n": "change(new)"}, 1.0), ["k"])
    table = backtest(simulator, PRIOR, data, [3], horizon=3, **QUICK)
    assert table.groupby("series").size().to_dict() == {"daily": 3, "sparse": 2}
    np.testing.assert_allclose(table["median"], [20, 40, 20, 20, 40], rtol=0.2)
    assert table["crps"].isna().tolist() == [False, False, False, True, False]


@pytest.mark.parametrize(
    ("origins", "message"),
    [
        ([3], "No row lies after"),
        ([0.5], "no value up to"),
        ([], "one or more"),
        (["2024-01-01"], "no dates"),
    ],
)
def test_origins_that_cannot_be_used_are_named(origins, message):
    simulator = Simulator(arrivals(), [1, 2, 3], Gaussian("A", 1.0), ["k"])
    with pytest.raises(ValueError, match=message):
        backtest(simulator, PRIOR, [[20], [40], [60]], origins, **QUICK)


@given(st.lists(st.floats(-100, 100), min_size=1, max_size=30), st.floats(-100, 100))
def test_the_crps_is_the_integral_that_defines_it(draws, observed):
    edges = np.sort([*draws, observed])
    below = (np.array(draws)[:, None] <= edges[:-1]).mean(0)
    integral = ((below - (observed <= edges[:-1])) ** 2 * np.diff(edges)).sum()
    assert crps(np.array(draws), observed) == pytest.approx(integral, abs=1e-9)
