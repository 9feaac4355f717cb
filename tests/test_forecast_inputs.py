"""Forecasts of rate equations, whose values follow from each draw: events, intervals and dates."""

import warnings
from argparse import Namespace

import numpy as np
import pandas as pd
import pytest
from torch.distributions import Uniform

from pyro_cle import ABCSMCDC, CLE, Event, Reaction, Simulator, compare, forecast, read_data
from pyro_cle.cli.forecast import _times
from pyro_cle.plugins import Censored, Gaussian
from pyro_cle.results.dates import date_texts
from pyro_cle.results.file import group_names, group_of, wrap
from pyro_cle.results.stored_fit import with_table
from pyro_cle.simulation.simulator import bind, changed_from

OLD_DOSE = Event(4, {"Y": "Y + 1"})


def inflow(times, observation, unknowns=("a",), events=(), when=4, **options):
    reactions = [Reaction("-> X", rate="a", name="case"), Reaction("-> Y", "a", name="death")]
    model = CLE({"X": 0, "Y": 0}, {"a": 1, "when": when}, reactions, events=events)
    return Simulator(model, times, observation, unknowns, "ode", **options)


def fit(simulator, data):
    prior = {name: Uniform(0.0, 3.0) for name in simulator.parameter_names}
    sampler = ABCSMCDC(simulator, prior, show_progress_bars=False)
    with warnings.catch_warnings(action="ignore"):
        return sampler(data, 100, seed=0, num_samples=200)


def means(idata, group, name):
    return idata[group][name].mean(["chain", "draw"]).values


@pytest.fixture(scope="module")
def dosed():
    def simulator(*events, when=9):
        later = Event("when", {"X": "X + 100"})
        return inflow([1, 2, 3, 4], Gaussian("X", 0.01), ["a"], [OLD_DOSE, later, *events], when)

    return simulator, fit(simulator(), np.arange(1.0, 5.0)[:, None])


@pytest.mark.parametrize(
    ("events", "when", "doses"),
    [
        ([], 4, [100, 100]),
        ([Event("when - 5", {"X": "X + 10"})], 9, [10, 10]),
        ([Event(3, {"X": "X + 10"}, delay=1)], 9, [10, 10]),
        ([Event(4, {"X": "X + 10"})], 9, [10, 10]),
        ([Event(4, {"X": "X + 10"}, every=1)], 9, [20, 30]),
        ([Event(0, {"X": "X + 10"}, every=3)], 9, [0, 10]),
    ],
)
def test_a_new_event_at_the_last_datum_comes_just_after_it(dosed, events, when, doses):
    ahead = forecast(dosed[0](*events, when=when), dosed[1], [5, 6], seed=0)
    assert means(ahead, "predicted_species", "X") - [5, 6] == pytest.approx(doses, abs=0.02)
    assert means(ahead, "predicted_species", "Y") == pytest.approx([6, 7], abs=0.02)


def test_a_schedule_that_began_earlier_has_had_its_turn_at_the_last_datum(dosed):
    with pytest.warns(UserWarning, match="To include it, begin at 4"):
        ahead = forecast(dosed[0](Event(0, {"X": "X + 10"}, every=2)), dosed[1], [5, 6], seed=0)
    assert means(ahead, "predicted_species", "X") == pytest.approx([5, 16], abs=0.02)


def test_an_event_moved_into_the_past_is_refused(dosed):
    with pytest.raises(ValueError, match="lies in the past"):
        forecast(dosed[0](when=2), dosed[1], [5])


@pytest.fixture(scope="module")
def strains():
    rows = [(day, "wt", 2.0 * day, 0.01) for day in (1, 2, 3, 4)]
    rows += [(day, "ko", 0.5 * day, bar) for day, bar in ((1, 0.01), (2, 3.0))]
    table = pd.DataFrame(rows, columns=["day", "series", "X", "sd"])
    fits = []
    for rows in (table.iloc[::-1], table):
        data = read_data(rows, errors="sd")
        conditions = [{"a": f"a_{label}", "scale": 1} for label in data.series]
        observation = Gaussian("scale * X", data.errors)
        simulator = inflow(data.times, observation, ["a_wt", "a_ko"], conditions=conditions)
        fits.append(fit(simulator, data))
    return simulator, *fits


