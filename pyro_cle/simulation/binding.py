"""Reading a user's `x_o` as the data of an experiment, or saying why it is not."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_cle.model.columns import Columns
from pyro_cle.model.precision import narrowed
from pyro_cle.simulation.column_order import column_order
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.intervals import own_intervals
from pyro_cle.simulation.subjects import by_label, with_covariates


def bound(experiment: Experiment, x_o: Any, has_series: bool) -> tuple[Experiment, Tensor]:
    """The experiment that simulates the like of `x_o`, and a copy `(series, time, column)` of it.

    The copy is on the CPU, and float32 unless that would damage it. `has_series` fixes the
    number of series.
    """
    values, order = _values(x_o, experiment)
    experiment = with_conditions_of(experiment, x_o, has_series)
    data = _shaped(values[..., order], experiment, has_series)
    changes: dict[str, Any] = {}
    if len(data) != len(experiment.conditions):
        changes["conditions"] = [{}] * len(data)
    if experiment.random_effects and len(data) == 1:
        raise ValueError(
            "random_effects describe how series differ, but the data have only one. Read a table "
            "of several, with series= or cells=, or leave random_effects out."
        )
    if experiment.times[-1] == math.inf and not getattr(x_o, "snapshots", experiment.snapshots):
        raise ValueError(
            "An infinite time stands for cells in the steady state, each measured once. Give the "
            "data as read_data(..., snapshots=True, time=math.inf) returns them."
        )
    if _is_table(x_o):
        if (rows := getattr(x_o, "rows", None)) is not None:
            changes["present"] = torch.as_tensor(rows).bool().reshape(data.shape[:2])
        if getattr(x_o, "snapshots", False):
            changes["snapshots"] = True
        if (errors := getattr(x_o, "errors", None)) is not None:
            _check_error_bars(_numbers(errors).reshape(*data.shape[:2], -1), order, experiment)
        if (marks := getattr(x_o, "censored", None)) is not None:
            from pyro_cle.plugins.censored import with_marked_cells

            experiment.measurement.check_arrays(data)
            marks = torch.as_tensor(marks)[..., order].reshape(data.shape)
            changes["observation"], data = with_marked_cells(experiment.observation, data, marks)
    experiment = experiment.replaced(**changes) if changes else experiment
    if (since := own_intervals(experiment, x_o)) is not None:
        experiment = experiment.replaced(since=since)
    _warn_of_idle_effects(experiment)
    return experiment, experiment.measurement.checked(data)


def with_conditions_of(experiment: Experiment, x_o: Any, has_series: bool) -> Experiment:
    """With the conditions that the labels and the covariates of a table give its series."""
    if not _is_table(x_o):
        return experiment
    series, conditions = getattr(x_o, "series", None), list(experiment.conditions)
    if experiment.labels is not None and series is not None:
        conditions = by_label(conditions, experiment.labels, series)
    count, network = len(x_o.values) if np.ndim(x_o.values) == 3 else 1, experiment.network
    own = {*network.parameters, *network.state_names}.difference(experiment.unknowns)
    covariates = getattr(x_o, "covariates", None) or {}
    if not own.isdisjoint(covariates):
        conditions *= count if len(conditions) == 1 and not has_series else 1
        if len(conditions) == count:
            conditions = with_covariates(conditions, covariates, own, series)
    if conditions == list(experiment.conditions):
        return experiment
    return experiment.replaced(conditions=conditions, labels=None)


def _warn_of_idle_effects(experiment: Experiment) -> None:
    """A factor does nothing to 0, and odds nothing to 0 or 1."""
    if not experiment.random_effects:
        return
    theta = torch.linspace(0.3, 0.4, len(experiment.unknowns))[None]
    z = torch.full((1, 1, len(experiment.random_effects)), 0.5)
    medians, moved = experiment.numbers(theta), experiment.numbers(theta, z)
    for name, spread in experiment.random_effects.items():
        if spread != 0 and (medians[name] == moved[name]).all():
            warnings.warn(
                f"The random effect on {name} does nothing, since under its link {name} stays "
                f"{float(medians[name][0, 0]):g} in every series. For one that is added, give "
                f"{name} Effect({spread!r}, link='identity').",
                stacklevel=5,
            )


def _shaped(data: Tensor, experiment: Experiment, has_series: bool) -> Tensor:
    observed = experiment.observation.observed
    series, times, columns = experiment.shape
    size = series * times * columns
    # sbi puts a batch axis of one in front of the data.
    shape = data.shape[1:] if data.ndim == 4 and len(data) == 1 else data.shape
    is_flat = shape in ((size,), (1, size))
    is_table = shape[-2:] == (times, columns) and len(shape) <= 3 and data.numel() > 0
    if not (is_flat or (is_table and (data.numel() == size or not has_series))):
        raise ValueError(
            f"x_o has shape {tuple(data.shape)}, but the simulator gives "
            f"{experiment.shape[not has_series :]}: {times} times by {', '.join(observed)}. "
            "Pick the columns with read_data(..., columns=), and use the data's own times."
        )
    data = data.reshape(-1, times, columns)
    if data.isinf().any():
        raise ValueError("x_o holds an infinite value. Mark a missing value with NaN.")
    for name, column in zip(observed, data.unbind(-1), strict=True):
        if column.isnan().all():
            raise ValueError(f"x_o has no value of {name}. Leave it out of what is observed.")
    return torch.from_numpy(narrowed(data.numpy()))


def _is_table(x_o: Any) -> bool:
    return hasattr(x_o, "names") and hasattr(x_o, "times")


def _check_error_bars(errors: Tensor, order: Any, experiment: Experiment) -> None:
    """They reach the observation model as a bare array, whose columns have no names."""
    arrays = getattr(experiment.observation, "per_datum", {}).values()
    if not arrays:
        warnings.warn(
            "The data have error bars, which the observation model does not use. Give them to it, "
            "as in Gaussian(data.names, sigma=data.errors).",
            stacklevel=5,
        )
    for array in (array for array in arrays if array.shape == errors.shape):
        as_read, in_order = (
            array.allclose(e, equal_nan=True) for e in (errors, errors[..., order])
        )
        if as_read and not in_order:
            observed = Columns(experiment.observation.observed)
            names = [name or text for name, text in zip(observed.names, observed, strict=True)]
            raise ValueError(
                "The columns of the error bars are in another order than what is observed. Read "
                f"the table with columns={names}."
            )


def _values(x_o: Any, experiment: Experiment) -> tuple[Tensor, list[int] | slice]:
    """In float64, and the columns in the order of what is observed."""
    if _is_table(x_o):
        given, times = np.asarray(x_o.times), experiment.times
        # The least difference puts a trough on the other side of its dose.
        tolerance = 1e-6 if getattr(x_o, "before", None) is None else 0.0
        if given.shape != (len(times),) or not np.allclose(given, times, tolerance, atol=0):
            raise ValueError("The data's times are not the simulator's. Build it on data.times.")
        return _numbers(x_o.values), column_order(list(x_o.names), experiment)
    if hasattr(x_o, "to_frame"):
        x_o = x_o.to_frame()
    if hasattr(x_o, "columns"):
        names = [str(name) for name in x_o.columns]
        # A spare column may hold times or labels, which only read_data would heed.
        if len(names) > len(experiment.signals):
            raise ValueError(
                f"x_o has the columns {', '.join(names)}, more than are observed. "
                "Pass read_data(x_o), which finds the times and the series."
            )
        return _numbers(x_o.astype(float)), column_order(names, experiment)
    return torch.atleast_1d(_numbers(x_o)), slice(None)


def _numbers(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().to("cpu", torch.float64, copy=True)
    try:
        filled: np.ndarray = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"x_o must be an array of numbers, or what read_data returned ({error})."
        ) from None
    return torch.from_numpy(np.array(filled))
