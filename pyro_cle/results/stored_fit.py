"""Reading back from a result what its fit was given, and what it drew."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_cle.formats.tables.data import Data
from pyro_cle.results.file import group_names, group_of, with_attributes, wrap
from pyro_cle.results.groups import variable_name
from pyro_cle.simulation.conditions import Numbers
from pyro_cle.simulation.experiment import Experiment

_TABLE = "constant_data"
_CELLS = ("series", "time", "column")


def with_table(idata: Any, x_o: Any) -> Any:
    """With what a table says beyond its values: snapshots, uneven rows, cells such as `<0.1`."""
    if isinstance(x_o, Data) and x_o.snapshots:
        return with_attributes(idata, {"snapshots": 1})
    if not isinstance(x_o, Data) or (x_o.rows is None and x_o.censored is None):
        return idata
    shape = (-1, len(x_o.times), len(x_o.names))
    table = xr.Dataset(coords={"time": x_o.times.numpy()})
    if x_o.rows is not None:
        table["rows"] = (_CELLS[:2], x_o.rows.reshape(shape[:2]).to(torch.int8).numpy())
    if x_o.censored is not None:
        table["value"] = (_CELLS, x_o.values.reshape(shape).numpy())
        table["censored"] = (_CELLS, x_o.censored.reshape(shape).numpy())
        table = table.assign_coords(column=list(x_o.names))
    groups = {name: group_of(idata, name) for name in group_names(idata)}
    return wrap(groups | {_TABLE: table}, groups["posterior"].attrs)


def table_of(idata: Any) -> Data:
    """The data of a fit, with a series axis, in a form that binds as they did."""
    observed = group_of(idata, "observed_data")
    table = group_of(idata, _TABLE) if _TABLE in group_names(idata) else xr.Dataset()
    stored = {name: torch.tensor(values.values) for name, values in table.data_vars.items()}
    names = table["column"].values if "value" in stored else observed.data_vars
    return Data(
        torch.tensor(observed["time"].values),
        stored.get("value", paths_in(observed)[0]),
        [str(name) for name in names],
        censored=stored.get("censored"),
        rows=stored["rows"].bool() if "rows" in stored else None,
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
    z = theta.new_zeros(len(theta), len(experiment.conditions), len(names))
    # An initial amount may follow from a parameter that has an effect itself.
    for i in sorted(range(len(names)), key=lambda i: names[i] in experiment.network.initial):
        numbers, spread = experiment.numbers(theta, z), experiment.random_effects[names[i]]
        ratio = own[names[i]].flatten(0, 1) / numbers[names[i]]
        size = numbers[spread] if isinstance(spread, str) else spread
        z[..., i] = (ratio.log() / size).nan_to_num(0.0, 0.0, 0.0)
    return experiment.numbers(theta, z)
