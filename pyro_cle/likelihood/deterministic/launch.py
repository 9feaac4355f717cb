"""Calls of the solver's kernel, with all that they share prepared once."""

import ctypes
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyro_cle.likelihood.deterministic.equations import Equations
from pyro_cle.likelihood.deterministic.itinerary import BEGINS, SAME_TRUNK, Itinerary
from pyro_cle.likelihood.deterministic.kernel import write_kernel
from pyro_cle.likelihood.deterministic.lanes import ARGUMENTS, Setting
from pyro_cle.likelihood.deterministic.rosenbrock import TABLEAU, plan_of
from pyro_cle.likelihood.deterministic.scores import PADDING
from pyro_cle.likelihood.deterministic.slots import Slots
from pyro_cle.likelihood.deterministic.work import works
from pyro_cle.simd.crew import Crew

_POSITIONS = {name: position for position, name in enumerate(ARGUMENTS, 1)}
#: Work is counted as if a kernel had so many lanes, whatever this processor's have.
_LANES = 16
# In units of work: a call too short to share among threads, and one that would delay Ctrl-C.
_SHORT_CALL, _LONG_CALL = 5e5, 1e8
_CALL_WORK, _MOST_NUMBERS = 3e4, 2**21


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
    #: `(batch, series, time, state)`; or the gradient and the information, by group of courses.
    further: list[np.ndarray]


