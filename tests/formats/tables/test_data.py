import math
import re

import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_cle.formats.tables.data import read_data

NAN = math.nan
WIDE = "time,S,I\n0,762,1\n0.5,1740.25,3.5\n2,,28\n"
VALUES = [[762, 1], [1740.25, 3.5], [NAN, 28]]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(text.encode())
        return read_data(path, **options)

    return read


def assert_values(data, expected):
    expected = torch.tensor(expected, dtype=data.values.dtype)
    torch.testing.assert_close(data.values, expected, rtol=0, atol=0, equal_nan=True)


SAME_TABLE = {
    "plain": WIDE,
    "line ends": WIDE.replace("\n", "\r", 2).replace("\n", "\r\n"),
    "tabs": WIDE.replace(",", "\t"),
    "declared separator": "sep=:\n" + WIDE.replace(",", ":"),
    "decimal comma": "Zeit;S;I\n0;762;1\n0,5;1.740,25;3,5\n2;;28\n",
    "thousands commas": WIDE.replace("1740.25", '"1,740.25"'),
    "thousands spaces": WIDE.replace("1740.25", "1\u202f740.25"),
    "full-width digits": WIDE.replace("28", "\uff12\uff18"),
    "spaces": "# time (h)  S  I\n0 762 1\n.5  1740.25 3.5\n2 NA 2.8e1\n",
    "unit in the header": WIDE.replace("time", " TIME [min] "),
    "row of units": WIDE.replace("I\n", "I\nh,mM,mM\n"),
    "title": "Time course, run 3\nTime,10:30\nPlate,7\n\n" + WIDE,
    "comments": "# time, counts\nday,S,I\n0,762,1\n#1,2,3\n0.5,1740.25,3.5\n2,n/a,28\n# end\n",
    "blank and unsorted": "t,S,I,\n2,-,28,\n,,,\n  \n0,762,1,\n0.5,1740.25,3.5,\n",
    "row index and notes": ',time,S,I,notes\n0,0,762,1,"a\nb"\n1,0.5,1740.25,3.5\n2,2,,28,x\n',
    "code fence": f"```csv\n{WIDE}```\n",
    "long": "Value,Species,Time\n762,S,0\n28,I,2\n1,I,0\n3.5,I,0.5\n1740.25,S,0.5\n",
}


@pytest.mark.parametrize("text", SAME_TABLE.values(), ids=SAME_TABLE)
def test_forms_of_one_table(read, text):
    data = read(text)
    assert (data.times.tolist(), data.names, data.series) == ([0, 0.5, 2], ["S", "I"], None)
    assert (data.times.dtype, data.values.dtype) == (torch.float64, torch.float32)
    assert_values(data, VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,S\n0,1\n\n1,about 3", "row 4, column 'S': 'about 3' is not a finite number"),
        ("time,S\n0,1e999", "'1e999' is not a finite"),
        ("time,S\n0,10²", "'10²' is not a finite"),
        ("time,S\n0,1_000", "'1_000' is not a finite"),
        ("time,S\n0,=1+1", "formulas are not computed"),
        ("time,S\n#N/A,1\n1,2", "row 2, column 'time': '#N/A'"),
        ("time,S\n0,1\nTotal,1", "row 3, column 'time': 'Total'"),
        ("time,S\n1,1\n2,1\n1.0,3", "rows 2 and 4 both have time 1.0; remove one"),
        ("time,S\n0,1,234", "row 2, column 3: '234' is beyond"),
        ("time,S,I\n0,1", "row 2 ends at '1', before column 'I'"),
        ("time,S,S\n0,1,2", "columns 2 and 3 are both named 'S'"),
        ("time,,S\n0,1,2", "row 2, column 2: '1' is in a column with no name"),
        ("time;S\n0;1.234", "row 2, column 'S': '1.234' is 1.234 with a decimal point and 1234"),
        ("time\tS\n0\t762\n1\t1.234", "set decimal="),
        ('time,S\n0,"1,234"', "set decimal="),
        ("time;S\n0.5;1,5", "needs a decimal point, but row 2, column 'S'"),
        ('time,S,notes\n0,1,"open\n1,2,x', "row 2: a cell is very long, or a quote"),
        ('time,S,notes\n0,1,"\n1,2,"\n2,3,x', "row 2: a cell is very long, or a quote"),
        ("Time course of infection\nage,T,V\n1,2,3", "found ['age', 'T', 'V']"),
        ("0,1\n1,2", "Add a header row"),
        ("0,1\ntime,S\n1,2", "row 1 looks like data"),
        ("day,hour,S\n1,2,3", "any of ['day', 'hour'] could be the time"),
        ("time,cell,virus\n0,10,1\n1,20,2", "'cell' may hold series labels or measurements"),
        ("series,time,S\na,0,1\n,1,2", "row 3, column 'series' is empty"),
        ("series,time,S\nwt,0,1\nWT,1,2", "differ only in letter case"),
        ("series,time,S\na,0,1\n#b,0,2", "may be a label or a comment"),
        ("time,species,value\n0,S,1\n1,s,2", "differ only in letter case"),
        ("time,species,count,value\n0,S,1,2", "rename the others"),
        ("time,S\n0,NA", "every value"),
        ("time,S\n", "no rows of data"),
        ("", "the file is empty"),
    ],
)
def test_refusals_say_where_and_why(read, text, message):
    with pytest.raises(ValueError, match=r"data\.csv: .*" + re.escape(message)):
        read(text)


