"""The compiled solver: it carries one law a lane through the stages of a chain.

A flow is solved by uniformisation (Jensen 1953; Sherlock 2021). With `r` the largest rate of
leaving a state, `Q + r I` has no negative entry, so the series

    exp(t Q) p = exp(-r t) sum_k (t (Q + r I))^k p / k!

never cancels, and even a minute chance is right to many digits. A steady state is found by the
elimination of Grassmann, Taksar and Heyman (1985), which never subtracts either.
"""

import math
from collections import namedtuple
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from pyro_cle.likelihood.machines.base import Declared, Index, Machine, Routine, Value

#: A stage's row of whole numbers. Each `*_from` and `*_to` is a range in a table.
StageRow = namedtuple(
    "StageRow",
    "first size ends ends_from entry_from exits_from others_from others_to incoming_from "
    "readings_from readings_to least_terms band recorded_from",
)

#: What is left of the series is at most this share of the chance that the data are given.
_TOLERANCE = 1e-10
_LARGE = 1e100


@dataclass(frozen=True)
class Propagation:
    """Each state has `width` incoming moves in a table of its own, and any more among the others.

    After a stage's states come the sinks, which gather the chance of passing each cap.
    """

    width: int
    #: Whether data leave the law as it is, since each is of another cell.
    snapshots: bool
    has_steady_state: bool
    columns: int
    density: Routine | None
    varying: tuple[bool, ...]

    counts = (
        *("stages", "states", "cells", "sinks", "coefficients", "settings", "copies"),
        *("readings", "rows", "given", "recorded", "draws"),
    )
    written_in = (Path(__file__),)
    local_room = 0

    @property
    def inputs(self) -> int:
        """The numbers in a row of a reading."""
        program = self.density and self.density.program
        return program.num_inputs - 2 * self.columns if program else 1

    @cached_property
    def declared(self) -> dict[str, Declared]:
        tables = {"stage": len(StageRow._fields), "edge": 3, "incoming": 2 * self.width}
        tables |= {"end": 1, "reading": 4, "read": 2, "setting": self.inputs}
        numbers = {"duration": 1, "weight": 1, "incoming weight": self.width, "row": self.inputs}
        return {
            "lane": Declared("input", (2,)),
            "coefficients": Declared("input", ("coefficients",)),
            # A copy of them, which unlike an input lies on whole cache lines.
            "aligned": Declared("scratch", ("coefficients",)),
            "settings": Declared("input", ("copies", "settings")),
            "given": Declared("input", ("given",)),
            "most steps": Declared("shared", (1,)),
            **{name: Declared("whole", (1, size)) for name, size in tables.items()},
            **{name: Declared("shared", (1, size)) for name, size in numbers.items()},
            **dict.fromkeys(
                ("law", "term", "next", "stay", "focus"), Declared("scratch", ("states",))
            ),
            "density": Declared("scratch", ("rows",)),
            "band": Declared("scratch", ("cells",)),
            # Of each reading: the log chance, and the log of the most that the lost mass could add.
            "terms": Declared("output", ("copies", "readings", 2)),
            "lost": Declared("output", ("sinks",)),
            "recorded": Declared("output", ("recorded",)),
            # The steps taken, and 1 if all went well, 0 for impossible data, -1 for too many steps.
            "status": Declared("output", (2,)),
        }

    def run(self, m: Machine) -> None:
        _Pass(self, m).run()


