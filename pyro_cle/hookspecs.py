"""The two hooks and their protocols: all that a plugin author needs to read.

A plugin is a module named in the `pyro_cle` entry-point group, with either hook marked `hookimpl`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import pluggy
import torch
from torch import Tensor

from pyro_cle.model.columns import Columns
from pyro_cle.model.rates import Rate, Structure
from pyro_cle.model.system import System, combine
from pyro_cle.simd.gamma_quantile import gamma_quantile
from pyro_cle.simd.quantiles import binomial_quantile, count_quantile, poisson_quantile

__all__ = [
    "Columns",
    "Integrator",
    "LeapingIntegrator",
    "Noise",
    "ObservationModel",
    "Rate",
    "Structure",
    "System",
    "binomial_quantile",
    "combine",
    "count_quantile",
    "gamma_quantile",
    "hookimpl",
    "poisson_quantile",
]

hookimpl = pluggy.HookimplMarker("pyro_cle")
_hookspec = pluggy.HookspecMarker("pyro_cle")


class Noise(Protocol):
    """A step's only source of randomness. Each call gives a fresh `(path,)` tensor."""

    def normal(self) -> Tensor:
        """Standard normal draws."""

    def uniform(self) -> Tensor:
        """Uniform draws, strictly between 0 and 1."""


class Integrator(Protocol):
    """A fixed-step scheme.

    A step in elementwise torch, with no Python branch on a tensor's value, is compiled for the
    CPU. Any other runs as it is. An optional attribute `order` (default 1), the order of the
    scheme without noise, guides the default step. A reaction's `rate_noise` is already in the
    rates that it is given.

    A scheme with `whole_numbers = True` is given whole amounts, and keeps them so. It draws each
    count as a quantile of `noise.normal()`, such as `poisson_quantile`, so a filter can steer it.

    With `discrete_time = True`, a `step` that the user gives defines the model, and has no error.
    An attribute `without_step` is the integrator that takes its place when the user gives none.
    """

    def step(
        self, system: System, state: list[Tensor], t: Tensor, h: Tensor, noise: Noise
    ) -> list[Tensor]:
        """The state at `t + h`. Every tensor is `(path,)`, and a state has one a species."""


class LeapingIntegrator(Protocol):
    """A scheme that crosses a whole interval in leaps of its own choosing, in float64.

    No rate switches within `remaining`. An exact method for the jump process may have
    `hazards(system, state, t, remaining)`, the rate of each reaction in the leap's race, which
    lets a particle filter steer it.

    A solver of the rate equations has the attribute `memory`, a count. Its `state` then holds
    the variables among the species, for `System.derivatives`, and ends with `memory` tensors of
    its own, which start at 0. It rejects a try by taking a time of 0.
    """

    @property
    def max_leaps(self) -> int:
        """A path that needs more leaps than this for one interval counts as exploded."""

    def leap(
        self, system: System, state: list[Tensor], t: Tensor, remaining: Tensor, noise: Noise
    ) -> tuple[list[Tensor], Tensor]:
        """The next state, and the time that it took, at most `remaining`. All are `(path,)`."""


class ObservationModel(Protocol):
    """How measurements scatter about the signal, the noise-free value of what is observed.

    A model with a density also has `log_prob(data, signal, parameters)`. It returns one term a
    column, in the shape of `signal`, and the terms of a row sum to its log density. The terms
    of missing (NaN) data are ignored. Settings that are out of range give NaN in both methods.

    A model that can never give some values, such as a fractional count, may have
    `check_data(data)`. It is called before a fit with the measurements `(series, time, column)`,
    NaN where missing, and raises a `ValueError` that names the value and the remedy.

    Censored data need `log_cdf`, with the arguments of `log_prob`: the log probability of at most
    the datum. `log_survival`, of more, may go with it, and for counts `whole_numbers = True` must.

    Settings with one value a datum go in a dict `per_datum` of `(series or 1, time, column)`. The
    methods read them from `parameters`, under the same keys, since they may get only some rows.
    """

    @property
    def observed(self) -> Sequence[str]:
        """One species or expression a column. A dict of them, or `Columns`, names the columns."""

    @property
    def parameters(self) -> Sequence[str]:
        """The names or formulas that its noise settings hold."""

    def sample(
        self, signal: Tensor, parameters: Mapping[str, Tensor], generator: torch.Generator
    ) -> Tensor:
        """Measurements `(..., column)`. Each parameter broadcasts against `signal[..., :1]`."""


@_hookspec
def pyro_cle_integrators() -> Mapping[str, Callable[..., Integrator | LeapingIntegrator]]:
    """Integrator classes by name. Each can be built with no arguments."""
    raise NotImplementedError


@_hookspec
def pyro_cle_observation_models() -> Mapping[str, Callable[..., ObservationModel]]:
    """Observation model classes by name. Each takes `observed` first, then its settings."""
    raise NotImplementedError
