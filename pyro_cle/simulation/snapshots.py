"""Cells that are measured once. Those of one condition and time are draws from one law."""

import math
from typing import Any

import torch
from torch import Tensor

from pyro_cle.simulation.conditions import Condition
from pyro_cle.simulation.experiment import Experiment


def pooled(experiment: Experiment) -> tuple[Experiment, list[int]]:
    """With one series a condition, and for each cell its series in that."""
    places: dict[frozenset[tuple[str, object]], int] = {}
    conditions: list[Condition] = []
    kinds = []
    for condition in experiment.conditions:
        key = frozenset(
            (name, value if isinstance(value, str | int | float) else id(value))
            for name, value in condition.items()
        )
        if key not in places:
            places[key] = len(conditions)
            conditions.append(condition)
        kinds.append(places[key])
    return experiment.replaced(conditions=conditions, present=None), kinds


def with_shared_limits(experiment: Experiment, data: Tensor) -> tuple[Experiment, Tensor]:
    """With the tightest limit of detection of each condition and time in all of its cells.

    A table shows a limit only in the cells that fell past it, as `<12`. Simulated cells have to be
    cut off wherever they fall past it, and not just in those rows.
    """
    kinds = torch.tensor(pooled(experiment)[1], device="cpu")
    observation = _shared(experiment.observation, data.isnan().cpu(), kinds)
    if observation is experiment.observation:
        return experiment, data
    recorded = observation.recorded(data.cpu()).to(data)
    return experiment.replaced(observation=observation), recorded


def _shared(model: Any, is_missing: Tensor, kinds: Tensor) -> Any:
    from pyro_cle.plugins.by_column import ByColumn, parts_of
    from pyro_cle.plugins.censored import Censored

    if isinstance(model, ByColumn) and model.per_datum:
        return ByColumn([_shared(m, is_missing[..., own], kinds) for m, own in parts_of(model)])
    if not isinstance(model, Censored) or model.per_datum.keys().isdisjoint({"lower", "upper"}):
        return model
    limits: dict[str, Any] = {"lower": list(model.lower), "upper": list(model.upper)}
    for name, sign in (("lower", 1), ("upper", -1)):
        if name in model.per_datum:
            own = torch.where(is_missing, -math.inf, sign * model.per_datum[name].cpu())
            places = kinds[:, None, None].expand_as(own)
            tightest = torch.full_like(own, -math.inf).scatter_reduce(0, places, own, "amax")
            limits[name] = sign * tightest[kinds]
    return Censored(model.model, **limits)