def test_each_series_keeps_its_own_last_error_bar(strains):
    ahead = forecast(strains[0], strains[2], [5], seed=0)["predictions"]["scale * X"]
    assert float(ahead.sel(series="ko").std()) == pytest.approx(3, rel=4 / np.sqrt(400))
    assert float(ahead.sel(series="wt").std()) < 0.02


@pytest.mark.parametrize(
    ("changes", "wt", "ko"),
    [
        ({"a_wt": "a_wt / 2"}, 10, 3),
        ({"a_ko": "a_wt"}, 12, 6),
        ({"a_ko": 0, "a": "2 * a"}, 16, 2),
        ({"scale": "3 * scale"}, 36, 9),
    ],
)
def test_a_what_if_may_set_names_of_conditions_and_of_the_observation(strains, changes, wt, ko):
    plain, changed = (
        forecast(simulator, strains[2], [6], seed=0)
        for simulator in (strains[0], changed_from(strains[0], 4.0, changes))
    )
    gain = means(changed, "predictions", "scale * X") - means(plain, "predictions", "scale * X")
    assert gain.ravel() + np.array([12, 3]) == pytest.approx([wt, ko], abs=0.05)


def test_rows_are_scored_in_one_order_however_the_table_has_them(strains):
    one, other = (means(idata, "log_likelihood", "data") for idata in strains[1:])
    assert one == pytest.approx(other, abs=0.3)
    assert one[1] == pytest.approx(-np.log(3 * np.sqrt(2 * np.pi)), abs=0.01)


def test_a_column_counts_on_from_its_own_last_row():
    rows = [(day, "n", 1) for day in range(1, 11)] + [(day, "m", 4) for day in (4, 8)]
    data = read_data(pd.DataFrame(rows[::-1], columns=["day", "variable", "value"]))
    simulator = inflow(data.times, Gaussian({"n": "change(case)", "m": "change(death)"}, 0.01))
    idata = fit(simulator, data)
    groups = {name: group_of(idata, name) for name in group_names(idata) if name != "last_state"}
    for stored in (idata, wrap(groups, idata.attrs)):
        with pytest.warns(UserWarning, match="intervals of 1, but a forecast of it is over"):
            ahead = forecast(simulator, stored, [12, 16], seed=0)
        assert means(ahead, "predictions", "change(case)") == pytest.approx([2, 4], abs=0.02)
        assert means(ahead, "predictions", "change(death)") == pytest.approx([4, 4], abs=0.02)


@pytest.mark.filterwarnings("error::UserWarning")
def test_months_go_on_by_the_calendar_in_the_tables_zone():
    table = pd.DataFrame({"month": ["2023-11", "2023-12", "2024-01"], "n": [30, 31, 31]})
    data = read_data(table, time_origin="2023-11-01", time_zone="Europe/Berlin")
    simulator = inflow(data.times, Gaussian("change(case)", 0.01))
    idata = fit(simulator, data)
    ahead = forecast(simulator, idata, ["2024-02", "March 2024"], seed=0)
    days = pytest.approx([29, 31 - 1 / 24], abs=0.02)
    assert means(ahead, "predictions", "change(case)") == days
    times = ahead["predictions"]["time"].values
    assert date_texts(ahead, times) == ["2024-03-01", "2024-04-01"]
    until = Namespace(times=None, every=None, until="2024-03-10")
    assert _times(idata, data.times.numpy(), until, are_counts=True) == pytest.approx(times)
    assert _times(idata, data.times.numpy(), until, are_counts=False) == [121, 130]


def test_a_datum_at_a_limit_is_not_compared_with_its_number(dosed):
    data, idata = np.arange(1.0, 5.0)[:, None], dosed[1]

    def with_limit(lower):
        simulator = inflow([1, 2, 3, 4], Censored(Gaussian("X", 0.01), lower))
        return with_table(idata, data, bind(simulator, data)[0])

    assert len(compare({"plain": idata, "idle": with_limit(0.5)})) == 2
    with pytest.raises(ValueError, match="same limits of detection"):
        compare({"plain": idata, "censored": with_limit(1.0)})
