"""Every kind of prior as one thing: a density over a vector of named real numbers."""

import math
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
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

from pyro_cle.inference.priors.coordinates import Unconstrained
from pyro_cle.model.expression import unknown_name

_global_state = threading.RLock()


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """For code that can only draw from torch's global generator, which is put back after."""
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    with _global_state, torch.random.fork_rng(devices):
        torch.default_generator.manual_seed(seed)
        for device in devices:
            torch.cuda.default_generators[device].manual_seed(seed)
        yield


class Prior:
    """Points are float64 rows `(batch, name)` on the CPU.

    `names` are the prior's own random quantities. They are the simulator's unknowns, except in a
    Pyro model, which may compute those from others.
    """

    names: tuple[str, ...]
    #: Bounds that hold whatever the other coordinates are, `(name,)`, infinite where none do.
    lower: Tensor
    upper: Tensor

    @cached_property
    def coordinates(self) -> Unconstrained:
        return Unconstrained(self.lower, self.upper)

    def sample(self, count: int, seed: int) -> Tensor:
        with seeded(seed), torch.no_grad():
            return self.draw(count).double().cpu()

    def log_prob(self, points: Tensor) -> Tensor:
        """`(batch,)`, minus infinity outside the support."""
        if not len(points):
            return torch.zeros(0, dtype=torch.float64)
        with torch.no_grad():
            return self._log_prob(points).double().cpu().nan_to_num(*[-math.inf] * 3)

    def theta(self, points: Tensor) -> Tensor:
        """The simulator's unknowns, `(batch, unknown)`."""
        return points

    def describe(self) -> dict[str, str]:
        """The laws of those names that have one of their own, for a reader."""
        return {}

    def draw(self, count: int) -> Tensor:
        """`sample`, from torch's global generator as it stands."""
        raise NotImplementedError

    def _log_prob(self, points: Tensor) -> Tensor:
        raise NotImplementedError


def check_continuous(distribution: Any, name: str) -> None:
    support = _elementwise_support(distribution)
    # Pyro's point mass and sphere are known by name, so that Pyro need not be imported.
    kinds = {
        type(getattr(distribution, "base_dist", distribution)).__name__,
        type(support).__name__,
    }
    if kinds & {"Delta", "_Simplex", "_Sphere"} or (
        support is not None and (support.is_discrete or support.event_dim > 1)
    ):
        raise ValueError(
            f"The prior of {name} is discrete, or ties its coordinates as a simplex does. Give a "
            "continuous prior whose coordinates are free, such as Uniform."
        )


def _elementwise_support(distribution: Any) -> Any:
    try:
        support = distribution.support
    except (AttributeError, NotImplementedError):
        return None
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return None if constraints.is_dependent(support) else support


