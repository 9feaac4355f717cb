"""Counts of which each unit is detected or missed by chance."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from pyro_cle.hookspecs import hookimpl

from ._counts import NORMAL_FROM, is_count, log_binomial, refuse_non_counts
from ._noise_settings import (
    Observed,
    Range,
    Setting,
    arrays_among,
    checked_setting,
    columns_of,
    names_among,
    normal_like,
    values_of,
)
from ._tails import Tails, certain_where, log_beta_tails

_PROBABILITY = Range("a number above 0 and up to 1", lambda x: (x > 0) & (x <= 1))


class Binomial:
    """Counts `(..., column)` of the units that are detected, out of `signal` units.

    A signal of 7.2 is 8 units with probability 0.2, and else 7. A negative one counts as 0.

    Args:
        observed: One species or expression a column.
        probability: That of detecting a unit, in any form that `Gaussian` takes for `sigma`.
    """

    whole_numbers = True

    def __init__(self, observed: Observed, probability: Setting) -> None:
        self.observed = columns_of(observed)
        self.probability = checked_setting(
            "probability", probability, len(self.observed), _PROBABILITY, "Write 30% as 0.3."
        )

    @property
    def parameters(self) -> tuple[str, ...]:
        return names_among(self.probability)

    @property
    def per_datum(self) -> dict[str, Tensor]:
        return arrays_among(self.probability)

    def _units_and_chance(
        self, signal: Tensor, parameters: Mapping[str, Tensor]
    ) -> tuple[Tensor, Tensor]:
        units = signal.relu().double()
        chance = values_of(self.probability, parameters, units)
        return units, torch.where((chance >= 0) & (chance <= 1), chance, torch.nan)

    def sample(
        self, signal: Tensor, parameters: Mapping[str, Tensor], generator: torch.Generator
    ) -> Tensor:
        units, chance = self._units_and_chance(signal, parameters)
        units = units.floor() + (
            torch.empty_like(units).uniform_(generator=generator) < units.frac()
        )
        variance = units * chance * (1 - chance)
        moderate = variance < NORMAL_FROM
        counts = torch.binomial(
            torch.where(moderate, units, 0.0), torch.where(moderate, chance, 0.0), generator
        )
        normal = units * chance + variance.sqrt() * normal_like(units, generator)
        return torch.where(moderate, counts, normal.round()).to(signal.dtype)

    def log_prob(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        terms = self._mixed(_log_mass, data, signal, parameters)
        return torch.where(is_count(data), terms, -math.inf)

    def log_cdf(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        return self._mixed(lambda *law: _log_tails(*law).below, data, signal, parameters)

    def log_survival(
        self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]
    ) -> Tensor:
        return self._mixed(lambda *law: _log_tails(*law).above, data, signal, parameters)

    def _mixed(
        self,
        log_law: Callable[[Tensor, Tensor, Tensor], Tensor],
        data: Tensor,
        signal: Tensor,
        parameters: Mapping[str, Tensor],
    ) -> Tensor:
        """`log_law(count, units, chance)`, over the whole numbers on both sides of the signal."""
        units, chance = self._units_and_chance(signal, parameters)
        count, share = data.double().floor(), units.frac()
        fewer = log_law(count, units.floor(), chance) + torch.log1p(-share)
        more = log_law(count, units.floor() + 1, chance) + torch.log(share)
        peak = torch.maximum(fewer, more)
        both = peak + torch.log1p(torch.exp(-(fewer - more).abs()))
        terms = torch.where(peak == -math.inf, peak, both)
        return torch.where(chance.isnan(), torch.nan, terms).to(signal.dtype)

    def check_data(self, data: Tensor) -> None:
        """Refuse data `(..., column)` that hold a negative or fractional value."""
        refuse_non_counts(data, self.observed, "Binomial")


def _log_mass(count: Tensor, units: Tensor, chance: Tensor) -> Tensor:
    terms = log_binomial(count, (units - count).relu(), chance, 1 - chance)
    return torch.where(count > units, -math.inf, terms)


def _log_tails(count: Tensor, units: Tensor, chance: Tensor) -> Tails:
    tails = log_beta_tails(units - count, count + 1, 1 - chance, chance)
    return certain_where(count < 0, certain_where(count >= units, tails, below=True), below=False)


@hookimpl
def pyro_cle_observation_models() -> dict[str, type]:
    return {"binomial": Binomial}
