"""Indices, a delay and a spline in one problem file, from its fit to its report."""

import warnings

import numpy as np
import pytest
import torch

from pyro_cle import (
    ABCSMCDC,
    forecast,
    load_problem,
    load_result,
    plots,
    posterior_samples,
    read_data,
)
from pyro_cle.model.columns import Columns
from pyro_cle.model.indices import Indices
from pyro_cle.model.labelled_columns import by_labels
from pyro_cle.results.file import group_of, save_result
from pyro_cle.results.report.page import html_of
from pyro_cle.results.report.verdict import verdict_on
from pyro_cle.results.summary import summarize
from pyro_cle.simulation.simulator import bind

PROBLEM = """
[model]
indices = { a = ["young", "old"], b = "a" }
species = { "X[a]" = { old = 0, young = 5 } }
parameters = { "u[a]" = [10, 30], "C[a, b]" = "mixing.csv" }
functions = { f = { knots = [0, 6], values = [0, 0.5] } }

[[model.reactions]]
equation = "-> X[a]"
propensity = "exp(f(t)) * sum(C[a, b] * u[b], b)"
delay = 1
stages = 1
name = "made[a]"

[data]
file = "counts.csv"

[observation]
model = "gaussian"
observed = { "new[a]" = "change(made[a])" }
sigma = "0.1 * u[a]"

[priors]
"u[a]" = "uniform(5, 50)"
f = { random_walk = "half_normal(0.5)", first = "normal(0, 0.01)" }

[simulation]
integrator = "ode"
"""
MIXING = ",old,young\nold,1,0\nyoung,0.1,1\n"
ROWS = [(1, 4.9, 11.0), (2, 11.2, 26.0), (3, 13.1, 33.5), (4, 15.0, 36.0), (6, 36.5, 82.0)]


def problem_in(folder, header="time,new[young],new[old]", order=(0, 1, 2)):
    rows = "".join(",".join(str(row[i]) for i in order) + "\n" for row in ROWS)
    for name, text in (
        ("p.toml", PROBLEM),
        ("mixing.csv", MIXING),
        ("counts.csv", header + "\n" + rows),
    ):
        (folder / name).write_text(text)
    return load_problem(folder / "p.toml")


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    problem = problem_in(tmp_path_factory.mktemp("indexed"))
    sampler = ABCSMCDC(problem.simulator, problem.prior, show_progress_bars=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return problem, sampler(problem.data, 100, seed=0, num_samples=200)


def test_a_result_has_named_dimensions_and_no_stages(fitted, tmp_path):
    save_result(fitted[1], tmp_path / "fit.nc")
    for idata in (fitted[1], load_result(tmp_path / "fit.nc")):
        posterior = idata["posterior"]
        assert list(posterior.data_vars) == ["u", "f", "f_scale"]
        assert posterior["u"].dims == ("chain", "draw", "a")
        assert posterior["f"]["f_knot"].values.tolist() == [0, 6]
        assert float(posterior["u"].sel(a="old").mean()) == pytest.approx(30, rel=0.15)
        assert list(idata["species"].data_vars) == ["X"]
        assert float(idata["observed_data"]["change(made)"].sel(a="old", time=2)) == 26
        flat = group_of(idata, "posterior")
        assert list(flat) == list(summarize(idata).index)
        assert np.array_equal(flat["u[old]"], posterior["u"].sel(a="old"))
        assert torch.equal(
            posterior_samples(idata)["u"], torch.tensor(posterior["u"][0].values).float()
        )


def test_the_curve_is_that_of_the_drawn_weights(fitted):
    curve, weights = fitted[1]["curves"]["f"], fitted[1]["posterior"]["f"]
    assert np.allclose(curve.sel({"f at": 3.0}), weights.mean("f_knot"), atol=1e-6)


def test_a_forecast_goes_on_with_those_on_their_way(fitted):
    problem, idata = fitted
    ahead = forecast(problem.simulator, idata, [7], seed=0)
    rate = (idata["posterior"]["u"].sel(a="old") * np.exp(idata["posterior"]["f"][..., 1])).mean()
    arrivals = ahead["predictions"]["change(made)"].sel(a="old").mean()
    assert float(arrivals) == pytest.approx(float(rate), rel=0.1)
    assert list(ahead["predicted_species"].data_vars) == ["X"]


def test_plots_and_the_report_show_each_group(fitted):
    idata = fitted[1]
    names = [axes.get_ylabel() for axes in plots.plot_species(idata, "X").axes]
    assert names == ["X[young]", "X[old]"]
    assert plots.plot_curves(idata).axes[0].get_xlabel() == "time"
    page = html_of(idata, verdict_on(idata), {}).decode()
    assert all(text in page for text in ("u[old]", "RandomWalk", "delayed by 1", "2 knots"))
    assert "(step)" not in page.partition('id="estimates"')[2]


@pytest.mark.parametrize(
    ("header", "order"),
    [
        ("time,new[old],new[young]", (0, 2, 1)),
        ("time,old,young", (0, 2, 1)),
        ("time,Old cases,Young cases", (0, 2, 1)),
    ],
)
def test_columns_are_found_by_their_labels(fitted, tmp_path, header, order):
    problem = problem_in(tmp_path, header, order)
    right = fitted[0].data.values
    assert torch.equal(problem.data.values, right)
    assert torch.equal(bind(problem.simulator, read_data(tmp_path / "counts.csv"))[1][0], right)


def test_a_label_inside_another_is_not_mistaken_and_a_missing_one_is_named():
    indices = Indices({"a": ["4", "0-4", "40+"]})
    observed = Columns([f"{name}[{label}]" for name in "IR" for label in ("4", "0-4", "40+")])
    headers = ["R_40+", "R_0-4", "R_4", "I_40+", "I_0-4", "I_4"]
    assert list(by_labels(headers, observed, indices).values()) == [5, 4, 3, 2, 1, 0]
    with pytest.raises(ValueError, match="no column for the label '4'"):
        by_labels(["0-4", "5", "40+"], Columns(observed[:3]), indices)
