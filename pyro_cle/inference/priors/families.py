"""Laws of one family evaluated together, so that a hundred unknowns cost little more than one."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, ExpTransform

#: Families that their `arg_constraints` describe in full.
_PLAIN = (
    *("Uniform", "Normal", "Laplace", "Cauchy", "StudentT", "Exponential", "Gamma", "Beta"),
    *("HalfNormal", "HalfCauchy", "InverseGamma", "Weibull"),
)


class _Member(NamedTuple):
    column: int
    #: Within the bounds, the density is that of `law` times a constant.
    law: Any
    log_constant: float


@dataclass(frozen=True)
class Family:
    #: None for all of them, in order.
    columns: Tensor | None
    #: Whether the law is that of the logarithms.
    is_log: bool
    #: The log density of each row, but for `log_constant`. None where it is flat.
    shape: Callable[[Tensor], Tensor] | None
    log_constant: float

    def log_prob(self, points: Tensor) -> Tensor:
        """`(batch,)`, summed over the columns. Outside the bounds it is anything."""
        values = points
        if self.columns is not None:
            values = points.gather(1, self.columns.expand(len(points), -1))
        if self.is_log:
            values = values.log()
        total = values.new_full(values.shape[:1], self.log_constant)
        if self.shape is not None:
            total += self.shape(values)
        return total.sub_(values.sum(1)) if self.is_log else total


def by_family(laws: Sequence[Any]) -> tuple[list[Family], list[int]]:
    """The families among laws of one number each, and the positions of the laws that have none."""
    groups: dict[tuple[str, bool], list[_Member]] = defaultdict(list)
    others = []
    for column, law in enumerate(laws):
        if is_log := _kind(law) == "LogNormal" or (
            _kind(law) == "TransformedDistribution"
            and [type(transform) for transform in law.transforms] == [ExpTransform]
        ):
            law = law.base_dist
        law, log_constant = getattr(law, "uncut", None) or (law, 0.0)
        if _kind(law) in _PLAIN:
            groups[_kind(law), is_log].append(_Member(column, law, log_constant))
        else:
            others.append(column)
    return [_joined(*key, members, len(laws)) for key, members in groups.items()], others


def _kind(law: Any) -> str:
    """A class of the user's own may have any name and any density."""
    is_known = type(law).__module__.startswith(("torch.distributions.", "pyro.distributions.torch"))
    return type(law).__name__ if is_known else ""


def _joined(kind: str, is_log: bool, members: list[_Member], count: int) -> Family:
    columns = None if len(members) == count else torch.tensor([m.column for m in members])
    settings = {
        name: torch.cat([getattr(m.law, name).detach().double().cpu().reshape(1) for m in members])
        for name in members[0].law.arg_constraints
    }
    constant = sum(member.log_constant for member in members)
    if kind == "Uniform":
        log_volume = float((settings["high"] - settings["low"]).log().sum())
        return Family(columns, is_log, None, constant - log_volume)
    # The commonest are written out, with their constants apart: that takes half the time.
    if kind == "Normal":
        loc, scale = settings["loc"], settings["scale"]
        constant -= float((scale * math.sqrt(2 * math.pi)).log().sum())
        return Family(columns, is_log, partial(_normal, loc, -0.5 / scale**2), constant)
    if kind == "Gamma":
        shape, rate = settings["concentration"], settings["rate"]
        constant += float((shape * rate.log() - shape.lgamma()).sum())
        return Family(columns, is_log, partial(_gamma, shape - 1, rate), constant)
    law = getattr(distributions, kind)(**settings, validate_args=False)
    return Family(columns, is_log, partial(_summed, law), constant)


def _normal(loc: Tensor, curvature: Tensor, values: Tensor) -> Tensor:
    gaps = values - loc
    return (gaps * gaps) @ curvature


def _gamma(power: Tensor, rate: Tensor, values: Tensor) -> Tensor:
    return values.log() @ power - values @ rate


def _summed(law: Distribution, values: Tensor) -> Tensor:
    return law.log_prob(values).sum(1)
