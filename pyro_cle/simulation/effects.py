"""How series differ at random: links, spreads and correlations.

A series' *deviation* is `link(value) - link(median)`. The deviations are normal, and are made from
independent standard normals `z` by the Cholesky factor of their covariance.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.model.expression import unknown_name

Correlations = Mapping[tuple[str, str], float | str]


class Link(NamedTuple):
    forward: Callable[[Tensor], Tensor]
    #: From a median and a deviation to the value.
    moved: Callable[[Tensor, Tensor], Tensor]


LINKS = {
    "log": Link(lambda x: x.abs().clamp(min=1e-300).log(), lambda x, by: x * by.exp()),
    "identity": Link(lambda x: x, torch.add),
    "logit": Link(lambda x: x.logit(1e-15), lambda x, by: (x.logit() + by).sigmoid()),
}


@dataclass(frozen=True)
class Effect:
    """A random effect: each series' own `link(value)` is normal about `link(median)`.

    Args:
        spread: The sd of that normal law: a number, or the name of an unknown.
        link: `"log"` for a positive value, `"identity"` for one of either sign, or `"logit"` for
            one between 0 and 1.
    """

    spread: float | str
    link: str = "log"

    def __post_init__(self) -> None:
        if not isinstance(self.link, str) or self.link not in LINKS:
            raise unknown_name(str(self.link), LINKS, "the link of an Effect")


@dataclass(frozen=True)
class Population:
    """The law of the deviations. Its methods take the numbers of the series, by name."""

    spreads: Mapping[str, float | str] = field(default_factory=dict)
    #: Those that are not `"log"`.
    links: Mapping[str, str] = field(default_factory=dict)
    correlations: Correlations = field(default_factory=dict)

    def link(self, name: str) -> Link:
        return LINKS[self.links.get(name, "log")]

    @property
    def unknowns(self) -> set[str]:
        given = (*self.spreads.values(), *self.correlations.values())
        return {value for value in given if isinstance(value, str)}

    def sizes(self, numbers: Mapping[str, Tensor]) -> Tensor:
        """The spreads, along a new last axis."""
        return _stacked(list(self.spreads.values()), numbers)

    def root(self, numbers: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The Cholesky factor of the correlations, and where they have one. Else the identity."""
        names, values = list(self.spreads), _stacked(list(self.correlations.values()), numbers)
        identity = torch.eye(len(names), dtype=values.dtype, device=values.device)
        places = values.new_zeros(len(self.correlations), len(names), len(names))
        for k, pair in enumerate(self.correlations):
            i, j = map(names.index, pair)
            places[k, i, j] = places[k, j, i] = 1.0
        matrix = identity + torch.tensordot(values, places, 1)
        is_valid = torch.linalg.cholesky_ex(matrix.detach()).info == 0
        return torch.linalg.cholesky(matrix.where(is_valid[..., None, None], identity)), is_valid

    def deviations(self, numbers: Mapping[str, Tensor], z: Tensor) -> Tensor:
        """NaN where the correlations are impossible."""
        if self.correlations:
            root, is_valid = self.root(numbers)
            z = (root * z[..., None, :]).sum(-1).where(is_valid[..., None], math.nan)
        return self.sizes(numbers) * z

    def check(self, settable: Sequence[str], unknowns: Sequence[str]) -> None:
        for name, spread in self.spreads.items():
            if name not in settable:
                raise unknown_name(name, settable, "random_effects")
            self._check_value(spread, f"the spread of {name} between series", unknowns)
            if not isinstance(spread, str) and not (
                isinstance(spread, Real) and 0 <= float(spread) < math.inf
            ):
                raise ValueError(
                    f"The spread of {name} must be a number from 0 on, or an unknown, "
                    f"not {spread!r}."
                )
        for pair, value in self.correlations.items():
            self._check_pair(pair)
            what = f"the correlation of {pair[0]} and {pair[1]}"
            self._check_value(value, what, unknowns)
            if not (isinstance(value, str) or (isinstance(value, Real) and abs(float(value)) < 1)):
                raise ValueError(
                    f"As {what}, give a number above -1 and below 1, or an unknown, not {value!r}."
                )
        are_given = not any(isinstance(value, str) for value in self.correlations.values())
        if self.correlations and are_given and not self.root({})[1]:
            raise ValueError(
                f"The correlations {dict(self.correlations)} contradict each other: their matrix "
                "is not positive definite. A pair that is left out has the correlation 0."
            )

    def _check_value(self, value: object, what: str, unknowns: Sequence[str]) -> None:
        if isinstance(value, str) and value not in unknowns:
            raise ValueError(
                f"{value}, {what}, has no prior. Add it to the parameters to infer and give it "
                "one, or give a number in its place."
            )
        if isinstance(value, str) and value in self.spreads:
            kind = what.split()[1]
            raise ValueError(f"{value} is a {kind}, so it cannot differ between series itself.")

    def _check_pair(self, pair: tuple[str, str]) -> None:
        if not (isinstance(pair, tuple) and len(pair) == 2 and pair[0] != pair[1]):
            raise ValueError(
                f"correlations go by pairs of two random effects, as ('ka', 'CL'), not {pair!r}."
            )
        for name in pair:
            if name not in self.spreads:
                raise unknown_name(
                    str(name), self.spreads, "correlations, among the random_effects"
                )
            if self.spreads[name] == 0:
                raise ValueError(f"{name} has the spread 0, and so no correlation. Leave it out.")
        if pair[::-1] in self.correlations:
            raise ValueError(f"correlations has {pair[0]} and {pair[1]} twice. Keep one order.")


def _stacked(values: Sequence[float | str], numbers: Mapping[str, Tensor]) -> Tensor:
    device = next((value.device for value in numbers.values()), None)
    parts = (
        numbers[v] if isinstance(v, str) else torch.tensor(v, dtype=torch.float64, device=device)
        for v in values
    )
    return torch.stack(torch.broadcast_tensors(*parts), -1)
