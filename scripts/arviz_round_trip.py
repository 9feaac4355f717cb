"""Opens, summarises, plots and saves a result: arviz_round_trip.py ARVIZ_MAJOR SOURCE TARGET."""

import sys

import arviz as az
import numpy as np
import xarray as xr

from pyro_cle.results.file import group_of, label_series, load_result, save_result
from pyro_cle.results.report.page import write_report
from pyro_cle.results.summary import summarize


def main(major: str, source: str, target: str) -> None:
    assert az.__version__.split(".")[0] == major, f"arviz is {az.__version__}, not {major}.x"
    result = load_result(source)
    assert isinstance(result, az.InferenceData if major == "0" else xr.DataTree)
    table = summarize(result)
    for opened in (result, az.from_netcdf(source)):
        assert opened.attrs["format_version"] == 1
        assert summarize(opened).equals(table)
        means = az.summary(opened, kind="stats")["mean"].astype(float)
        assert (np.abs(means - table["mean"]) < 0.5 * table["sd"]).all()
    az.plot_pair(result)
    getattr(az, "plot_ppc" if major == "0" else "plot_ppc_dist")(result)
    write_report(result, f"{target}.html")

    labels = list(group_of(result, "observed_data")["series"].values)
    save_result(label_series(result, labels), target)
    with xr.open_datatree(source) as before, xr.open_datatree(target) as after:
        assert set(before.children) == set(after.children)
        for name in before.children:
            xr.testing.assert_equal(before[name].to_dataset(), after[name].to_dataset())
        assert before["posterior"].attrs == after["posterior"].attrs
    print(f"arviz {az.__version__}: opened, summarised, plotted and saved {source}")


if __name__ == "__main__":
    main(*sys.argv[1:])
