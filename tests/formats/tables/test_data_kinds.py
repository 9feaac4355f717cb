"""Tables with dates, limits, error bars, covariates and cells."""

import datetime as dt
import math
import re

import openpyxl
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_cle.formats.tables.data import read_data

NAN = math.nan
DAYS = [dt.datetime(2014, 1, 5), dt.datetime(2014, 1, 19), dt.datetime(2014, 2, 2)]
FORMS = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y%m%d",
    "%d/%m/%Y",
    "%m/%d/%y",
    "%d.%m.%Y",
    "%d-%b-%y",
    "%d %B %Y",
    '"%a, %b %d, %Y"',
    "%G-W%V-%u",
    "%Y年%m月%d日",
    "%Y-%m-%dT%H:%M:%SZ",
    "%m/%d/%Y %I:%M %p",
]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "data.csv"
        path.write_text(text, encoding="utf-8")
        return read_data(path, **options)

    return read


def table(header, times):
    return f"{header},cases\n" + "".join(f"{time},{n}\n" for n, time in enumerate(times))


def assert_same(found, expected):
    expected = torch.tensor(expected, dtype=found.dtype)
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_dates(read, form):
    data = read("Weekly report\n" + table("Onset date", [day.strftime(form) for day in DAYS]))
    assert (data.times.tolist(), data.time_origin, data.time_unit) == (
        [0, 14, 28],
        "2014-01-05",
        "day",
    )


