"""The rate equations of an experiment, solved against its data by a kernel of their own."""

import math
import threading
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from pyro_cle.likelihood.deterministic.equations import Equations, trace_equations
from pyro_cle.likelihood.deterministic.itinerary import Itinerary, build_itinerary
from pyro_cle.likelihood.deterministic.lanes import Setting
from pyro_cle.likelihood.deterministic.launch import Control, Launcher
from pyro_cle.likelihood.deterministic.slots import (
    Slots,
    slots_of_numbers,
    slots_of_unknowns,
    stacked,
    trial_values,
)
from pyro_cle.likelihood.deterministic.variation import Variation
from pyro_cle.likelihood.deterministic.work import adjoint_pays
from pyro_cle.likelihood.particle.series import SeriesFilter
from pyro_cle.model.module import numbers_of
from pyro_cle.simd.program import Untraceable
from pyro_cle.simulation.dynamics.process import Process
from pyro_cle.simulation.experiment import Experiment, Numbers

# Where a leap cannot see all that changes during it, a run takes at least this many.
_SHORT_LEAPS = 512
#: For an integrator of fixed steps: the most that it takes, and those before any are chosen.
MOST_STEPS, _FIRST_STEPS = 20_000, 2_000
# The tries that a course is allowed at first: some in any case, more for each stop, and so many
# times those at the model's own values, if that is more.
_LEAST_TRIES, _TRIES_A_STOP, _TIMES_THE_USUAL = 4000, 40, 4

_traced: WeakKeyDictionary[Process, dict[Any, Equations | None]] = WeakKeyDictionary()
_building = threading.RLock()


def tolerances_of(integrator: Any) -> tuple[float, float] | None:
    """None for an integrator whose own steps have to be taken, as a subclass with a `leap` is."""
    for kind in type(integrator).__mro__:
        if vars(kind).keys() & {"leap", "step"}:
            return integrator.tolerances if "tolerances" in vars(kind) else None
    return None


class Usual(NamedTuple):
    work: float
    most_tries: float


