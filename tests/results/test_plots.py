import io
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

from pyro_cle import plots

STORED = Path(__file__).parents[1] / "fixtures" / "problem_v1" / "posterior.nc"
PARAMETERS = ["k", "k_mutant", "scale", "noise"]

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


@pytest.fixture(scope="module")
def stored():
    with xr.open_datatree(STORED, engine="h5netcdf") as tree:
        return {name: node.to_dataset().load() for name, node in tree.children.items()}


@pytest.fixture
def result(stored):
    return changed(stored)


def changed(groups, **selection):
    return xr.DataTree.from_dict(
        {
            name: group.isel(selection, missing_dims="ignore", drop=True).copy(deep=True)
            for name, group in groups.items()
        }
    )


def drawn(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=20)
    return figure


def line(axes, label):
    return next(line for line in axes.lines if line.get_label() == label)


def test_plots_leave_pyplot_alone_and_show_in_notebooks(result):
    before = plt.get_fignums(), dict(matplotlib.rcParams)
    figures = [getattr(plots, name)(result) for name in plots.__all__]
    assert [len(figure.axes) for figure in figures] == [6, 10, 4, 7, 9]
    assert figures[2]._repr_png_().startswith(b"\x89PNG")
    assert (plt.get_fignums(), dict(matplotlib.rcParams)) == before


def test_posterior_and_prior_are_both_densities(result):
    (axes,) = plots.plot_posterior(result, "noise").axes
    histogram = axes.patches[0].get_data()
    assert (histogram.values * np.diff(histogram.edges)).sum() == pytest.approx(1, abs=0.03)
    x, y = line(axes, "prior").get_data()
    assert (np.diff(x) * (y[1:] + y[:-1]) / 2).sum() == pytest.approx(1, abs=0.15)
    name, _, mean, *_ = axes.get_title().split()
    assert name == "noise"
    assert float(mean) == pytest.approx(float(result["posterior"]["noise"].mean()), rel=0.01)


def test_a_prior_over_decades_gets_a_log_axis(result):
    result["prior"]["k"].values[:] = np.geomspace(1e-3, 1e3, 100)
    scales = [
        axes.get_xscale() for axes in drawn(plots.plot_posterior(result, ["k", "scale"])).axes
    ]
    assert scales == ["log", "linear"]


def test_pairs_put_each_parameter_on_its_own_axis(result):
    axes = drawn(plots.plot_pairs(result, ["k", "noise"])).axes[1]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("k", "noise")
    for shown, name in zip(axes.lines[0].get_data(), ("k", "noise"), strict=True):
        np.testing.assert_array_equal(shown, result["posterior"][name].values.ravel())


def test_a_collapsed_posterior_is_drawn(result):
    for name in PARAMETERS:
        result["posterior"][name].values[:] = 2.0
    for plot in (plots.plot_posterior, plots.plot_pairs):
        low, high = drawn(plot(result, ["k", "noise"])).axes[0].get_xlim()
        assert low < 2 < high


def test_fit_shows_the_chosen_series_with_its_gaps(result):
    (axes,) = plots.plot_fit(result, "D", series="Δ1/b").axes
    assert (axes.get_title(), axes.get_ylabel()) == ("Δ1/b", "D")
    np.testing.assert_allclose(line(axes, "data").get_ydata(), [1.1, np.nan, 37.2, 21.5], rtol=1e-6)
    median = result["posterior_predictive"]["D"].sel(series="Δ1/b").median(("chain", "draw"))
    np.testing.assert_allclose(line(axes, "median").get_ydata(), median, rtol=1e-5)


def test_failed_paths_are_counted_and_do_not_set_the_scale(result):
    amounts = result["species"]["M"].values
    amounts[1, :50, 0, 2:] = np.inf
    amounts[0, 0, 0] = 1e20
    amounts[:, :, 1] = np.nan
    panels = drawn(plots.plot_species(result, "M")).axes
    notes = [[text.get_text() for text in axes.texts] for axes in panels]
    assert notes == [["25% of paths failed"], ["100% of paths failed"], []]
    assert panels[0].get_ylim()[1] < 1000


def test_many_series_are_cut_with_a_note(stored):
    figure = plots.plot_fit(changed(stored, series=[0, 1, 2] * 10))
    assert len(figure.axes) == 24
    assert "first 12 of 30 series" in figure.get_suptitle()


def test_one_series_time_and_round(stored):
    small = changed(stored, series=0, time=[0], round=[0])
    assert [axes.get_title() for axes in drawn(plots.plot_fit(small)).axes] == ["", ""]
    assert drawn(plots.plot_progress(small, "k")).axes[-1].get_title() == "k"


def test_names_are_never_mathtext(stored):
    name = r"$\oops_$"
    groups = dict(stored)
    for group in ("posterior", "prior"):
        groups[group] = stored[group].rename(k=name)
    for group in ("posterior_predictive", "observed_data"):
        groups[group] = stored[group].rename(D=name).assign_coords(series=[name, "b", "c"])
    groups["history"] = stored["history"].assign_coords(parameter=[name, *PARAMETERS[1:]])
    result = changed(groups, series=[0])
    for plot in (plots.plot_posterior, plots.plot_pairs, plots.plot_fit, plots.plot_progress):
        axes = drawn(plot(result, name)).axes[-1]
        assert name in axes.get_title() + axes.get_xlabel()


def test_mistakes_say_what_there_is(stored, result):
    with pytest.raises(ValueError, match="'K' is not among the parameters: k, k_mutant"):
        plots.plot_pairs(result, ["K"])
    with pytest.raises(ValueError, match="refined from"):
        plots.plot_progress(changed(stored | {"history": stored["history"][["ess"]]}))
    with pytest.raises(TypeError, match="no result"):
        plots.plot_fit("posterior.nc")
