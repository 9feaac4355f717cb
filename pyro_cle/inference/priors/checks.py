"""Priors that are no density over free real numbers. Each is refused by name."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import AbsTransform, constraints

from pyro_cle.inference.priors.base import Prior, seeded
from pyro_cle.inference.priors.support import elementwise_support, is_plainly_transformed

#: Draws that show what a prior does not declare.
PROBES = 4096
#: So many of those on one value, or out of range, are no accident.
_SHARE, _FEWEST = 0.002, 4
#: A heap of draws beyond this is one of numbers that have run out of range.
_FAR = 1e100
#: A few draws may be rounded onto a bound.
_DENSITY_PROBES, _MOST_WITHOUT_DENSITY = 256, 0.02
_CELLS, _MOST_UNDRAWN = 64, 0.1


def check_continuous(distribution: Any, name: str) -> None:
    # Pyro's classes are known by name, so that Pyro need not be imported.
    support, kinds, law = elementwise_support(distribution), set(), distribution
    while law is not None:
        kinds.add(type(law).__name__)
        law = getattr(law, "base_dist", None)
    if ({type(support).__name__} | kinds) & {"Delta", "Empirical", "_Simplex", "_Sphere"} or (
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
    if is_plainly_transformed(distribution):
        _check_one_to_one(distribution, name)


def _check_one_to_one(distribution: Any, name: str) -> None:
    """Where two values become one, as in the square of a normal, torch's density counts one."""
    if all(t.bijective and t.domain is constraints.real for t in distribution.transforms):
        return
    with seeded(0):
        draws = distribution.base_dist.sample((PROBES,))
    for transform in distribution.transforms:
        # A draw may have been rounded to the very edge.
        strays = ~transform.domain.check(draws.where(draws != 0, torch.finfo(draws.dtype).tiny))
        if isinstance(transform, AbsTransform) or strays.double().mean() >= _SHARE:
            raise ValueError(
                f"The prior of {name} is not one to one in its {type(transform).__name__}, "
                "so torch has no right density of it. Compute it in a Pyro prior."
            )
        draws = transform(draws)


def no_density(name: str) -> ValueError:
    return ValueError(
        f"The prior of {name} has no density at values that it draws itself. Check its support "
        "and its log_prob, or compute the unknown from plainer laws in a Pyro prior."
    )


def check_draws(prior: Prior, draws: Tensor, dtype: torch.dtype) -> None:
    """Weight on a single value, or where numbers of `dtype` end, is in no density."""
    many, limits = max(_FEWEST, _SHARE * len(draws)), torch.finfo(dtype)
    is_lost = ~(draws.abs() < limits.max / 4) | ((draws != 0) & (draws.abs() <= 4 * limits.tiny))
    for name, column, lost in zip(prior.names, draws.T, is_lost.sum(0).tolist(), strict=True):
        values, counts = column.unique(return_counts=True)
        commonest = float(values[counts.argmax()])
        if commonest and not 1 / _FAR < abs(commonest) < _FAR:
            lost = max(lost, int(counts.max()))
        if lost >= many:
            raise ValueError(
                f"The prior of {name} has {lost / len(draws):.1%} of its weight on numbers too "
                "small or too large to compute with. Give a narrower one, such as a log-uniform."
            )
        if counts.max() >= many:
            raise _point_mass(name, commonest)
    some = draws[:_DENSITY_PROBES]
    if (prior.log_prob(some) == -math.inf).double().mean() > _MOST_WITHOUT_DENSITY:
        raise no_density(", ".join(prior.names))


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
