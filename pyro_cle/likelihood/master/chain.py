"""The master equation of an experiment, as stages on finite sets of states.

A law enters a stage through a sparse map, flows for a time under a sparse generator, and is then
read by data. Every entry of those matrices is a weight times one of a few coefficients, and only
the coefficients depend on the unknowns.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from pyro_cle.model.expression import Expression

#: The target of a move that the data rule out. That of one past cap `k` is `PAST_CAP - k`.
RULED_OUT, PAST_CAP = -1, -2


class Edges(NamedTuple):
    source: np.ndarray
    target: np.ndarray
    #: Its position among the coefficients. The first of them is 1.
    coefficient: np.ndarray
    weight: np.ndarray

    @classmethod
    def certain(cls, source: np.ndarray, target: np.ndarray) -> "Edges":
        return cls(source, target, np.zeros(len(source), int), np.ones(len(source)))

    @classmethod
    def joined(cls, parts: Sequence["Edges"]) -> "Edges":
        return cls(*map(np.concatenate, zip(NO_EDGES, *parts, strict=True)))

    def only(self, chosen: np.ndarray) -> "Edges":
        return Edges(*(column[chosen] for column in self))

    def transposed(self) -> "Edges":
        return self._replace(source=self.target, target=self.source)

    def renumbered(self, sources: np.ndarray, targets: np.ndarray) -> "Edges":
        """Between the states that two masks keep. A move to any other is ruled out."""
        kept = self.only(sources[self.source])
        inside = (kept.target >= 0) & targets[kept.target.clip(0)]
        target = np.where(inside, places(targets)[kept.target.clip(0)], RULED_OUT)
        return kept._replace(source=places(sources)[kept.source], target=target)

    def inside(self) -> "Edges":
        return self.only(self.target >= 0)


NO_EDGES = Edges.certain(np.zeros(0, int), np.zeros(0, int))


class Reading(NamedTuple):
    """One row of data. States that give it the same density share a row of `rows`."""

    #: Positions among the stage's ends, and for each its row.
    ends: np.ndarray
    row: np.ndarray
    #: `(row, input)`: what `Densities` needs to give a log density.
    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class Stage:
    #: `(coordinate, state)`.
    states: np.ndarray
    #: From the ends of the stage before, or from a single state if it is `first`.
    entry: Edges
    moves: Edges
    #: Infinite for the steady state.
    duration: float
    #: The states whose chances are needed afterwards.
    ends: np.ndarray
    series: int
    first: bool
    #: The position of the reported time at which it ends.
    time: int | None = None
    readings: tuple[Reading, ...] = ()
    #: The coordinates that are no numbers, but formulas of the unknowns.
    formulas: Mapping[str, Expression] = field(default_factory=dict)
    #: Whether it carries chances of later data back in time.
    backward: bool = False

    @property
    def size(self) -> int:
        return self.states.shape[1]


def places(mask: np.ndarray) -> np.ndarray:
    """Each entry's position among those that are kept."""
    return np.cumsum(mask) - 1


def marked(positions: np.ndarray, size: int) -> np.ndarray:
    mask = np.zeros(size, bool)
    mask[positions] = True
    return mask


def graph_of(edges: Edges, size: int) -> csr_array:
    order = np.argsort(edges.source, kind="stable")
    starts = np.concatenate([[0], np.cumsum(np.bincount(edges.source, minlength=size))])
    parts = np.ones(len(order)), edges.target[order].astype(np.int32), starts.astype(np.int32)
    return csr_array(parts, shape=(size, size))


def reached(starts: np.ndarray, edges: Edges, size: int) -> np.ndarray:
    """A mask of the states to which `edges` lead from `starts`."""
    if not len(edges.source):
        return marked(starts, size)
    root = Edges.certain(np.full(len(starts), size), starts)
    graph = graph_of(Edges.joined([edges, root]), size + 1)
    return marked(breadth_first_order(graph, size, return_predecessors=False)[1:], size)


def restricted(
    stages: Sequence[Stage], masks: Sequence[np.ndarray] | None = None, looks_ahead: bool = True
) -> list[Stage]:
    """With only the states on paths that keep to a mask of each stage's ends.

    If it `looks_ahead`, they must lead on to all later data. That leaves the likelihood as it is,
    but not its parts, the densities of single rows.
    """
    alive: list[np.ndarray] = []
    ends: list[np.ndarray] = []
    for k, stage in enumerate(stages):
        if masks is None:
            alive.append(np.ones(stage.size, bool))
        else:
            entry = stage.entry if stage.first else stage.entry.only(ends[-1][stage.entry.source])
            alive.append(reached(entry.target, stage.moves.inside(), stage.size))
        ends.append(alive[k][stage.ends] & (True if masks is None else masks[k]))
    for k, stage in reversed(list(enumerate(stages))):
        alive[k] &= reached(stage.ends[ends[k]], stage.moves.inside().transposed(), stage.size)
        if looks_ahead and not stage.first:
            leading_on = stage.entry.source[alive[k][stage.entry.target]]
            ends[k - 1] &= marked(leading_on, len(ends[k - 1]))
    return [
        _kept(stage, np.ones(1, bool) if stage.first else ends[k - 1], alive[k], ends[k])
        for k, stage in enumerate(stages)
    ]


def _kept(stage: Stage, before: np.ndarray, states: np.ndarray, ends: np.ndarray) -> Stage:
    readings = []
    for reading in stage.readings:
        kept = ends[reading.ends]
        used = marked(reading.row[kept], len(reading.rows))
        row = places(used)[reading.row[kept]]
        readings.append(Reading(places(ends)[reading.ends[kept]], row, reading.rows[used]))
    return replace(
        stage,
        states=stage.states[:, states],
        entry=stage.entry.renumbered(before, states).inside(),
        moves=stage.moves.renumbered(states, states),
        ends=places(states)[stage.ends[ends]],
        readings=tuple(readings),
    )


def reversed_chain(stages: Sequence[Stage]) -> list[Stage]:
    """It carries the chance of all later data. Its stage `2 * k` has the ends of stage `-1 - k`."""
    found = []
    for stage, later in reversed(list(zip(stages, [*stages[1:], stages[0]], strict=True))):
        ends, entered = np.arange(len(stage.ends)), np.unique(stage.entry.target)
        if later.first:
            entry = Edges.certain(np.zeros_like(ends), ends)
        else:
            source = np.searchsorted(np.unique(later.entry.target), later.entry.target)
            entry = later.entry._replace(source=source, target=later.entry.source)
        at_ends = stage.states[:, stage.ends], entry, NO_EDGES, 0.0, ends
        found.append(Stage(*at_ends, stage.series, later.first, readings=stage.readings))
        flow = stage.states, Edges.certain(ends, stage.ends), stage.moves, stage.duration, entered
        found.append(Stage(*flow, stage.series, first=False, backward=True))
    return found
