"""Pilot runs: a few of a run's paths, simulated beforehand to learn what the run needs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.model.network import Network
from pyro_cle.model.rate_equations import rate_equations
from pyro_cle.model.system import combine
from pyro_cle.simulation.dynamics.flows import AnyIntegrator
from pyro_cle.simulation.dynamics.process import SERIES, Process
from pyro_cle.simulation.engine import Engine
from pyro_cle.simulation.grid import Grid

#: The most that a step may be of the fastest relaxation time.
RESOLUTION = 0.2
#: A run takes at least this many steps.
LEAST_STEPS = 24
_PATHS = 32
_MOST_STEPS = 1024
_MOST_SAMPLES = 100
_MOST_STARTS = 4096


class Course(NamedTuple):
    """What the pilot paths met."""

    #: `(time, state, path)`, of the species and variables, from the start on.
    amounts: Tensor
    #: Likewise: how fast each relaxes or oscillates, per unit time.
    rates: Tensor
    #: `(path,)`: about how many reaction events a path holds.
    events: Tensor


def spread(count: int, among: int) -> Tensor:
    """Positions, evenly spread and repeated if need be."""
    return torch.arange(count, device="cpu") * among // count


def lower_quartile(values: Tensor) -> float:
    return float(values.kthvalue(max(1, len(values) // 4)).values)


class Pilot:
    """For the run of `state` and `parameters` until `end`.

    It runs on the kernel if it can, so that what it finds is the same for every driver and device.
    """

    def __init__(
        self,
        engine: Engine,
        state: Tensor,
        parameters: Tensor,
        end: float,
        constants: Mapping[str, float],
    ) -> None:
        self.given, self.end, self.constants = engine, end, constants
        self.network, self.process, self.span = engine.network, engine.process, end - engine.start
        state, parameters = state.detach().cpu().double(), parameters.detach().cpu().double()
        starts = state[0].isfinite()
        self.state, self.parameters = state, parameters
        if not starts.all():
            self.state, self.parameters = state[:, starts], parameters[:, starts]
        self.count = self.state.shape[1]
        #: Whether no step can matter, since nothing moves between events.
        self.is_idle = not (self.span and self.count and self.network.moving)

    @cached_property
    def size(self) -> int:
        """The work of one step on one path. A unit of work takes a core about 5 ns."""
        changes = sum(len(row) - row.count(0) for row in self.network.stoichiometry)
        return 1 + changes + len(self.network.variables)

    def engine_for(self, integrator: AnyIntegrator) -> Engine | None:
        """On the kernel. None if the integrator does not compile, or refuses the network."""
        given = self.given
        varying = set(self.network.parameters) - self.constants.keys()
        try:
            engine = Engine(
                self.network,
                integrator,
                "kernel",
                varying=varying,
                timeline=given.timeline,
                tally=self.process.tally,
            )
            engine.driver_for(torch.device("cpu"))
        except ValueError:
            return None
        return engine

    @cached_property
    def compiled(self) -> Engine | None:
        if self.given.driver in ("auto", "kernel"):
            return self.given if self.given.driver_for(torch.device("cpu")) == "kernel" else None
        return self.engine_for(self.given.integrator)

    def even_grid(self, intervals: int, step: float) -> Grid:
        times = [self.end - self.span * k / intervals for k in reversed(range(intervals))]
        return self.given.grid(times, step, self.constants)

    def run(self, grid: Grid, columns: Tensor, seed: int, engine: Engine | None = None) -> Tensor:
        """All states `(time, state, path)`, for the paths at `columns`."""
        engine = engine or self.compiled or self.given
        return engine.run(self.state[:, columns], self.parameters[:, columns], grid, seed).double()

    @cached_property
    def columns(self) -> Tensor:
        """The paths that `course` follows."""
        return spread(_PATHS, self.count)

    @cached_property
    def fastest_starts(self) -> Tensor:
        """`(state,)`: the highest rate at the start, over all paths or a great many."""
        return self._starting_rates(spread(min(self.count, _MOST_STARTS), self.count)).amax(1)

    def _starting_rates(self, columns: Tensor) -> Tensor:
        """`(state, path)`."""
        grid = self.even_grid(1, math.inf)
        return self._course(self.state[None, :, columns], columns, grid, [0]).rates[0]

    @cached_property
    def course(self) -> Course:
        step = self.resolving(self._starting_rates(self.columns)[None])
        # A coarse pilot can itself go astray, so it is run again if it asks for much less.
        for _ in range(2):
            step = max(step, self.span / _MOST_STEPS)
            grid = self.even_grid(LEAST_STEPS, step)
            # Every segment's end is looked at, since rates can be fastest just after a dose.
            last = len(grid.segments) - 1
            ends = [*spread(min(last, _MOST_SAMPLES), last).tolist(), last]
            states = self.run(replace(grid, reported=tuple(ends)), self.columns, seed=0)
            course = self._course(states, self.columns, grid, ends)
            step, before = self.resolving(course.rates), step
            if max(step, self.span / _MOST_STEPS) > before / 3:
                break
        return course

    def resolving(self, rates: Tensor) -> float:
        """A step that resolves the `rates` `(time, state, path)` of three quarters of the paths."""
        return min(self.span / LEAST_STEPS, lower_quartile(RESOLUTION / rates.amax((0, 1))))

    def values_at(
        self, states: Tensor, parameters: Tensor, grid: Grid, ends: Sequence[int]
    ) -> tuple[dict[str, Tensor], list[Tensor]]:
        """Every name's value and each propensity, `(time, path)`, at the `ends` of segments."""
        process, rows = self.process, torch.from_numpy(grid.rows[list(ends)])
        if rows.shape[-1] > 1:
            rows = rows[:, :, parameters[process.parameter_names.index(SERIES)].long()]
        times = states.new_tensor([grid.segments[k].end for k in ends])
        t = times[:, None].expand_as(states[:, 0])
        arguments = (states.unbind(1), parameters.unbind(), rows.unbind(1), t)
        channels = process.channels(*arguments)[: len(self.network.propensities)]
        return process.values(*arguments), [c.mean + torch.zeros_like(t) for c in channels]

    def _course(self, states: Tensor, columns: Tensor, grid: Grid, ends: list[int]) -> Course:
        """`states` are those at the `ends` of the grid's segments."""
        process, names = self.process, self.network.state_names
        values, propensities = self.values_at(states, self.parameters[:, columns], grid, ends)
        zero = torch.zeros_like(states[:, 0])
        events = sum(propensities, zero)

        network = _solved(process)
        equations, moved = rate_equations(network), network.species
        derivatives = zip(moved, equations.derivatives(values), strict=True)
        # What is gone for good has no say, however fast it would react.
        is_there = {name: (values[name] != 0) | (change != 0) for name, change in derivatives}
        # At 0 a root's slope is infinite and a square's vanishes, but one molecule may come.
        present = {name: values[name].clamp(min=1) * is_there[name] for name in self.moving_species}
        slopes = equations.jacobian(values | present)
        # Products of opposite entries do not depend on the states' scales, and see oscillations.
        squares = [zero for _ in moved]
        for (i, j), slope in slopes.items():
            if (j, i) in slopes:
                squares[i] = squares[i] + (slope * slopes[j, i]).abs().nan_to_num(0.0, 0.0)
        rates = {
            name: torch.where(is_there[name], square.sqrt(), 0.0)
            for name, square in zip(moved, squares, strict=True)
        }
        if process.in_whole_numbers:
            # Births and deaths that cancel in the mean still have to be resolved, each for itself.
            for name, i in self.moving_species.items():
                losses = (max(-changes[i], 0) for changes in self.network.stoichiometry)
                used = combine(zip(losses, propensities, strict=True), zero)
                rates[name] = rates[name].maximum(
                    (used / values[name].clamp(min=1)).nan_to_num(0, 0)
                )
        stacked = torch.stack([rates.get(name, zero) for name in names], 1)
        return Course(
            states[:, : len(names)],
            stacked,
            events.nan_to_num(math.inf, math.inf).mean(0) * self.span,
        )

    @cached_property
    def moving_species(self) -> dict[str, int]:
        """Those that reactions change, with their positions."""
        columns = zip(*self.network.stoichiometry, strict=True)
        return {self.network.species[i]: i for i, column in enumerate(columns) if any(column)}


@lru_cache(maxsize=64)
def _solved(process: Process) -> Network:
    """With the variables among the species. The same object, for `rate_equations` to know."""
    return process.dynamics.for_a_solver(process.tally)
