"""The hidden states behind `change()`: counters of reactions, and marks of earlier values."""

from bisect import bisect_left
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.model.evaluation import evaluate, evaluate_at
from pyro_cle.model.expression import (
    Call,
    Expression,
    Number,
    Symbol,
    calls_of,
    difference,
    names_in,
    product,
    substitute,
)
from pyro_cle.model.network import Network

#: Row values: 1 where a series has just had a row, and 1 at the start.
AFTER_ROW, AT_START = "@after a row", "@at the start"
_MOST_PLACES = 400

Values = dict[str, Tensor]


class Window(NamedTuple):
    """Overlapping windows take turns in `places` marks. Two row values say whose turn it is."""

    length: float
    places: int

    @property
    def opening(self) -> str:
        return f"@opening {self.length}"

    @property
    def closing(self) -> str:
        return f"@closing {self.length}"


class Mark(NamedTuple):
    value: Expression
    #: None is since the previous row.
    window: Window | None

    def names(self, number: int) -> list[str]:
        return [f"@mark {number} {k}" for k in range(self.window.places if self.window else 1)]


@dataclass(frozen=True)
class Tally:
    """A counter is a species that its reactions make.

    It is emptied whenever a mark is taken. Integrators keep amounts from going negative, so
    no interval then has a negative count, which clamping could only ensure with a bias.
    """

    counters: tuple[str, ...] = ()
    #: The counters whose total since the start is needed.
    totals: tuple[str, ...] = ()
    marks: tuple[Mark, ...] = ()

    @property
    def windows(self) -> list[Window]:
        return list(dict.fromkeys(mark.window for mark in self.marks if mark.window))

    @property
    def names(self) -> set[str]:
        """All that the marks refer to."""
        return {name for mark in self.marks for name in names_in(mark.value)}

    @property
    def counter_names(self) -> list[str]:
        return [f"@count {name}" for name in self.counters]

    @property
    def store_names(self) -> list[str]:
        """The hidden states that change only when marks are taken."""
        carried = [f"@carried {name}" for name in self.counters if self.windows]
        marks = [name for i, mark in enumerate(self.marks) for name in mark.names(i)]
        return [*carried, *(f"@banked {name}" for name in self.totals), *marks]

    @property
    def row_names(self) -> list[str]:
        turns = [name for window in self.windows for name in (window.opening, window.closing)]
        return [AFTER_ROW, AT_START, *turns] if self.counters or self.marks else []

    def readings(self, values: Mapping[str, Tensor]) -> Values:
        """The counts that expressions refer to."""
        found = {}
        for name in self.counters:
            count = values[f"@count {name}"]
            found[f"@rise {name}"] = count + values[f"@carried {name}"] if self.windows else count
            if name in self.totals:
                found[f"@total {name}"] = count + values[f"@banked {name}"]
        return found

    def take_marks(self, values: Mapping[str, Tensor]) -> Values:
        """The hidden states, after the marks that the row asks for."""
        at_start = values[AT_START] > 0
        after_row, new = at_start | (values[AFTER_ROW] > 0), {}
        for i, mark in enumerate(self.marks):
            value = evaluate(mark.value, values)
            for k, name in enumerate(mark.names(i)):
                now = at_start | (values[mark.window.opening] == k) if mark.window else after_row
                new[name] = torch.where(now, value, values[name])
        emptied = reduce(
            torch.logical_or, (values[w.opening] >= 0 for w in self.windows), after_row
        )
        for name in self.counters:
            new[f"@count {name}"] = torch.where(emptied, 0.0, values[f"@count {name}"])
            moved = torch.where(emptied, values[f"@count {name}"], 0.0)
            if self.windows:
                carried = values[f"@carried {name}"] + moved
                new[f"@carried {name}"] = torch.where(after_row, 0.0, carried)
            if name in self.totals:
                new[f"@banked {name}"] = values[f"@banked {name}"] + moved
        return new


