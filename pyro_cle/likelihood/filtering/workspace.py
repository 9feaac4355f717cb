"""What every part of the filter has at hand while it runs."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pyro_cle.likelihood.filtering.legs import SEGMENT, SPAN, START
from pyro_cle.likelihood.filtering.routines import Routines
from pyro_cle.likelihood.machines.base import Array, Index, Machine, Routine, Value
from pyro_cle.simd.terms import inputs_of


class Supplied:
    """Draws whose normals are given. Uniform ones come from `rest`, or are a half."""

    def __init__(self, m: Machine, normals: Sequence[Value], rest: Any = None) -> None:
        self._m, self._normals, self._rest = m, iter(normals), rest
        self.shape = getattr(rest, "shape", ())

    def normal(self) -> Value:
        return next(self._normals)

    def uniform(self) -> Value:
        return self._m.number(0.5) if self._rest is None else self._rest.uniform()


class Workspace(NamedTuple):
    m: Machine
    routines: Routines

    def __getattr__(self, name: str) -> Array:
        """One of the filter's arrays."""
        return self.m.arrays[name]

    @property
    def size(self) -> int:
        """Of the vectors and matrices, which leave out the states that only keep books."""
        return len(self.routines.smooth)

    def state(self, array: Array, *at: Index) -> list[Value]:
        return [array[*at, i] for i in range(self.routines.num_states)]

    def put(self, values: Sequence[Value], array: Array, *at: Index) -> None:
        for i, value in enumerate(values):
            array[*at, i] = value

    def offset(self, state: Sequence[Value], origin: Sequence[Value]) -> list[Value]:
        return [state[i] - origin[i] for i in self.routines.smooth]

    def shifted(self, state: Sequence[Value], by: Array, share: float = 1.0) -> list[Value]:
        """Amounts stop at 0."""
        moved = list(state)
        for position, i in enumerate(self.routines.smooth):
            moved[i] = state[i] + by[position] * share
            if i in self.routines.amounts:
                moved[i] = self.m.apply("relu", moved[i])
        return moved

    def context(self, leg: Index) -> list[Value]:
        """The inputs of a routine that come between the state and the time."""
        segment = self.legs[leg, SEGMENT]
        numbers = (self.numbers[i] for i in range(len(self.routines.number_names)))
        return [*numbers, *(self.rows[segment, i] for i in range(self.routines.row_size))]

    def end_of(self, leg: Index) -> Value:
        return self.clock[leg, START] + self.clock[leg, SPAN]

    def call(
        self,
        routine: Routine,
        state: Sequence[Value],
        context: Sequence[Value],
        t: Value,
        h: Value = 0.0,
        draws: Any = None,
    ) -> list[Value]:
        return self.m.call(routine, [*state, *context, t, h], draws)

    def log_terms(
        self, routine: Routine, observed: Sequence[Value], datum: Index, for_guide: bool = False
    ) -> Callable[..., list[Value]]:
        """`observed` is the signals, then the settings. The result takes those left None."""
        places = [(self.data, datum, i) for i in range(self.routines.datum_size)]
        places += [
            (self.tolerance, int(for_guide), i) for i in range(2 * self.routines.num_columns)
        ]
        # With many columns, loading what a column's term never reads would swell the code.
        used = inputs_of(routine.program) if routine.program else range(len(observed) + len(places))
        given = [a[j, i] if k in used else 0.0 for k, (a, j, i) in enumerate(places, len(observed))]
        return self.m.partial(routine, [*observed, *given])

    def is_present(self, datum: Index, column: int) -> Value:
        value = self.data[datum, column]
        return self.m.apply("eq", value, value)
