"""What a lane of the solver's kernel holds, and how it takes up its next stop or task.

A task is some of the courses under one row of values. A lane that ends one takes the next, so no
lane waits for a slow one.
"""

from enum import IntEnum
from typing import Any

from pyro_cle.likelihood.deterministic import itinerary
from pyro_cle.likelihood.deterministic.equations import Equations
from pyro_cle.simd.memory import Cells, Scalar
from pyro_cle.simd.vector import Vector
from pyro_cle.simd.writer import Input, Writer, reading
from pyro_cle.simulation.engine import EXPLODED

#: The kernel's arguments. Those of each call come first.
ARGUMENTS = (
    *("first_task", "last_task", "values", "log_terms", "paths", "effort", "gradient"),
    *("information", "settings", "groups", "group_firsts", "row_stride", "series_stride"),
    *("term_stride", "gives_up", "first_data_set", "stops", "clock", "directions"),
    *("most_directions", "sources", "constants", "slot_order", "num_differing", "data"),
    *("data_sets", "series", "times", "unknowns", "tableau", "plan"),
    *("tape", "tape_length", "tape_is_full"),
)

_SMALLEST_UNIT = 1e-30


class Setting(IntEnum):
    """Real numbers that all lanes share."""

    START, RTOL, ATOL, LONGEST, MOST_TRIES, MOST_TRIES_A_STOP = range(6)
    #: The work of a try, of a stop, of a step in one direction, and of one datum's score.
    TRY_WORK, STOP_WORK, TANGENT_WORK, SCORE_WORK = range(6, 10)
    #: The tries that waiting lanes may lose in all, before they are served.
    PATIENCE = 10


class Own(IntEnum):
    """A lane's own numbers, which follow its states."""

    #: The piece: where it begins and ends, its length, how much of that is done, and its middle.
    T, END, LENGTH, DONE, MOMENT = range(5)
    #: The solver: its next step, the scale of `atol`, its tries, those that met a jump in a rate,
    #: the time by which a threshold is known to be crossed, and whether the path has failed.
    WANTED, UNIT, TRIES, JUMPS, CROSSED_BY, FAILED = range(5, 11)
    #: The last step, or 0 if it was cut short, and its squared error.
    LAST_STEP, LAST_ERROR = range(11, 13)
    #: The next stop. What comes before it here is all that a trunk has to remember.
    STOP, ARRIVES, HAS_DATUM, BEGINS, MOST_TRIES = range(13, 18)
    #: Whether it has a task, has its trunk still ahead, and is on a trunk that is being recorded.
    ACTIVE, TRUNK, RECORDS = range(18, 21)
    #: What it has to hand in.
    TERM, WORK = range(21, 23)


class Place(IntEnum):
    TASK, ROW, STOP, LAST_STOP, SERIES = range(5)


