"""Labels of weeks and months, time zones, and tables that we write ourselves."""

import datetime as dt
import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_cle import load_problem
from pyro_cle.disk.csv_file import write_rows
from pyro_cle.formats.tables.data import read_data

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FAST = settings(derandomize=True, max_examples=60, deadline=None, database=None)


def frame(header, times):
    rows = [[*str(time).split("|"), 1] for time in times]
    return pd.DataFrame(rows, columns=[*header.split("|"), "cases"])


def spans(data):
    """The first day of each row's period, and the day after its last."""
    origin = np.datetime64(data.time_origin)
    days = zip(data.since.flatten().tolist(), data.times.tolist(), strict=True)
    return [tuple(str(origin + int(day)) for day in pair) for pair in days]


@FAST
@given(
    st.sets(st.dates(dt.date(1990, 1, 1), dt.date(1993, 1, 1)), min_size=1, max_size=4),
    st.sampled_from(
        [
            ("date", "%G-W%V"),
            ("time", "%GW%V"),
            ("period", "W%V %G"),
            ("week", "%G-%V"),
            ("Year_Week", "%G/%V"),
            ("ISO week", "%G%V"),
            ("year|week", "%G|%V"),
            ("week|year", "%V|%G"),
        ]
    ),
)
def test_a_week_runs_from_its_monday_to_the_next(days, form):
    mondays = sorted({day - dt.timedelta(day.weekday()) for day in days})
    data = read_data(frame(form[0], [day.strftime(form[1]) for day in mondays]))
    assert spans(data) == [(str(day), str(day + dt.timedelta(7))) for day in mondays]
    assert (data.period, data.names, data.times[0]) == ("week", ["cases"], 0)


@pytest.mark.parametrize(
    ("header", "times", "options"),
    [
        ("date", ["2023-12", "2024-02"], {}),
        ("month", [202312, 202402], {}),
        ("Month", ["Dec-23", "Feb-24"], {}),
        ("month", ["2023-12-01", "2024-02-01"], {}),
        ("date", ["December 2023", "February 2024"], {}),
        ("time", ["2023M12", "2024M02"], {}),
        ("month", ["12/2023", "2/2024"], {}),
        ("year|month", ["2023|12", "2024|2"], {}),
        ("year|month", ["2023|Dec", "2024|Feb"], {}),
        ("date", ["2023-12-01", "2024-02-01"], {"period": "month"}),
        ("month", [45261, 45323], {}),
    ],
)
def test_months(header, times, options):
    data = read_data(frame(header, times), **options)
    assert spans(data) == [("2023-12-01", "2024-01-01"), ("2024-02-01", "2024-03-01")]


@pytest.mark.parametrize(
    ("header", "time", "options", "span"),
    [
        ("epiweek", 201453, {}, ("2014-12-28", "2015-01-04")),
        ("MMWR year|MMWR week", "2021|1", {}, ("2021-01-03", "2021-01-10")),
        ("week", "2022-W01", {"period": "mmwr week"}, ("2022-01-02", "2022-01-09")),
        ("week_start", "2024-01-07", {}, ("2024-01-07", "2024-01-14")),
        ("week", pd.Period("2024-01-03", "W"), {}, ("2024-01-01", "2024-01-08")),
        ("quarter", "2024Q4", {}, ("2024-10-01", "2025-01-01")),
        ("year", 1900, {"period": "year"}, ("1900-01-01", "1901-01-01")),
        ("date", "2024-02-29", {"period": "day"}, ("2024-02-29", "2024-03-01")),
    ],
)
def test_other_periods(header, time, options, span):
    assert spans(read_data(frame(header, [time]), **options)) == [span]


@pytest.mark.parametrize(
    ("header", "times", "options", "expected"),
    [
        ("week", ["2024-W02"], {"period": False, "time_origin": "2024-01-01"}, [7]),
        ("week", ["2021-08"], {"time_origin": "2021-07"}, [14]),
        ("epiweek", [202108], {"time_origin": "2021-W07"}, [14]),
        ("week ending", ["2024-01-06"], {"time_origin": "2023-12-30"}, [7]),
        ("year|month|day", ["2024|2|28", "2024|3|1"], {}, [0, 2]),
        ("year|week", ["2024|3", "2024|4"], {"time": "week", "columns": "cases"}, [3, 4]),
        ("year|week", ["2020|53", "2021|1"], {"time": "week", "columns": "cases"}, [0, 7]),
        ("year|week", ["2020|1", "2021|1"], {"series": "year"}, [1]),
        ("month", [1, 2], {"time_unit": "months"}, [1, 2]),
        ("month", [12, 18], {"time_unit": "year"}, [1, 1.5]),
        ("date", ["2020-01-01", "2024-01-01"], {"time_unit": "month"}, [0, 48]),
    ],
)
def test_times(header, times, options, expected):
    assert read_data(frame(header, times), **options).times.tolist() == expected


