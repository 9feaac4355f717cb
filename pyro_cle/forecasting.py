"""What will be measured next, given all that has been."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_cle.formats.tables.data import Data
from pyro_cle.inference.fit_warning import FitWarning
from pyro_cle.inference.workers import plain_torch
from pyro_cle.results.dates import date_texts, time_of
from pyro_cle.results.file import group_names, group_of, wrap
from pyro_cle.results.groups import variable_name
from pyro_cle.results.last_state import as_bound, continued, last_state, observes_the_same
from pyro_cle.results.new_events import with_new_events_ahead
from pyro_cle.results.stored_fit import labels_of, table_of
from pyro_cle.simulation.binding import with_conditions_of
from pyro_cle.simulation.dynamics.rounded_times import meeting_events
from pyro_cle.simulation.dynamics.timeline import check_times
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.intervals import are_alike, counting_columns, interval_starts
from pyro_cle.simulation.simulator import Simulator, experiment_of
from pyro_cle.simulation.streams import derive_seed, generator_for, resolve_seed

_MAX_STEPS = 20_000
_NOTABLE_FAILURES = 0.01


def forecast(simulator: Simulator, idata: Any, times: Any, *, seed: int | None = None) -> Any:
    """Simulate on from the state that the data led to, for each draw of the posterior.

    Args:
        simulator: That of the fit. With a changed model, inputs or conditions it gives a what-if,
            in which the changes act after the data, and the past stays as it was.
        idata: What a sampler, `refine` or `load_result` returned.
        times: Increasing times after the last datum. Dates will do, if the data were dated.
        seed: None follows `torch.manual_seed`.

    Returns:
        `idata` with two more groups, `(chain, draw, [series,] time)`: `predictions` of what is
        observed, with measurement noise, and `predicted_species`. A path that fails is NaN.

    Warns:
        FitWarning: If more than 1% of the paths fail.
    """
    with plain_torch(), torch.no_grad():
        experiment, seed = experiment_of(simulator), resolve_seed(seed)
        check_result(idata, experiment)
        if idata.attrs.get("snapshots"):
            raise ValueError(
                "These data are snapshots: no cell lives on, so there is no state to forecast "
                "from. For new cells at other times, simulate at the draws of "
                "posterior_samples(idata)."
            )
        future, table = model_times(times, idata, experiment), table_of(idata)
        known = _rows_before(future[0], table, idata)
        experiment = _as_fitted(experiment, table, float(table.times[known - 1]), idata)
        longer = continued(experiment, table, known, future)
        last = last_state(idata, experiment, longer, known, derive_seed(seed, "filter"))

        step = experiment.step or min(longer.step_for(last.theta, _MAX_STEPS), idata.attrs["step"])
        grid = longer.grid(float(step)).part(known)
        states = longer.engine.run(last.state, last.parameters, grid, derive_seed(seed, "future"))
        states = states.permute(2, 0, 1).unflatten(0, (len(last.theta), -1, 1))
        is_alive = states[..., 0] < math.inf
        measured = longer.measurement.sample(
            longer.values(last.numbers, states, future),
            is_alive,
            generator_for(seed, "noise"),
            {key: array[:, known:] for key, array in longer.measurement.per_datum.items()},
        )
    if (failed := 1 - float(is_alive[..., -1].double().mean())) > _NOTABLE_FAILURES:
        warnings.warn(
            f"{failed:.0%} of the forecast's paths exploded or could not follow the data, and are "
            "NaN, so its bands leave out the most extreme. Forecast less far, or lower the step.",
            FitWarning,
            stacklevel=2,
        )
    _warn_of_other_intervals(longer, known)
    groups = {name: group_of(idata, name) for name in group_names(idata)}
    groups.pop("predicted_derived", None)
    for name, labels, values in (
        ("predictions", longer.observation.observed, measured),
        (
            "predicted_species",
            longer.network.shown_names,
            states.where(is_alive[..., None], np.nan)[..., longer.network.shown_positions],
        ),
    ):
        groups[name] = _group(labels, values[:, :, 0], last.draws, future, groups["observed_data"])
    return wrap(groups, groups["posterior"].attrs)


def check_result(idata: Any, experiment: Experiment) -> None:
    if not {"species", "observed_data"} <= set(group_names(idata)):
        raise TypeError(
            "idata is not a pyro_cle result. Give what a sampler or load_result returns."
        )
    own = {variable_name(name) for name in experiment.network.state_names}
    if lacking := [str(name) for name in group_of(idata, "species") if name not in own]:
        raise ValueError(
            f"idata belongs to another problem: the simulator has no species {lacking[0]}. "
            "Give the simulator of the fit, or one that adds to it."
        )


def model_times(times: Any, idata: Any, experiment: Experiment) -> list[float]:
    given = np.atleast_1d(times.detach().cpu() if isinstance(times, Tensor) else times)
    if given.dtype.kind in "MOU":
        if not idata.attrs.get("time_origin"):
            raise ValueError(
                f"times must be numbers, since the data had no dates, but one is {given[0]}."
            )
        given = np.array([time_of(idata, str(date), "One of times") for date in given])
    checked = check_times(given, -math.inf)
    return meeting_events(given, checked, experiment.network, [experiment.constants])


def _rows_before(time: float, table: Data, idata: Any) -> int:
    """Blank rows at the end of the table may be forecast too."""
    last = table.times[~table.values.isnan().all(2).all(0)][-1:].numpy()
    if time <= last[0] + 1e-12 * abs(last[0]):
        shown = (date_texts(idata, last) or [f"{last[0]:.10g}"])[0]
        raise ValueError(
            f"times must lie after the last datum, at {shown}. For the times of the data, see the "
            "result's groups fitted and species."
        )
    return int((table.times < time - 1e-12 * abs(time)).sum())


def with_series_of(experiment: Experiment, table: Data) -> Experiment:
    """With a condition for each series of a result's `table`."""
    count = len(table.values)
    experiment = with_conditions_of(experiment, table, len(experiment.conditions) > 1)
    if len(experiment.conditions) not in (1, count):
        raise ValueError(
            f"The simulator has {len(experiment.conditions)} conditions, but the result has "
            f"{count} series. Give one condition a series, in the order of the fit."
        )
    conditions = list(experiment.conditions) * (count // len(experiment.conditions))
    return experiment.replaced(conditions=conditions, labels=None)


def _as_fitted(experiment: Experiment, table: Data, now: float, idata: Any) -> Experiment:
    experiment = with_series_of(experiment, table)
    has_own = table.since is not None and observes_the_same(idata, experiment)
    since = as_bound(idata, experiment)[0].since if has_own else None
    return experiment.replaced(model=with_new_events_ahead(experiment, now, idata), since=since)


def _warn_of_other_intervals(longer: Experiment, known: int) -> None:
    """Counts over another length of time than the data's read as a surge or a collapse."""
    times = np.array(longer.times)
    for column in counting_columns(longer):
        lengths = times - interval_starts(longer, column)
        # The first row counts from the start, and a series that ended early from its own end.
        past, ahead = lengths[:, 1:known], np.r_[np.diff(times)[known:], lengths[:, known].min()]
        if not (past := past[past > 0]).size or not are_alike(past, usual := np.median(past)).all():
            continue
        if (unlike := ahead[~are_alike(ahead, usual)]).size:
            warnings.warn(
                f"The data's {longer.observation.observed[column]!r} are counts over intervals of "
                f"{usual:.4g}, but a forecast of it is over {unlike[0]:.4g}, since it counts from "
                "the time before. For numbers like the data's, keep their spacing.",
                stacklevel=3,
            )


def _group(
    names: Sequence[str], values: Tensor, draws: np.ndarray, times: list[float], data: xr.Dataset
) -> xr.Dataset:
    """`values` is `(chain * draw, series, time, name)`, and may have more than are named."""
    arrays = values.float().unflatten(0, (-1, len(draws))).numpy()
    dims = ("chain", "draw", "series", "time")
    group = xr.Dataset(
        {label: (dims, arrays[..., i]) for i, label in enumerate(labels_of(names))},
        coords={"chain": np.arange(len(arrays)), "draw": draws, "time": times},
    )
    if "series" in data.dims:
        return group.assign_coords(series=data["series"].values)
    return group.squeeze("series")
