"""Calls of the solver's kernels, with all that they share prepared once."""

import ctypes
import math
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyro_cle.likelihood.deterministic import work
from pyro_cle.likelihood.deterministic.equations import Equations
from pyro_cle.likelihood.deterministic.itinerary import BEGINS, SAME_TRUNK, Itinerary
from pyro_cle.likelihood.deterministic.kernel import write_kernel
from pyro_cle.likelihood.deterministic.lanes import ARGUMENTS, Setting
from pyro_cle.likelihood.deterministic.rosenbrock import TABLEAU, plan_of
from pyro_cle.likelihood.deterministic.scores import PADDING
from pyro_cle.likelihood.deterministic.slots import Slots
from pyro_cle.simd.crew import Crew

_POSITIONS = {name: position for position, name in enumerate(ARGUMENTS, 1)}
_CONTROLS = [Setting.RTOL, Setting.ATOL, Setting.LONGEST, Setting.MOST_TRIES]
# In units of work: a call too short to share among threads, and one that would delay Ctrl-C.
_SHORT_CALL, _LONG_CALL = 5e5, 1e8
# In numbers, for one thread.
_MOST_TERMS, _LONGEST_TAPE = 2**21, 2**24


class Control(NamedTuple):
    rtol: float
    atol: float
    #: The longest step, and the bound on the tries of one course.
    longest: float
    most_tries: float


class Solved(NamedTuple):
    #: `(batch, series, time or 1)`, or with the series summed.
    log_terms: np.ndarray
    work: float
    #: `(batch,)`: the most tries of any course.
    tries: np.ndarray
    further: dict[str, np.ndarray]


