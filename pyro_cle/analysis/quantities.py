"""Any expression of the model, for each draw of a fit."""

import json
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_cle.analysis.formulas import POPULATION, Formulas
from pyro_cle.forecasting import check_result, with_series_of
from pyro_cle.inference.workers import plain_torch
from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import TIME, names_in
from pyro_cle.results.file import group_names, group_of, wrap
from pyro_cle.results.groups import variable_name
from pyro_cle.results.last_state import as_bound, filtered_paths
from pyro_cle.results.stored_fit import numbers_at, table_of, theta_of
from pyro_cle.simulation.conditions import Numbers
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.simulator import Simulator, experiment_of
from pyro_cle.simulation.streams import derive_seed


def derived(simulator: Simulator, idata: Any, expressions: Mapping[str, str]) -> Any:
    """Work out expressions for each draw of a fit, such as `{"R0": "beta / gamma"}`.

    Args:
        simulator: That of the fit.
        idata: What a sampler, `refine`, `forecast` or `load_result` returned.
        expressions: By name. They may use parameters, species, inputs, definitions, functions,
            `change()`, the time `t` and the names before them. A free index gives one quantity a
            label. A parameter has each series' own value, unless it is inside `population()`.

    Returns:
        `idata` with a group `derived`, `(chain, draw, [series,] [time])`. An expression of species
        or time follows the paths that the data led to. For a forecast, the group
        `predicted_derived` follows its paths on.
    """
    with plain_torch(), torch.no_grad():
        experiment = experiment_of(simulator)
        check_result(idata, experiment)
        groups = {name: group_of(idata, name) for name in group_names(idata)}
        experiment = with_series_of(experiment, table_of(idata))
        drawn = [*experiment.unknowns, *map(str, groups["posterior"].data_vars)]
        formulas = Formulas(experiment, expressions, drawn)
        groups["derived"] = _group(experiment, idata, formulas, list(formulas.resolved), "species")
        groups.pop("predicted_derived", None)
        onward = [
            n for n in formulas.resolved if formulas.is_timed(n) and not formulas.is_unstored(n)
        ]
        if onward and "predicted_species" in groups:
            groups["predicted_derived"] = _group(
                experiment, idata, formulas, onward, "predicted_species"
            )
    groups["derived"].attrs["expressions"] = json.dumps({k: str(v) for k, v in expressions.items()})
    _warn_of_gaps(groups["derived"])
    return wrap(groups, groups["posterior"].attrs)


def _group(
    experiment: Experiment, idata: Any, formulas: Formulas, names: Sequence[str], source: str
) -> xr.Dataset:
    """`source` is the group of paths. A large one has only some draws, and so has this then."""
    posterior, paths = group_of(idata, "posterior"), group_of(idata, source)
    timed = [name for name in names if formulas.is_timed(name)]
    used = {name: names_in(formulas.resolved[name]) for name in names}
    unstored = [name for name in timed if formulas.is_unstored(name)]
    effects = {*experiment.random_effects}
    is_own = bool(effects and (unstored or any(effects & own for own in used.values())))
    draws = (paths if timed or is_own else posterior)["draw"].values
    numbers = _numbers(experiment, idata, draws, is_own)

    found: dict[str, Tensor] = {}
    for name in (name for name in names if name not in timed):
        like = next(iter(numbers.values()))
        value = evaluate(formulas.resolved[name], numbers | {TIME.name: like.new_zeros(())})
        value = value.expand(like.shape)
        differs = bool(used[name] & effects) or not value.allclose(value[:, :1], 0, 0, True)
        found[name] = value[:, : None if differs else 1].squeeze(1)
    times = paths["time"].values.tolist()
    if stored := [name for name in timed if name not in unstored]:
        trees = [formulas.resolved[name] for name in stored]
        states = _stored_states(experiment, paths)
        found |= zip(stored, _along(experiment, trees, numbers, states, times), strict=True)
    if unstored:
        counting, states = _found_again(experiment, idata, formulas, unstored, numbers, draws)
        found |= zip(
            unstored, _along(counting, counting.tracked, numbers, states, times), strict=True
        )

    group = xr.Dataset(coords={"chain": posterior["chain"].values, "draw": draws})
    for name in names:
        values = found[name].unflatten(0, (-1, len(draws))).numpy().copy()
        group[variable_name(name)] = (("chain", "draw", "series", "time")[: values.ndim], values)
    group = group.assign_coords(
        {d: paths[d].values for d in group.dims if d in ("series", "time") and d in paths.dims}
    )
    if "series" in group.dims and "series" not in paths.dims:
        group = group.squeeze("series")
    return group.assign_attrs(given=paths.attrs.get("given", "data"))


