"""A fit that goes on from an earlier one, and its forecast as a hub's table."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from torch.distributions import Normal

from pyro_cle import (
    ABCSMCDC,
    CLE,
    Simulator,
    Variable,
    forecast,
    hub_table,
    read_data,
    write_report,
)
from pyro_cle.plugins import Gaussian
from pyro_cle.results.news import news_of

pytestmark = pytest.mark.filterwarnings("ignore::pyro_cle.FitWarning")
#: A walk with a drift, seen through noise, so that every predictive law is a known normal.
MODEL = CLE({}, {"drift": 1.0}, [], variables={"X": Variable(0.0, "drift", 1.0)})
TIMES, NOISE, PRIOR_SD = 7.0 * np.arange(1, 21), 1.0, 2.0
COVARIANCE = PRIOR_SD**2 * np.outer(TIMES, TIMES) + np.minimum.outer(TIMES, TIMES) + np.eye(20)
VALUES = np.random.default_rng(0).multivariate_normal(np.zeros(20), COVARIANCE)


def fit(values, **options):
    weeks = [f"2024-W{n + 1:02}" for n in range(len(values))]
    data = read_data(pd.DataFrame({"week": weeks, "X": values}), time_origin="2024-01-01")
    simulator = Simulator(MODEL, data.times, Gaussian("X", NOISE), ["drift"])
    sampler = ABCSMCDC(simulator, {"drift": Normal(0.0, PRIOR_SD)}, show_progress_bars=False)
    return simulator, sampler(data, 300, num_samples=1000, seed=0, **options)


def law_of(row, given):
    weights = np.linalg.solve(COVARIANCE[np.ix_(given, given)], COVARIANCE[given, row])
    variance = COVARIANCE[row, row] - weights @ COVARIANCE[given, row]
    return stats.norm(weights @ VALUES[given], variance**0.5)


@pytest.fixture(scope="module")
def earlier():
    return fit(VALUES[:19])


def test_a_new_row_is_set_against_its_exact_prediction(earlier):
    news, law = news_of(fit(VALUES, start=earlier[1])[1]), law_of(19, range(19))
    (row,) = news.rows
    found = [row["q05"], row["median"], row["q95"]]
    np.testing.assert_allclose(found, law.ppf([0.05, 0.5, 0.95]), atol=0.35 * law.std())
    assert row["chance"] == pytest.approx(2 * min(law.cdf(VALUES[19]), law.sf(VALUES[19])), abs=0.1)
    assert not any("surprise" in sentence for sentence in news.sentences)


def test_the_report_tells_of_a_surprise_and_a_revision(earlier, tmp_path):
    idata = fit(VALUES + 30 * np.eye(20)[19] + np.eye(20)[3], start=earlier[1])[1]
    update = json.loads(idata.attrs["update"])
    assert (update["num_new"], update["num_revised"]) == (1, 1)
    write_report(idata, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "A surprise: X was" in page
    assert "drift moved most, up by" in page


def test_a_hub_table_names_weeks_by_their_last_day(earlier):
    ahead = forecast(*earlier, ["2024-W20", "2024-W21"], seed=0)
    table = hub_table(ahead, targets={"X": "wk inc"}, location="DE")
    assert len(table) == 2 * 23
    assert table.iloc[-1].tolist()[:-1] == [
        "2024-05-12",
        "wk inc",
        2,
        "DE",
        "2024-05-26",
        "quantile",
        0.99,
    ]
    medians = table.loc[table["output_type_id"] == 0.5, "value"]
    np.testing.assert_allclose(medians, ahead["predictions"]["X"].median(("chain", "draw")), 1e-5)
    with pytest.raises(ValueError, match="no predictions"):
        hub_table(earlier[1])


@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_loo_pit_is_right_with_the_one_step_predictions(earlier):
    idata, times, values = earlier[1], np.r_[0, TIMES[:19]], VALUES[:19]
    y_hat = idata["one_step_predictive"]["X"].stack(__sample__=("chain", "draw")).values
    found = az.loo_pit(idata, y="X", y_hat=y_hat)
    # Given the drift, the innovations are independent normals about a multiple of it.
    root = np.linalg.cholesky(np.minimum.outer(times[1:], times[1:]) + np.eye(19))
    seen, slopes = np.linalg.solve(root, values), np.linalg.solve(root, times[1:])
    precision = PRIOR_SD**-2 + slopes @ slopes - slopes**2
    means = (slopes @ seen - slopes * seen) / precision
    exact = stats.norm(slopes * means, np.sqrt(1 + slopes**2 / precision)).cdf(seen)
    np.testing.assert_allclose(found, exact, atol=0.08)