def bounds_of(distribution: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    """Elementwise bounds in the shape of the draw `like`."""
    if isinstance(distribution, Independent):
        return bounds_of(distribution.base_dist, like)
    if isinstance(distribution, MixtureSameFamily):
        axis, components = -1 - len(distribution.event_shape), distribution.component_distribution
        lower, upper = bounds_of(components, like.unsqueeze(axis))
        return lower.amin(axis), upper.amax(axis)
    # sbi's wrapper of a distribution, and its product of several.
    if isinstance(getattr(distribution, "prior", None), Distribution):
        return bounds_of(distribution.prior, like)
    if hasattr(distribution, "dists") and like.ndim == 1:
        shapes = [part.batch_shape + part.event_shape for part in distribution.dists]
        draws = like.split([shape.numel() for shape in shapes])
        lows, highs = zip(*map(bounds_of, distribution.dists, draws), strict=True)
        return torch.cat([end.flatten() for end in lows]), torch.cat([e.flatten() for e in highs])
    # Its own `support` is that of the last transform: all positive numbers, for a log-uniform.
    if isinstance(distribution, TransformedDistribution) and all(
        transform.bijective and not transform.domain.event_dim
        for transform in distribution.transforms
    ):
        ends = torch.stack(bounds_of(distribution.base_dist, like))
        for transform in distribution.transforms:
            ends = transform(ends)
        if not ends.isnan().any() and (ends[0] != ends[1]).all():
            return ends.amin(0), ends.amax(0)
    support = _elementwise_support(distribution)
    if isinstance(support, constraints.cat) and like.ndim == 1:
        parts = [getattr(part, "base_constraint", part) for part in support.cseq]
        pieces = like.split(list(support.lengths))
        lows, highs = zip(*map(_interval, parts, pieces), strict=True)
        return torch.cat(lows), torch.cat(highs)
    return _interval(support, like)


def _interval(support: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    lower = getattr(support, "lower_bound", -math.inf) + torch.zeros_like(like)
    return lower, getattr(support, "upper_bound", math.inf) + torch.zeros_like(like)


def checked_log_prob(distribution: Any, values: Tensor, inside: Tensor) -> Tensor:
    """`log_prob` of each row of `values`, whether or not torch validates its arguments.

    `inside` is a draw, which stands in for rows outside the support.
    """
    values = values.to(inside)
    lower, upper = bounds_of(distribution, inside)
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


class VectorPrior(Prior):
    def __init__(self, distribution: Any, names: Sequence[str]) -> None:
        self.names, self._distribution = tuple(names), distribution
        check_continuous(distribution, ", ".join(names))
        with seeded(0):
            draws = distribution.sample((3,))
        if not isinstance(draws, Tensor):
            raise TypeError("The prior draws no tensors. Pass it through sbi's process_prior.")
        if draws[0].numel() != len(names):
            raise ValueError(
                f"The prior of {', '.join(names)} draws {draws[0].numel()} number(s) at a time, "
                f"but {len(names)} are needed."
            )
        self._inside = draws.median(0).values if draws[0].numel() == 1 else draws[0]
        self.lower, self.upper = (
            end.double().cpu().flatten() for end in bounds_of(distribution, self._inside)
        )
        # A density that fails on its own draws must not pass for one that is zero everywhere.
        distribution.log_prob(self._inside[None])

    def draw(self, count: int) -> Tensor:
        return self._distribution.sample((count,)).reshape(count, -1)

    def _log_prob(self, points: Tensor) -> Tensor:
        values = points.reshape(-1, *self._inside.shape)
        return checked_log_prob(self._distribution, values, self._inside)


class NamedPrior(Prior):
    def __init__(self, distributions: Mapping[str, Any], names: Sequence[str]) -> None:
        for name, distribution in distributions.items():
            if name not in names:
                raise unknown_name(name, names, "the prior")
            if not isinstance(distribution, Distribution):
                raise TypeError(
                    f"The prior of {name} is {distribution!r}, not a distribution. Give one such "
                    "as Uniform(0.0, 1.0), or set a known value in the model."
                )
        if missing := [name for name in names if name not in distributions]:
            raise ValueError(f"No prior is given for {', '.join(missing)}. Give each unknown one.")
        self.names = tuple(names)
        self._texts = {name: _text_of(distributions[name]) for name in names}
        self._parts = [VectorPrior(distributions[name], [name]) for name in names]
        self.lower = torch.cat([part.lower for part in self._parts])
        self.upper = torch.cat([part.upper for part in self._parts])

    def describe(self) -> dict[str, str]:
        return self._texts

    def draw(self, count: int) -> Tensor:
        return torch.cat([part.draw(count).double().cpu() for part in self._parts], 1)

    def _log_prob(self, points: Tensor) -> Tensor:
        return torch.stack(
            [part.log_prob(column) for part, column in zip(self._parts, points.T, strict=True)]
        ).sum(0)


def _text_of(distribution: Any) -> str:
    if type(distribution).__name__ == "TransformedDistribution":
        steps = [type(t).__name__.removesuffix("Transform") for t in distribution.transforms]
        return f"{' of '.join(steps[::-1]).lower()} of {_text_of(distribution.base_dist)}"
    try:
        settings = [
            f"{k}={float(getattr(distribution, k)):.4g}" for k in distribution.arg_constraints
        ]
    # A user's own distribution need not list its arguments.
    except (NotImplementedError, AttributeError, TypeError, ValueError, RuntimeError):
        settings = []
    return f"{type(distribution).__name__}({', '.join(settings)})"
