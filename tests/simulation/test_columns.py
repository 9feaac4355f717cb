"""Data reach the model by name, and each count is of its own interval."""

import pickle
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_cle import CLE, Event, Reaction, Simulator, read_data
from pyro_cle.plugins import ByColumn, Censored, Gaussian, Poisson
from pyro_cle.simulation.simulator import bind

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MODEL = CLE(
    {"C": 0, "D": 0},
    {"a": 10, "b": 1},
    [
        Reaction("-> C", rate="a", name="case"),
        Reaction("-> D", rate="b", name="death"),
        Reaction("-> C", rate=0, name="onset_young"),
        Reaction("-> C", rate=0, name="onset_old"),
    ],
)
COUNTS = ["change(case)", "change(death)"]


class ThirdParty:
    parameters = ()

    def __init__(self, observed):
        self.observed = observed

    def sample(self, signal, parameters, generator):
        return signal

    def log_prob(self, data, signal, parameters):
        return -((data - signal) ** 2)

    log_cdf = log_prob


def bound(table, observation, model=MODEL, start=None, driver="torch", **options):
    data = read_data(table, **options)
    unknown = model.parameter_names[:1]
    return bind(
        Simulator(model, data.times, observation, unknown, "ode", start=start, driver=driver), data
    )


def signals(table, observation, model=MODEL, **options):
    """The model's value for each datum, column by column."""
    experiment, data = bound(table, observation, model, **options)
    numbers = experiment.numbers(model.parameter_values[None, :1].double())
    states = experiment.states(numbers, experiment.grid(), 0)
    signal = experiment.signal(numbers, states, experiment.times)[0, :, 0]
    return [
        own[~seen.isnan()].tolist()
        for own, seen in zip(signal.unbind(-1), data.unbind(-1), strict=True)
    ]


def long(**days):
    rows = [(day, name, 1) for name, own in days.items() for day in own]
    return pd.DataFrame(rows, columns=["day", "variable", "value"])


@pytest.mark.parametrize(
    "observation",
    [
        Gaussian({"x": "C", "y": "D"}, 1.0),
        Poisson({"x": "2 * C", "Y": "2 * C"}),
        Censored(Poisson({"x": "C", "y": "D"}), upper=9),
        ByColumn([Poisson({"x": "C"}), Gaussian({"y": "D"}, 1.0)]),
        ByColumn([Poisson({"x": "D"}), Gaussian("C", 1.0)]),
        ThirdParty({"x": "C", "y": "D"}),
        Censored(ThirdParty({"x": "C", "y": "D"}), upper=9),
    ],
)
def test_a_dict_binds_columns_by_name(observation):
    for names in permutations(["x", "y (a.u.)"]):
        table = pd.DataFrame({"day": [1], **{name: 1 + (name != "x") for name in names}})
        experiment, data = bound(table, pickle.loads(pickle.dumps(observation)))
        assert data.flatten().tolist() == [1, 2]
        assert pickle.loads(pickle.dumps(experiment.observation)).observed.names[0] == "x"


def test_a_dict_goes_before_the_models_names_and_leaves_no_trace():
    table = pd.DataFrame({"day": [1], "C": 1, "D": 2, "spare": 3})
    experiment, data = bound(table, Poisson({"D": "C", "C": "D"}))
    assert data.flatten().tolist() == [2, 1]
    assert experiment.describe() == bound(table, Poisson(["C", "D"]))[0].describe()
    with pytest.raises(ValueError, match="no column 'E'"):
        bound(table, Poisson({"E": "C"}))
    with pytest.raises(ValueError, match="kept only the keys"):
        bound(table, ThirdParty(list({"spare": "C"})))


@pytest.mark.parametrize(
    ("observed", "names"),
    [
        (COUNTS, ["case", "death"]),
        (COUNTS, ["Cases (n)", "Deaths (n)"]),
        (["0.3 * change(case, 7)", "D"], ["cases", "D"]),
        (["C / (C + D)", "2 * D"], ["C", "D"]),
    ],
)
def test_columns_named_for_a_part_of_what_is_observed(observed, names):
    for order in permutations(names):
        table = pd.DataFrame({"day": [1], **{name: 1 + names.index(name) for name in order}})
        assert bound(table, Poisson(observed))[1].flatten().tolist() == [1, 2]


@pytest.mark.parametrize("form", ["{}", "cases_{}", "cases[{}]", "Reports {}"])
def test_columns_that_share_a_word_are_matched_and_pointed_out(form):
    observation = Poisson(["change(onset_young)", "change(onset_old)"])
    table = pd.DataFrame({"day": [1], form.format("young"): 1, form.format("old"): 2})
    assert bound(table, observation)[1].flatten().tolist() == [1, 2]
    with pytest.warns(UserWarning, match="parts of their names"):
        assert bound(table.iloc[:, ::-1], observation)[1].flatten().tolist() == [1, 2]


@pytest.mark.parametrize(
    ("cases", "deaths", "lengths"),
    [
        (range(1, 16), [7, 14], [7, 7]),
        (range(1, 16), [3, 7, 8, 15], [3, 4, 1, 7]),
        (range(1, 16), [12, 15], [3, 3]),
        (range(1, 16), [13, 14, 15], [1, 1, 1]),
        (range(1, 16), [15], [15]),
    ],
)
def test_a_variable_of_a_long_table_counts_from_its_own_rows(cases, deaths, lengths):
    found = signals(long(deaths=deaths, cases=cases), Poisson(COUNTS))
    assert found == [pytest.approx([10] * 15), pytest.approx(lengths)]