class Launcher:
    """Of the kernel for values. It can add the "paths", `(batch, series, time, state)`.

    `given` are the arguments that describe the data, and `settings` those of the integrator.
    """

    #: Work is counted as if the kernel had so many lanes, whatever this processor's has.
    lanes = 16

    def __init__(
        self,
        equations: Equations,
        slots: Slots,
        itinerary: Itinerary,
        given: Mapping[str, Any],
        settings: Mapping[Setting, float],
    ) -> None:
        # Deferred, to keep LLVM out of the package's import time.
        from pyro_cle.simd.compiler import load_kernel, register_bytes

        self.equations, self.slots, self.itinerary = equations, slots, itinerary
        self.series, self.times, self.unknowns = (given[k] for k in ("series", "times", "unknowns"))
        self.courses, self.directions = len(itinerary.firsts) - 1, itinerary.directions.shape[1] - 1
        shape, here = self._shape(register_bytes() // 8), Path(__file__).parent
        self._kernel = load_kernel(write_kernel, (equations, *shape), [ctypes.c_void_p], [here])
        differs = (np.diff(slots.sources, axis=0) != 0) | (np.diff(slots.constants, axis=0) != 0)
        differs = differs.any(0) | (given["series_stride"] > 0) & (slots.sources >= 0).any(0)
        self._shared = {
            **given,
            **{name: getattr(itinerary, name) for name in ("stops", "clock", "directions")},
            **slots._asdict(),
            "most_directions": self.directions,
            "slot_order": np.argsort(~differs, kind="stable"),
            "num_differing": int(differs.sum()),
            "tableau": TABLEAU,
            "plan": plan_of(equations.rates),
            "tape_length": _LONGEST_TAPE // shape[0],
        }
        self._table = np.zeros(1 + len(ARGUMENTS), np.int64)
        for name, value in self._shared.items():
            if isinstance(value, np.ndarray):
                kind = np.float64 if value.dtype.kind == "f" else np.int64
                value = self._shared[name] = np.ascontiguousarray(value, kind)
            self._table[_POSITIONS[name]] = _address(value)
        every = {**settings, **self._works(), Setting.PATIENCE: shape[0] * work.patience(equations)}
        self._settings = np.array([every.get(which, 0.0) for which in Setting])
        self._has_trunks = bool((itinerary.stops[:, BEGINS] == SAME_TRUNK).any())
        self._own, self._firsts = threading.local(), dict[int, np.ndarray]()
        #: Of one row, as last seen. It only decides how a batch is cut up.
        self._row_work = 10 * self.work_of(100)

    def _shape(self, register: int) -> tuple[Any, ...]:
        """The further arguments of `write_kernel`, given the numbers that a register holds."""
        return (2 * register,)

    def _works(self) -> dict[Setting, float]:
        return work.of_values(self.equations)

    def _groups(self, batch: int, by: str) -> int:
        """The tasks of a row. Few rows are cut into enough of them to fill the lanes."""
        return math.ceil(self.lanes * (1 if self._has_trunks else 8) / max(batch, 1))

    def _further(self, groups: int, paths: bool) -> dict[str, tuple[int, ...]]:
        return {"paths": (self.series, self.times, self.equations.num_states)} if paths else {}

    def _own_arrays(self) -> dict[str, np.ndarray]:
        return {}

    def work_of(self, tries: float) -> float:
        """That of one row among many, if each course takes so many tries."""
        step, stop = self._settings[[Setting.TRY_WORK, Setting.STOP_WORK]]
        return float(self.courses * tries * step + len(self.itinerary.stops) * stop)

    def _workspace(self) -> tuple[np.ndarray, int]:
        """This thread's table and its address. The table points to the thread's room."""
        if not hasattr(self._own, "table"):
            asked, table = self._table.copy(), self._table.copy()
            self._kernel(asked.ctypes.data)
            self._own.arrays = arrays = {"room": np.zeros(asked[0] + 8), **self._own_arrays()}
            for name, array in arrays.items():
                # On a cache line, which no vector then straddles.
                table[_POSITIONS.get(name, 0)] = -(-_address(array) // 64) * 64
            table[0] += 8 * asked[1]
            self._own.table = table, _address(table)
        return self._own.table

    def __call__(
        self,
        values: np.ndarray,
        control: Control,
        threads: int,
        by: str = "row",
        paths: bool = False,
    ) -> Solved:
        """`values` are `(batch, value)` or `(batch, series, value)`, in a row in memory.

        The results are `by` "row", "series" or "time".
        """
        batch, width = len(values), self.times if by == "time" else 1
        groups = max(1, min(self.courses, self._groups(batch, by)))
        if groups not in self._firsts:
            self._firsts[groups] = self.itinerary.firsts[
                np.arange(groups + 1) * self.courses // groups
            ]
        further = {
            k: np.zeros((batch, *shape)) for k, shape in self._further(groups, paths).items()
        }
        log_terms = np.zeros((batch,) if by == "row" else (batch, self.series, width))
        effort, settings = np.zeros((batch, groups, 2)), self._settings.copy()
        settings[_CONTROLS] = control
        same = {"settings": settings, "groups": groups, "group_firsts": self._firsts[groups]}
        same |= {"term_stride": width, "gives_up": by == "row", "paths": 0}

        def solve(first: int, last: int) -> None:
            (table, address), rows = self._workspace(), slice(first, last)
            terms = np.zeros((last - first, self.series)) if by == "row" else log_terms[rows]
            own = {"log_terms": terms, "values": values[rows], "effort": effort[rows]}
            own |= {name: array[rows] for name, array in further.items()}
            counts = {"last_task": (last - first) * groups, "first_data_set": first}
            for name, value in (same | own | counts).items():
                table[_POSITIONS[name]] = _address(value)
            self._kernel(address)
            if by == "row":
                log_terms[rows] = terms.sum(1)

        if batch and self.courses:
            self._in_parts(solve, batch, threads)
        spent, tries = effort[..., 0], effort[..., 1].max(1)
        total = float(spent.sum())
        self._row_work = total / max(batch, 1) + 1
        # In the end, lanes idle beside the slowest.
        total = max(total, self.lanes * float(spent.max(initial=0.0)))
        return Solved(log_terms, total + work.CALL, tries, further)

    def _in_parts(self, solve: Callable[[int, int], None], batch: int, threads: int) -> None:
        threads = 1 if self._row_work * batch < _SHORT_CALL else threads
        most = min(
            _LONG_CALL / self._row_work, _MOST_TERMS / self.series, batch / (2 * threads - 1)
        )
        size = math.ceil(max(most, 4 * (self.lanes - 1) / self.courses))
        if size >= batch:
            solve(0, batch)
            return
        with Crew(threads) as crew:
            crew.run(lambda k: solve(k * size, min((k + 1) * size, batch)), -(-batch // size))


class TangentLauncher(Launcher):
    """It adds the "gradient" and the "information", by row or by course, in padded rows."""

    lanes = 1

    def _shape(self, register: int) -> tuple[Any, ...]:
        return 1, self.slots.varied, register * (1 + (self.directions > register))

    def _works(self) -> dict[Setting, float]:
        return work.of_tangents(self.equations, self.unknowns)

    def _groups(self, batch: int, by: str) -> int:
        return 1 if by == "row" else self.courses

    def _further(self, groups: int, paths: bool) -> dict[str, tuple[int, ...]]:
        padded = -(-self.unknowns // PADDING) * PADDING
        return {"gradient": (groups, padded), "information": (groups, self.unknowns, padded)}


class AdjointLauncher(Launcher):
    """It adds the "gradient" after one spare place. It is wrong if the "tape_is_full"."""

    lanes = 8

    def _shape(self, register: int) -> tuple[Any, ...]:
        return register, self.slots.varied

    def _works(self) -> dict[Setting, float]:
        return work.of_adjoint(self.equations)

    def _groups(self, batch: int, by: str) -> int:
        return self.courses

    def _further(self, groups: int, paths: bool) -> dict[str, tuple[int, ...]]:
        return {"gradient": (1 + self.unknowns,), "tape_is_full": ()}

    def _own_arrays(self) -> dict[str, np.ndarray]:
        # It takes memory only as far as it is written on.
        return {"tape": np.empty(_LONGEST_TAPE + 8)}


def _address(value: Any) -> int:
    return value.__array_interface__["data"][0] if isinstance(value, np.ndarray) else value
