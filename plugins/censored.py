"""Measurements with limits of detection."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ._noise_settings import (
    Entry,
    PerDatum,
    Range,
    Setting,
    arrays_among,
    checked_setting,
    columns_of,
    names_among,
    values_of,
)
from .by_column import ByColumn, parts_of

# A datum that was rounded to float32 is still at its limit.
_ROUNDING = 2.0**-23
_ANY_NUMBER = Range("a number", lambda x: x >= -math.inf)
_LIKE = torch.empty(0, dtype=torch.float64, device="cpu")


class Censored:
    """Measurements of `model`, of which one at or past a limit stands for the whole tail.

    Samples past a limit are the limit itself.

    Args:
        model: An observation model with tail probabilities: any built-in one with independent
            noise.
        lower: A number, a list with a number or None a column, or an array with one value a
            datum, NaN where there is no limit.
        upper: In the same forms.
    """

    def __init__(
        self, model: Any, lower: Setting | None = None, upper: Setting | None = None
    ) -> None:
        _check_model(model)
        if lower is None and upper is None:
            raise ValueError("Censored needs a limit. Give lower=, upper= or both.")
        self.model = model
        self.lower = _limits("lower", lower, len(model.observed), -math.inf)
        self.upper = _limits("upper", upper, len(model.observed), math.inf)
        if torch.ge(*self._limits(self.per_datum, _LIKE)).any():
            raise ValueError("lower must be below upper. Swap or correct them.")

    @property
    def observed(self) -> tuple[str, ...]:
        return columns_of(self.model.observed)

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self.model.parameters)

    @property
    def per_datum(self) -> dict[str, Tensor]:
        return {**getattr(self.model, "per_datum", {}), **arrays_among(self.lower, self.upper)}

    def _limits(self, parameters: Mapping[str, Tensor], like: Tensor) -> tuple[Tensor, Tensor]:
        return values_of(self.lower, parameters, like), values_of(self.upper, parameters, like)

    def sample(
        self, signal: Tensor, parameters: Mapping[str, Tensor], generator: torch.Generator
    ) -> Tensor:
        draws = self.model.sample(signal, parameters, generator)
        return draws.clamp(*self._limits(parameters, draws))

    def log_prob(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        model, (lower, upper) = self.model, self._limits(parameters, data)
        below, above = _censored(data, lower, upper)
        terms = model.log_prob(data, signal, parameters)
        if any(limit != -math.inf for limit in self.lower):
            terms = torch.where(below, model.log_cdf(lower, signal, parameters), terms)
        if any(limit != math.inf for limit in self.upper):
            # The limit itself belongs to the tail, which matters for counts.
            last = upper.ceil() - 1 if getattr(model, "whole_numbers", False) else upper
            if hasattr(model, "log_survival"):
                tail = model.log_survival(last, signal, parameters)
            else:
                tail = torch.log(-torch.expm1(model.log_cdf(last, signal, parameters)))
            terms = torch.where(above, tail, terms)
        return terms

    def recorded(self, data: Tensor) -> Tensor:
        """Data `(series, time, column)`, with those past a limit moved onto it."""
        return data.clamp(*self._limits(self.per_datum, data))

    def check_data(self, data: Tensor) -> None:
        """Refuse data `(series, time, column)` within the limits that `model` can never give."""
        below, above = _censored(data, *self._limits(self.per_datum, data))
        if hasattr(self.model, "check_data"):
            self.model.check_data(torch.where(below | above, torch.nan, data))


def with_marked_cells(model: Any, data: Tensor, marks: Tensor) -> tuple[Any, Tensor]:
    """`model` with a limit at each datum that `Data.censored` marks, and the data at the limits."""
    if not marks.any():
        return model, data
    if isinstance(model, ByColumn):
        parts = [with_marked_cells(m, data[..., c], marks[..., c]) for m, c in parts_of(model)]
        return ByColumn([part for part, _ in parts]), torch.cat([own for _, own in parts], -1)
    inner = model.model if isinstance(model, Censored) else model
    if getattr(inner, "whole_numbers", False):
        # A count below 5 is at most 4.
        data = torch.where(marks == -1, data.ceil() - 1, data)
        data = torch.where(marks == 1, data.floor() + 1, data)
    lower = torch.where(marks < 0, data.double(), -math.inf)
    upper = torch.where(marks > 0, data.double(), math.inf)
    if isinstance(model, Censored):
        least, most = (values_of(s, model.per_datum, _LIKE) for s in (model.lower, model.upper))
        lower, upper = torch.maximum(lower, least), torch.minimum(upper, most)
    return Censored(inner, *(None if x.isinf().all() else x for x in (lower, upper))), data


def sides_of(model: Any, data: Tensor) -> Tensor:
    """In the shape of `data`: -1 where a datum stands for the lower tail, 1 the upper, else 0."""
    if isinstance(model, ByColumn):
        return torch.cat([sides_of(part, data[..., own]) for part, own in parts_of(model)], -1)
    if not isinstance(model, Censored):
        return torch.zeros_like(data, dtype=torch.int8)
    limits = (values_of(side, model.per_datum, data) for side in (model.lower, model.upper))
    below, above = _censored(data, *limits)
    return above.to(torch.int8) - below.to(torch.int8)


def _censored(data: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    # Whole numbers are kept exactly.
    slack = torch.where(data.frac() == 0, 0.0, _ROUNDING * data.abs())
    return data - slack <= lower, data + slack >= upper


def _check_model(model: Any) -> None:
    if not hasattr(model, "observed") or isinstance(model, type):
        raise TypeError(f"{model!r} is no observation model. Give one like Gaussian('A', 1.0).")
    if isinstance(model, ByColumn):
        raise ValueError("Censor the models inside ByColumn: ByColumn([Censored(...), ...]).")
    if not (hasattr(model, "log_prob") and hasattr(model, "log_cdf")):
        raise ValueError(
            f"{type(model).__name__} has no tail probability (log_cdf), so its data cannot be "
            "censored. Use a model with one, such as Gaussian, or mark those values missing."
        )


def _limits(name: str, given: Any, columns: int, none: float) -> tuple[Entry, ...]:
    if isinstance(given, list | tuple):
        given = [none if limit is None else limit for limit in given]
    entries = checked_setting(name, none if given is None else given, columns, _ANY_NUMBER, "")
    if names := names_among(entries):
        raise ValueError(f"{name} must be a known number, not {names[0]!r}. Give the limit itself.")
    return tuple(
        PerDatum(name, torch.where(e.values.isnan(), none, e.values))
        if isinstance(e, PerDatum)
        else e
        for e in entries
    )
