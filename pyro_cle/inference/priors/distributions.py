"""Priors that are given as distributions: one over the vector, or one for each name."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_cle.inference.priors.base import Prior, seeded
from pyro_cle.inference.priors.checks import (
    PROBES,
    check_continuous,
    check_draws,
    check_reach,
    no_density,
)
from pyro_cle.inference.priors.families import by_family
from pyro_cle.inference.priors.mixtures import with_parts_apart
from pyro_cle.inference.priors.precision import in_float64
from pyro_cle.inference.priors.support import bounds_of, checked_log_prob, is_circular
from pyro_cle.inference.priors.tails import with_tails_held
from pyro_cle.model.expression import unknown_name


class VectorPrior(Prior):
    def __init__(self, distribution: Any, names: Sequence[str]) -> None:
        self.names, self.given = tuple(names), distribution
        check_continuous(distribution, ", ".join(names))
        try:
            self._adopt(with_tails_held(with_parts_apart(in_float64(distribution))))
        # A user's own class may insist on float32.
        except (RuntimeError, TypeError, AssertionError):
            self._adopt(distribution)
        draws = self.sample(PROBES, seed=0)
        check_draws(self, draws, self._inside.dtype)
        check_reach(self, draws)
        self.circular = frozenset(names if is_circular(distribution) else ())

    def _adopt(self, law: Any) -> None:
        names = ", ".join(self.names)
        try:
            with seeded(0):
                draws = law.sample((3,))
        except NotImplementedError:
            raise ValueError(
                f"The prior of {names} cannot be drawn from. Give a proper one, such as Uniform."
            ) from None
        if not isinstance(draws, Tensor):
            raise TypeError("The prior draws no tensors. Pass it through sbi's process_prior.")
        if draws[0].numel() != len(self.names):
            raise ValueError(
                f"The prior of {names} draws {draws[0].numel()} number(s) at a time, "
                f"but {len(self.names)} are needed."
            )
        self.law = law
        self._inside = (draws.median(0).values if draws[0].numel() == 1 else draws[0]).detach()
        self._bounds = bounds_of(law, self._inside)
        self.lower, self.upper = (end.detach().double().cpu().flatten() for end in self._bounds)
        # A density that fails on its own draws must not pass for one that is zero everywhere.
        try:
            law.log_prob(self._inside[None])
        except (ValueError, NotImplementedError) as error:
            raise no_density(names) from error

    def draw(self, count: int) -> Tensor:
        return self.law.sample((count,)).reshape(count, -1)

    def _log_prob(self, points: Tensor) -> Tensor:
        values = points.reshape(-1, *self._inside.shape)
        return checked_log_prob(self.law, values, self._inside, *self._bounds)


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
        self._texts = {name: text_of(distributions[name]) for name in names}
        self._parts = [VectorPrior(distributions[name], [name]) for name in names]
        self.lower = torch.cat([part.lower for part in self._parts])
        self.upper = torch.cat([part.upper for part in self._parts])
        self.circular = frozenset(name for part in self._parts for name in part.circular)
        self._families, self._others = by_family([part.law for part in self._parts])

    def describe(self) -> dict[str, str]:
        return self._texts

    def draw(self, count: int) -> Tensor:
        return torch.cat([part.draw(count).double().cpu() for part in self._parts], 1)

    def _log_prob(self, points: Tensor) -> Tensor:
        points = points.to(self.lower)
        inside = ((points - self.lower).amin(1) > 0) & ((self.upper - points).amin(1) > 0)
        terms = [family.log_prob(points) for family in self._families]
        terms += [self._parts[i].log_prob(points[:, i]) for i in self._others]
        return torch.where(inside, sum(terms[1:], terms[0]), -math.inf)


def text_of(distribution: Any) -> str:
    if type(distribution).__name__ == "TransformedDistribution":
        steps = [type(t).__name__.removesuffix("Transform") for t in distribution.transforms]
        return f"{' of '.join(steps[::-1]).lower()} of {text_of(distribution.base_dist)}"
    try:
        settings = [
            f"{k}={float(getattr(distribution, k)):.4g}" for k in distribution.arg_constraints
        ]
    # A user's own distribution need not list its arguments.
    except (NotImplementedError, AttributeError, TypeError, ValueError, RuntimeError):
        settings = []
    return f"{type(distribution).__name__}({', '.join(settings)})"
