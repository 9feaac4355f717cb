"""One step or leap of an integrator, with the variables moved along: one way for each kind."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from pyro_cle import registry
from pyro_cle.hookspecs import Integrator, LeapingIntegrator, Noise, gamma_quantile
from pyro_cle.model.counts import counted_species
from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import TIME, names_in
from pyro_cle.model.network import Network
from pyro_cle.model.switches import SLACK
from pyro_cle.model.system import System
from pyro_cle.simd.laws import drawing
from pyro_cle.simulation.dynamics.agenda import NEVER, Values
from pyro_cle.simulation.dynamics.crossings import differ
from pyro_cle.simulation.dynamics.equations import CLOCK, Dynamics, pace_of
from pyro_cle.simulation.dynamics.motion import advance
from pyro_cle.simulation.dynamics.tally import Tally

AnyIntegrator = Integrator | LeapingIntegrator
Scales = Sequence[Tensor] | None

#: The row value that bounds a leap.
LONGEST = "@longest"
# The hidden time by which a solver is known to cross a threshold.
_CROSSED_BY = "@crossed by"
_SLACKS_OF_A_CROSSING = 8
# Of a pace. With it, a rate_noise of 0 needs no case of its own.
_LEAST_VARIANCE = 1e-30


def leaps(integrator: AnyIntegrator) -> bool:
    """A subclass that overrides `step` alone is stepped, whatever its parents can do."""
    for kind in type(integrator).__mro__:
        if vars(kind).keys() & {"leap", "step"}:
            return "leap" in vars(kind)
    return hasattr(integrator, "leap")


def solves(integrator: AnyIntegrator) -> bool:
    """Whether it solves the rate equations, variables included."""
    return leaps(integrator) and hasattr(integrator, "memory")


class _ScaledSystem(System):
    def __init__(self, network: Network, values: Values, scales: Sequence[Tensor]) -> None:
        super().__init__(network, values)
        self._scales = scales

    def propensities(self, state: Sequence[Tensor], t: Tensor) -> list[Tensor]:
        rates = super().propensities(state, t)
        return [rate * scale for rate, scale in zip(rates, self._scales, strict=True)]


class Flow:
    """Called with every name's value, it gives the states that moved and the time taken."""

    #: The network as the integrator sees it.
    network: Network
    #: Whether it needs `LONGEST`, and whether that has to be a small part of the whole run.
    is_bounded = needs_short_leaps = False

    def __init__(self, dynamics: Dynamics, tally: Tally, integrator: Any) -> None:
        self.dynamics, self.integrator = dynamics, integrator
        #: Hidden states, with their first values.
        self.initial: dict[str, float] = {}

    def __call__(
        self, values: Values, h: Tensor, noise: Noise, scales: Scales
    ) -> tuple[Values, Tensor | None]:
        raise NotImplementedError

    def _arguments(self, values: Values, scales: Scales) -> tuple[System, list[Tensor], Tensor]:
        network = self.network
        system = _ScaledSystem(network, values, scales) if scales else System(network, values)
        return system, [values[name] for name in network.species], values[TIME.name]

    def _named(self, state: Sequence[Tensor], names: Sequence[str]) -> Values:
        if len(state) != len(names):
            raise ValueError(
                f"{type(self.integrator).__name__} returned {len(state)} tensors for {len(names)} "
                "species. A step returns one tensor a species."
            )
        # A guard against negative amounts must not touch a fixed species, such as a temperature.
        return {
            name: x for name, x in zip(names, state, strict=True) if name not in self.network.fixed
        }


class Stepping(Flow):
    """The variables move half a step before the species, and half a step after."""

    def __init__(self, dynamics: Dynamics, tally: Tally, integrator: Any) -> None:
        super().__init__(dynamics, tally, integrator)
        self.network = dynamics.for_a_step(tally)
        in_whole_numbers = getattr(integrator, "whole_numbers", False)
        self._whole = sorted(counted_species(dynamics.network)) if in_whole_numbers else []

    def __call__(
        self, values: Values, h: Tensor, noise: Noise, scales: Scales
    ) -> tuple[Values, None]:
        motions = self.dynamics.motions
        moved = advance(motions, values, 0.5 * h, noise) if motions else {}
        if self.network.propensities:
            given = values | moved | self._paces(values | moved, h, noise)
            given |= {name: drawing().whole(given[name]) for name in self._whole}
            state = self.integrator.step(*self._arguments(given, scales), h, noise)
            moved |= self._named(state, self.network.species)
        if motions:
            middle = values | moved | {TIME.name: values[TIME.name] + 0.5 * h}
            moved |= advance(motions, middle, 0.5 * h, noise)
        return moved, None

    def _paces(self, values: Values, h: Tensor, noise: Noise) -> Values:
        """Gamma draws of mean 1 and variance `s^2 / h`, which no integrator has to know of."""
        paces = {}
        for j, size in self.dynamics.rate_noises.items():
            variance = evaluate(size, values) ** 2 / h + _LEAST_VARIANCE
            paces[pace_of(j).name] = gamma_quantile(noise.normal(), 1 / variance) * variance
        return paces