class Launcher:
    """Of the kernel for values, or with `unknowns` of that for derivatives.

    `given` are the arguments that describe the data, and `settings` those of the integrator.
    """

    def __init__(
        self,
        equations: Equations,
        slots: Slots,
        itinerary: Itinerary,
        given: Mapping[str, Any],
        settings: Mapping[Setting, float],
        unknowns: int | None = None,
    ) -> None:
        # Deferred, to keep LLVM out of the package's import time.
        from pyro_cle.simd.compiler import load_kernel, register_bytes

        self.equations, self.itinerary, self.unknowns = equations, itinerary, unknowns
        self.series, self.times = given["series"], given["times"]
        register, most = register_bytes() // 8, itinerary.directions.shape[1] - 1
        shape: tuple[Any, ...] = (2 * register,)
        if unknowns is not None:
            varied = tuple((slots.sources >= 0).any(0).nonzero()[0].tolist())
            shape = (1, varied, register * (1 + (most > register)))
        here = Path(__file__).parent
        self._kernel = load_kernel(write_kernel, (equations, *shape), [ctypes.c_void_p], [here])
        differs = (np.diff(slots.sources, axis=0) != 0) | (np.diff(slots.constants, axis=0) != 0)
        differs = differs.any(0) | (given["series_stride"] > 0) & (slots.sources >= 0).any(0)
        self._shared = {
            **given,
            **{name: getattr(itinerary, name) for name in ("stops", "clock", "directions")},
            **slots._asdict(),
            "most_directions": most,
            "slot_order": np.argsort(~differs, kind="stable"),
            "num_differing": int(differs.sum()),
            "unknowns": unknowns or 0,
            "tableau": TABLEAU,
            "plan": plan_of(equations.rates),
        }
        self._table = np.zeros(1 + len(ARGUMENTS), np.int64)
        for name, value in self._shared.items():
            if isinstance(value, np.ndarray):
                kind = np.float64 if value.dtype.kind == "f" else np.int64
                value = self._shared[name] = np.ascontiguousarray(value, kind)
            self._table[_POSITIONS[name]] = value.ctypes.data if np.ndim(value) else value
        every = {**settings, **works(equations, shape[0], unknowns)}
        self._settings = np.array([every.get(which, 0.0) for which in Setting])
        self._has_trunks = bool((itinerary.stops[:, BEGINS] == SAME_TRUNK).any())
        self._own, self._groups = threading.local(), dict[int, np.ndarray]()
        #: Of one row, as last seen. It only decides how a batch is cut up.
        self._row_work = 0.0

    def work_of(self, tries: float) -> float:
        """That of one row among many, if each course takes so many tries."""
        courses, stops = len(self.itinerary.firsts) - 1, len(self.itinerary.stops)
        step, stop = self._settings[[Setting.TRY_WORK, Setting.STOP_WORK]]
        return float(courses * tries * step + stops * stop)

    def _workspace(self) -> tuple[np.ndarray, int]:
        """This thread's table and its address. The table points to the thread's room."""
        if not hasattr(self._own, "table"):
            asked, table = self._table.copy(), self._table.copy()
            self._kernel(asked.ctypes.data)
            self._own.room = room = np.zeros(asked[0] + 8)
            # On a cache line, which no vector then straddles.
            table[0] = -(-room.ctypes.data // 64) * 64 + 8 * asked[1]
            self._own.table = table, table.ctypes.data
        return self._own.table

    def _group_firsts(self, groups: int) -> np.ndarray:
        if groups not in self._groups:
            firsts = self.itinerary.firsts
            self._groups[groups] = firsts[np.arange(groups + 1) * (len(firsts) - 1) // groups]
        return self._groups[groups]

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
        batch, courses, count = len(values), len(self.itinerary.firsts) - 1, self.unknowns
        if count is None:
            # Few rows are cut into enough tasks to fill the lanes.
            tasks = _LANES * (1 if self._has_trunks else 8)
            groups = max(1, min(courses, -(-tasks // max(batch, 1))))
            shapes = [(self.series, self.times, self.equations.num_states)] * paths
        else:
            groups, padded = 1 if by == "row" else courses, -(-count // PADDING) * PADDING
            shapes = [(groups, padded), (groups, count, padded)]
        further = [np.zeros((batch, *shape)) for shape in shapes]
        width, effort = self.times if by == "time" else 1, np.zeros((batch, groups, 2))
        log_terms = np.zeros((batch,) if by == "row" else (batch, self.series, width))
        settings, firsts = self._settings.copy(), self._group_firsts(groups)
        settings[[Setting.RTOL, Setting.ATOL, Setting.LONGEST, Setting.MOST_TRIES]] = control
        outputs = dict(
            zip(("paths",) if paths else ("gradient", "information"), further, strict=False)
        )

        def solve(first: int, last: int) -> None:
            (table, address), rows = self._workspace(), slice(first, last)
            terms = np.zeros((last - first, self.series)) if by == "row" else log_terms[rows]
            arrays = {"values": values, "effort": effort, **outputs}
            own = {
                name: array.ctypes.data + first * array.strides[0] for name, array in arrays.items()
            }
            own |= {"log_terms": terms.ctypes.data, "settings": settings.ctypes.data}
            own |= {"last_task": (last - first) * groups, "first_data_set": first, "groups": groups}
            own |= {
                "group_firsts": firsts.ctypes.data,
                "term_stride": width,
                "gives_up": by == "row",
            }
            table[_POSITIONS["paths"]] = 0
            for name, value in own.items():
                table[_POSITIONS[name]] = value
            self._kernel(address)
            if by == "row":
                log_terms[rows] = terms.sum(1)

        if batch and courses:
            self._in_parts(solve, batch, threads)
        spent = effort[..., 0]
        work = float(spent.sum())
        self._row_work = work / max(batch, 1)
        if count is None:
            # In the end, lanes idle beside the slowest.
            work = max(work, _LANES * float(spent.max(initial=0.0)))
        return Solved(log_terms, work + _CALL_WORK, effort[..., 1].max(1), further)

    def _in_parts(self, solve: Any, batch: int, threads: int) -> None:
        each = self._row_work or self.work_of(1000) * (1 + 20 * (self.unknowns is not None))
        least = (
            1 if self.unknowns is not None else -(-4 * _LANES // (len(self.itinerary.firsts) - 1))
        )
        threads = 1 if each * batch < _SHORT_CALL else threads
        size = min(_LONG_CALL / each, _MOST_NUMBERS / self.series, batch / (2 * threads - 1))
        size = max(least, int(np.ceil(size)))
        if size >= batch:
            solve(0, batch)
            return
        with Crew(threads) as crew:
            crew.run(lambda k: solve(k * size, min((k + 1) * size, batch)), -(-batch // size))