def _numbers(experiment: Experiment, idata: Any, draws: np.ndarray, is_own: bool) -> Numbers:
    """With whatever else the prior draws, and with the population's values."""
    posterior = group_of(idata, "posterior").sel(draw=draws)
    typical = experiment.numbers(theta_of(idata, experiment.unknowns, draws))
    others = {
        str(name): torch.tensor(values.values).double().reshape(-1, 1)
        for name, values in posterior.data_vars.items()
    }
    typical |= {
        name: values.expand(-1, len(experiment.conditions))
        for name, values in others.items()
        if name not in typical
    }
    own = numbers_at(idata, experiment, draws) if is_own else {}
    return typical | own | {POPULATION + name: values for name, values in typical.items()}


def _stored_states(experiment: Experiment, paths: xr.Dataset) -> Tensor:
    """`(draw, series, time, state)`, with 0 for those that the result does not show."""
    shape = (-1, len(experiment.conditions), paths.sizes["time"])
    shown = {
        name: torch.tensor(paths[variable_name(name)].values).double().reshape(shape)
        for name in experiment.network.shown_names
        if variable_name(name) in paths
    }
    if lacking := [name for name in experiment.network.shown_names if name not in shown]:
        raise ValueError(f"The result has no paths of {lacking[0]}. Give the simulator of the fit.")
    zero = torch.zeros_like(next(iter(shown.values())))
    return torch.stack([shown.get(name, zero) for name in experiment.process.state_names], -1)


def _found_again(
    experiment: Experiment,
    idata: Any,
    formulas: Formulas,
    names: Sequence[str],
    numbers: Numbers,
    draws: np.ndarray,
) -> tuple[Experiment, Tensor]:
    """An experiment that keeps track of `names`, and its paths given the data."""
    if idata.attrs.get("snapshots"):
        raise ValueError(
            f"{names[0]} needs counts along a path, and snapshots have none. Use amounts."
        )
    fitted, data = as_bound(idata, experiment)
    counting = fitted.replaced(
        also_tracked=[formulas.written[name] for name in names], other_names=list(numbers)
    )
    theta, seed = theta_of(idata, experiment.unknowns, draws), int(idata.attrs["seed"])
    own = {name: numbers[name] for name in counting.numbers(theta[:1])}
    step, seed = float(idata.attrs["step"]), derive_seed(seed, "derived")
    return counting, filtered_paths(counting, data, theta, own, step, seed).double()


def _along(
    experiment: Experiment,
    trees: Sequence[Any],
    numbers: Numbers,
    states: Tensor,
    times: list[float],
) -> list[Tensor]:
    """Each `(draw, series, time)`, and NaN where a path has failed."""
    if math.isfinite(times[-1]):
        experiment.engine.timeline.check_range(times[0], times[-1])
    values, is_alive = (
        experiment.values(numbers, states[:, :, None], times),
        states[..., 0].isfinite(),
    )
    shape = (*states.shape[:2], 1, len(times))
    return [evaluate(t, values).expand(shape)[:, :, 0].where(is_alive, math.nan) for t in trees]


def _warn_of_gaps(group: xr.Dataset) -> None:
    for name, values in group.data_vars.items():
        if "time" not in values.dims and (share := 1 - float(np.isfinite(values.values).mean())):
            warnings.warn(
                f"{name} is not a finite number for {share:.1%} of the draws, which its summary "
                "leaves out. Look for a division by 0, or a root or logarithm of a negative value.",
                stacklevel=3,
            )
    if group.attrs["given"] != "data" and "time" in group.dims:
        warnings.warn(
            "This fit holds no paths given the data, so quantities over time follow new "
            "experiments at its estimates. For the course that the data took, fit on the exact "
            "route, or refine.",
            stacklevel=3,
        )