class Solver:
    """`data` is as for `DeterministicLikelihood`. All is built on first use."""

    def __init__(self, experiment: Experiment, data: Tensor) -> None:
        self.experiment, self.data = experiment, data
        self._launchers: dict[tuple[Any, ...], Launcher] = {}
        self._itineraries: dict[tuple[str, bool], Itinerary] = {}
        self._pays: dict[int, bool] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Solver, (self.experiment, self.data)

    @cached_property
    def equations(self) -> Equations | None:
        """None if they cannot be compiled, or are not to be."""
        experiment = self.experiment
        if experiment.driver == "torch" or not tolerances_of(experiment.integrator):
            return None
        unsigned = tuple(experiment.out_of_range(experiment.numbers(trial_values(experiment))))
        given = {*experiment.unknowns, *(name for c in experiment.conditions for name in c)}
        key = (
            experiment.measurement.describe(),
            unsigned,
            *sorted(given & experiment.measurement.names),
        )
        with _building:
            known = _traced.setdefault(experiment.process, {})
            if key not in known:
                try:
                    known[key] = trace_equations(experiment, unsigned)
                except Untraceable:
                    known[key] = None
            return known[key]

    @cached_property
    def slots(self) -> Slots | None:
        """Those for calls that give `theta`, if there can be such."""
        return slots_of_unknowns(self.experiment, self.equations) if self.equations else None

    @cached_property
    def filter(self) -> SeriesFilter:
        """It stands in where there are no `equations`."""
        return SeriesFilter(self.experiment, self.data)

    @cached_property
    def _own_values(self) -> Tensor:
        own = {name: float(x.detach()) for name, x in numbers_of(self.experiment.model).items()}
        values = [own.get(name, 1.0) for name in self.experiment.unknowns]
        return torch.tensor([values], dtype=torch.float64, device="cpu")

    @property
    def needs_a_step(self) -> bool:
        """The solver needs one only so as not to leap over a smooth pulse."""
        return not self.equations or self.equations.rates.follows_the_time

    @cached_property
    def first_step(self) -> float:
        experiment = self.experiment
        if not self.equations:
            return (experiment.times[-1] - experiment.engine.start) / _FIRST_STEPS or math.inf
        return experiment.step_for(self._own_values, MOST_STEPS) if self.needs_a_step else math.inf

    def control(self, rtol: float, atol: float, step: float, tries: float) -> Control:
        """`tries` are allowed beyond those that the longest step forces."""
        duration = self.experiment.times[-1] - self.experiment.engine.start
        if self.experiment.process.needs_short_leaps:
            step = min(step, duration / _SHORT_LEAPS or step)
        return Control(rtol, atol, step * (1 + 1e-9), tries + 2 * duration / step)

    @cached_property
    def usual(self) -> Usual:
        """From the size of the problem, and one solution at the model's own values."""
        experiment, theta = self.experiment, self._own_values
        tolerances = tolerances_of(experiment.integrator)
        assert tolerances
        launcher = self.launcher("theta" if self.slots else "numbers")
        stops = int(np.diff(launcher.itinerary.firsts).max(initial=0))
        least = _LEAST_TRIES + _TRIES_A_STOP * stops
        values = theta.numpy() if self.slots else self.stacked(experiment.numbers(theta))
        control = self.control(*tolerances, experiment.step or self.first_step, 100 * least)
        tries = float(launcher(values, control, 1, "series").tries[0])
        tries = tries if tries < control.most_tries else 0.0
        return Usual(launcher.work_of(max(tries, 100.0)), max(least, _TIMES_THE_USUAL * tries))

    @cached_property
    def _data(self) -> np.ndarray:
        """`(data set, series, time, number)`, with whatever else differs from datum to datum."""
        data = self.data.detach().double().cpu().unflatten(0, (-1, self.experiment.shape[0]))
        arrays = (a.cpu().expand_as(data) for a in self.experiment.measurement.per_datum.values())
        return torch.cat([data, *arrays], -1).numpy()

    def stacked(self, numbers: Numbers) -> np.ndarray:
        assert self.equations
        return stacked(self.experiment, self.equations, numbers)

    def adjoint_pays(self, batch: int) -> bool:
        """Whether a gradient alone is best found that way."""
        if not (self.equations and self.slots and self._has_adjoint):
            return False
        if batch not in self._pays:
            courses, directions = self._itinerary("theta", False).directions.shape
            self._pays[batch] = adjoint_pays(self.equations, batch * courses, directions - 1)
        return self._pays[batch]

    @cached_property
    def _has_adjoint(self) -> bool:
        assert self.equations
        assert self.slots
        shifts = Variation(self.equations, self.slots.varied).shifts
        return not (shifts or self.equations.rates.num_jumps)

    def launcher(
        self, takes: str = "theta", kind: type[Launcher] = Launcher, everywhere: bool = False
    ) -> Launcher:
        """It `takes` "theta", "theta by series" or "numbers", which are `stacked`.

        It stops at the data, or `everywhere` that the experiment has a time.
        """
        key = (takes, kind, everywhere)
        if key not in self._launchers:
            with _building:
                self._launchers[key] = self._built(*key)
        return self._launchers[key]

    def _slots_for(self, takes: str) -> Slots:
        assert self.equations
        slots = (
            slots_of_numbers(self.experiment, self.equations) if takes == "numbers" else self.slots
        )
        assert slots
        return slots

    def _itinerary(self, takes: str, everywhere: bool) -> Itinerary:
        if (takes, everywhere) not in self._itineraries:
            assert self.equations
            wanted = ~np.isnan(self._data[..., : self.experiment.shape[2]]).all((0, 3)) | everywhere
            self._itineraries[takes, everywhere] = build_itinerary(
                self.experiment, self.equations, self._slots_for(takes), wanted, takes == "theta"
            )
        return self._itineraries[takes, everywhere]

    def _built(self, takes: str, kind: type[Launcher], everywhere: bool) -> Launcher:
        experiment, equations, (series, times, _) = (
            self.experiment,
            self.equations,
            self.experiment.shape,
        )
        assert equations
        count = len(equations.slots) if takes == "numbers" else len(experiment.unknowns)
        given = {"data": self._data, "data_sets": len(self._data), "series": series, "times": times}
        given |= {"unknowns": count, "series_stride": 0 if takes == "theta" else count}
        given["row_stride"] = count if takes == "theta" else count * series
        settings = {
            Setting.START: experiment.engine.start,
            Setting.MOST_TRIES_A_STOP: experiment.process.max_leaps,
        }
        return kind(
            equations, self._slots_for(takes), self._itinerary(takes, everywhere), given, settings
        )