def test_dates_in_workbooks_frames_and_as_day_numbers(read, tmp_path):
    frame = pd.DataFrame({"cases": [0, 1, 2]}, index=DAYS)
    book = openpyxl.Workbook()
    for row in [["date", "cases"], *zip(DAYS, range(3), strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    options = {"time_unit": "weeks", "time_origin": dt.date(2013, 12, 29)}
    for data in (
        read_data(frame, **options),
        read_data(tmp_path / "data.xlsx", **options),
        read(table("date", [41644, 41658, 41672]), **options),
        read(table("week", [1, 3, 5]), **options),
    ):
        assert data.times.tolist() == [1, 3, 5]
        assert (data.time_origin, data.time_unit) == ("2013-12-29", "week")
    assert read(table("date", [41644]), time="date").times.tolist() == [41644]


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    st.sets(st.dates(dt.date(1970, 1, 1), dt.date(2060, 1, 1)), min_size=1, max_size=4),
    st.sampled_from(FORMS),
)
def test_dates_are_read_rightly_or_the_option_is_named(days, form):
    cells = [day.strftime(form).strip('"') for day in days]
    frame = pd.DataFrame({"date": cells, "cases": 1})
    try:
        data = read_data(frame)
    except ValueError as error:
        assert "day_first=" in str(error)
        data = read_data(frame, day_first=form.startswith("%d"))
    assert data.time_origin == min(days).isoformat()
    assert data.times.tolist() == sorted((day - min(days)).days for day in days)


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        (table("time", [-2, 0, 1.5]), {}, [-2, 0, 1.5]),
        (table("Time", ["0:00:00", "0:45:00", "26:30:00"]), {}, [0, 0.75, 26.5]),
        (
            table("time", ["9:30", "1:00 PM"]),
            {"time_origin": "9:00", "time_unit": "min"},
            [30, 240],
        ),
        (table("time (mm:ss)", ["0:30", "75:00"]), {}, [0.5, 75]),
        (table("time", pd.to_timedelta([0, 30], "h")), {}, [0, 30]),
        (table("date,time", ["2024-05-01,23:00", "2024-05-02,1:30"]), {"time_unit": "h"}, [0, 2.5]),
        (
            table("date", ["2024-03-31T01:00+01:00", "2024-03-31T04:00+02"]),
            {"time_unit": "h"},
            [0, 2],
        ),
        ("date,cases\n,per week\n2014-01-05,1\n2014-01-12,2", {}, [0, 7]),
        (table("time (h)", [0, 36]), {"time_unit": "days"}, [0, 1.5]),
        (table("week,date", ["1,2014-01-05", "2,2014-01-12"]), {}, [1, 2]),
        ("Date,Who\n2024-05-01,Ann\n\n" + table("time", [3, 4]), {}, [3, 4]),
    ],
)
def test_times(read, text, options, times):
    data = read(text, **options)
    assert (data.times.tolist(), data.names) == (times, ["cases"])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (table("date", ["01/02/2014"]), {}, "01 February 2014 or 02 January 2014; set day_first="),
        (table("date", ["13/02/2014", "02/14/2014"]), {}, "has the day first, but row 3"),
        (table("date", ["13/02/2014"]), {"day_first": False}, "calendar with day_first=False"),
        (table("date", ["14/01/05", "14/01/19"]), {}, "may start with its year"),
        (table("date", ["2014-02-30"]), {}, "row 2, column 'date': '2014-02-30' is no day"),
        (
            table("date", ["2014-02-03", "Total"]),
            {},
            "row 3, column 'date': 'Total' is not written",
        ),
        (table("date", ["2014-02-03", "2014-02-04 10:00Z"]), {}, "time zone"),
        (table("time", ["22:00", "23:00", "0:00"]), {}, "'0:00' is before the row above it"),
        (table("date,hour", ["2024-05-01,22", "2024-05-02,3"]), {}, "choose the time column"),
        (table("time", [1]), {"time_origin": "2014-01-01"}, "set time_unit too"),
        (table("date", DAYS), {"time_origin": "01/02/2014"}, "Write a date as 2014-01-31"),
        (table("date", DAYS), {"time_unit": "moon"}, "Unknown name 'moon' in time_unit"),
        (table("date", [20141345]), {}, "row 2, column 'date': '2014-13-45' is no day"),
        ("time,A\n0,<LOD", {}, "a limit of detection as <0.1"),
        ("time,A,sd\n0,1,<2", {"errors": "sd"}, "column 'sd': '<2' is not a finite"),
        ("time,A,B,sd\n0,1,2,3", {"errors": "sd"}, "errors={'A': 'sd'}"),
        ("time,name,value,T\n0,A,1,20\n0,B,1,21", {"covariates": "T"}, "one value a time"),
        ("time,A\n0,1\n0,2", {}, "set snapshots=True"),
        ("A,B\n0,1", {"snapshots": True}, "time= to that time"),
        ("time,A\n0,1", {"snapshots": True, "time": 3}, "leave time= out"),
        ("A\n1", {"time": 3}, "with snapshots be a number"),
    ],
)
def test_refusals_name_the_place_and_the_remedy(read, text, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(text, **options)


def test_limits_error_bars_and_covariates(read):
    wide = "time;A;B;sd;T\n0;< 0,1;≥5;0,5;-3\n1;2;>7;0,25;\n"
    long = "time;name;value;sd;T\n0;A;<0,1;0,5;-3\n0;B;>=5;;-3\n1;B;>7;;\n1;A;2;0,25;\n"
    for text, errors in ((wide, {"A": "sd"}), (long, "sd")):
        data = read(text, errors=errors, covariates="T")
        assert_same(data.values, [[0.1, 5], [2, 7]])
        assert_same(data.censored, [[-1, 2], [0, 1]])
        assert_same(data.errors, [[0.5, NAN], [0.25, NAN]])
        assert_same(data.covariates["T"], [-3, NAN])


def test_a_thousands_mark_that_is_the_tables_decimal_mark_is_pointed_out(read):
    with pytest.warns(UserWarning, match="'1.240' stands among whole numbers"):
        read("time;cases;level\n0;2;0.5\n1;1.240;1.25")


def test_a_blank_row_is_a_row(read):
    data = read("series,time,A\na,1,5\na,2,\na,3,6\nb,1,7\nb,3,8")
    assert data.rows.tolist() == [[True, True, True], [True, False, True]]


def test_one_column_a_cell(read):
    data = read("time,c1,c2,c3\n0,1,,\n1,2,,<3", cells="GFP")
    assert (data.names, data.series) == (["GFP"], ["c1", "c3"])
    assert_same(data.values, [[[1], [2]], [[NAN], [3]]])
    assert_same(data.censored, [[[0], [0]], [[0], [-1]]])
    assert read("condition,time,a,b\nwt,0,1,2\nko,0,3,", cells="P").series == [
        "wt/a",
        "wt/b",
        "ko/a",
    ]


def test_each_cell_of_a_snapshot_is_a_series_with_one_row(read):
    data = read("condition,time,M\nwt,1,5\nwt,1,6\nko,2,7\nwt,2,8", snapshots=True)
    assert data.snapshots and data.series == ["wt/1", "wt/2", "ko/1", "wt/3"]
    assert_same(data.values[..., 0], [[5, NAN], [6, NAN], [NAN, 7], [NAN, 8]])
    assert data.rows.tolist() == (~data.values[..., 0].isnan()).tolist()


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("A,B\n11,34\n12,35", [[11, 34], [12, 35]]),
        ("Counts\ncell\tA\tB\n1\t11\t34\n2\t12\t35", [[11, 34], [12, 35]]),
        ("cell,name,count\n1,A,11\n2,A,12\n1,B,34\n2,B,35", [[11, 34], [12, 35]]),
        ("name,count\nA,11\nA,12\nB,34", [[11, NAN], [12, NAN], [NAN, 34]]),
        ("mRNA per cell\n11\n12", [[11], [12]]),
    ],
)
def test_snapshots_at_one_time(read, text, values):
    data = read(text, snapshots=True, time=10)
    assert data.times.tolist() == [10]
    assert_same(data.values[:, 0], values)


def test_float64_where_float32_would_blur_a_small_change(read):
    assert read("time,A\n0,10000000.25\n1,10000003.5").values.dtype == torch.float64
