"""Fixed steps in whole numbers. Each count is a quantile of a normal draw, so it can be steered."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Self

import torch
from torch import Tensor

from pyro_cle.hookspecs import (
    Noise,
    Rate,
    Structure,
    System,
    binomial_quantile,
    count_quantile,
    hookimpl,
    poisson_quantile,
)

_SCHEMES = (None, "multinomial", "split")
_TINY = 1e-30
# The most that a reaction may raise its own rate by within one move, as a logarithm.
_MOST_GROWTH = 10.0


@dataclass(frozen=True)
class TauLeap:
    """Many reaction events a step. Amounts stay whole and never negative, and totals are kept.

    Args:
        scheme: `"multinomial"` is pomp's Euler-multinomial step, a model in discrete time.
            `"split"` follows the jump process, with far longer steps for the same error. None is
            the first if a `step` is given, and otherwise the second.
    """

    scheme: str | None = None

    whole_numbers = True

    def __post_init__(self) -> None:
        if self.scheme not in _SCHEMES:
            raise ValueError(f"scheme must be one of {_SCHEMES}, not {self.scheme!r}.")

    @property
    def discrete_time(self) -> bool:
        return self.scheme != "split"

    @property
    def order(self) -> int:
        return 1 if self.discrete_time else 2

    @property
    def without_step(self) -> Self:
        return replace(self, scheme=self.scheme or "split")

    def step(
        self, system: System, state: list[Tensor], t: Tensor, h: Tensor, noise: Noise
    ) -> list[Tensor]:
        return (_multinomial if self.discrete_time else _split)(system, state, t, h, noise)


def _multinomial(
    system: System, state: list[Tensor], t: Tensor, h: Tensor, noise: Noise
) -> list[Tensor]:
    """Every rate is that of the step's start, and what a step makes cannot react within it."""
    exits, others = _exits(system.structure)
    changes, left, events = system.stoichiometry, list(state), {}

    def use_up(j: int, count: Tensor, counted: int | None = None) -> None:
        events[j] = _within(count, changes[j], left, counted)
        left[:] = _after(left, [min(change, 0) for change in changes[j]], events[j])

    for i, own in exits.items():
        rates = [
            system.evaluate(rate, state, t) / (1 if is_per_molecule else state[i].clamp(min=1.0))
            for _, rate, is_per_molecule in own
        ]
        total = reduce(torch.add, rates) * h
        # A multinomial draw, as one binomial after another.
        chance_per_rate = -torch.expm1(-total) / total.clamp(min=_TINY) * h
        undecided: Tensor | float = 1.0
        for (j, _, _), rate in zip(own, rates, strict=True):
            chance = rate * chance_per_rate
            given_the_rest = (chance / undecided).clamp(max=1.0)
            use_up(j, binomial_quantile(noise.normal(), left[i], given_the_rest), counted=i)
            undecided = (undecided - chance).clamp(min=_TINY)
    for j in others:
        mean = system.evaluate(system.structure.rate(j), state, t) * h
        use_up(j, poisson_quantile(noise.normal(), mean))
    for j, count in events.items():
        left = _after(left, [max(change, 0) for change in changes[j]], count)
    return left


@lru_cache(maxsize=64)
def _exits(structure: Structure) -> tuple[dict[int, list[tuple[int, Rate, bool]]], list[int]]:
    """By species, the reactions that use up one molecule of it; and then all other reactions."""
    exits: dict[int, list[tuple[int, Rate, bool]]] = {}
    others = []
    columns = list(zip(*structure.stoichiometry, strict=True))
    for j, changes in enumerate(structure.stoichiometry):
        used = [i for i, change in enumerate(changes) if change == -1]
        if sources := [i for i in used if all(change % 1 == 0 for change in columns[i])]:
            # Of two reactants, the one that more reactions compete for.
            source = max(sources, key=lambda i: columns[i].count(-1))
            divided = structure.rate_per_molecule(j, source)
            entry = (j, divided or structure.rate(j), divided is not None)
            exits.setdefault(source, []).append(entry)
        elif any(changes):
            others.append(j)
    return exits, others


def _split(system: System, state: list[Tensor], t: Tensor, h: Tensor, noise: Noise) -> list[Tensor]:
    """Strang's splitting: each reaction acts alone for half a step, in order and then back."""
    acting = [j for j, changes in enumerate(system.stoichiometry) if any(changes)]
    out = [(j, 0.5 * h) for j in acting[:-1]]
    for j, span in [*out, *((j, h) for j in acting[-1:]), *reversed(out)]:
        changes = system.stoichiometry[j]
        count = _events_alone(system, j, state, t + 0.5 * h, span, noise.normal())
        state = _after(state, changes, _within(count, changes, state))
    return state


def _events_alone(
    system: System, j: int, state: list[Tensor], t: Tensor, span: Tensor, z: Tensor
) -> Tensor:
    """Exact if each event changes the rate by the same amount, as in decay or in growth."""
    rate, changes = system.structure.rate(j), system.stoichiometry[j]
    expected = system.evaluate(rate, state, t) * span
    own = [i for i in sorted(rate.species) if changes[i]]
    if not own:
        return poisson_quantile(z, expected)
    divided = system.structure.rate_per_molecule(j, own[0]) if len(own) == 1 else None
    if divided is not None and own[0] not in divided.species:
        growth = system.evaluate(divided, state, t) * span * changes[own[0]]
    else:
        # A secant over the events to come, since one event can be lost in rounding.
        ahead = _within(expected, changes, state).clamp(min=1.0)
        later = _after(state, changes, ahead)
        later = [x.relu() if change < 0 else x for x, change in zip(later, changes, strict=True)]
        growth = (system.evaluate(rate, later, t) * span - expected) / ahead
    growth = growth.clamp(max=_MOST_GROWTH)
    rise, is_level = torch.expm1(growth), growth.abs() < 1e-7
    mean = expected * torch.where(is_level, 1.0, rise / torch.where(is_level, 1.0, growth))
    return count_quantile(z, mean, 1 + rise)


def _within(
    count: Tensor, changes: Sequence[float], state: list[Tensor], counted: int | None = None
) -> Tensor:
    """No more events than the reactants allow. The species `counted` is known to suffice."""
    for i, change in enumerate(changes):
        if change < 0 and i != counted:
            count = torch.minimum(count, state[i] if change == -1 else (state[i] / -change).floor())
    return count


def _after(state: list[Tensor], changes: Sequence[float], count: Tensor) -> list[Tensor]:
    return [x + c * count if c else x for x, c in zip(state, changes, strict=True)]


@hookimpl
def pyro_cle_integrators() -> dict[str, type]:
    return {"tau_leap": TauLeap}
