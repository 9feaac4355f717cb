"""A model, its measurement and its unknowns: what every sampler simulates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_cle import registry
from pyro_cle.hookspecs import ObservationModel
from pyro_cle.model.expression import TIME, Expression
from pyro_cle.model.module import NetworkModule, network_of, numbers_of
from pyro_cle.model.structure import rate_constants
from pyro_cle.simulation.conditions import Condition, Numbers, SeriesNumbers
from pyro_cle.simulation.dynamics.flows import AnyIntegrator
from pyro_cle.simulation.dynamics.openings import ColumnTallyBuilder
from pyro_cle.simulation.dynamics.process import SERIES
from pyro_cle.simulation.dynamics.rounded_times import meeting_events
from pyro_cle.simulation.dynamics.timeline import (
    Timeline,
    check_finite,
    check_times,
    sources_of,
    start_before,
)
from pyro_cle.simulation.effects import Correlations, Population
from pyro_cle.simulation.engine import Driver, Engine
from pyro_cle.simulation.grid import Grid, check_step
from pyro_cle.simulation.measurement import Measurement, Values
from pyro_cle.simulation.names import check_names
from pyro_cle.simulation.steps.step_size import wanted_step
from pyro_cle.simulation.streams import generator_for


@dataclass(eq=False, repr=False)
class Experiment:
    """There is always a series axis here, of length 1 for a plain time course."""

    model: NetworkModule
    times: list[float]
    observation: ObservationModel
    unknowns: Sequence[str]
    integrator: str | AnyIntegrator
    driver: Driver
    step: float | None
    conditions: Sequence[Condition]
    #: None is 0, where the user has not said so.
    start_time: float | None = None
    #: The spread of each.
    random_effects: Mapping[str, float | str] = field(default_factory=dict)
    #: `(series, time)`: the rows that each series has, blank ones included. None is all.
    present: Any = None
    #: Whether each series is a cell that was measured once.
    snapshots: bool = False
    #: `(series, time, column)`: where `change()` runs from, NaN where the column has no row.
    #: A column of NaN alone, like None, runs from the series' previous row.
    since: np.ndarray | None = None
    #: Of the random effects, but for those that are `"log"`.
    links: Mapping[str, str] = field(default_factory=dict)
    correlations: Correlations = field(default_factory=dict)
    #: Of the conditions, until they have been matched with a table's series.
    labels: Sequence[str] | None = None
    #: Expressions besides the observed, whose counts the paths keep, and the names that they add.
    also_tracked: Sequence[Expression] = ()
    other_names: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_step(self.step)
        self.network, conditions = network_of(self.model), self.conditions
        given_times, self.start_time = self.times, start_before(self.times, self.start_time)
        self.times = check_times(self.times, self.start_time, may_settle=True)
        self.unknowns = tuple(self.unknowns)
        if isinstance(conditions, Mapping) or not all(isinstance(c, Mapping) for c in conditions):
            raise TypeError(f"conditions must be a list of one dict a series, not {conditions!r}.")
        self.conditions = conditions = tuple(dict(condition) for condition in conditions)
        given = {*self.unknowns, *(name for condition in conditions for name in condition)}
        if self.network.events:
            self.times = meeting_events(given_times, self.times, self.network, self._known())
        builder = ColumnTallyBuilder(
            self.network, self.times, {*given, *self.other_names}, self.since
        )
        self.measurement = Measurement(self.observation, builder.resolve)
        self.observation = self.measurement.observation
        self.tracked = [builder.resolve(tree, "a derived quantity") for tree in self.also_tracked]
        self.signals, tally = self.measurement.signals, builder.tally()
        if self.times[-1] == math.inf and tally.row_names:
            raise ValueError(
                "change() and counts of reactions have no steady state. Observe amounts, or give "
                "finite times."
            )
        self.population = Population(self.random_effects, self.links, self.correlations)
        settings = (self.unknowns, conditions, self.population)
        check_names(self.model, self.measurement.names | tally.names, *settings)
        self._numbers = SeriesNumbers(self.model, *settings)
        # Only change() looks back at a series' previous row.
        has_gaps = self.present is not None and tally.row_names and not self.present.all()
        timeline = Timeline(
            self.start_time or 0.0,
            sources_of(self.network, conditions),
            self.times,
            np.asarray(self.present) if has_gaps else None,
            self.since,
        )
        timeline.check_range(timeline.start, self.times[-1])
        options = {"varying": self._numbers.varying, "timeline": timeline, "tally": tally}
        options["has_step"] = self.step is not None
        self.engine = Engine(self.network, self.integrator, self.driver, **options)  # type: ignore[arg-type]
        self.integrator, self.process = self.engine.integrator, self.engine.process

    def _known(self) -> list[dict[str, float]]:
        """The model's numbers that are not inferred, for each distinct condition."""
        own = {name: float(v.detach()) for name, v in numbers_of(self.model).items()}
        own = {name: value for name, value in own.items() if name not in self.unknowns}
        distinct = {
            tuple((name, float(v)) for name, v in condition.items() if isinstance(v, Real))
            for condition in self.conditions
        }
        return [own | dict(entries) for entries in distinct]

    def replaced(self, **changes: Any) -> "Experiment":
        return replace(self, **changes)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(series, time, column)."""
        return len(self.conditions), len(self.times), len(self.signals)

    @property
    def has_density(self) -> bool:
        return self.measurement.has_density

    @property
    def constants(self) -> dict[str, float]:
        """The model's parameters that are the same on every path."""
        return self._numbers.constants

    def describe(self) -> dict[str, str]:
        """Everything that decides the law of the simulated data, as text."""
        defaults = {name: float(v.detach()) for name, v in numbers_of(self.model).items()}
        present = self.engine.timeline.present
        # Checkpoints hold a digest of this text, so what is not used must leave no trace in it.
        optional = {
            "start": self.engine.start,
            "random effects": dict(self.random_effects),
            "links": dict(self.links),
            "correlations": dict(self.correlations),
            "marks": self.process.tally.marks,
            "rows": present is not None and present.tolist(),
            "snapshots": self.snapshots,
            "intervals": self.since is not None and self.since.tolist(),
        }
        return {
            "model": self.network.describe(),
            "fixed values": repr({k: v for k, v in defaults.items() if k not in self.unknowns}),
            "times": repr(self.times),
            "observation model": self.measurement.describe(),
            "parameters": repr(self.unknowns),
            "integrator": registry.describe(self.engine.integrator),
            "step": repr(self.step),
            "conditions": repr(self.conditions),
        } | {key: repr(value) for key, value in optional.items() if value}

    def numbers(self, theta: Tensor, z: Tensor | None = None) -> Numbers:
        """`theta` is `(batch, unknown)`, and decides the device.

        `z` `(batch, series, effect)` are the standard normals of the random effects. None is 0.
        """
        return self._numbers(theta, z)

    def numbers_given(self, theta: Tensor, own: Numbers) -> tuple[Numbers, Numbers]:
        """With each series' `own` values of the random effects, and the deviations of those."""
        return self._numbers.given(theta, own)

    def drawn_numbers(self, theta: Tensor, seed: int) -> Numbers:
        """`numbers`, with each series' random effects drawn."""
        if not self.random_effects:
            return self.numbers(theta)
        shape = (len(theta), len(self.conditions), len(self.random_effects))
        generator = generator_for(seed, "random effects", device=theta.device)
        z = torch.randn(shape, generator=generator, dtype=torch.float64, device=theta.device)
        return self.numbers(theta, z)

    def out_of_range(self, numbers: Numbers) -> dict[str, Tensor]:
        """For each rate, amount and spread, where `(batch, series)` it is negative or NaN."""
        return {name: ~(numbers[name] >= 0) for name in self._unsigned}

    def faults(self, numbers: Numbers) -> dict[str, Tensor]:
        """By what may be wrong with them, where `(batch, series)` the numbers are impossible."""
        found = {f"{k} is negative or NaN": v for k, v in self.out_of_range(numbers).items()}
        for name in (name for name, link in self.links.items() if link == "logit"):
            found[f"{name} is not between 0 and 1"] = ~((numbers[name] - 0.5).abs() <= 0.5)
        if self.correlations:
            is_valid = self.population.root(numbers)[1].expand_as(next(iter(numbers.values())))
            found["The correlations contradict each other"] = ~is_valid
        return found

    @cached_property
    def _unsigned(self) -> list[str]:
        amounts = (name for name in self.network.species if name not in self.network.fixed)
        spreads = (v for v in self.random_effects.values() if isinstance(v, str))
        return [*amounts, *rate_constants(self.network), *spreads]

    def start(self, numbers: Numbers, repeats: int = 1) -> tuple[Tensor, Tensor]:
        """The engine's state and parameters, with paths in the order (batch, series, repeat).

        A path whose numbers are out of range starts exploded.
        """
        like = next(iter(numbers.values()))
        flat = {name: values.flatten() for name, values in numbers.items()}
        if self.process.row_names:
            flat[SERIES] = torch.arange(like.numel(), device=like.device) % len(self.conditions)
        state, parameters = self.engine.stack(flat, like.numel())
        if self._unsigned:
            is_sound = (torch.stack([flat[name] for name in self._unsigned]) >= 0).all(0)
            state = torch.where(is_sound, state, torch.inf)
        if repeats == 1:
            return state, parameters
        return state.repeat_interleave(repeats, 1), parameters.repeat_interleave(repeats, 1)

    def step_for(self, theta: Tensor, max_steps: int) -> float:
        """The user's step, or one that suits most of `theta` within `max_steps` steps."""
        check_finite(self.times)
        if self.step is not None:
            return self.step
        start = self.start(self.drawn_numbers(theta, 0))
        wanted = wanted_step(self.engine, *start, self.times[-1], self.constants)
        return max(wanted, (self.times[-1] - self.engine.start) / max_steps)

    def grid(self, step: float = math.inf, times: Sequence[float] | None = None) -> Grid:
        check_finite(times or self.times)
        timing = self.constants if self.process.dynamics.timing_names else {}
        return self.engine.grid(times or self.times, step, timing)

    def rows(self, grid: Grid) -> Tensor:
        """The row values `(segment, row value, series)`, in float64."""
        return torch.from_numpy(grid.rows).expand(-1, -1, len(self.conditions))

    def states(
        self, numbers: Numbers, grid: Grid, seed: int, repeats: int = 1, first_path: int = 0
    ) -> Tensor:
        """All states `(batch, series, repeat, time, state)`, in float64 where they need it."""
        states = self.engine.run(*self.start(numbers, repeats), grid, seed, first_path=first_path)
        return states.permute(2, 0, 1).unflatten(0, (-1, len(self.conditions), repeats))

    def values(self, numbers: Numbers, states: Tensor, times: Sequence[float]) -> Values:
        """Every name's value along `states` `(batch, series, repeat, time, state)`."""
        values = {name: v[:, :, None, None].to(states.dtype) for name, v in numbers.items()}
        values |= zip(self.process.state_names, states.unbind(-1), strict=False)
        if self.process.row_names:
            rows = self.engine.timeline.rows_from(times, self.process.tally)
            values |= {name: states.new_tensor(row.T[:, None]) for name, row in rows.items()}
        return self.process.completed(values | {TIME.name: states.new_tensor(times)})

    def signal(self, numbers: Numbers, states: Tensor, times: Sequence[float]) -> Tensor:
        """What is observed, before noise: `(batch, series, repeat, time, column)`."""
        return self.measurement.signal(self.values(numbers, states, times), states.shape[:-1])

    def measure(self, numbers: Numbers, states: Tensor, seed: int) -> Tensor:
        """Data `(batch, series, repeat, time, column)`, NaN where a path has failed."""
        values = self.values(numbers, states, self.times)
        generator = generator_for(seed, "noise", device=states.device)
        return self.measurement.sample(values, states[..., 0] < math.inf, generator).float()

    def log_density(self, numbers: Numbers, states: Tensor, data: Tensor, signal: Tensor) -> Tensor:
        """`(batch, series, repeat, time)`, for data `(series, time, column)`, NaN if missing."""
        values = self.values(numbers, states, self.times)
        return self.measurement.log_density(values, data, signal).sum(-1)

    def simulate(self, theta: Tensor, step: float, seed: int) -> Tensor:
        """Data `(batch, series, time, column)`."""
        numbers = self.drawn_numbers(theta, seed)
        return self.measure(numbers, self.states(numbers, self.grid(step), seed), seed)[:, :, 0]