class Jumping(Flow):
    """The species stand still until the leap ends, and the variables move for as long."""

    def __init__(self, dynamics: Dynamics, tally: Tally, integrator: Any) -> None:
        super().__init__(dynamics, tally, integrator)
        self.network = dynamics.for_jumps(tally)
        self.is_bounded = self.needs_short_leaps = bool(
            dynamics.motions
            or any(dynamics.drifting)
            or any(TIME.name in names_in(gap) for gap in dynamics.thresholds)
        )

    def __call__(
        self, values: Values, h: Tensor, noise: Noise, scales: Scales
    ) -> tuple[Values, Tensor]:
        standing, h = self._standing(values, h)
        moved, taken = {}, h
        if self.network.propensities:
            state, taken = self.integrator.leap(*self._arguments(standing, scales), h, noise)
            moved = self._named(state, self.network.species)
        if self.dynamics.motions:
            moved |= advance(self.dynamics.motions, values, taken, noise)
        return moved, taken

    def hazards(self, values: Values, h: Tensor) -> list[Tensor]:
        standing, h = self._standing(values, h)
        return self.integrator.hazards(*self._arguments(standing, None), h)

    def _standing(self, values: Values, h: Tensor) -> tuple[Values, Tensor]:
        """The values that a leap holds fixed, and its longest length.

        They are read at the mean age of the time that the leap will cover, which makes the
        expected number of events right to second order.
        """
        if self.is_bounded:
            h = torch.minimum(h, values[LONGEST])
        if not any(self.dynamics.drifting):
            return values, h
        system, state, t = self._arguments(values | {CLOCK.name: values[TIME.name]}, None)
        events = reduce(torch.add, system.propensities(state, t)) * h
        age = h / torch.sqrt(4 + events * events)
        return values | advance(self.dynamics.motions, values, age, None) | {CLOCK.name: t + age}, h


class Solving(Flow):
    """A leap across an event's threshold is refused and halved, until it ends just past it."""

    is_bounded = True

    def __init__(self, dynamics: Dynamics, tally: Tally, integrator: Any) -> None:
        super().__init__(dynamics, tally, integrator)
        self.network = dynamics.for_a_solver(tally)
        self._memory = [f"@memory {i}" for i in range(integrator.memory)]
        self.initial = dict.fromkeys(self._memory, 0.0)
        if dynamics.thresholds:
            self.initial[_CROSSED_BY], self.needs_short_leaps = NEVER, True

    def __call__(
        self, values: Values, h: Tensor, noise: Noise, scales: Scales
    ) -> tuple[Values, Tensor]:
        h = torch.minimum(h, values[LONGEST])
        if not self.dynamics.thresholds:
            return self._leap(values, h, noise)
        t, slack, known = values[TIME.name], values[SLACK.name], values[_CROSSED_BY]
        close, left = _SLACKS_OF_A_CROSSING * slack, known - t
        h = torch.minimum(h, torch.where(left > close, 0.5 * left, close))
        moved, taken = self._leap(values, h, noise)
        crossed = self._crossed(values, values | moved | {TIME.name: t + taken})
        refused = crossed & (taken > close)
        moved = {name: torch.where(refused, values[name], new) for name, new in moved.items()}
        known = torch.where(crossed | (taken >= left), NEVER, known)
        moved[_CROSSED_BY] = torch.where(refused, t + taken, known)
        return moved, torch.where(refused, 0.0, taken)

    def _leap(self, values: Values, h: Tensor, noise: Noise) -> tuple[Values, Tensor]:
        if not self.network.propensities:
            return {}, h
        system, state, t = self._arguments(values, None)
        state += [values[name] for name in self._memory]
        state, taken = self.integrator.leap(system, state, t, h, noise)
        return self._named(state, [*self.network.species, *self._memory]), taken

    def _crossed(self, before: Mapping[str, Tensor], after: Mapping[str, Tensor]) -> Tensor:
        turns = (
            differ(evaluate(gap, before) > 0, evaluate(gap, after) > 0)
            for gap in self.dynamics.thresholds
        )
        return reduce(torch.logical_or, turns)


def flow_for(dynamics: Dynamics, tally: Tally, integrator: AnyIntegrator) -> Flow:
    kind = Solving if solves(integrator) else Jumping if leaps(integrator) else Stepping
    if dynamics.rate_noises and kind is not Stepping:
        raise ValueError(
            f"The integrator {registry.name_of(integrator)} cannot have the rate_noise of reaction "
            f"{dynamics.network.labels[min(dynamics.rate_noises)]}, which needs fixed steps. Use "
            "'tau_leap' or 'strang', or remove the rate_noise."
        )
    return kind(dynamics, tally, integrator)
