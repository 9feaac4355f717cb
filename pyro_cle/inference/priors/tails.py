"""Tails that reach further than float64, as half of Gamma(0.001, 0.001) does.

No model can tell 1e-100 from 1e-1000. So the weight beyond such a value is spread over a strip
that float64 does hold, evenly in the logarithm, and both the posterior and the evidence keep it.
"""

import copy
import math
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Beta, Distribution, Independent, constraints

from pyro_cle.inference.priors.support import bounds_of

#: A law that loses less than this is left as it is.
_NEGLIGIBLE = 1e-5
#: The inner and the outer end of a strip, and the last that float64 holds, as distances from the
#: bound: one of 0, any other (as shares of it), and from the origin towards an infinite one.
_AT_ZERO, _AT_BOUND, _AT_INFINITY = (
    (1e-100, 1e-300, 1e-300),
    (1e-10, 1e-14, 1e-14),
    (1e100, 1e150, 1e300),
)


class _Strip(NamedTuple):
    """Its values are `origin + sign * distance`, for distances from `inner` to `outer`."""

    origin: Tensor
    sign: Tensor
    inner: Tensor
    outer: Tensor
    #: The law's weight beyond `inner`, or 0 where it is left alone.
    weight: Tensor

    def depth(self, values: Tensor) -> Tensor:
        """From 0 at the inner end to 1 at the outer."""
        distance = (self.sign * (values - self.origin)).clamp(min=0)
        return (distance.log() - self.inner.log()) / (self.outer / self.inner).log()

    def takes(self, values: Tensor) -> Tensor:
        return (self.depth(values) > 0) & (self.weight > 0)

    def sample(self, like: Tensor) -> Tensor:
        distance = self.inner * (self.outer / self.inner) ** torch.rand_like(like)
        return self.origin + self.sign * distance

    def log_prob(self, values: Tensor) -> Tensor:
        width = (self.outer / self.inner).log().abs()
        terms = (self.weight / width).log() - (values - self.origin).abs().log()
        return torch.where(self.depth(values) <= 1.001, terms, -math.inf)


class HeldTails(Distribution):
    """Independent real numbers, whose last `events` axes are one event."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, law: Any, strips: list[_Strip], bounds: Any, events: int) -> None:
        self._law, self._strips, self._bounds = law, strips, bounds
        split = len(law.batch_shape) - events
        super().__init__(law.batch_shape[:split], law.batch_shape[split:], validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.interval(*self._bounds), len(self.event_shape))

    def expand(self, batch_shape: Any, _instance: Any = None) -> "HeldTails":
        law = self._law.expand(torch.Size(batch_shape) + self.event_shape)
        return type(self)(law, self._strips, self._bounds, len(self.event_shape))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        draws = self._law.sample(sample_shape)
        for strip in self._strips:
            draws = torch.where(strip.takes(draws), strip.sample(draws), draws)
        return draws

    def log_prob(self, value: Tensor) -> Tensor:
        terms = self._law.log_prob(value)
        for strip in self._strips:
            terms = torch.where(strip.takes(value), strip.log_prob(value), terms)
        return terms.flatten(-len(self.event_shape)).sum(-1) if self.event_shape else terms


def with_tails_held(given: Any, kind: type[HeldTails] = HeldTails) -> Any:
    """`given` itself, if it has no such tail or does not tell its weight. It is in float64."""
    # sbi's product of several.
    if isinstance(given, Distribution) and hasattr(given, "dists"):
        product = copy.copy(given)
        vars(product)["dists"] = [with_tails_held(part) for part in given.dists]
        return product
    law = given
    while isinstance(law, Independent):
        law = law.base_dist
    if not isinstance(law, Distribution) or law.event_shape:
        return given
    try:
        bounds = bounds_of(law, torch.zeros(law.batch_shape, dtype=torch.float64))
        strips = [_strip(law, bound, side) for bound, side in zip(bounds, (-1, 1), strict=True)]
    except (RuntimeError, ValueError):
        return given
    strips = [strip for strip in strips if strip.weight.any()]
    return kind(law, strips, bounds, len(given.event_shape)) if strips else given


def _strip(law: Distribution, bound: Tensor, side: int) -> _Strip:
    is_open = bound.isinf()
    inner, outer, last = (
        torch.where(is_open, far, torch.where(bound == 0, zero, near * bound.abs()))
        for zero, near, far in zip(_AT_ZERO, _AT_BOUND, _AT_INFINITY, strict=True)
    )
    origin, sign = bound.where(~is_open, 0.0), torch.where(is_open, side, -side)
    below = _cdf(law, torch.stack([origin + sign * inner, origin + sign * last]))
    weight, lost = below if side < 0 else 1 - below
    return _Strip(origin, sign, inner, outer, weight.where(lost > _NEGLIGIBLE, 0.0))


def _cdf(law: Distribution, values: Tensor) -> Tensor:
    if isinstance(law, Beta):
        from scipy.special import betainc

        numbers = (law.concentration1, law.concentration0, values)
        return torch.as_tensor(betainc(*(x.detach().numpy() for x in numbers)))
    return law.cdf(values)
