"""What a check is given, and what it gives."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

from pyro_cle.inference.budget import Budget
from pyro_cle.inference.exact_round import sampler_state
from pyro_cle.inference.smc.state import State
from pyro_cle.inference.state import ChainState, Fit
from pyro_cle.inference.weights import Particles


class Diagnostic(NamedTuple):
    #: It never changes, and `docs/trust.md` explains each.
    code: str
    #: A warning is a reason not to rely on the fit. A note is worth knowing of a sound one.
    severity: Literal["warning", "note"]
    #: The figure that the check went by, or NaN.
    value: float
    #: In plain words, with what to do.
    text: str


def warning(code: str, text: str, value: Any = math.nan) -> Diagnostic:
    return Diagnostic(code, "warning", float(value), text)


def note(code: str, text: str, value: Any = math.nan) -> Diagnostic:
    return Diagnostic(code, "note", float(value), text)


@dataclass(frozen=True)
class Review:
    """One chain of a fit that has ended."""

    fit: Fit
    state: ChainState
    stop_reason: str
    #: The checks simulate too.
    budget: Budget
    seed: int
    #: The result's group of that name, if it has one.
    residuals: Any = None

    @property
    def population(self) -> Particles:
        assert self.state.population is not None
        return self.state.population

    @cached_property
    def sampler(self) -> State | None:
        """None by summaries, and while the search goes on."""
        return sampler_state(self.fit, self.state) if self.fit.settings.exact else None

    @property
    def is_weighted(self) -> bool:
        return self.sampler is not None and self.sampler.is_weighted


Check = Callable[[Review], Iterable[Diagnostic]]
