"""The numbers of each series: the model's, the unknowns, the conditions and random effects."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import TIME
from pyro_cle.model.module import NetworkModule, network_of, stored_numbers
from pyro_cle.model.quantities import Input
from pyro_cle.simulation.effects import Population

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
        population: Population,
    ) -> None:
        self._model, self._network, self._count = model, network_of(model), len(conditions)
        self._unknowns, self._population = tuple(unknowns), population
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
        return {*self._unknowns, *self._population.spreads, *differing}

    @property
    def constants(self) -> dict[str, float]:
        """The model's other numbers."""
        found = {name: float(v.detach()) for name, v in stored_numbers(self._model, "cpu").items()}
        found |= {name: float(column.numbers[0]) for name, column in self._columns.items()}
        varying = self.varying
        return {name: value for name, value in found.items() if name not in varying}

    def __call__(self, theta: Tensor, z: Tensor | None) -> Numbers:
        population, deviations = self._population, list[Tensor]()

        def drawn(name: str, numbers: Numbers) -> Tensor:
            if z is None:
                return numbers[name]
            if not deviations:
                own = z.to(theta.device, torch.float64)
                deviations.extend(population.deviations(numbers, own).unbind(-1))
            deviation = deviations[list(population.spreads).index(name)]
            return population.link(name).moved(numbers[name], deviation)

        return self._resolved(theta, drawn)

    def given(self, theta: Tensor, own: Numbers) -> tuple[Numbers, Numbers]:
        """With each series' `own` values of the random effects, and the deviations of those."""
        deviations = {}

        def taken(name: str, numbers: Numbers) -> Tensor:
            forward = self._population.link(name).forward
            deviations[name] = forward(own[name]) - forward(numbers[name])
            return own[name]

        return self._resolved(theta, taken), deviations

    def _resolved(self, theta: Tensor, own_value: Callable[[str, Numbers], Tensor]) -> Numbers:
        """An initial amount may follow from a parameter that has an effect itself."""
        theta, initial, effects = theta.double(), self._network.initial, self._population.spreads
        numbers = stored_numbers(self._model, theta.device)
        numbers |= zip(self._unknowns, theta[..., None].unbind(1), strict=True)
        zero = theta.new_zeros(())

        def set_apart(name: str) -> None:
            if name in self._columns:
                numbers[name] = _chosen(self._columns[name], theta, numbers.get(name, zero))

        def scatter(name: str) -> None:
            if name in effects:
                numbers[name] = own_value(name, numbers)

        for name in self._columns.keys() - initial.keys():
            set_apart(name)
        for name in effects.keys() - initial.keys():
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