class _Pass:
    def __init__(self, algorithm: Propagation, m: Machine) -> None:
        self.algorithm, self.m, self.arrays = algorithm, m, m.arrays
        self.law, self.focus = m.arrays["law"], m.arrays["focus"]
        self.sinks, self.status = m.counts["sinks"], m.arrays["status"]
        #: The log of the law's mass, and the mass that passed a cap, since the last condition.
        self.scale, self.lost = m.local(1), m.local(1)

    def run(self) -> None:
        m, status = self.m, self.status
        status[1] = 1.0
        for k in m.range(m.counts["coefficients"]):
            self.arrays["aligned"][k] = self.arrays["coefficients"][k]
        for number in m.repeat(m.counts["stages"], lambda: status[1] > 0):
            row = (self.arrays["stage"][number, k] for k in range(len(StageRow._fields)))
            self._stage(number, StageRow(*row))

    def _stage(self, number: Index, stage: StageRow) -> None:
        m, law, algorithm = self.m, self.law, self.algorithm
        term, duration = self.arrays["term"], self.arrays["duration"][number, 0]
        for _ in m.when(stage.first > 0):
            law[0], self.scale[0], self.lost[0] = 1.0, 0.0, 0.0
        for i in m.range(stage.size + self.sinks):
            term[i] = 0.0
        for source, target, chance in self._edges(stage.entry_from, stage.exits_from):
            term[target] = term[target] + chance * law[source]
        for e in m.range(stage.ends + self.sinks):
            law[e], self.focus[e] = term[self._end(stage, e)], 1.0
        peak = m.local(1)
        for reading in () if algorithm.snapshots else self._readings(stage):
            peak[0] = self._densities(reading, 0)
            for end, density in self._read(reading):
                self.focus[end] = density
        for _ in m.when((duration > 0) & (duration < math.inf)):
            self._flow(stage, duration)
        for _ in m.when(duration > 1e300) if algorithm.has_steady_state else ():
            self._steady_state(stage)
        for k in m.range(self.sinks):
            lost = m.apply("exp", m.apply("log", law[stage.ends + k]) + self.scale[0])
            self.lost[0] = self.lost[0] + lost
            self.arrays["lost"][k] = self.arrays["lost"][k] + lost
        self.scale[0] = self.scale[0] + m.apply("log", self._normalise(stage))
        is_recorded = stage.recorded_from > -1
        for _ in m.when(is_recorded):
            for _ in m.when(m.counts["given"] > 0):
                self._smooth(number, stage)
        for reading in self._readings(stage):
            if algorithm.snapshots:
                self._read_cells(reading)
            else:
                self._condition(stage, reading, peak[0])
        for _ in m.when(is_recorded):
            for _ in m.when(m.counts["given"] < 1):
                for e in m.range(stage.ends):
                    self.arrays["recorded"][stage.recorded_from + e] = law[e]

    def _end(self, stage: StageRow, position: Index) -> Index:
        return self.arrays["end"][stage.ends_from + position, 0]

    def _readings(self, stage: StageRow) -> Any:
        return self.m.range(stage.readings_to, stage.readings_from)

    def _edges(self, first: Index, last: Index) -> Any:
        edge, coefficients = self.arrays["edge"], self.arrays["aligned"]
        for k in self.m.range(last, first):
            yield edge[k, 0], edge[k, 1], coefficients[edge[k, 2]] * self.arrays["weight"][k, 0]

    def _fail(self, where: Value, status: float) -> None:
        self.status[1] = self.m.where(where & (self.status[1] > 0), status, self.status[1])

    def _normalise(self, stage: StageRow) -> Value:
        m, law = self.m, self.law
        total = m.sum(stage.ends, lambda e: law[e])
        self._fail(~((total > 1e-305) & (total < math.inf)), 0.0)
        share = 1 / total
        for e in m.range(stage.ends):
            law[e] = law[e] * share
        return total

    def _flow(self, stage: StageRow, duration: Value) -> None:
        m, stay, status = self.m, self.arrays["stay"], self.status
        size, (fastest, goes_on, k, wanted) = stage.size + self.sinks, map(m.local, [1] * 4)
        for i in m.range(size):
            stay[i] = 0.0
        fastest[0] = 0.0
        for source, _, rate in self._edges(stage.exits_from, stage.others_from):
            stay[source] = stay[source] + rate
        for i in m.range(size):
            fastest[0] = m.apply("maximum", fastest[0], stay[i])
        for i in m.range(size):
            stay[i] = fastest[0] - stay[i]
        events, states = fastest[0] * duration, m.number(size)
        self._fail(~(events < math.inf), 0.0)
        self._fail(status[0] + events * states > self.arrays["most steps"][0], -1.0)
        self.scale[0] = self.scale[0] - events
        goes_on[0], k[0] = status[1], 0.0
        pairs = (self.arrays["term"], self.arrays["next"])
        # Without data to weigh them up, the terms far before the Poisson mode count for nothing.
        first = events - 10 * m.apply("sqrt", events) if self.algorithm.snapshots else 0.0
        for _ in m.repeat(2**40, lambda: goes_on[0] > 0):
            for old, new in (pairs, pairs[::-1]):
                k[0] = k[0] + 1
                mass = self._term(stage, old, new, m.where(goes_on[0] > 0, duration / k[0], 0.0))
            wanted[0] = 0.0
            for _ in m.when((k[0] > first) & (goes_on[0] > 0)):
                wanted[0] = self._gather(stage, m.where(k[0] > first, 1.0, 0.0))
            status[0] = status[0] + m.where(goes_on[0] > 0, 2 * states, 0.0)
            # Each further term is at most `events / k` times the last.
            is_left = mass * events > _TOLERANCE * wanted[0] * (k[0] - events)
            is_left = is_left | (k[0] < m.number(stage.least_terms))
            goes_on[0] = m.where(is_left & (mass > 1e-300), goes_on[0], 0.0)
            for _ in m.when(mass > _LARGE):
                shrink = m.where(mass > _LARGE, 1 / _LARGE, 1.0)
                self.scale[0] = self.scale[0] - m.apply("log", shrink)
                for array, count in ((new, size), (self.law, stage.ends + self.sinks)):
                    for i in m.range(count):
                        array[i] = array[i] * shrink

    def _gather(self, stage: StageRow, counts: Value) -> Value:
        """Adds the last two terms to the law, and returns the chance that it gives the data."""

        def add(e: Index) -> Value:
            end = self._end(stage, e)
            both = self.arrays["term"][end] + self.arrays["next"][end]
            self.law[e] = total = self.law[e] + counts * both
            return total

        for k in self.m.range(self.sinks):
            add(stage.ends + k)
        return self.m.sum(stage.ends, lambda e: add(e) * self.focus[e])

    def _term(self, stage: StageRow, old: Any, new: Any, factor: Value) -> Value:
        """Writes the next term of the series, and returns its mass."""
        m, arrays = self.m, self.arrays
        incoming, weights = arrays["incoming"], arrays["incoming weight"]

        def of_state(i: Index) -> Value:
            row, total = stage.incoming_from + i, arrays["stay"][i] * old[i]
            for j in range(self.algorithm.width):
                rate = arrays["aligned"][incoming[row, 2 * j + 1]] * weights[row, j]
                total = total + rate * old[incoming[row, 2 * j]]
            new[i] = total = total * factor
            return total

        mass = m.local(1)
        mass[0] = m.sum(stage.size + self.sinks, of_state)
        for source, target, rate in self._edges(stage.others_from, stage.others_to):
            moved = rate * factor * old[source]
            new[target], mass[0] = new[target] + moved, mass[0] + moved
        return mass[0]

    def _steady_state(self, stage: StageRow) -> None:
        """Moves past a cap are left out. `band` empty rows in front give all loops one length."""
        m, law, rates, band = self.m, self.law, self.arrays["band"], stage.band

        def at(source: Index, target: Index) -> Index:
            return (source + band) * (2 * band + 1) + (target - source) + band

        for i in m.range(at(stage.size, stage.size - band)):
            rates[i] = 0.0
        for source, target, rate in self._edges(stage.exits_from, stage.others_from):
            rates[at(source, target)] = rates[at(source, target)] + rate
        for back in m.range(stage.size, 1):
            k = stage.size - back
            share = 1 / m.sum(k, lambda j: rates[at(k, j)], k - band)
            for i in m.range(k, k - band):
                rates[at(i, k)] = through = rates[at(i, k)] * share
                for j in m.range(k, k - band):
                    rates[at(i, j)] = rates[at(i, j)] + through * rates[at(k, j)]
        chance = self.arrays["band"]
        front = at(stage.size, stage.size - band) + band
        for i in m.range(band):
            chance[front - band + i] = 0.0
        chance[front] = 1.0
        for k in m.range(stage.size, 1):
            chance[front + k] = m.sum(k, lambda i: chance[front + i] * rates[at(i, k)], k - band)
            for _ in m.when(chance[front + k] > _LARGE):
                shrink = m.where(chance[front + k] > _LARGE, 1 / _LARGE, 1.0)
                for i in m.range(k + 1):
                    chance[front + i] = chance[front + i] * shrink
        share = 1 / m.sum(stage.size, lambda i: chance[front + i])
        for e in m.range(stage.size):
            law[e] = chance[front + e] * share
        # As if the law stayed level past a cap, for as many states again.
        for source, sink, _ in self._edges(stage.others_from, stage.others_to):
            law[sink] = law[sink] + law[source] * m.number(stage.size)
        self.scale[0], self.lost[0] = 0.0, 0.0
        self.status[0] = self.status[0] + m.number(stage.size * (band * band + 4 * band + 12))

    def _densities(self, reading: Index, copy: Index) -> Value:
        """Writes each row's density as a share of the highest, and returns the log of that."""
        m, table, density = self.m, self.arrays["reading"], self.arrays["density"]
        first, peak = table[reading, 0], m.local(1)
        peak[0] = -1e300
        for row in m.range(table[reading, 1], first):
            density[row - first] = found = self._log_density(row, copy)
            peak[0] = m.apply("maximum", peak[0], found)
        for row in m.range(table[reading, 1] - first):
            density[row] = m.apply("exp", density[row] - peak[0])
        return peak[0]

    def _log_density(self, row: Index, copy: Index) -> Value:
        m, algorithm, arrays = self.m, self.algorithm, self.arrays
        inputs = [arrays["row"][row, k] for k in range(algorithm.inputs)]
        if algorithm.density is None:
            return inputs[0]
        for k, varies in enumerate(algorithm.varying):
            if varies:
                inputs[k] = arrays["settings"][copy, arrays["setting"][row, k]]
        terms = m.call(algorithm.density, [*inputs, *[1.0] * (2 * algorithm.columns)])
        data = inputs[len(algorithm.varying) :]
        total = sum(m.where(y < math.inf, term, 0.0) for term, y in zip(terms, data, strict=False))
        return m.where(total < math.inf, total, -math.inf)

    def _read(self, reading: Index) -> Any:
        table, read = self.arrays["reading"], self.arrays["read"]
        for k in self.m.range(table[reading, 3], table[reading, 2]):
            yield read[k, 0], self.arrays["density"][read[k, 1]]

    def _report(self, copy: Index, reading: Index, chance: Value, peak: Value) -> None:
        m, terms = self.m, self.arrays["terms"]
        terms[copy, reading, 0] = m.apply("log", chance) + self.scale[0] + peak
        # Past the caps the chance of a count may be higher than within them, but not above 1.
        terms[copy, reading, 1] = m.apply("log", self.lost[0]) + m.apply("relu", peak)

    def _read_cells(self, reading: Index) -> None:
        chance = self.m.local(1)
        for copy in self.m.range(self.m.counts["copies"]):
            peak, chance[0] = self._densities(reading, copy), 0.0
            for end, density in self._read(reading):
                chance[0] = chance[0] + density * self.law[end]
            self._report(copy, reading, chance[0], peak)

    def _condition(self, stage: StageRow, reading: Index, peak: Value) -> None:
        for e in self.m.range(stage.ends):
            self.law[e] = self.law[e] * self.focus[e]
        self._report(0, reading, self._normalise(stage), peak)
        self.scale[0], self.lost[0] = 0.0, 0.0

    def _smooth(self, number: Index, stage: StageRow) -> None:
        """Records the given law times this one, or a draw from that, which then stands for it."""
        m, law, recorded, at = self.m, self.law, self.arrays["recorded"], stage.recorded_from
        share = 1 / m.sum(stage.ends, lambda e: law[e] * self.arrays["given"][at + e])
        for e in m.range(stage.ends):
            recorded[at + e] = law[e] * self.arrays["given"][at + e] * share
        for _ in m.when(m.counts["draws"] > 0):
            left = m.local(1)
            left[0] = m.draws(0, 0, number).uniform() * (1 - 1e-9) + 1e-12
            for e in m.range(stage.ends):
                is_open, left[0] = left[0] > 0, left[0] - recorded[at + e]
                recorded[at + e] = law[e] = m.where(is_open & ~(left[0] > 0), 1.0, 0.0)
