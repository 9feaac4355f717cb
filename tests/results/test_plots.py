import io
from pathlib import Path

import matplotlib
import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

from pyro_cle import plots
from pyro_cle.results.plots import smoothing
from pyro_cle.results.plots.gallery import plots_for
from pyro_cle.results.summary import summarize

STORED = Path(__file__).parents[1] / "fixtures" / "problem_v1" / "posterior.nc"
PARAMETERS = ["k", "k_mutant", "scale", "noise"]

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "error::UserWarning", "ignore::DeprecationWarning"
)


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
    figures = [plot(result) for plot in plots_for(result).values()]
    assert [len(figure.axes) for figure in figures] == [4, 10, 6, 9, 7]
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
    assert float(mean) == round(summarize(result).loc["noise", "mean"], 1)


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
    for plot, message in (
        (plots.plot_residuals, "exact route"),
        (plots.plot_forecast, "what forecast returns"),
        (plots.plot_random_effects, "random_effects="),
    ):
        with pytest.raises(ValueError, match=message):
            plot(result)
    with pytest.raises(ValueError, match="single series"):
        plots.plot_cells(changed(stored, series=0))


def test_repeated_particles_make_no_spikes():
    rng = np.random.default_rng(0)
    weights = rng.lognormal(0, 1, 1000)
    draws = rng.choice(rng.normal(size=1000), 2000, p=weights / weights.sum())
    heights, edges = smoothing.density(draws, 300, (-10, 10))
    exact = np.exp(-(edges[1:] ** 2) / 2) / np.sqrt(2 * np.pi)
    # A kernel estimate from 300 draws has an sd of 0.03 at the peak.
    assert np.abs(heights - exact).max() < 0.1
    assert (np.diff(np.sign(np.diff(heights[heights > 0.05]))) != 0).sum() == 1


def test_a_density_keeps_its_height_at_a_bound_and_its_modes_apart():
    rng = np.random.default_rng(0)
    heights, edges = smoothing.density(rng.uniform(size=4000), 4000, (0, 1))
    assert heights[[0, -1]] == pytest.approx([1, 1], abs=0.15)
    heights, edges = smoothing.density(rng.normal([0, 100] * 2000), 4000, (-200, 200))
    assert heights.max() == pytest.approx(0.2, rel=0.15)
    assert heights[np.searchsorted(edges, 50)] < 1e-6


def test_the_densest_half_of_a_ridge_is_its_inner_ellipse():
    scores = np.random.default_rng(0).normal(size=(2000, 2))
    inner = smoothing.depth(scores @ [[1, 100], [0, 1]], 2000) <= 0.5
    assert (inner == ((scores**2).sum(1) < 2 * np.log(2))).mean() > 0.92


def test_the_fit_is_along_the_paths_given_the_data_and_shows_dates(made_up):
    result = made_up(time_origin="2014-03-22", time_unit="week")
    (axes,) = drawn(plots.plot_fit(result)).axes
    x, y = line(axes, "median").get_data()
    np.testing.assert_allclose(y, result["fitted"]["A"].median(("chain", "draw")))
    assert str(mdates.num2date(x[1]).date()) == "2014-04-05"
    assert "May" in [label.get_text() for label in axes.get_xticklabels()]


def test_a_time_that_a_series_lacks_is_no_failure(made_up):
    result = made_up(cells=2)
    for group in ("observed_data", "fitted"):
        result[group]["A"].values[..., 0, 5:] = np.nan
    panels = plots.plot_fit(result).axes
    assert [len(line(axes, "median").get_xdata()) for axes in panels] == [5, 20]
    assert not panels[0].texts


def test_residuals_mark_outliers_and_pool_many_series(made_up):
    (axes,) = plots.plot_residuals(made_up(residuals=np.r_[np.zeros(18), -4, np.inf])).axes
    assert np.array(line(axes, "beyond 3 sd").get_data()).tolist() == [[19, 20], [-4, 8]]
    result = made_up(cells=30)
    (axes,) = plots.plot_residuals(result).axes
    mean = result["residuals"]["A"].mean("series")
    np.testing.assert_allclose(line(axes, "mean of series").get_ydata(), mean)


def test_a_forecast_follows_the_data_beside_its_baseline(made_up):
    plain, changed = made_up(), made_up()
    for result, factor in ((plain, 1), (changed, 2)):
        later = made_up(times=np.array([21.0, 25.0]))["fitted"].to_dataset()
        result["predictions"] = factor * later
    (axes,) = drawn(plots.plot_forecast(changed, baseline=plain)).axes
    x, y = line(axes, "what if").get_data()
    assert (x.tolist(), line(axes, "data").get_xdata()[-1]) == ([21, 25], 20)
    np.testing.assert_allclose(y, 2 * line(axes, "unchanged").get_ydata())


def test_cells_lie_over_the_populations_band_and_its_law(made_up):
    result = made_up(cells=51)
    (axes,) = plots.plot_cells(result).axes
    assert len(axes.collections[0].get_segments()) == 51
    decay = 100 * np.exp(-0.2 * np.arange(1, 21))
    np.testing.assert_allclose(line(axes, "predicted median").get_ydata(), decay, atol=1)
    (axes,) = plots.plot_random_effects(result).axes
    own = np.sort(result["random_effects"]["k"].median(("chain", "draw")))
    np.testing.assert_allclose(line(axes, "its median").get_ydata(), own)
    # Of 51 normal scores, the 9th, 26th and 43rd have the medians -0.96, 0 and 0.96.
    law = line(axes, "population's law").get_ydata()[[8, 25, 42]]
    np.testing.assert_allclose(law, 0.2 * np.exp(0.3 * np.array([-0.96, 0, 0.96])), rtol=0.02)


def test_snapshots_are_histograms_of_the_cells_of_each_time(made_up):
    result = made_up(cells=100, times=np.array([2.0, 5.0]), snapshots=1)
    values = result["observed_data"]["A"].values
    values[:] = values.round()
    values[:40, 0] = values[40:, 1] = np.nan
    panels = plots.plot_fit(result).axes
    assert [axes.get_title() for axes in panels] == ["time 2, 60 cells", "time 5, 40 cells"]
    for axes, count in zip(panels, (60, 40), strict=True):
        assert line(axes, "data").get_ydata().sum() == count
        predicted = axes.patches[-1].get_data()
        assert predicted.values.sum() == pytest.approx(count, rel=0.15)
        assert (predicted.edges % 1 == 0.5).all()
    assert len(plots.plot_species(result).axes) == 1


def test_a_tolerance_that_ends_at_zero_is_in_view(result):
    result["history"]["tolerance"].values[:] = 1000
    result["history"]["tolerance"].values[0] = 0
    result["history"]["tolerance"].values[1, -1] = 2
    low, high = drawn(plots.plot_progress(result, "k")).axes[0].get_ylim()
    assert low < 0 < 1000 < high


def test_a_reading_below_a_limit_is_no_ordinary_dot(censored):
    (axes,) = plots.plot_fit(censored).axes
    assert line(axes, "below this").get_xdata().tolist() == [20]
    assert np.isnan(line(axes, "data").get_ydata()).tolist() == [False] * 19 + [True]
