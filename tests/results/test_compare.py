import math

import numpy as np
import pytest

from pyro_cle import FitWarning
from pyro_cle.results.compare import compare


def test_probabilities_follow_the_evidence_however_small_it_is(made_up):
    odds = {"a": 1, "b": 6, "c": 3}
    table = compare({name: made_up(log_evidence=math.log(x) - 5000) for name, x in odds.items()})
    assert list(table.index) == ["b", "c", "a"]
    assert table["probability"].tolist() == pytest.approx([0.6, 0.3, 0.1])
    assert table["log_evidence_error"].tolist() == [0.1] * 3


def test_the_same_data_may_be_named_ordered_and_dated_otherwise(made_up):
    one = made_up(cells=3, time_origin="2020-01-01", time_unit="week")
    other = made_up(cells=3, time_origin="2020-01-08", time_unit="day")
    data = other["observed_data"].to_dataset().rename(A="rho * B").isel(series=[2, 0, 1])
    other["observed_data"] = data.assign_coords(time=7 * (data["time"] - 1))
    assert compare({"one": one, "other": other})["probability"].tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data + 0.01 * (data["time"] == 3),
        lambda data: data.where(data["time"] != 3),
        lambda data: data.assign_coords(time=2 * data["time"]),
        lambda data: data.assign(B=data["A"]),
        lambda data: data.roll(time=1),
    ],
)
def test_other_data_are_refused(made_up, change):
    other = made_up()
    other["observed_data"] = change(other["observed_data"].to_dataset())
    with pytest.raises(ValueError, match="one and other were fitted to different data"):
        compare({"one": made_up(), "other": other})


def test_what_cannot_be_compared_is_named(made_up):
    good, rough = made_up(), made_up()
    del rough.attrs["log_evidence"]
    for result in (rough, made_up(log_evidence=np.nan)):
        with pytest.raises(ValueError, match="rough has no evidence"):
            compare({"good": good, "rough": result})
    with pytest.raises(ValueError, match="two or more"):
        compare({"good": good})
    with pytest.raises(TypeError, match="by name"):
        compare([good, good])
    with pytest.raises(TypeError, match="no result"):
        compare({"good": good, "path": "posterior.nc"})
    with pytest.warns(FitWarning, match="fit of shaky.*Few draws"):
        compare({"good": good, "shaky": made_up(warnings='["Few draws."]')})


def test_a_limit_is_another_datum_than_its_number(made_up, censored):
    assert len(compare({"one": censored, "other": censored})) == 2
    with pytest.raises(ValueError, match="different data"):
        compare({"one": made_up(), "other": censored})
