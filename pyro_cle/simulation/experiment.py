"""A model, its measurement and its unknowns: what every sampler simulates."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from pyro_cle import registry
from pyro_cle.hookspecs import ObservationModel
from pyro_cle.model.expression import TIME, unknown_name
from pyro_cle.model.module import NetworkModule, checked_numbers, network_of, numbers_of
from pyro_cle.model.structure import rate_constants
from pyro_cle.simulation.engine import Engine
from pyro_cle.simulation.grid import Grid, build_grid, check_step, check_times
from pyro_cle.simulation.measurement import Measurement, Values
from pyro_cle.simulation.step_size import wanted_step
from pyro_cle.simulation.streams import generator_for

#: What sets one series apart: for each name a number, or the unknown that stands for it.
Condition = Mapping[str, float | str]
#: Every parameter, initial amount and unknown by name, each `(batch, series)` in float64.
Numbers = dict[str, Tensor]


class Experiment:
    """There is always a series axis here, of length 1 for a plain time course."""

    def __init__(
        self,
        model: NetworkModule,
        times: Any,
        observation: ObservationModel,
        unknowns: Sequence[str],
        engine: Engine,
        step: float | None,
        conditions: Sequence[Condition],
    ) -> None:
        check_step(step)
        self.model, self.network, self.engine = model, network_of(model), engine
        self.times, self.step = check_times(times), step
        self.observation, self.unknowns = observation, tuple(unknowns)
        if isinstance(conditions, Mapping) or not all(isinstance(c, Mapping) for c in conditions):
            raise TypeError(f"conditions must be a list of one dict a series, not {conditions!r}.")
        self.conditions = tuple(dict(condition) for condition in conditions)
        given = {*self.unknowns, *(name for condition in conditions for name in condition)}
        self.measurement = Measurement(observation, partial(self.network.resolve, extra=given))
        self.signals = self.measurement.signals
        self._check_names()

    def _check_names(self) -> None:
        own = [*self.network.parameters, *self.network.species]
        measuring = self.measurement.names
        settable = list(dict.fromkeys([*own, *sorted(measuring - {TIME.name})]))
        if not self.unknowns or len(set(self.unknowns)) < len(self.unknowns):
            raise ValueError(f"parameters must list each unknown once, not {list(self.unknowns)}.")
        if not self.conditions:
            raise ValueError("conditions is empty. Give one dict a series, or None.")
        referred = {v for c in self.conditions for v in c.values() if isinstance(v, str)}
        for name in self.unknowns:
            if name not in settable and name not in referred:
                raise unknown_name(name, settable, "the parameters to infer")
            if name not in referred and all(name in condition for condition in self.conditions):
                raise ValueError(
                    f"{name} is to be inferred, but every condition sets it, so it has no effect. "
                    "Take it out of the parameters to infer, or out of a condition."
                )
        for condition in self.conditions:
            for name, value in condition.items():
                if name not in settable:
                    raise unknown_name(name, settable, "conditions")
                if isinstance(value, str) and value not in self.unknowns:
                    raise unknown_name(value, self.unknowns, f"the condition on {name}")
                if not isinstance(value, str | Real):
                    raise TypeError(f"The condition on {name} must be a number or a name.")
            checked_numbers(
                self.model,
                {k: v for k, v in condition.items() if k in own and not isinstance(v, str)},
            )
            for name in settable:
                if name not in own and name not in self.unknowns and name not in condition:
                    raise ValueError(
                        f"The observation model needs {name!r}, which has no value. Add it to the "
                        "parameters to infer, or give a number in its place."
                    )

    def with_conditions(self, conditions: Sequence[Condition]) -> "Experiment":
        settings = (self.model, self.times, self.observation, self.unknowns, self.engine, self.step)
        return Experiment(*settings, conditions)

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
        found = {}
        for name, default in numbers_of(self.model, {}, "cpu").items():
            values = {condition.get(name, float(default.detach())) for condition in self.conditions}
            value = values.pop()
            if name not in self.unknowns and not values and not isinstance(value, str):
                found[name] = float(value)
        return found

    def describe(self) -> dict[str, str]:
        """Everything that decides the law of the simulated data, as text."""
        defaults = {name: float(v.detach()) for name, v in numbers_of(self.model).items()}
        return {
            "model": self.network.describe(),
            "fixed values": repr({k: v for k, v in defaults.items() if k not in self.unknowns}),
            "times": repr(self.times),
            "observation model": registry.describe(self.observation) + repr(self.signals),
            "parameters": repr(self.unknowns),
            "integrator": registry.describe(self.engine.integrator),
            "step": repr(self.step),
            "conditions": repr(self.conditions),
        }

    def numbers(self, theta: Tensor) -> Numbers:
        """`theta` is `(batch, unknown)`, and decides the device."""
        unknown = dict(zip(self.unknowns, theta.double().unbind(-1), strict=True))
        by_series = []
        for condition in self.conditions:
            chosen = {
                name: unknown[v]
                if isinstance(v, str)
                else theta.new_full((), v, dtype=torch.float64)
                for name, v in condition.items()
            }
            by_series.append(numbers_of(self.model, unknown | chosen, theta.device))
        return {
            name: torch.stack([series[name].expand(len(theta)) for series in by_series], 1)
            for name in by_series[0]
        }

    def out_of_range(self, numbers: Numbers) -> dict[str, Tensor]:
        """For each rate and initial amount, where `(batch, series)` it is negative or NaN."""
        names = (*self.network.species, *rate_constants(self.network))
        return {name: ~(numbers[name] >= 0) for name in names}

    def start(self, numbers: Numbers, repeats: int = 1) -> tuple[Tensor, Tensor]:
        """The engine's state and parameters, with paths in the order (batch, series, repeat).

        A path whose numbers are out of range starts exploded.
        """
        flat = {name: values.flatten() for name, values in numbers.items()}
        refused = torch.stack(list(self.out_of_range(numbers).values())).any(0).flatten()
        state, parameters = self.engine.stack(flat, len(refused))
        state = torch.where(refused, torch.inf, state)
        return state.repeat_interleave(repeats, 1), parameters.repeat_interleave(repeats, 1)

    def step_for(self, theta: Tensor, max_steps: int) -> float:
        """The user's step, or one that suits most of `theta` within `max_steps` steps."""
        if self.step is not None:
            return self.step
        start = self.start(self.numbers(theta))
        wanted = wanted_step(self.engine, *start, self.times[-1], self.constants)
        return max(wanted, self.times[-1] / max_steps)

    def grid(self, step: float = math.inf, times: Sequence[float] | None = None) -> Grid:
        return build_grid(self.network, times or self.times, step, self.constants)

    def states(
        self, numbers: Numbers, grid: Grid, seed: int, repeats: int = 1, first_path: int = 0
    ) -> Tensor:
        """Amounts `(batch, series, repeat, time, species)`."""
        states = self.engine.run(*self.start(numbers, repeats), grid, seed, first_path=first_path)
        return states.permute(2, 0, 1).unflatten(0, (-1, len(self.conditions), repeats))

    def values(self, numbers: Numbers, states: Tensor, times: Sequence[float]) -> Values:
        """Every name's value along `states` `(batch, series, repeat, time, species)`."""
        values = {name: v[:, :, None, None].to(states.dtype) for name, v in numbers.items()}
        values |= zip(self.network.species, states.unbind(-1), strict=True)
        return values | {TIME.name: states.new_tensor(times)}

    def signal(self, numbers: Numbers, states: Tensor, times: Sequence[float]) -> Tensor:
        """What is observed, before noise: `(batch, series, repeat, time, column)`."""
        return self.measurement.signal(self.values(numbers, states, times), states.shape[:-1])

    def measure(self, numbers: Numbers, states: Tensor, seed: int) -> Tensor:
        """Data `(batch, series, repeat, time, column)`, NaN where a path has failed."""
        values = self.values(numbers, states, self.times)
        generator = generator_for(seed, "noise", device=states.device)
        return self.measurement.sample(values, states[..., 0] < math.inf, generator)

    def log_density(self, numbers: Numbers, states: Tensor, data: Tensor, signal: Tensor) -> Tensor:
        """`(batch, series, repeat, time)`, for data `(series, time, column)`, NaN if missing."""
        values = self.values(numbers, states, self.times)
        return self.measurement.log_density(values, data, signal).sum(-1)

    def simulate(self, theta: Tensor, step: float, seed: int) -> Tensor:
        """Data `(batch, series, time, column)`."""
        numbers = self.numbers(theta)
        return self.measure(numbers, self.states(numbers, self.grid(step), seed), seed)[:, :, 0]