def test_weekly_reports_beside_monthly_ones():
    table = long(cases=range(7, 64, 7), deaths=[31, 59])
    assert signals(table, Poisson(COUNTS)) == [pytest.approx([70] * 9), pytest.approx([31, 28])]
    with pytest.warns(UserWarning, match="taken for a lost report"):
        assert signals(table.drop(4), Poisson(COUNTS))[0] == pytest.approx([70] * 8)
    wide = table.pivot_table("value", "day", "variable")
    with pytest.warns(UserWarning, match=r"'change.case.' has values about every 7"):
        bound(wide, Poisson(["change(case)", "change(death, 30)"]))


def test_reports_on_different_weekdays_and_in_several_series():
    towns = {"a": long(cases=[7, 14, 21], deaths=[3, 10, 17]), "b": long(cases=[1, 2], deaths=[2])}
    table = pd.concat(towns, names=["series"])
    found = signals(table, Gaussian(COUNTS, "1 + change(death)"), driver="auto")
    assert found == [pytest.approx([70, 70, 70, 10, 10]), pytest.approx([3, 7, 7, 2])]


def test_gaps_that_may_be_lost_reports_or_longer_intervals_are_pointed_out():
    with pytest.warns(UserWarning, match="no row for 'change.death.' at time 3"):
        found = signals(long(cases=range(1, 7), deaths=[1, 2, 4, 5, 6]), Poisson(COUNTS))
    assert found[1] == pytest.approx([1] * 5)
    wide = long(cases=range(1, 15), deaths=[7, 14]).pivot_table("value", "day", "variable")
    with pytest.warns(UserWarning, match=r"change\(x, 7\) or change\(x, 1\)"):
        bound(wide, Poisson(COUNTS))
    bound(wide, Poisson(["change(case)", "change(death, 7)"]))
    bound(wide.assign(deaths=[1, np.nan, 1, np.nan, *[1] * 10]), Poisson(COUNTS))


def test_a_count_is_of_its_own_period_whatever_rows_are_missing():
    weeks = pd.DataFrame({"week": ["2024-W02", "2024-W03", "2024-W06"], "cases": 1})
    found = signals(weeks, Poisson("change(case)"), time_origin="2023-12-25")
    assert found == [pytest.approx([70] * 3)]
    months = pd.DataFrame({"month": ["2024-01", "2024-02", "2024-04"], "cases": 1})
    found = signals(months, Poisson("change(case)"), time_origin="2024-01-01")
    assert found == [pytest.approx([310, 290, 300])]
    with pytest.warns(UserWarning, match="Set start=-7"):
        bound(weeks, Poisson("change(case)"))


def test_dates_that_may_begin_a_period_matter_to_counts_alone():
    table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=3, freq="MS"), "n": 1})
    bound(table, Poisson("C"))
    bound(table, Poisson("change(case)"), start=-31, period=False)
    with pytest.warns(UserWarning, match="period='month'"):
        bound(table, Poisson("change(case)"), start=-31)


@settings(derandomize=True, max_examples=15, deadline=None, database=None)
@given(st.permutations(range(14)), st.permutations(range(4)))
def test_the_order_of_rows_series_and_columns_changes_nothing(rows, columns):
    table = pd.concat(dict.fromkeys("ab", long(n=[1, 2, 3, 4, 5], m=[2, 4])), names=["series"])
    table = table.reset_index("series").assign(value=range(14))

    def by_label(table):
        experiment, data = bound(table, Poisson(dict(zip("nm", COUNTS, strict=True))))
        order = np.argsort(read_data(table).series)
        return data[order].numpy(), experiment.since[order]

    np.testing.assert_equal(by_label(table.iloc[rows, columns]), by_label(table))


def dosed(event):
    return CLE({"D": 0}, {"k": 0, "first": 0.1}, [Reaction("D ->", rate="k")], events=[event])


@pytest.mark.parametrize("times", [torch.linspace(0.1, 1, 10), (torch.arange(1, 11) / 10).tolist()])
@pytest.mark.parametrize("first", [0.1, "first"])
def test_float32_times_meet_their_doses(times, first):
    model = dosed(Event(first, {"D": "D + 1"}, every=0.1))
    simulator = Simulator(model, times, ThirdParty(["D"]), ["k"], "ode", driver="torch")
    assert simulator([0.0]).flatten().tolist() == list(range(1, 11))


def test_a_time_written_just_before_a_dose_stays_there():
    model = dosed(Event(12, {"D": "D + 1"}))
    simulator = Simulator(model, [11.999999, 13], ThirdParty(["D"]), ["k"], "ode", driver="torch")
    assert simulator([0.0]).flatten().tolist() == [0, 1]


@pytest.mark.parametrize("time", [0, "k"])
def test_troughs_come_before_the_dose_and_peaks_after_it(time):
    model = dosed(Event(time, {"D": "D + 1"}, every=12))
    table = pd.DataFrame({"time": [0, 12, 12, 24], "when": ["pre", "", "pre", "pre"], "D": 1})
    assert signals(table, Poisson("D"), model, before="when") == [[0, 1, 2, 2]]
    assert signals(table.iloc[2:], Poisson("D"), model, before=True, columns="D") == [[1, 2]]
    troughs = read_data(table.iloc[2:], before="when")
    with pytest.raises(ValueError, match=r"Build it on data\.times"):
        bind(Simulator(model, [12, 24], Poisson("D"), ["k"]), troughs)


@pytest.mark.parametrize("rows", [1, 3])
def test_a_column_with_no_spread_keeps_its_digits(rows):
    table = pd.DataFrame({"time": range(rows), "C": 100000003.5, "D": 0.1})
    assert bound(table, Gaussian("C", 0.1))[1].flatten().tolist() == [100000003.5] * rows
    assert read_data(table, columns="D").values.dtype == torch.float32
