"""How amounts become data: what is observed, and the noise about it."""

import hashlib
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from pyro_cle import registry
from pyro_cle.hookspecs import ObservationModel
from pyro_cle.model.columns import Columns
from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import Expression, Symbol, names_in
from pyro_cle.model.parser import ENTRY, parse

#: Every name that an expression may use, the time included, broadcasting against each other.
Values = Mapping[str, Tensor]
#: Known numbers that differ from datum to datum, each `(series or 1, time, column)`.
PerDatum = Mapping[str, Tensor]
Resolver = Callable[..., Expression]


class ByName:
    """A plugin's model whose `observed` is a dict, with that as `Columns`."""

    def __init__(self, model: ObservationModel) -> None:
        self.model = model

    @property
    def observed(self) -> Columns:
        return Columns(self.model.observed)

    def __getattr__(self, name: str) -> Any:
        if name == "model" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.model, name)


class Measurement:
    """`resolve(tree, where[, column])` puts an expression in terms of the names in `Values`.

    The density of a row is `observation.log_prob(data, signal, parameters)`, where `signal` holds
    the values of `signals`, and `parameters` those of `settings` and the row of `per_datum`.
    Who works on other rows than the experiment's passes the methods a `per_datum` to match.
    """

    def __init__(self, observation: ObservationModel, resolve: Resolver) -> None:
        if not (hasattr(observation, "sample") and hasattr(observation, "observed")):
            raise TypeError(
                f"{observation!r} is no observation model. Give one such as Gaussian(['A'], 1.0)."
            )
        is_dict = isinstance(observation.observed, Mapping)
        observation = ByName(observation) if is_dict else observation
        self.observation: ObservationModel = observation
        self.signals = [_signal(observation, k, resolve) for k in range(len(observation.observed))]
        self.settings = {text: _setting(text, resolve) for text in observation.parameters}
        given: PerDatum = getattr(observation, "per_datum", {})
        # A missing datum needs no error bar, but is simulated all the same.
        self.per_datum = {key: _filled(values) for key, values in given.items()}
        self._gaps = {key: values.isnan() for key, values in given.items()}

    @property
    def names(self) -> set[str]:
        """All that the signals and the settings refer to."""
        return set().union(*map(names_in, [*self.signals, *self.settings.values()]))

    @property
    def has_density(self) -> bool:
        return hasattr(self.observation, "log_prob")

    def describe(self) -> str:
        """Text that is equal for two measurements just when they are."""
        text = registry.describe(self.observation) + repr(self.signals)
        formulas = {key: tree for key, tree in self.settings.items() if tree != Symbol(key)}
        digests = {
            key: hashlib.sha256(repr(values.tolist()).encode()).hexdigest()
            for key, values in self.per_datum.items()
        }
        return text + "".join(repr(part) for part in (formulas, digests) if part)

    def take_rows(self, rows: Any, known: int) -> None:
        """Keep `rows` of `per_datum`. Those after `known` get each series' last value so far."""
        for key, array in self.per_datum.items():
            places = torch.arange(array.shape[1])[:, None].expand_as(array)
            latest = torch.where(self._gaps[key], 0, places).cummax(1).values
            held = array.gather(1, latest)
            self.per_datum[key] = torch.cat([array[:, rows[:known]], held[:, rows[known:]]], 1)

    def check_arrays(self, data: Tensor) -> None:
        """Refuse settings that lack a value for one of `data` `(series, time, column)`."""
        observation = self.observation
        for key, gaps in self._gaps.items():
            _check_fit(key, gaps, *data.shape[:2])
            if places := (gaps & ~data.isnan()).nonzero().tolist():
                series, time, column = places[0]
                raise ValueError(
                    f"{key} has no value for {observation.observed[column]} at time point "
                    f"{time + 1} of series {series + 1}, which has a datum. Give it one."
                )

    def checked(self, data: Tensor) -> Tensor:
        """`data` `(series, time, column)` as `sample` would give them. Refuses impossible ones."""
        observation = self.observation
        self.check_arrays(data)
        if hasattr(observation, "check_data"):
            observation.check_data(data)
        return observation.recorded(data) if hasattr(observation, "recorded") else data

    def signal(self, values: Values, shape: torch.Size) -> Tensor:
        """What is observed, before noise: `(*shape, column)`."""
        return torch.stack([evaluate(signal, values).expand(shape) for signal in self.signals], -1)

    def parameters(
        self, values: Values, signal: Tensor, per_datum: PerDatum | None = None
    ) -> dict[str, Tensor]:
        """For `signal` `(batch, series, repeat, time, column)`."""
        found = {key: evaluate(tree, values)[..., None] for key, tree in self.settings.items()}
        for key, array in (self.per_datum if per_datum is None else per_datum).items():
            _check_fit(key, array, signal.shape[-4], signal.shape[-2])
            found[key] = array[:, None].to(signal)
        return found

    def sample(
        self,
        values: Values,
        alive: Tensor,
        generator: torch.Generator,
        per_datum: PerDatum | None = None,
        signal: Tensor | None = None,
    ) -> Tensor:
        """Data `(batch, series, repeat, time, column)`, NaN where a path is not `alive`."""
        signal = self.signal(values, alive.shape) if signal is None else signal
        # Samplers such as torch.poisson refuse what is not finite.
        finite = signal.nan_to_num(0.0, 0.0, 0.0)
        parameters = self.parameters(values, signal, per_datum)
        data = self.observation.sample(finite, parameters, generator)
        usable = alive[..., None] & (finite == signal)
        return torch.where(usable, data.nan_to_num(*[math.nan] * 3), math.nan)

    def log_density(
        self, values: Values, data: Tensor, signal: Tensor, per_datum: PerDatum | None = None
    ) -> Tensor:
        """A term for each entry of `signal`, 0 where `data` `(series, time, column)` is NaN."""
        data, parameters = (
            data[:, None].to(signal.dtype),
            self.parameters(values, signal, per_datum),
        )
        terms = self.observation.log_prob(data, signal, parameters)  # type: ignore[attr-defined]
        return torch.where(data.isnan(), 0.0, terms.nan_to_num(*[-math.inf] * 3))


