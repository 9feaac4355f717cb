"""What a jump process does to a whole set of states: its reactions, its events and its marks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy.special import binom
from torch import Tensor

from pyro_cle.likelihood.master import lattice
from pyro_cle.likelihood.master.chain import PAST_CAP, RULED_OUT, Edges
from pyro_cle.likelihood.master.formulas import Formulas, on_states
from pyro_cle.likelihood.master.lattice import Bounds, OutOfReach
from pyro_cle.model.expression import (
    ONE,
    TIME,
    ZERO,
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
from pyro_cle.model.rules import Rule, Triggered
from pyro_cle.model.switches import MOMENT
from pyro_cle.simulation.dynamics.process import Process

_MOST_TRIALS, _MOST_CASCADE = 1000, 20


def changes_of(process: Process) -> np.ndarray:
    """`(reaction, coordinate)`, with the counters."""
    seen = process.dynamics.for_jumps(process.tally)
    changes = np.zeros((len(seen.stoichiometry), len(process.state_names)))
    if len(changes):
        changes[:, [process.state_names.index(name) for name in seen.species]] = seen.stoichiometry
    return changes


def free_names(process: Process, varying: set[str]) -> set[str]:
    """The names that depend on the unknowns. Raises unless the rest is a chain on a lattice."""
    dynamics, changes = process.dynamics, changes_of(process)
    if not process.jumps or not len(changes) or (changes % 1).any():
        raise OutOfReach("it is no jump process in whole numbers")
    if dynamics.motions or any(TIME.name in names_in(law) for law in dynamics.laws):
        raise OutOfReach("a rate or a variable drifts between events")
    free, rules = set(varying), dynamics.rules
    for name, tree in [pair for rule in rules for pair in rule.assignments.items()] * len(rules):
        if free & names_in(tree) and not calls_of(tree, "binomial"):
            free.add(name)
    if free & process.network.moving:
        raise OutOfReach("an initial or an assigned amount depends on an unknown")
    if any(free & names_in(mark.value) for mark in process.tally.marks):
        raise OutOfReach("change() is of something that depends on an unknown")
    is_shared = len(process.timing.shared_gaps) == len(dynamics.gaps)
    if process.interrupts and not (is_shared and all(_is_instant(r, free) for r in rules)):
        raise OutOfReach("a switch or an event comes at a time that differs between paths")
    return free


def _is_instant(rule: Rule, free: set[str]) -> bool:
    """Whether it is a function of the state, which follows at once upon a reaction."""
    if not isinstance(rule, Triggered) or rule.delay != ZERO or rule.priority is not None:
        return False
    names = set(rule.assignments).union(*map(names_in, rule.expressions))
    is_random = any(calls_of(tree, "binomial") for tree in rule.expressions)
    return not is_random and names.isdisjoint({*free, TIME.name})


class Moment:
    """One series during one segment. `given` are the formulas that stand for free coordinates."""

    def __init__(
        self,
        process: Process,
        coefficients: Formulas,
        series: int,
        numbers: Mapping[str, float],
        span: tuple[float, float],
        given: dict[str, Expression],
    ) -> None:
        self.process, self.coefficients, self.series = process, coefficients, series
        self.numbers, self.given, self.middle = numbers, given, sum(span) / 2
        named = {**numbers, TIME.name: span[1]}
        self._scalars = dict(zip(named, torch.from_numpy(np.array([*named.values()])), strict=True))

    def known(self, states: np.ndarray) -> dict[str, Tensor]:
        """At the segment's end."""
        columns = zip(self.process.state_names, torch.from_numpy(states), strict=True)
        return self.process.completed(self._scalars | dict(columns))

    def _stacked(self, values: Mapping[str, Tensor], size: int) -> np.ndarray:
        names = self.process.state_names
        return np.stack([np.broadcast_to(values[name].numpy(), (size,)) for name in names])

    def marked(self, states: np.ndarray) -> np.ndarray:
        known = self.known(states)
        return self._stacked(known | self.process.tally.take_marks(known), states.shape[1])

    def settled(self, states: np.ndarray) -> np.ndarray:
        """After the events that the states themselves set off."""
        no_noise: Any = None
        for _ in range(_MOST_CASCADE):
            if not self.process.interrupts:
                return states
            values = self.process.timing.settle(self.known(states), no_noise)
            before, states = states, self._stacked(values, states.shape[1])
            if np.array_equal(before, states):
                return states
        raise OutOfReach("its events set each other off without end")

    def signature(self) -> tuple[Any, ...]:
        """Equal for two moments of a series that have the same moves."""
        dynamics = self.process.dynamics
        trees = [*dynamics.laws, *(tree for rule in dynamics.rules for tree in rule.expressions)]
        numbers = {**self.numbers, MOMENT.name: self.middle}
        used = sorted(set().union(*map(names_in, trees)) & numbers.keys())
        return *(numbers[name] for name in used), *self.given.values()

    def moves(
        self, states: np.ndarray, changes: np.ndarray, firm: Bounds, caps: Bounds
    ) -> tuple[Edges, np.ndarray]:
        """With the states that they lead to. Only the targets that are none have been filled in."""
        known, size = self.known(states), states.shape[1]
        known[MOMENT.name] = torch.from_numpy(np.array(self.middle))
        parts, after = [], []
        for law, change in zip(self.process.dynamics.laws, changes, strict=True):
            tree = substitute(law, self.given) if self.given else law
            coefficient, weight = self.coefficients.split(tree, known, size, self.series)
            is_stocked = (states[change < 0] >= -change[change < 0, None]).all(0)
            source = np.flatnonzero(is_stocked & (weight != 0) & change.any())
            before, target = states[:, source], np.zeros(len(source), int)
            for k, room in enumerate(caps.room(before, change)):
                target[room < 1] = PAST_CAP - k
            target[firm.room(before, change).min(0) < 1] = RULED_OUT
            parts.append(Edges(source, target, coefficient[source], weight[source]))
            after.append(before[:, target == 0] + change[:, None])
        return Edges.joined(parts), self.settled(np.concatenate(after, 1))

    def after_event(self, rule: Rule, states: np.ndarray, most: int) -> tuple[Edges, np.ndarray]:
        """Each outcome's source and chance, and its state. It updates `given`."""
        formulas, known = self.coefficients, self.known(states)
        source = np.arange(states.shape[1])
        chance: Expression = ONE

        def drawn(tree: Expression) -> Expression:
            nonlocal known, source, chance
            if not isinstance(tree, Call):
                return tree
            args = tuple(map(drawn, tree.args))
            if tree.op != "binomial":
                return Call(tree.op, args)
            trials = None if formulas.is_free(args[0]) else on_states(args[0], known, len(source))
            if trials is None or (trials % 1).any() or trials.max() > _MOST_TRIALS:
                raise OutOfReach("an event draws from an unknown, fractional or large number")
            counts = trials.clip(0).astype(int) + 1
            lattice.check_size(counts.sum() / 20, most)
            parent = np.repeat(np.arange(len(source)), counts)
            hits = np.arange(len(parent)) - (np.cumsum(counts) - counts)[parent]
            draws = hits, counts[parent] - 1 - hits, binom(counts[parent] - 1, hits)
            k, misses, ways = (Symbol(f"@draw {len(known)} {i}") for i in range(3))
            known = {
                name: v[torch.from_numpy(parent)] if v.ndim else v for name, v in known.items()
            }
            for name, value in zip((k, misses, ways), draws, strict=True):
                known[name.name] = torch.from_numpy(value.astype(float))
            p, q = args[1], difference(ONE, args[1])
            is_sound = Call("ge", (product(p, q), ZERO))
            powers = Call("pow", (p, k)), Call("pow", (q, misses))
            source, chance = source[parent], product(chance, ways, is_sound, *powers)
            return k

        now = self.given | {TIME.name: Number(float(known[TIME.name]))}
        new = {name: drawn(substitute(tree, now)) for name, tree in rule.assignments.items()}
        states = states[:, source]
        for name, tree in new.items():
            tree = Call("max", (tree, ZERO)) if name in self.process.timing.amounts else tree
            if name in formulas.free:
                if any(known[n].ndim for n in names_in(tree) - formulas.free):
                    raise OutOfReach("an event mixes the state with an unknown")
                fixed = {n: Number(float(known[n])) for n in names_in(tree) - formulas.free}
                self.given[name] = substitute(tree, fixed)
            elif formulas.is_free(tree):
                raise OutOfReach("an assigned amount depends on an unknown")
            else:
                states[self.process.state_names.index(name)] = on_states(tree, known, len(source))
        if not np.isfinite(states).all():
            raise OutOfReach("an event assigns a value that is not finite")
        weighted = formulas.split(chance, known, len(source), self.series)
        return Edges(source, source, *weighted), states
