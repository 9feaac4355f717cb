"""How amounts become data: what is observed, and the noise about it."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from pyro_cle.hookspecs import ObservationModel
from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import Expression, Symbol, names_in
from pyro_cle.model.parser import parse

#: Every name that an expression may use, the time included, broadcasting against each other.
Values = Mapping[str, Tensor]


class Measurement:
    """`resolve(tree, where)` puts an expression in terms of the names in `Values`.

    The density of a row is `observation.log_prob(data, signal, parameters)`, where `signal` holds
    the values of `signals`, and `parameters` those of `settings` and the row of `per_datum`.
    """

    def __init__(
        self, observation: ObservationModel, resolve: Callable[[Expression, str], Expression]
    ) -> None:
        if not (hasattr(observation, "sample") and hasattr(observation, "observed")):
            raise TypeError(
                f"{observation!r} is no observation model. Give one such as Gaussian(['A'], 1.0)."
            )
        self.observation = observation
        self.signals = [
            resolve(parse(text), f"the observed {text!r}") for text in observation.observed
        ]
        self.settings: dict[str, Expression] = {n: Symbol(n) for n in observation.parameters}
        #: Known numbers that differ from datum to datum, each `(series or 1, time, column)`.
        self.per_datum: dict[str, Tensor] = {}

    @property
    def names(self) -> set[str]:
        """All that the signals and the settings refer to."""
        return set().union(*map(names_in, [*self.signals, *self.settings.values()]))

    @property
    def has_density(self) -> bool:
        return hasattr(self.observation, "log_prob")

    def signal(self, values: Values, shape: torch.Size) -> Tensor:
        """What is observed, before noise: `(*shape, column)`."""
        return torch.stack([evaluate(signal, values).expand(shape) for signal in self.signals], -1)

    def parameters(self, values: Values) -> dict[str, Tensor]:
        return {key: evaluate(tree, values)[..., None] for key, tree in self.settings.items()}

    def sample(self, values: Values, alive: Tensor, generator: torch.Generator) -> Tensor:
        """Data `(batch, series, repeat, time, column)`, NaN where a path is not `alive`."""
        signal = self.signal(values, alive.shape)
        # Samplers such as torch.poisson refuse what is not finite.
        finite = signal.nan_to_num(0.0, 0.0, 0.0)
        data = self.observation.sample(finite, self.parameters(values), generator)
        usable = alive[..., None] & (finite == signal)
        return torch.where(usable, data.nan_to_num(*[math.nan] * 3), math.nan)

    def log_density(self, values: Values, data: Tensor, signal: Tensor) -> Tensor:
        """A term for each entry of `signal`, 0 where `data` `(series, time, column)` is NaN."""
        data = data[:, None].to(signal.dtype)
        terms = self.observation.log_prob(data, signal, self.parameters(values))  # type: ignore[attr-defined]
        return torch.where(data.isnan(), 0.0, terms.nan_to_num(*[-math.inf] * 3))
