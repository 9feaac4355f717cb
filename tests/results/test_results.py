import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from torch.distributions import Uniform

from pyro_cle import CLE, Reaction, Simulator
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.inference.weights import Particles
from pyro_cle.plugins import Gaussian
from pyro_cle.results.file import group_of, label_series, load_result, save_result
from pyro_cle.results.groups import build_result, particles_of
from pyro_cle.results.summary import csv_of, format_summary, summarize
from pyro_cle.simulation.simulator import bind

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "problem_v1" / "posterior.nc"
#: One shares its name with a dimension.
UNKNOWNS = ["k", "draw"]
GROUPS = [
    *("posterior", "prior", "observed_data", "posterior_predictive"),
    *("species", "sample_stats", "particles", "history"),
]


def ramp(size, shift=0.0):
    """A grid on (0, 1) with the density 2x: mean 2/3, variance 1/18, ESS 3/4 of the size."""
    grid = (torch.arange(size, dtype=torch.float64) + 0.5) / size
    return Particles(torch.stack([grid + shift, 2 - grid], 1), grid / grid.sum())


def result_of(*chains, data=((6.0, 3.0), (torch.nan, 2.0))):
    model = CLE({"A": 10}, {"k": 0.5}, [Reaction("A ->", rate="k")])
    simulator = Simulator(model, [1, 2], Gaussian(["A", "A/2"], "draw"), UNKNOWNS)
    return build_result(
        *bind(simulator, data),
        as_prior(dict.fromkeys(UNKNOWNS, Uniform(0.0, 3.0)), UNKNOWNS),
        chains,
        step=0.1,
        seed=2**62 + 1,
        num_samples=400,
        attributes={"warnings": ["µ"], "budget": None, "converged": True},
        history=xr.Dataset({"ess": (("chain", "round"), [[c.ess] for c in chains])}),
    )


@pytest.fixture(scope="module")
def result():
    return result_of(ramp(1000))


@pytest.fixture(scope="module")
def reloaded(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("result") / "posterior.nc"
    save_result(result, path)
    return load_result(path)


def test_draws_follow_the_weights(result):
    posterior = group_of(result, "posterior")
    assert list(posterior.data_vars) == ["k", "draw_"]
    assert float(posterior["k"].mean()) == pytest.approx(2 / 3, abs=0.005)
    torch.testing.assert_close(particles_of(result, UNKNOWNS).weights, ramp(1000).weights)


def test_a_file_keeps_every_group_and_attribute(result, reloaded):
    for name in GROUPS:
        xr.testing.assert_equal(group_of(result, name), group_of(reloaded, name))
    assert reloaded.attrs == result.attrs
    assert reloaded.attrs["seed"] == 2**62 + 1


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("which", ["result", "reloaded"])
def test_arviz_summarises_and_plots(which, request):
    import arviz as az
    import matplotlib.pyplot as plt

    idata = request.getfixturevalue(which)
    means = az.summary(idata, kind="stats")["mean"].astype(float)
    assert means.to_dict() == pytest.approx({"k": 2 / 3, "draw_": 4 / 3}, abs=0.01)
    if az.__version__.startswith("0."):
        predictive = az.plot_ppc, {"kind": "cumulative", "num_pp_samples": 5}
    else:
        predictive = az.plot_ppc_dist, {"kind": "ecdf", "num_samples": 5}
    for plot, options in ((az.plot_pair, {}), predictive):
        plot(idata, **options)
        assert any(axes.has_data() for axes in plt.gcf().axes)
        plt.close("all")


def test_series_labels_reach_every_group_with_series():
    unlabelled = result_of(ramp(50), data=torch.ones(2, 2, 2))
    labelled = label_series(unlabelled, ["wt", "Δ1"])
    for name in ("observed_data", "posterior_predictive", "species"):
        assert list(group_of(labelled, name)["series"].values) == ["wt", "Δ1"]
    assert labelled.attrs == unlabelled.attrs
    assert group_of(labelled, "species").attrs["given"] == "parameters"


def test_a_version_1_file_opens():
    stored = load_result(VERSION_1)
    assert list(summarize(stored).index) == ["k", "k_mutant", "scale", "noise"]
    assert dict(group_of(stored, "species").sizes) == {
        "chain": 2,
        "draw": 100,
        "series": 3,
        "time": 4,
    }


def test_newer_damaged_and_missing_files_are_refused(tmp_path):
    path = tmp_path / "posterior.nc"
    with pytest.raises(FileNotFoundError, match="no file"):
        load_result(path)
    xr.Dataset(attrs={"format_version": 2}).to_netcdf(path, group="posterior", engine="h5netcdf")
    with pytest.raises(ValueError, match="format version 2"):
        load_result(path)
    path.write_bytes(VERSION_1.read_bytes()[:2000])
    with pytest.raises(ValueError, match="damaged"):
        load_result(path)


def test_summary_is_of_the_weighted_particles(result):
    row = summarize(result).loc["k"].to_dict()
    quantiles = {f"q{level:02}": (level / 100) ** 0.5 for level in (5, 25, 50, 75, 95)}
    assert row == pytest.approx({"mean": 2 / 3, "sd": 18**-0.5, **quantiles, "ess": 750}, abs=2e-3)


def test_r_hat_sees_chains_that_disagree():
    table = summarize(result_of(ramp(400), ramp(200, shift=1.0)))
    assert table["r_hat"].tolist() == pytest.approx([np.sqrt(1 + 0.5 * 18), 1], rel=1e-3)
    assert table.loc["k", "sd"] == pytest.approx(np.sqrt(1 / 18 + 1 / 4), rel=1e-3)
    assert table.loc["k", "ess"] == pytest.approx(450, rel=1e-3)
    assert format_summary(table).splitlines()[0].split() == list(table.columns)


def test_names_stay_text_in_the_csv_and_numbers_stay_numbers(result):
    table = -summarize(result).rename(index={"k": "=1+1", "draw": "@a,b"})
    rows = list(csv.reader(csv_of(table).decode().splitlines()))
    assert [row[0] for row in rows] == ["parameter", "'=1+1", "'@a,b"]
    assert [float(row[1]) for row in rows[1:]] == table["mean"].tolist()


def test_files_summaries_and_plots_need_no_torch():
    code = "import sys, pyro_cle.plots, pyro_cle.results.summary; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_a_result_needs_no_writable_home(tmp_path):
    (tmp_path / "file").touch()
    home = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "file"))
    code = f"import pyro_cle; print(pyro_cle.load_result({str(VERSION_1)!r}).attrs['sampler'])"
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | home, capture_output=True, text=True
    )
    assert done.stdout.startswith("ABCSMC"), done.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="It has no limit on a file's size.")
def test_a_disk_that_fills_up_gives_an_error_and_keeps_the_old_file(result, tmp_path):
    import resource

    path = tmp_path / "posterior.nc"
    path.write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match=r"posterior\.nc'"):
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
            save_result(result, path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