class Lanes:
    def __init__(self, w: Writer, equations: Equations, width: int) -> None:
        self.w, self.equations, self.width = w, equations, width
        self.x = w.room(equations.num_states + len(Own), lanes=width)
        self.own = self.x.since(equations.num_states)
        self.slots = w.room(len(equations.slots), lanes=width)
        self.row = w.room(equations.row_size, lanes=width)
        self.datum = w.room(equations.datum_size, lanes=width)
        self.coefficients = w.room(equations.rates.num_coefficients, lanes=width)
        self.places, self._tasks = w.room(width, len(Place), lanes=0), w.local(2, 0)
        self.settings = w.given("settings").spread(width)
        self.stops = w.given("stops", itinerary.STOP_SIZE, lanes=0)
        self.sources = w.given("sources", len(equations.slots), lanes=0)

    def __getitem__(self, which: Own) -> Vector:
        return self.own[int(which)]

    def __setitem__(self, which: Own, value: Any) -> None:
        self.own[int(which)] = value

    def setting(self, which: Setting) -> Vector:
        return self.settings[int(which)]

    def put(self, where: Vector, **values: Any) -> None:
        """`values` are named as in `Own`."""
        for name, value in values.items():
            self[Own[name]] = where.select(self.w.number(value, self.width), self[Own[name]])

    def inputs(self, last: Input = 0.0, x: Cells | None = None, t: Input = None) -> list[Input]:
        """Those of the programs of `Equations`, by default where the piece begins."""
        e = self.equations
        return [
            *reading(x or self.x, e.num_states),
            *reading(self.slots, len(e.slots)),
            *reading(self.row, e.row_size),
            self[Own.T] if t is None else t,
            last,
        ]

    def exploded(self, count: int) -> Vector:
        """In any of the first states."""
        found = self.w.local(1, self.width)
        found[0] = 0.0
        for i in self.w.range(count):
            found[0] = (abs(self.x[i]) < EXPLODED).select(found[0], 1.0)
        return found[0] > 0

    def floor(self) -> Vector:
        """The error that is allowed in an amount near 0."""
        return self.setting(Setting.ATOL) * self[Own.UNIT].at_least(_SMALLEST_UNIT)

    def clear(self, first_task: Scalar, last_task: Scalar) -> None:
        """Every lane is at the end of a task, and of no task."""
        for which in Own:
            self[which] = float(which == Own.ACTIVE)
        for lane in self.w.loop(self.width):
            self.places[lane, Place.STOP] = self.places[lane, Place.LAST_STOP] = -1
        self._tasks[0], self._tasks[1] = first_task, last_task

    def move_on(self, lane: Any) -> None:
        """Hands in what a lane has found at its stop, and gives it the next."""
        w, place, own = self.w, self.places.at(lane), self.own.lane(lane)
        for _ in w.when(place[Place.STOP] > -1):
            self._hand_in(lane)
        place[Place.STOP] = place[Place.STOP] + 1
        is_lost = (w.count("gives_up") > 0) & w.any(own[Own.TERM] < -1e308)
        for _ in w.when(~(place[Place.STOP] < place[Place.LAST_STOP]) | is_lost):
            task, firsts = self._tasks[0], w.given("group_firsts", lanes=0)
            self._tasks[0], group = task + 1, task % w.count("groups")
            place[Place.TASK], place[Place.ROW] = task, task // w.count("groups")
            place[Place.STOP], place[Place.LAST_STOP] = firsts[group], firsts[group + 1]
            place[Place.SERIES] = -1
            own[Own.ACTIVE] = (task < self._tasks[1]).select(w.number(1.0, 1), 0.0)
        for _ in w.when(own[Own.ACTIVE] > 0):
            self._take_up(lane)

    def _hand_in(self, lane: Any) -> None:
        w, place, own, count = self.w, self.places.at(lane), self.own.lane(lane), self.w.count
        stop, states = self.stops.at(place[Place.STOP]), self.equations.num_states
        effort = w.given("effort", 2).at(place[Place.TASK])
        effort[0], effort[1] = effort[0] + own[Own.WORK], effort[1].at_least(own[Own.TRIES])
        own[Own.WORK] = 0.0
        series, datum = (
            place[Place.ROW] * count("series") + stop[itinerary.SERIES],
            stop[itinerary.DATUM],
        )
        for _ in w.when(datum > -1):
            terms = w.given("log_terms", count("term_stride")).at(series)
            at = (count("term_stride") > 1).select(datum, 0)
            terms[at] = terms[at] + own[Own.TERM]
            for _ in w.when(count("paths") > 0):
                path = w.given("paths", count("times"), states).at(series, datum)
                for i in w.loop(states):
                    path[i] = (own[Own.FAILED] > 0).select(
                        w.number(float("inf"), 1), self.x.lane(lane)[i]
                    )

    def _take_up(self, lane: Any) -> None:
        w, e, place, own = self.w, self.equations, self.places.at(lane), self.own.lane(lane)
        stop = self.stops.at(place[Place.STOP])
        series, datum, begins = (
            stop[itinerary.SERIES],
            stop[itinerary.DATUM],
            stop[itinerary.BEGINS],
        )
        clock = w.given("clock", 1 + e.row_size).at(place[Place.STOP])
        own[Own.STOP], own[Own.ARRIVES] = clock[0], stop[itinerary.ARRIVES].real(1)
        own[Own.BEGINS] = (place[Place.SERIES] < 0).select(itinerary.NEW_TRUNK, begins).real(1)
        own[Own.HAS_DATUM] = (datum + 1).real(1)
        w.copy(clock.since(1), self.row.lane(lane), e.row_size)
        for _ in w.when(datum > -1):
            data = w.given("data", w.count("series"), w.count("times"), e.datum_size)
            chosen = w.local(1, 0)
            chosen[0] = 0
            for _ in w.when(w.count("data_sets") > 1):
                chosen[0] = (place[Place.ROW] + w.count("first_data_set")) % w.count("data_sets")
            w.copy(data.at(chosen[0], series, datum), self.datum.lane(lane), e.datum_size)
        for _ in w.when(series.compare("!=", place[Place.SERIES])):
            self._fill_slots(lane, series)
            place[Place.SERIES] = series

    def _fill_slots(self, lane: Any, series: Scalar) -> None:
        """Within a task only those that differ by series, which come first in `slot_order`."""
        w, place, size = self.w, self.places.at(lane), len(self.equations.slots)
        first = place[Place.ROW] * w.count("row_stride") + series * w.count("series_stride")
        values, constants = w.given("values").since(first), w.given("constants", size).at(series)
        for turn in w.loop((place[Place.SERIES] < 0).select(size, w.count("num_differing"))):
            slot = w.given("slot_order", lanes=0)[turn]
            source = self.sources[series, slot]
            given = values[(source < 0).select(0, source)]
            self.slots.lane(lane)[slot] = (source < 0).select(constants[slot], given)
