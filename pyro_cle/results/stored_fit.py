"""Reading back from a result what its fit was given, and what it drew."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_cle.formats.tables.data import Data
from pyro_cle.results.file import group_names, group_of, wrap
from pyro_cle.results.groups import variable_name
from pyro_cle.simulation.column_order import column_order
from pyro_cle.simulation.conditions import Numbers
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.subjects import constant_covariates

_TABLE = "constant_data"
_CELLS = ("series", "time", "column")


def with_table(idata: Any, x_o: Any, experiment: Experiment | None = None) -> Any:
    """With what a table says beyond its values, and which data `experiment` takes for limits."""
    groups = {name: group_of(idata, name) for name in group_names(idata)}
    attributes, table = dict(groups["posterior"].attrs), xr.Dataset()
    if isinstance(x_o, Data):
        facts = {"snapshots": int(x_o.snapshots), "time_zone": x_o.time_zone, "period": x_o.period}
        attributes |= {name: value for name, value in facts.items() if value}
        table = table if x_o.snapshots else _beyond_values(x_o, experiment)
        if covariates := constant_covariates(x_o.covariates):
            table["covariates"] = (("series", "covariate"), np.stack([*covariates.values()], 1))
            table = table.assign_coords(covariate=list(covariates))
        if "row" in groups.get("log_likelihood", xr.Dataset()).dims and x_o.series:
            groups["log_likelihood"] = _by_label(groups, x_o.series, x_o.snapshots)
    if experiment is not None:
        from pyro_cle.plugins.censored import sides_of

        sides = sides_of(experiment.observation, paths_in(groups["observed_data"])[0])
        attributes["num_at_limit"] = int(sides.count_nonzero())
        if sides.any():
            table["at_limit"] = (("series", "time", "observed"), sides.numpy())
    if table.data_vars:
        groups[_TABLE] = table.assign_coords(time=groups["observed_data"]["time"].values)
    return wrap(groups, attributes)


def _beyond_values(x_o: Data, experiment: Experiment | None) -> xr.Dataset:
    """Uneven rows, cells such as `<0.1`, and the intervals of counts."""
    shape, table = (-1, len(x_o.times), len(x_o.names)), xr.Dataset()
    if x_o.rows is not None:
        table["rows"] = (_CELLS[:2], x_o.rows.reshape(shape[:2]).to(torch.int8).numpy())
    arrays = {"censored": x_o.censored, "since": x_o.since}
    if given := {name: array for name, array in arrays.items() if array is not None}:
        for name, array in {"value": x_o.values, **given}.items():
            table[name] = (_CELLS, array.reshape(shape).numpy())
        table = table.assign_coords(column=list(x_o.names))
        if experiment is not None:
            with warnings.catch_warnings(action="ignore"):
                table = table.isel(column=column_order(x_o.names, experiment))
    return table


def _by_label(
    groups: Mapping[str, xr.Dataset], labels: Sequence[str], are_cells: bool
) -> xr.Dataset:
    """arviz pairs the rows of two fits by position, so their order must not be the table's.

    The cells of a snapshot are numbered as they come, and so go by their values.
    """
    terms, observed = groups["log_likelihood"], groups["observed_data"]
    series, times = terms["series_number"].values, terms["row_time"].values
    names = [label.rpartition("/")[0] if are_cells else label for label in labels]
    values = paths_in(observed[sorted(map(str, observed))])[0].numpy()
    values = values[series, np.searchsorted(observed["time"].values, times)]
    return terms.isel(row=np.lexsort((*values.T, times, np.array(names)[series])))


def table_of(idata: Any) -> Data:
    """The data of a fit, with a series axis, in a form that binds as they did."""
    observed = group_of(idata, "observed_data")
    table = group_of(idata, _TABLE) if _TABLE in group_names(idata) else xr.Dataset()
    stored = {name: torch.tensor(values.values) for name, values in table.data_vars.items()}
    names = table["column"].values if "value" in stored else observed.data_vars
    covariates = {
        str(name): stored["covariates"][:, k, None].expand(-1, observed.sizes["time"])
        for k, name in enumerate(table["covariate"].values if "covariates" in stored else ())
    }
    labels = observed["series"].values if "series" in observed.dims else np.zeros(0)
    return Data(
        torch.tensor(observed["time"].values),
        stored.get("value", paths_in(observed)[0]),
        [str(name) for name in names],
        [str(label) for label in labels] if labels.dtype.kind in "OU" else None,
        covariates=covariates or None,
        censored=stored.get("censored"),
        rows=stored["rows"].bool() if "rows" in stored else None,
        period=idata.attrs.get("period"),
        since=stored.get("since"),
    )


def labels_of(names: Sequence[str]) -> list[str]:
    """What a group calls these columns, of which some may be measured twice."""
    labels = (n if names.count(n) == 1 else f"{n} ({i + 1})" for i, n in enumerate(names))
    return [variable_name(label) for label in labels]


def paths_in(group: xr.Dataset) -> Tensor:
    """`(chain * draw, series, time, variable)`."""
    values = np.stack([group[name].values for name in group.data_vars], -1)
    shape = (group.sizes.get("series", 1), group.sizes["time"], len(group.data_vars))
    return torch.from_numpy(values).reshape(-1, *shape)


def theta_of(idata: Any, unknowns: Sequence[str], draws: np.ndarray) -> Tensor:
    """`(chain * draw, unknown)`."""
    posterior = group_of(idata, "posterior").sel(draw=draws)
    if missing := [name for name in unknowns if variable_name(name) not in posterior]:
        raise ValueError(
            f"The simulator's unknown {missing[0]} was not fitted: the result has "
            f"{', '.join(map(str, posterior.data_vars))}. Give it a value in the model, or use "
            "the result of this problem."
        )
    columns = [posterior[variable_name(name)].values.ravel() for name in unknowns]
    return torch.tensor(np.array(columns), dtype=torch.float64).T


def numbers_at(idata: Any, experiment: Experiment, draws: np.ndarray) -> Numbers:
    """The experiment's numbers at these draws of each chain, with each series' own values."""
    theta, names = theta_of(idata, experiment.unknowns, draws), list(experiment.random_effects)
    has_own = "random_effects" in group_names(idata)
    group = group_of(idata, "random_effects").sel(draw=draws) if has_own else xr.Dataset()
    if {variable_name(name) for name in names} != set(group.data_vars):
        raise ValueError(
            f"The simulator has random effects on {', '.join(names) or 'nothing'}, but the result "
            f"has each series' own values of {', '.join(map(str, group.data_vars)) or 'nothing'}. "
            "Use the random effects of the fit, and fit on the exact route."
        )
    own = {name: torch.tensor(group[variable_name(name)].values).double() for name in names}
    return experiment.numbers_given(theta, {k: v.flatten(0, 1) for k, v in own.items()})[0]
