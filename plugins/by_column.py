"""Different observation models for different columns."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from operator import add
from typing import Any

import torch
from torch import Tensor

from ._noise_settings import columns_of


class ByColumn:
    """The columns of several observation models side by side, with independent noise.

    Args:
        models: Such as `[Poisson("mRNA"), LogNormal(["GFP", "RFP"], "sigma")]`. Each needs a
            density.
    """

    def __init__(self, models: Sequence[Any]) -> None:
        if not isinstance(models, list | tuple) or not models:
            raise TypeError(f"models must be a list of observation models, not {models!r}.")
        for model in models:
            if not hasattr(model, "observed") or isinstance(model, type):
                raise TypeError(f"{model!r} is no observation model. Give one like Poisson('A').")
            if not hasattr(model, "log_prob"):
                raise ValueError(
                    f"{type(model).__name__} has no density, so it cannot stand beside other "
                    "models. For nearly exact values, use Gaussian with a small sigma."
                )
        self.models = tuple(models)

    @property
    def observed(self) -> tuple[str, ...]:
        return reduce(add, (columns_of(model.observed) for model in self.models))

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for model in self.models for name in model.parameters))

    @property
    def per_datum(self) -> dict[str, Tensor]:
        arrays = {}
        for model, columns in parts_of(self):
            for key, values in getattr(model, "per_datum", {}).items():
                widened = values.new_ones(*values.shape[:-1], len(self.observed))
                widened[..., columns] = values
                arrays[_key(key, columns)] = widened
        return arrays

    def _parts(
        self, parameters: Mapping[str, Tensor], *arrays: Tensor
    ) -> Iterator[tuple[Any, list[Any]]]:
        """Each model, with its own columns of the arrays and then its own parameters."""
        for model, columns in parts_of(self):
            own = {name: parameters[name] for name in model.parameters}
            for key in getattr(model, "per_datum", {}):
                own[key] = parameters[_key(key, columns)][..., columns]
            yield model, [*(array[..., columns] for array in arrays), own]

    def sample(
        self, signal: Tensor, parameters: Mapping[str, Tensor], generator: torch.Generator
    ) -> Tensor:
        parts = self._parts(parameters, signal)
        return torch.cat([model.sample(*own, generator) for model, own in parts], -1)

    def log_prob(self, data: Tensor, signal: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
        parts = self._parts(parameters, data, signal)
        return torch.cat([model.log_prob(*own) for model, own in parts], -1)

    def recorded(self, data: Tensor) -> Tensor:
        """Data `(series, time, column)` in the form that `sample` gives."""
        parts = ((model, data[..., columns]) for model, columns in parts_of(self))
        return torch.cat(
            [m.recorded(own) if hasattr(m, "recorded") else own for m, own in parts], -1
        )

    def check_data(self, data: Tensor) -> None:
        """Refuse data `(..., column)` that the model of their column can never give."""
        for model, columns in parts_of(self):
            if hasattr(model, "check_data"):
                model.check_data(data[..., columns])


def parts_of(whole: ByColumn) -> Iterator[tuple[Any, slice]]:
    """Each model and its columns."""
    first = 0
    for model in whole.models:
        yield model, slice(first, first := first + len(model.observed))


def _key(key: str, columns: slice) -> str:
    return f"{key} from column {columns.start + 1}"
