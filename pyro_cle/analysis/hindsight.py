"""A problem as it was known at some time, with nothing of what came later."""

import copy
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_cle.formats.tables.data import Data
from pyro_cle.model.module import with_network
from pyro_cle.model.quantities import Input
from pyro_cle.simulation.dynamics.timeline import CLOSE
from pyro_cle.simulation.experiment import Experiment


def first_rows(table: Data, count: int) -> Data:
    """As if the table had ended there."""

    def cut(array: Tensor | None, axis: int) -> Any:
        return None if array is None else array.narrow(axis, 0, count).clone()

    rows, censored, before = cut(table.rows, -1), cut(table.censored, -2), cut(table.before, 0)
    return replace(
        table,
        times=cut(table.times, 0),
        values=cut(table.values, -2),
        errors=cut(table.errors, -2),
        since=cut(table.since, -2),
        covariates=None,
        rows=None if rows is None or rows.all() else rows,
        censored=censored if censored is not None and censored.any() else None,
        before=before if before is not None and before.any() else None,
    )


def as_known(
    experiment: Experiment, count: int, until: float, end: float, known_inputs: Collection[str]
) -> Experiment:
    """On its first `count` times. An input keeps to `end` the last value that it had by `until`."""

    def held(name: str, source: Any) -> Any:
        is_cut = isinstance(source, Input) and name not in known_inputs
        return _held(name, source, until, end) if is_cut else source

    network, model = experiment.network, experiment.model
    if network.inputs:
        inputs = {name: held(name, source) for name, source in network.inputs.items()}
        model = with_network(model, network.changed(inputs=inputs))
    return experiment.replaced(
        model=model,
        times=experiment.times[:count],
        observation=_with_first_rows(experiment.observation, count, len(experiment.times)),
        conditions=[{k: held(k, v) for k, v in one.items()} for one in experiment.conditions],
    )


def _held(name: str, source: Input, until: float, end: float) -> Input:
    count = int(np.searchsorted(source.times, until + CLOSE * abs(until), "right"))
    if not count:
        raise ValueError(
            f"The input {name} has no value up to the origin at {until:.6g}. Take a later origin, "
            "or list it among the inputs that are known beforehand."
        )
    times, values = source.times[:count], source.values[:count]
    return Input([*times, end], [*values, values[-1]], source.hold)


def _with_first_rows(observation: Any, count: int, total: int) -> Any:
    """Error bars and their like are data too. A model may keep them anywhere among its fields."""
    if not (arrays := getattr(observation, "per_datum", {})):
        return observation

    def cut(part: Any, depth: int) -> Any:
        if isinstance(part, Tensor | np.ndarray):
            # `(series, time)` for one column, or `([series,] time, column)`.
            axes = [axis for axis in (1, 0) if part.shape[axis : axis + 1] == (total,)]
            return (
                part[(slice(None),) * axes[0] + (slice(count),)] if axes and part.ndim > 1 else part
            )
        if type(part) in (list, tuple):
            return type(part)(cut(entry, depth) for entry in part)
        if type(part) is dict:
            return {key: cut(entry, depth) for key, entry in part.items()}
        if (
            not depth
            or callable(part)
            or isinstance(part, tuple | str)
            or not hasattr(part, "__dict__")
        ):
            return part
        other = copy.copy(part)
        vars(other).update({key: cut(entry, depth - 1) for key, entry in vars(part).items()})
        return other

    shorter = cut(observation, 8)
    for key, array in arrays.items():
        own, wanted = shorter.per_datum[key], array[:, :count]
        if own.shape != wanted.shape or not torch.allclose(own, wanted, 0, 0, equal_nan=True):
            raise ValueError(
                f"The setting {key} of {type(observation).__name__} has a value for each datum, "
                "and its later rows cannot be hidden. Have the model keep it as a tensor "
                "(series, time, column)."
            )
    return shorter
