"""The summary tables of a fit and of a forecast."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pyro_cle.disk.csv_file import write_rows
from pyro_cle.model.indices import is_step
from pyro_cle.results.dates import date_texts
from pyro_cle.results.file import group_names, group_of

_LEVELS = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
_MAIN_LEVELS = ("q05", "q50", "q95")
#: With more series, a quantity that differs between them would swamp the table.
_MOST_SERIES = 24


def summarize(idata: Any) -> pd.DataFrame:
    """The unknowns, and then the derived quantities that do not change with time."""
    table, more = summarize_unknowns(idata), summarize_derived(idata)
    more = more.rename(index={name: f"{name} (derived)" for name in table.index})
    return pd.concat([table, more]) if len(more) else table


def summarize_derived(idata: Any) -> pd.DataFrame:
    """One row a quantity and series, from the draws at which it is finite."""
    group, rows = group_of(idata, "derived") if "derived" in group_names(idata) else {}, {}
    for name, values in group.items():
        if "time" in values.dims or values.sizes.get("series", 1) > _MOST_SERIES:
            continue
        parts = {str(name): values.values}
        if "series" in values.dims:
            labels = values["series"].values
            parts = {f"{name} ({s})": values.values[..., i] for i, s in enumerate(labels)}
        for label, draws in parts.items():
            weights = np.isfinite(draws) / np.isfinite(draws).sum(1, keepdims=True).clip(1)
            if weights.any(1).all():
                rows[label] = _row(np.where(weights > 0, draws, 0.0), weights)
                rows[label]["ess"] = min(rows[label]["ess"], effective_size(idata))
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def derived_table(idata: Any) -> pd.DataFrame:
    """One row a quantity, series and time, with blanks for what a quantity does not depend on."""
    groups = [
        group_of(idata, g) for g in ("derived", "predicted_derived") if g in group_names(idata)
    ]
    tables = []
    for name, values in (entry for group in groups for entry in group.items()):
        table = _statistics(idata, values.expand_dims(quantity=[name]))
        tables.append(table.reset_index().astype(dict.fromkeys(table.index.names, object)))
    table = pd.concat(tables)
    keys = [key for key in ("quantity", "series", "time", "date") if key in table]
    table[keys] = table[keys].astype(object).where(table[keys].notna(), "")
    return table.set_index(keys)


def summarize_unknowns(idata: Any) -> pd.DataFrame:
    """One row a parameter: mean, sd, quantiles, the weights' ESS and, for several chains, r-hat.

    arviz knows no weights, so its own ESS says little about resampled draws.
    """
    particles = group_of(idata, "particles")
    values = particles["value"].transpose("parameter", "chain", "particle").values
    weights = particles["weight"].transpose("chain", "particle").values
    weights = weights / weights.sum(1, keepdims=True)
    table = pd.DataFrame(
        [_row(by_chain, weights) for by_chain in values],
        index=pd.Index([str(name) for name in particles["parameter"].values], name="parameter"),
    )
    return table[[not is_step(name) for name in table.index]]


def _row(values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    """Both are `(chain, particle)`, and each chain's weights sum to 1."""
    means = (weights * values).sum(1)
    within = (weights * (values - means[:, None]) ** 2).sum(1).mean()
    order = values.argsort(axis=None)
    totals = weights.ravel()[order].cumsum()
    ranks = np.searchsorted(totals, np.array(list(_LEVELS.values())) * totals[-1])
    row = {
        "mean": means.mean(),
        "sd": np.sqrt(within + means.var()),
        **dict(zip(_LEVELS, values.ravel()[order[ranks]], strict=True)),
        "ess": (1 / (weights**2).sum(1)).sum(),
    }
    if len(means) > 1:
        # Chains are independent runs with no order of draws, so they are not split.
        row["r_hat"] = np.sqrt(1 + means.var(ddof=1) / within) if within else np.nan
    return row


def effective_size(idata: Any) -> float:
    """How many independent draws those of the group `posterior` are worth."""
    posterior = group_of(idata, "posterior")
    first = next(iter(posterior.data_vars.values())).values
    copies = np.unique(first, return_counts=True)[1]
    return float(min(first.size**2 / (copies**2).sum(), posterior.attrs.get("weights_ess", np.inf)))


def rounded(value: float, spread: float) -> str:
    """`value`, down to the place of the second digit of its `spread`."""
    if not (value and 0 < spread < np.inf and np.isfinite(value)):
        return f"{value:.4g}"
    size = int(np.floor(np.log10(abs(value))))
    digits = int(np.clip(size - np.floor(np.log10(spread)) + 2, 2, 9))
    if -5 < size < 7:
        return f"{round(float(value), digits - 1 - size):.{max(digits - 1 - size, 0)}f}"
    return f"{value:.{digits - 1}e}"


def format_summary(table: pd.DataFrame) -> str:
    """The table as aligned text."""
    formats = dict.fromkeys(table.columns, "{:.4g}") | {"ess": "{:.0f}", "r_hat": "{:.3f}"}
    shown = pd.DataFrame({name: table[name].map(formats[name].format) for name in table.columns})
    return shown.to_string(index_names=False, col_space=8)


def summarize_forecast(idata: Any, baseline: Any = None) -> pd.DataFrame:
    """One row a variable, series and time: the quantiles, and the share of paths that failed.

    For a what-if, `baseline` is the forecast without the change.
    """
    table = _statistics(idata, group_of(idata, "predictions").to_dataarray("variable"))
    if baseline is None:
        return table
    return table.join(summarize_forecast(baseline)[list(_MAIN_LEVELS)].add_prefix("unchanged_"))


def _statistics(idata: Any, values: xr.DataArray) -> pd.DataFrame:
    if dates := "time" in values.dims and date_texts(idata, values["time"].values):
        values = values.assign_coords(time=dates)
    draws = values.where(np.isfinite(values)).stack(sample=("chain", "draw"))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN slice", RuntimeWarning)
        columns = {"mean": draws.mean("sample"), "sd": draws.std("sample")}
        columns |= zip(_LEVELS, draws.quantile(list(_LEVELS.values()), "sample"), strict=True)
    columns["failed"] = draws.isnull().mean("sample")
    table = pd.DataFrame({name: values.to_series() for name, values in columns.items()})
    table = table.map(lambda value: float(f"{value:.6g}"))
    return table.rename_axis(index={"time": "date"}) if dates else table


def format_forecast(table: pd.DataFrame) -> str:
    """Its medians and 90% intervals as aligned text."""
    shown = [name for name in table.columns if name.endswith(_MAIN_LEVELS)]
    shown += ["failed"] * bool(table["failed"].any())
    return table[shown].map(lambda value: f"{float(f'{value:.4g}'):g}").to_string(col_space=8)


def csv_of(table: pd.DataFrame) -> bytes:
    """The table as the content of a CSV file."""
    text = io.StringIO()
    flat = table.reset_index()
    write_rows(text, [flat.columns, *flat.itertuples(index=False)])
    return text.getvalue().encode()