def _signal(observation: ObservationModel, column: int, resolve: Resolver) -> Expression:
    text = observation.observed[column]
    try:
        return resolve(parse(text), f"the observed {text!r}", column)
    except ValueError as error:
        if isinstance(observation.observed, Columns) or not re.fullmatch(r"[\w ]+", text):
            raise
        raise ValueError(
            f"{error} If {type(observation).__name__} was given a dict, it has kept only the "
            "keys: set its attribute observed to that dict."
        ) from None


def _setting(text: str, resolve: Resolver) -> Expression:
    where = f"the noise setting {text!r}"
    try:
        # An unknown may have any name, such as a Pyro site's `sigma[0]`.
        return resolve(Symbol(text), where)
    except ValueError:
        if re.fullmatch(ENTRY, text):
            return Symbol(text)
    try:
        return resolve(parse(text), where)
    except ValueError as error:
        raise ValueError(
            f"{error} A new name needs a place among the parameters to infer."
        ) from None


def _filled(values: Tensor) -> Tensor:
    """With the column's median in each gap."""
    return torch.where(values.isnan(), values.flatten(0, 1).nanmedian(0).values, values)


def _check_fit(key: str, array: Tensor, series: int, times: int) -> None:
    if array.shape[1] != times:
        raise ValueError(
            f"{key} has values for {array.shape[1]} times, but there are {times}. "
            "Give one value a datum, or one number for all."
        )
    if len(array) not in (1, series):
        raise ValueError(
            f"{key} has values for {len(array)} series, but there are {series}. Give it the shape "
            f"of the data. To simulate replicates, set conditions=[{{}}] * {len(array)}."
        )