def looks_back(resolved: Expression) -> bool:
    """Whether it held a `change()`."""
    return any(name.startswith(("@rise ", "@mark ")) for name in names_in(resolved))


class TallyBuilder:
    """Resolves observed expressions, and gathers the hidden states that they need."""

    def __init__(self, network: Network, times: Sequence[float], extra: Collection[str]) -> None:
        self._network, self._times, self._extra = network, times, extra
        self._reactions = {name for name in network.reaction_names if name}
        self._counters: dict[str, None] = {}
        self._totals: dict[str, None] = {}
        self._marks: dict[Mark, int] = {}

    def tally(self) -> Tally:
        return Tally(tuple(self._counters), tuple(self._totals), tuple(self._marks))

    def resolve(self, tree: Expression, where: str) -> Expression:
        network = self._network
        tree = network.expanded(tree, where)
        taken = {*network.state_names, *network.parameters, *network.inputs, *network.definitions}
        tree = self._with_totals(tree, self._reactions.difference(taken, self._extra), where)
        extra = {*self._extra, *(f"@total {name}" for name in self._reactions)}
        tree = reduce(substitute, network.revisions, network.resolve(tree, where, extra, "change"))
        tree = self._without_changes(tree, where)
        self._note_totals(tree)
        return tree

    def _with_totals(self, tree: Expression, reactions: set[str], where: str) -> Expression:
        """Inside `change()` a reaction's name goes before a parameter's or a definition's."""
        if isinstance(tree, Symbol) and tree.name in reactions:
            if tree.name in self._network.state_names:
                raise ValueError(
                    f"In {where}, {tree.name} names both a reaction and a species. Rename one."
                )
            self._counters[tree.name] = None
            return Symbol(f"@total {tree.name}")
        if not isinstance(tree, Call):
            return tree
        reactions = self._reactions if tree.op == "change" else reactions
        return Call(tree.op, tuple(self._with_totals(arg, reactions, where) for arg in tree.args))

    def _note_totals(self, tree: Expression) -> None:
        used = names_in(tree)
        self._totals |= {name: None for name in self._counters if f"@total {name}" in used}

    def _without_changes(self, tree: Expression, where: str) -> Expression:
        if not isinstance(tree, Call):
            return tree
        if tree.op != "change":
            return Call(tree.op, tuple(self._without_changes(arg, where) for arg in tree.args))
        value, *length = tree.args
        if calls_of(value, "change"):
            raise ValueError(f"change() cannot hold another change(), as it does in {where}.")
        if names_in(value) <= {*self._network.parameters, *self._extra} - {
            *self._network.state_names,
            *self._network.inputs,
        }:
            raise ValueError(
                f"In {where}, change() is of something that never changes. Give it a species, or "
                "a reaction by its name: Reaction('E -> I', rate='k', name='onset')."
            )
        if not length and isinstance(value, Symbol) and value.name.startswith("@total "):
            return Symbol(value.name.replace("@total", "@rise", 1))
        self._note_totals(value)
        mark = Mark(value, self._window(length[0], where) if length else None)
        names = mark.names(self._marks.setdefault(mark, len(self._marks)))
        if mark.window is None or len(names) == 1:
            return difference(value, Symbol(names[0]))
        turn = Symbol(mark.window.closing)
        earlier = (
            product(Call("eq", (turn, Number(k))), Symbol(name)) for k, name in enumerate(names)
        )
        return difference(value, Call("add", tuple(earlier)))

    def _window(self, tree: Expression, where: str) -> Window:
        if names_in(tree) or not 0 < (length := float(evaluate_at(tree, {}))) < float("inf"):
            raise ValueError(f"The window of change() must be a positive number in {where}.")
        times = self._times
        places = max(
            bisect_left(times, time + length * (1 - 1e-9)) - i for i, time in enumerate(times)
        )
        if places > _MOST_PLACES:
            raise ValueError(
                f"In {where}, {places} windows overlap, over the limit of {_MOST_PLACES}. "
                "Take a shorter window, or fewer times."
            )
        return Window(length, max(places, 1))
