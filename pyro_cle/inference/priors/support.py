"""Where a distribution has weight, and its density on either side of that."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
    constraints,
)


def elementwise_support(distribution: Any) -> Any:
    try:
        support = distribution.support
    except (AttributeError, NotImplementedError):
        return None
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return None if constraints.is_dependent(support) else support


def is_plainly_transformed(distribution: Any) -> bool:
    """Whether its density is worked out from its base's. Gumbel, for one, has its own."""
    return getattr(type(distribution), "log_prob", None) is TransformedDistribution.log_prob


def is_circular(distribution: Any) -> bool:
    inner = getattr(
        distribution, "component_distribution", getattr(distribution, "base_dist", None)
    )
    return type(distribution).__name__.endswith("VonMises") or (
        inner is not None and is_circular(inner)
    )


def bounds_of(distribution: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    """Elementwise bounds in the shape of the draw `like`."""
    if isinstance(distribution, Independent):
        return bounds_of(distribution.base_dist, like)
    if isinstance(distribution, MixtureSameFamily):
        axis, components = -1 - len(distribution.event_shape), distribution.component_distribution
        lower, upper = bounds_of(components, like.unsqueeze(axis))
        return lower.amin(axis), upper.amax(axis)
    # Its `support` is all reals, over which its density repeats. It draws from one turn.
    if type(distribution).__name__.endswith("VonMises"):
        return _interval(constraints.interval(-math.pi, math.pi), like)
    if type(distribution).__name__ in ("SineSkewed", "ExpandedDistribution"):
        return bounds_of(distribution.base_dist, like)
    # sbi's wrapper of a distribution, and its product of several.
    if isinstance(getattr(distribution, "prior", None), Distribution):
        return bounds_of(distribution.prior, like)
    if hasattr(distribution, "dists") and like.ndim == 1:
        shapes = [part.batch_shape + part.event_shape for part in distribution.dists]
        draws = like.split([shape.numel() for shape in shapes])
        lows, highs = zip(*map(bounds_of, distribution.dists, draws), strict=True)
        return torch.cat([end.flatten() for end in lows]), torch.cat([e.flatten() for e in highs])
    # Its own `support` is that of the last transform: all positive numbers, for a log-uniform.
    if is_plainly_transformed(distribution) and all(
        transform.bijective and not transform.domain.event_dim
        for transform in distribution.transforms
    ):
        ends = torch.stack(bounds_of(distribution.base_dist, like))
        for transform in distribution.transforms:
            ends = transform(ends)
        if not ends.isnan().any() and (ends[0] != ends[1]).all():
            return ends.amin(0), ends.amax(0)
    support = elementwise_support(distribution)
    if isinstance(support, constraints.cat) and like.ndim == 1:
        parts = [getattr(part, "base_constraint", part) for part in support.cseq]
        pieces = like.split(list(support.lengths))
        lows, highs = zip(*map(_interval, parts, pieces), strict=True)
        return torch.cat(lows), torch.cat(highs)
    return _interval(support, like)


def _interval(support: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    lower = getattr(support, "lower_bound", -math.inf) + torch.zeros_like(like)
    return lower, getattr(support, "upper_bound", math.inf) + torch.zeros_like(like)


def checked_log_prob(
    distribution: Any, values: Tensor, inside: Tensor, lower: Tensor, upper: Tensor
) -> Tensor:
    """`log_prob` of each row of `values`, whether or not torch validates its arguments.

    `inside` is a draw, which stands in for rows outside the support.
    """
    values = values.to(inside)
    within = ((values > lower) & (values < upper)).reshape(len(values), -1).all(1)
    safe = torch.where(within.reshape(-1, *[1] * (values.ndim - 1)), values, inside)
    log_prob = row_by_row_if_refused(
        lambda rows: distribution.log_prob(rows).reshape(len(rows), -1).sum(1).double(), safe
    )
    return torch.where(within, log_prob.to(within.device), -math.inf)


def row_by_row_if_refused(log_prob: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """Validation refuses a whole batch for one row outside a support that is no box."""
    try:
        return log_prob(rows).cpu()
    except ValueError as error:
        if "support" not in str(error):
            raise
    if len(rows) == 1:
        return torch.full((1,), -math.inf, dtype=torch.float64)
    return torch.cat([row_by_row_if_refused(log_prob, half) for half in rows.chunk(2)])
