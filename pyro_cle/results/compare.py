"""Ranking models of the same data by their evidence."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pyro_cle.inference.fit_warning import FitWarning
from pyro_cle.results.dates import dates_of
from pyro_cle.results.file import group_names, group_of, stored_json

_LIMITS = re.compile(r"lower=\([^)]*\), upper=\([^)]*\)")


def compare(results: Mapping[str, Any]) -> pd.DataFrame:
    """Models of the same data, the most probable first.

    The evidence is the probability of the data under a model, averaged over its prior. It falls
    as a prior is widened, so give each model priors that you believe.

    Args:
        results: Fits by name, from the exact route or from `refine`.

    Returns:
        One row a model: `log_evidence`, its Monte Carlo standard error `log_evidence_error`, and
        the model's `probability` if all were equally likely before the data.

    Raises:
        ValueError: If a result has no evidence, or they are not all of the same data.

    Warns:
        FitWarning: For a fit that itself raised warnings.
    """
    if not isinstance(results, Mapping):
        raise TypeError('Give the results by name, as in compare({"sir": one, "seir": other}).')
    if len(results) < 2:
        raise ValueError(f"A comparison needs two or more results, not {len(results)}.")
    is_dated = all("time_origin" in getattr(idata, "attrs", ()) for idata in results.values())
    data = {name: _data_of(idata, is_dated) for name, idata in results.items()}
    first = next(iter(data))
    for name, theirs in data.items():
        if not np.isfinite(results[name].attrs.get("log_evidence", np.nan)):
            raise ValueError(
                f"{name} has no evidence, which only an exact fit gives. Fit it with ABCSMCDC's "
                "exact route, or refine it."
            )
        if not np.array_equal(data[first], theirs):
            raise ValueError(
                f"{first} and {name} were fitted to different data, so their evidence cannot be "
                "compared. Fit both to the same measurements, in the same units, with the same "
                "limits of detection."
            )
    _warn_of_unrecorded_limits(results)
    for name, idata in results.items():
        if doubts := stored_json(idata, "warnings", []):
            message = f"The fit of {name} raised a warning, so its evidence may be off: {doubts[0]}"
            warnings.warn(message, FitWarning, stacklevel=2)
    table = pd.DataFrame(
        {
            column: [float(idata.attrs[column]) for idata in results.values()]
            for column in ("log_evidence", "log_evidence_error")
        },
        index=pd.Index(list(results), name="model"),
    )
    odds = np.exp(table["log_evidence"] - table["log_evidence"].max())
    table["probability"] = odds / odds.sum()
    return table.sort_values("log_evidence", ascending=False, kind="stable")


def _data_of(idata: Any, by_date: bool) -> np.ndarray:
    """Each datum's time and value, sorted: two models may name and order their columns apart."""
    data = group_of(idata, "observed_data")
    values = np.stack([data[name].transpose(..., "time").values for name in data.data_vars])
    times = data["time"].values
    if by_date and (stamps := dates_of(idata, times)) is not None:
        times = stamps.astype("M8[s]").astype(float)
    measured = ~np.isnan(values)
    rows = np.c_[np.broadcast_to(times, values.shape)[measured], values[measured].astype("f4")]
    table = _table(idata)
    if (marks := table.get("at_limit", table.get("censored"))) is not None:
        # A limit is another datum than its number, so it gets a second row, for its side.
        sides = marks.values
        rows = np.r_[rows, np.c_[times[sides.nonzero()[1]], np.inf * sides[sides != 0]]]
    return rows[np.lexsort(rows.T)]


def _table(idata: Any) -> xr.Dataset:
    return (
        group_of(idata, "constant_data") if "constant_data" in group_names(idata) else xr.Dataset()
    )


def _warn_of_unrecorded_limits(results: Mapping[str, Any]) -> None:
    """Earlier results name their observation model, but not the data that lay at its limits."""
    texts = {name: idata.attrs.get("observation_model", "") for name, idata in results.items()}
    if len({tuple(_LIMITS.findall(text)) for text in texts.values()}) < 2:
        return
    for name, text in texts.items():
        is_recorded = "num_at_limit" in results[name].attrs or "censored" in _table(results[name])
        if _LIMITS.search(text) and not is_recorded:
            warnings.warn(
                f"{name} was fitted with limits of detection that another fit lacks. If a "
                "datum lies at one, the evidence is of different data and cannot be compared. "
                "Give all the same limits.",
                stacklevel=3,
            )
