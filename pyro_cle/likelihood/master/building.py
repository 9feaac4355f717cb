"""From an experiment and its data to the stages of a chain."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from pyro_cle.likelihood.master import lattice
from pyro_cle.likelihood.master.chain import NO_EDGES, Edges, Stage, graph_of, marked, reached
from pyro_cle.likelihood.master.densities import Densities
from pyro_cle.likelihood.master.dynamics import Moment
from pyro_cle.likelihood.master.formulas import Formulas
from pyro_cle.likelihood.master.lattice import Bounds, OutOfReach
from pyro_cle.likelihood.master.layout import Layout
from pyro_cle.model.expression import Expression, Symbol
from pyro_cle.simulation.dynamics.tally import AFTER_ROW

#: At one time, and over all times and series. They keep the tables below about 300 MB.
MOST_STATES, MOST_IN_ALL = 50_000, 1_000_000


class Impossible(OutOfReach):
    """No path within the caps gives the data."""


def build(
    layout: Layout, caps: np.ndarray, coefficients: Formulas, densities: Densities
) -> list[Stage]:
    """Each stage has the states that the data before it, and the next exact row, allow."""
    stages: list[Stage] = []
    total = 0
    for series in range(len(layout.experiment.conditions)):
        for stage in _Series(layout, caps, coefficients, densities, series).stages():
            stages.append(stage)
            if (total := total + stage.size) > MOST_IN_ALL:
                raise OutOfReach(f"it needs more than {MOST_IN_ALL:,} states over all times")
    return stages


class _Series:
    def __init__(
        self,
        layout: Layout,
        caps: np.ndarray,
        coefficients: Formulas,
        densities: Densities,
        series: int,
    ) -> None:
        self.layout, self.process, self.series = layout, layout.experiment.process, series
        self.coefficients, self.densities, self.changes = coefficients, densities, layout.changes
        names, size = self.process.state_names, len(caps)
        self.caps = Bounds(np.eye(size)[caps < math.inf], caps[caps < math.inf])
        self.floors = Bounds(-np.eye(size), np.zeros(size))
        self.given: dict[str, Expression] = {n: Symbol(n) for n in names if n in layout.free}
        #: The states that the ends of the last stage have since become.
        self.states, self.is_first = layout.initial(series), True
        self._last: tuple[Any, Any] = (None, None)

    def _moment(self, row: dict[str, float], span: tuple[float, float]) -> Moment:
        numbers = self.layout.known[self.series] | row
        return Moment(self.process, self.coefficients, self.series, numbers, span, self.given)

    def stages(self) -> Iterator[Stage]:
        layout, process = self.layout, self.process
        for span, row, time in layout.segments(self.series):
            if layout.experiment.snapshots and AFTER_ROW in row:
                row[AFTER_ROW] = 0.0
            moment, found = self._moment(row, span), []
            if span[0] == span[1] and process.tally.row_names:
                self.states = moment.marked(self.states)
            self.states = moment.settled(self.states)
            events = [rule for flag, rule in process.timing.shared_events.items() if row[flag]]
            if span[0] < span[1]:
                firm = self.floors
                if time is not None and not events:
                    firm = firm.joined(layout.bounds(moment, time))
                found.append(self._flow(moment, span[1] - span[0], firm))
            for rule in events:
                found.append(self._still(*moment.after_event(rule, self.states, MOST_STATES)))
            if time is not None:
                every = np.arange(self.states.shape[1])
                last = (
                    found.pop() if found else self._still(Edges.certain(every, every), self.states)
                )
                found.append(self._read(last, moment, time))
            yield from found

    def _stage(self, states: np.ndarray, entry: Edges, moves: Edges, duration: float) -> Stage:
        lattice.check_size(states.shape[1], MOST_STATES)
        ends, first = np.arange(states.shape[1]), self.is_first
        self.states, self.is_first = states, False
        return Stage(states, entry, moves, duration, ends, self.series, first)

    def _whole(self, states: np.ndarray) -> np.ndarray:
        return np.where(self.changes.T.any(1, keepdims=True), np.round(states), states)

    def _still(self, entry: Edges, states: np.ndarray) -> Stage:
        kept = entry.weight != 0
        states, target = lattice.distinct(states[:, kept])
        return self._stage(states, entry.only(kept)._replace(target=target), NO_EDGES, 0.0)

    def _flow(self, moment: Moment, duration: float, firm: Bounds) -> Stage:
        starts = self._whole(self.states)
        key = (starts.tobytes(), firm.limits.tobytes(), firm.slopes.tobytes(), moment.signature())
        if key != self._last[0]:
            self._last = key, self._reachable(moment, starts, firm)
        states, entry, moves = self._last[1]
        if duration == math.inf:
            states, entry, moves = _recurrent(states, entry, moves)
        return self._stage(states, entry, moves, duration)

    def _reachable(
        self, moment: Moment, starts: np.ndarray, firm: Bounds
    ) -> tuple[np.ndarray, Edges, Edges]:
        def moves_of(states: np.ndarray) -> tuple[Edges, np.ndarray]:
            moves, after = moment.moves(states, self.changes, firm, self.caps)
            return moves, self._whole(after) if self.process.interrupts else after

        states = lattice.distinct(starts)[0]
        if self.process.interrupts:
            states = lattice.explored(states, lambda some: moves_of(some)[1], MOST_STATES)
        else:
            states = lattice.closure(states, self.changes, firm.joined(self.caps), MOST_STATES)
        states = lattice.in_order(states)
        find, (moves, after) = lattice.finder(states), moves_of(states)
        moves.target[moves.target == 0] = find(after)
        entry = Edges.certain(np.arange(starts.shape[1]), find(starts))
        kept = reached(entry.target, moves.inside(), states.shape[1])
        return _among(kept, states, entry, moves)

    def _read(self, stage: Stage, moment: Moment, time: int) -> Stage:
        stage = replace(stage, time=time, formulas=dict(self.given))
        if not len(data := self.layout.rows[self.series][time]):
            return stage
        known = moment.known(stage.states)
        readings = self.densities.readings(data, known, stage.size, self.series, self.given)
        if not all(len(reading.ends) for reading in readings):
            raise Impossible("no path gives the data")
        if self.layout.experiment.snapshots:
            return replace(stage, readings=tuple(readings))
        ends = readings[0].ends
        self.states = stage.states[:, ends]
        return replace(
            stage, ends=ends, readings=(readings[0]._replace(ends=np.arange(len(ends))),)
        )


def _among(
    kept: np.ndarray, states: np.ndarray, entry: Edges, moves: Edges
) -> tuple[np.ndarray, Edges, Edges]:
    """`kept` are states that no move leaves, but past a cap or against the data."""
    if kept.all():
        return states, entry, moves
    return _renumbered(np.flatnonzero(kept), states, entry, moves.only(kept[moves.source]))


def _renumbered(
    order: np.ndarray, states: np.ndarray, entry: Edges, moves: Edges
) -> tuple[np.ndarray, Edges, Edges]:
    place = np.zeros(states.shape[1], int)
    place[order] = np.arange(len(order))
    target = np.where(moves.target < 0, moves.target, place[moves.target.clip(0)])
    moves = moves._replace(source=place[moves.source], target=target)
    return states[:, order], entry._replace(target=place[entry.target]), moves


def _recurrent(states: np.ndarray, entry: Edges, moves: Edges) -> tuple[np.ndarray, Edges, Edges]:
    """The states that all paths end up among, ordered to keep the generator's band narrow."""
    inside = moves.inside()
    count, part = connected_components(graph_of(inside, states.shape[1]), connection="strong")
    is_left = marked(part[inside.source[part[inside.source] != part[inside.target]]], count)
    if (~is_left).sum() > 1:
        raise OutOfReach("it has several steady states, and chance decides among them")
    states, entry, moves = _among(~is_left[part], states, entry, moves)
    order = reverse_cuthill_mckee(graph_of(moves.inside(), states.shape[1]))
    return _renumbered(order, states, entry, moves)
