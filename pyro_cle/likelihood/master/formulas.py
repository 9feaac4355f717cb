"""The numbers that depend on the unknowns: each different one is worked out once for all states."""

from collections import defaultdict
from collections.abc import Collection, Mapping

import numpy as np
import torch
from torch import Tensor

from pyro_cle.likelihood.master.lattice import distinct
from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import (
    TIME,
    ZERO,
    Call,
    Expression,
    Symbol,
    factors_of,
    names_in,
    product,
)
from pyro_cle.simulation.experiment import Numbers

#: The names that need no unknown: a number each, or one a state.
Known = Mapping[str, Tensor]

_SIGN = "@sign"


def on_states(tree: Expression, known: Known, size: int) -> np.ndarray:
    return np.broadcast_to(evaluate(tree, known).numpy(), (size,))


class Formulas:
    """A growing table. An entry is an expression, a series, and values of its known names."""

    def __init__(self, free: Collection[str]) -> None:
        self.free, self.size = frozenset(free), 1
        self._entries: dict[Expression, dict[tuple[float, ...], int]] = defaultdict(dict)
        self._columns: list[tuple[Expression, list[str], Tensor, Tensor]] = []

    def is_free(self, tree: Expression) -> bool:
        return not self.free.isdisjoint(names_in(tree))

    def positions(self, tree: Expression, known: Known, size: int, series: int) -> np.ndarray:
        """Of the expression's entry for each state."""
        given = [known[name].numpy() for name in sorted(names_in(tree) - self.free)]
        if any(value.ndim for value in given):
            rows, row = distinct(np.stack(np.broadcast_arrays(*given)))
        else:
            rows, row = np.array(given)[:, None], np.zeros(size, int)
        entries, found = self._entries[tree], []
        for values in rows.T.tolist():
            if (key := (series, *values)) not in entries:
                entries[key], self.size, self._columns = self.size, self.size + 1, []
            found.append(entries[key])
        return np.array(found, int)[row]

    def split(
        self, tree: Expression, known: Known, size: int, series: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The positive part of `tree` in each state, as an entry's position and a weight."""
        free = [factor for factor in factors_of(tree) if self.is_free(factor)]
        weight = on_states(product(*(f for f in factors_of(tree) if f not in free)), known, size)
        if not free:
            return np.zeros(size, int), weight.clip(0)
        if (weight < 0).any():
            free.append(Symbol(_SIGN))
            known = {**known, _SIGN: torch.from_numpy(np.sign(weight))}
        positive = Call("max", (product(*free), ZERO))
        return self.positions(positive, known, size, series), np.abs(weight)

    def __call__(self, numbers: Numbers) -> Tensor:
        """`(entry, batch)`. The first entry is 1."""
        like = next(iter(numbers.values()))
        table = like.new_ones(self.size, len(like))
        for tree, names, places, rows in self._gathered():
            series, given = rows[0].long(), rows[1:, :, None]
            values = {name: numbers[name].T[series] for name in names_in(tree) & self.free}
            values |= {TIME.name: like.new_zeros(())} | dict(zip(names, given, strict=True))
            table[places] = evaluate(tree, values)
        return table

    def _gathered(self) -> list[tuple[Expression, list[str], Tensor, Tensor]]:
        self._columns = self._columns or [
            (
                tree,
                sorted(names_in(tree) - self.free),
                torch.from_numpy(np.array(list(entries.values()))),
                torch.from_numpy(np.array(list(entries), float).T),
            )
            for tree, entries in self._entries.items()
            if entries
        ]
        return self._columns