def test_options_settle_ambiguities(read):
    assert_values(read("time;S\n0;1.250", decimal=","), [[1250]])
    assert_values(read("time;S\n0;1.250", decimal="."), [[1.25]])
    assert read("age,T,V\n1,2,3", time="Age").names == ["T", "V"]
    assert read("time,cell\n0,10\n1,20", series=[]).names == ["cell"]
    assert read("time,dose,S\n0,5,1\n0,10,2", series="dose").series == ["5", "10"]
    with pytest.raises(ValueError, match="not a number with decimal=','"):
        read(WIDE, decimal=",")


def test_three_decimals_are_read_with_the_point(read):
    assert_values(read("time,S\n1,1.250"), [[1.25]])
    with pytest.warns(UserWarning, match="read with the point"):
        assert_values(read("time\tS\n1\t1.250"), [[1.25]])


def test_columns_pick_order_and_rename(read):
    text = "time,who,s (mM),m,M\n0,Ann,1,2,3\n"
    data = read(text, columns=["M", "S"])
    assert data.names == ["M", "S"]
    assert_values(data, [[3, 1]])
    with pytest.raises(ValueError, match=re.escape("no column 'R'; found ['who', 's (mM)', 'm'")):
        read(text, columns="R")
    with pytest.raises(ValueError, match="'AB' matches each of"):
        read("time,Ab,aB\n0,1,2", columns="AB")
    with pytest.raises(ValueError, match="picked twice"):
        read(text, columns=["s", "S"])


def test_columns_pick_species_of_a_long_table(read):
    data = read("time,variable,value\n0,m,1\n0,M,2\n0,Na,3\n1,x,bad", columns=["na", "M"])
    assert (data.names, data.times.tolist()) == (["na", "M"], [0])
    assert_values(data, [[3, 2]])


def test_series_share_the_union_of_times(read):
    data = read("condition,cell,time,S\nwt,1,2,5\nwt,2,0,6\nko,1,1,7\nwt,1.0,0,8\n")
    assert (data.series, data.times.tolist()) == (["wt/1", "wt/2", "ko/1"], [0, 1, 2])
    assert_values(data, [[[8], [NAN], [5]], [[6], [NAN], [NAN]], [[NAN], [7], [NAN]]])


def test_labels_may_start_with_a_hash(read):
    assert read("replicate,time,S\n#1,0,5\n# a note\n#2,0,6").series == ["#1", "#2"]


@pytest.mark.parametrize("value", [2**24 + 1, 1e-50, 1e50])
def test_float64_where_float32_would_lose_the_value(read, value):
    assert read(f"time,S\n0,{value}").values.item() == value


def test_data_frames():
    frame = pd.DataFrame(VALUES, columns=["S", "I"], index=pd.Index([0, 0.5, 2], name="time"))
    long = frame.reset_index().melt("time")
    for source in (frame, frame.convert_dtypes(), frame.reset_index(), long):
        assert_values(read_data(source), VALUES)
    with pytest.raises(ValueError, match="data frame: row 1, column 'S': 'inf'"):
        read_data(frame.replace(1740.25, math.inf))
    with pytest.raises(TypeError, match="a path or a pandas DataFrame"):
        read_data(VALUES)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    table=st.dictionaries(
        st.tuples(st.sampled_from(["a", "b c", "é"]), st.floats(0, 1e6)),
        st.tuples(st.floats(-1e6, 1e6, width=32), st.integers(0, 1000) | st.just(NAN)),
        min_size=1,
        max_size=8,
    ),
    marks=st.sampled_from([",.", ";,", "\t.", "\t,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    long=st.booleans(),
)
def test_round_trip(tmp_path_factory, table, marks, encoding, long):
    rows = [(*key, *values) for key, values in table.items()]
    frame = pd.DataFrame(rows, columns=["replicate", "time", "A", "B"])
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    (frame.melt(["replicate", "time"]) if long else frame).to_csv(
        path, sep=marks[0], decimal=marks[1], encoding=encoding, index=False, float_format="%.17e"
    )
    data = read_data(path)
    times = sorted({time for _, time in table})
    series = list(dict.fromkeys(label for label, _ in table))
    assert (data.times.tolist(), data.series, data.names) == (times, series, ["A", "B"])
    assert_values(data, [[table.get((label, t), (NAN, NAN)) for t in times] for label in series])
