"""Draws of a posterior that another sampler made, such as Pyro's NUTS, as particles."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import product
from typing import Any

import torch
from torch import Tensor

from pyro_cle.inference.priors.base import Prior
from pyro_cle.inference.weights import Particles
from pyro_cle.model.expansion import by_entry
from pyro_cle.model.indices import indices_of
from pyro_cle.results.file import group_of


def foreign_draws(result: Any) -> dict[str, Tensor] | None:
    """By site, each `(draw, *site shape)`. None for a result of ours, or for anything else.

    It takes Pyro's `MCMC` after its run, a dict such as that gives, and arviz data.
    """
    if hasattr(result, "get_samples"):
        return {name: x.detach().double().cpu() for name, x in result.get_samples().items()}
    if isinstance(result, dict):
        return {
            name: torch.as_tensor(x).detach().double().cpu() for name, x in result.items()
        } or None
    with suppress(KeyError, TypeError, IndexError):
        result["particles"]
        return None
    with suppress(KeyError, TypeError, IndexError, AttributeError):
        variables = group_of(result, "posterior").data_vars.items()
        return {str(k): torch.tensor(x.values).double().flatten(0, 1) for k, x in variables}
    return None


def foreign_particles(
    draws: Mapping[str, Tensor], prior: Prior, unknowns: Sequence[str]
) -> Particles:
    """In the prior's own names, equally weighted."""
    columns: dict[str, Tensor] = {}
    for site, values in draws.items():
        for place in product(*map(range, values.shape[1:])):
            columns[site + "".join(f"[{i}]" for i in place)] = values.movedim(0, -1)[place]
        if values.ndim > 1 and any(name.startswith(f"{site}[") for name in unknowns):
            columns |= by_entry(indices_of(unknowns), {site: values}, "idata", batched=True)
    try:
        points = prior.points_of(columns)
    except KeyError as error:
        raise ValueError(
            f"idata has no draws of {error.args[0]}, only of {', '.join(draws)}. Name the model's "
            "sites as the prior's, and give the draws of all chains in one row."
        ) from None
    if points.ndim != 2 or len(points) < 2 or not points.isfinite().all():
        raise ValueError("idata must hold two or more finite draws of each site.")
    return Particles(points, torch.full_like(points[:, 0], 1 / len(points)))
