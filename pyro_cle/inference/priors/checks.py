"""Priors that are no density over free real numbers. Each is refused by name."""

import math
from typing import Any

import torch
from torch import Tensor

from pyro_cle.inference.priors.base import Prior
from pyro_cle.inference.priors.support import elementwise_support

#: Draws that show what a prior does not declare.
PROBES = 4096
#: So many of those on one value, or out of range, are no accident.
_SHARE, _FEWEST = 0.002, 4
_CELLS, _MOST_UNDRAWN = 64, 0.1


def check_continuous(distribution: Any, name: str) -> None:
    # Pyro's classes are known by name, so that Pyro need not be imported.
    support, kinds, law = elementwise_support(distribution), set(), distribution
    while law is not None:
        kinds.add(type(law).__name__)
        law = getattr(law, "base_dist", None)
    if ({type(support).__name__} | kinds) & {"Delta", "_Simplex", "_Sphere"} or (
        support is not None and (support.is_discrete or support.event_dim > 1)
    ):
        raise ValueError(
            f"The prior of {name} is discrete, or ties its coordinates as a simplex does. Give a "
            "continuous prior whose coordinates are free, such as Uniform."
        )
    if "ZeroInflatedDistribution" in kinds:
        raise _point_mass(name, 0.0)
    if "MaskedDistribution" in kinds:
        raise ValueError(f"The prior of {name} is masked, which leaves it no law. Unmask it.")


def check_draws(prior: Prior, draws: Tensor, dtype: torch.dtype) -> None:
    """Weight on a single value, or where numbers of `dtype` end, is in no density."""
    many, limits = max(_FEWEST, _SHARE * len(draws)), torch.finfo(dtype)
    is_lost = ~(draws.abs() < limits.max / 4) | ((draws != 0) & (draws.abs() <= 4 * limits.tiny))
    for name, column, lost in zip(prior.names, draws.T, is_lost.sum(0).tolist(), strict=True):
        if lost >= many:
            raise ValueError(
                f"The prior of {name} has {lost / len(draws):.1%} of its weight on numbers too "
                "small or too large to compute with. Give a narrower one, such as a log-uniform."
            )
        values, counts = column.unique(return_counts=True)
        if counts.max() >= many:
            raise _point_mass(name, float(values[counts.argmax()]))


def _point_mass(name: str, value: float) -> ValueError:
    return ValueError(
        f"The prior of {name} has a point mass at {value:.6g}, or weight too near that to tell "
        f"apart. Give a continuous prior. To ask whether {name} is {value:.6g}, also fit the model "
        "with it fixed there, and compare the evidence of the two."
    )


def check_reach(prior: Prior, draws: Tensor) -> None:
    """The density of one number must end where its draws do. A periodic one does not."""
    if draws.shape[1] > 1:
        return
    ordered = draws[:, 0].sort().values
    edges = ordered[:: len(ordered) // _CELLS]
    # The density need not be normalised, so its total is taken from the typical cell.
    total = _CELLS * _weights(prior, edges).median()
    span = ordered[-1] - ordered[0]
    for end, far in ((ordered[0], ordered[0] - span), (ordered[-1], ordered[-1] + span)):
        far = far.clamp(prior.lower[0], prior.upper[0])
        beyond = _weights(prior, end + (far - end) * torch.linspace(0, 1, _CELLS).to(end)).sum()
        if _MOST_UNDRAWN * total < beyond < math.inf:
            raise ValueError(
                f"The prior of {prior.names[0]} draws nothing beyond {float(end):.3g}, but its "
                "density goes on there, as a periodic one does. Give it a support with its bounds."
            )


def _weights(prior: Prior, edges: Tensor) -> Tensor:
    return prior.log_prob((edges[1:, None] + edges[:-1, None]) / 2).exp() * edges.diff().abs()
