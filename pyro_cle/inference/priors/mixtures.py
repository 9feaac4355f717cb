"""Mixtures whose parts end at different places, as a narrow and a wide Uniform do."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily, constraints

from pyro_cle.inference.priors.support import bounds_of


class UnevenMixture(Distribution):
    """torch's own refuses a value that any one part rules out."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, law: MixtureSameFamily) -> None:
        self._law, self._parts = law, law.component_distribution
        self._ends = _ends(self._parts)
        super().__init__(law.batch_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.interval(self._ends[0].amin(-1), self._ends[1].amax(-1))

    def expand(self, batch_shape: Any, _instance: Any = None) -> "UnevenMixture":
        return type(self)(self._law.expand(batch_shape))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._law.sample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        (lower, upper), values = self._ends, value[..., None]
        within = (values >= lower) & (values < upper)
        terms = self._parts.log_prob(values.where(within, self._inside()))
        shares = self._law.mixture_distribution.logits.log_softmax(-1)
        return (terms.where(within, -math.inf) + shares).logsumexp(-1)

    def _inside(self) -> Tensor:
        lower, upper = self._ends
        middle = torch.where(upper.isinf(), lower + lower.abs() + 1, (lower + upper) / 2)
        return torch.where(lower.isinf(), upper.clamp(max=0) * 2 - 1, middle)


def with_parts_apart(law: Any, kind: type[UnevenMixture] = UnevenMixture) -> Any:
    """`law` itself, unless it is such a mixture."""
    if not isinstance(law, MixtureSameFamily) or law.event_shape:
        return law
    is_even = all((end == end[..., :1]).all() for end in _ends(law.component_distribution))
    return law if is_even else kind(law)


def _ends(parts: Distribution) -> tuple[Tensor, Tensor]:
    return bounds_of(parts, torch.zeros(parts.batch_shape, dtype=torch.float64))
