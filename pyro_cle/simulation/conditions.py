"""The numbers of each series: the model's, the unknowns, the conditions and random effects."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import TIME
from pyro_cle.model.module import NetworkModule, network_of, stored_numbers
from pyro_cle.model.quantities import Input

#: What sets one series apart: for each name a number, the unknown that stands for it, or an input.
Condition = Mapping[str, float | str | Input]
#: Every parameter, initial amount and unknown by name, each `(batch, series)` in float64.
Numbers = dict[str, Tensor]

_UNSET, _NUMBER = -2, -1


class _Column(NamedTuple):
    """One name in all series."""

    #: The position of the unknown that stands for it, `_NUMBER` or `_UNSET`.
    sources: np.ndarray
    numbers: np.ndarray


class SeriesNumbers:
    """Its cost in tensor operations does not grow with the number of series."""

    def __init__(
        self,
        model: NetworkModule,
        unknowns: Sequence[str],
        conditions: Sequence[Condition],
        random_effects: Mapping[str, float | str],
    ) -> None:
        self._model, self._network, self._count = model, network_of(model), len(conditions)
        self._unknowns, self._random_effects = tuple(unknowns), random_effects
        names = dict.fromkeys(name for condition in conditions for name in condition)
        self._columns = {
            name: self._column([condition.get(name) for condition in conditions])
            for name in names
            if name not in self._network.inputs
        }

    def _column(self, entries: Sequence[object]) -> _Column:
        sources = [
            self._unknowns.index(v) if isinstance(v, str) else _UNSET if v is None else _NUMBER
            for v in entries
        ]
        numbers = [v if kind == _NUMBER else 0 for v, kind in zip(entries, sources, strict=True)]
        return _Column(np.array(sources), np.array(numbers, dtype=float))

    @property
    def varying(self) -> set[str]:
        """The names that may differ between paths."""
        differing = (
            name
            for name, column in self._columns.items()
            if (column.sources != _NUMBER).any() or np.ptp(column.numbers)
        )
        return {*self._unknowns, *self._random_effects, *differing}

    @property
    def constants(self) -> dict[str, float]:
        """The model's other numbers."""
        found = {name: float(v.detach()) for name, v in stored_numbers(self._model, "cpu").items()}
        found |= {name: float(column.numbers[0]) for name, column in self._columns.items()}
        varying = self.varying
        return {name: value for name, value in found.items() if name not in varying}

    def __call__(self, theta: Tensor, z: Tensor | None) -> Numbers:
        theta, initial = theta.double(), self._network.initial
        numbers = stored_numbers(self._model, theta.device)
        numbers |= zip(self._unknowns, theta[..., None].unbind(1), strict=True)
        zero = theta.new_zeros(())

        def set_apart(name: str) -> None:
            if name in self._columns:
                numbers[name] = _chosen(self._columns[name], theta, numbers.get(name, zero))

        def scatter(name: str) -> None:
            if z is not None and name in self._random_effects:
                spread = self._random_effects[name]
                size = numbers[spread] if isinstance(spread, str) else spread
                own = z[..., list(self._random_effects).index(name)].to(theta)
                numbers[name] = numbers[name] * torch.exp(size * own)

        for name in self._columns.keys() - initial.keys():
            set_apart(name)
        for name in self._random_effects.keys() - initial.keys():
            scatter(name)
        for name, expression in initial.items():
            if name not in numbers:
                numbers[name] = evaluate(expression, numbers | {TIME.name: zero})
            set_apart(name)
            scatter(name)
        return {name: value.expand(len(theta), self._count) for name, value in numbers.items()}


def _chosen(column: _Column, theta: Tensor, otherwise: Tensor) -> Tensor:
    sources = torch.as_tensor(column.sources, device=theta.device)
    given = torch.where(sources == _NUMBER, theta.new_tensor(column.numbers), otherwise)
    if (column.sources < 0).all():
        return given
    return torch.where(sources >= 0, theta[:, sources.clamp(min=0)], given)