@pytest.mark.parametrize(
    ("header", "times", "options", "message"),
    [
        ("week", [51, 52, 1, 2], {}, "may begin a new year; add a column 'year'"),
        ("time", [202052, 202101], {}, "set period='week' or period='month'"),
        ("week", ["2014-53"], {}, "set period='mmwr week'"),
        ("date", ["2021-12", "2021-13"], {}, "if these are weeks, set period='week'"),
        ("week", [2021.01, 2021.1], {}, "write it as 2021-07"),
        ("date", ["Jan-21"], {}, "may be a month or a day"),
        ("date", ["2024-01-03", "2024-W02"], {}, "is not written like"),
        ("date", ["2024-W02", "2024-01-03"], {}, "is not written like"),
        ("date", ["2024-01-03", "2024-01-05"], {"period": "week"}, "begins within the period"),
        ("date", ["2024-01-31"], {"period": "month"}, "does not begin a month"),
        ("week", [1, 2], {"period": "week"}, "the times are plain numbers"),
        ("date", ["2024-10-27 02:30"], {"time_zone": "Europe/Berlin"}, "skipped or repeated"),
        ("date", ["2024-10-27"], {"time_zone": "Berlin"}, "is no time zone"),
        ("time|series", ["1|wt", "2|wt."], {}, "spell them alike"),
        ("time|when", ["1|soon"], {"before": "when"}, "neither yes nor no"),
    ],
)
def test_what_is_ambiguous_is_refused(header, times, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read_data(frame(header, times), **options)


def test_a_missing_week_53_is_pointed_out():
    with pytest.warns(UserWarning, match="lacks the ISO week 53 of 2015"):
        read_data(frame("week", [201552, 201601]))
    assert read_data(frame("epiweek", [201552, 201601])).times.tolist() == [0, 7]


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "Australia/Sydney"])
def test_hours_are_those_that_pass_whatever_the_clocks_do(zone):
    stamps = pd.date_range("2024-02-01 08:00", periods=8, freq="40D", tz=zone)
    hours = (stamps - pd.Timestamp("2023-09-01 22:00", tz=zone)) / pd.Timedelta(hours=1)
    options = {"time_unit": "hour", "time_origin": "2023-09-01 22:00"}
    for table, more in (
        (pd.DataFrame({"A": 1}, stamps), {}),
        (frame("date", stamps), {"time_zone": zone}),
        (frame("date", stamps.tz_localize(None)), {"time_zone": zone}),
    ):
        data = read_data(table, **options, **more)
        assert (data.times.tolist(), data.time_zone) == (hours.tolist(), zone)


def test_offsets_alone_do_not_tell_the_zone_of_the_origin():
    table = frame("date", ["2024-03-31 06:00+02:00"])
    with pytest.warns(UserWarning, match="Set time_zone="):
        read_data(table, time_origin="2024-03-30 22:00")
    assert read_data(table, time_origin="2024-03-30 22:00+01:00", time_unit="h").times == 7
    assert read_data(table, time_origin="2024-03-31 05:00", time_unit="h").times == 1


@pytest.mark.parametrize("form", ["h:mm:ss", "[h]:mm", "hh:mm", '[$-F400]h:mm:ss\\ "day"'])
@pytest.mark.parametrize("epoch", [dt.datetime(1899, 12, 30), dt.datetime(1904, 1, 1)])
def test_hours_past_one_day_in_a_workbook(tmp_path, form, epoch):
    hours, book = [0, 12, 24, 36.5, 24 * 58, 24 * 70], openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["time", "OD"])
    for row, hour in enumerate(hours, 2):
        book.active.append([hour / 24, 1])
        book.active.cell(row, 1).number_format = form
    book.save(tmp_path / "plate.xlsx")
    assert read_data(tmp_path / "plate.xlsx").times.tolist() == hours


def test_such_hours_as_dates_in_a_data_frame_are_pointed_out():
    table = frame("time", ["1900-01-01 00:00", "1900-01-01 12:00"])
    with pytest.warns(UserWarning, match="time_origin='1899-12-31'"):
        read_data(table)
    assert read_data(table, time_origin="1899-12-31", time_unit="h").times.tolist() == [24, 36]


def test_a_problem_file_dates_its_start_and_its_inputs_by_the_tables_weeks(tmp_path):
    (tmp_path / "weeks.csv").write_text("week,rain,n\n2021-07,1,7\n2021-08,3,21\n2021-10,2,14")
    (tmp_path / "problem.toml").write_text(
        """
        [model]
        species = { C = 0 }
        parameters = { a = 1 }
        reactions = [{ equation = "-> C", rate = "a * rain", name = "case" }]
        inputs = { rain = { hold = true } }
        [data]
        file = "weeks.csv"
        [observation]
        model = "gaussian"
        observed = { n = "change(case)" }
        sigma = 1
        [simulation]
        integrator = "ode"
        start = 2021-02-15
        """
    )
    problem = load_problem(tmp_path / "problem.toml")
    assert problem.start == -7
    assert problem.log_likelihood() == pytest.approx(-1.5 * np.log(2 * np.pi), abs=1e-4)


@pytest.mark.parametrize("separator", [",", " ", ";"])
def test_indexed_names_stay_whole(tmp_path, separator):
    names = ["cell[old]", "C[a, b]", "C[b,a]", "change(x[0-4,b])"]
    path = tmp_path / "data.csv"
    path.write_text("\n".join(map(separator.join, (["time", *names], "01234", "15678"))))
    assert [name.replace("a,b", "a, b") for name in read_data(path).names] == names
    assert read_data(path, columns=["C[b, a]", "C[a,b]"]).values[0].tolist() == [3, 2]


LABELS = st.text("+-=@' a,\"[]é", min_size=1, max_size=5).map(lambda text: " ".join(text.split()))


@FAST
@given(
    st.lists(LABELS.filter(bool), min_size=2, max_size=4, unique=True),
    st.lists(st.floats(-1e6, 1e6, width=32), min_size=3, max_size=3),
)
def test_a_table_that_we_write_is_read_back_the_same(tmp_path_factory, texts, numbers):
    name, *labels = texts
    values, text = np.array(numbers[: len(labels)], "f4"), io.StringIO()
    rows = [[label, 0.1, value] for label, value in zip(labels, values, strict=True)]
    write_rows(text, [["condition", "time", name], *rows])
    (path := tmp_path_factory.getbasetemp() / "written.csv").write_text(text.getvalue(), "utf-8")
    data = read_data(path)
    assert (data.names, data.series, data.times.tolist()) == ([name], labels, [0.1])
    assert data.values.flatten().float().tolist() == values.tolist()
