"""The model as users hold it: a torch module over a network, with the ways to simulate and load."""

import os
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from pyro_cle.model.checks import check_numbers, check_propensities
from pyro_cle.model.evaluation import evaluate_at
from pyro_cle.model.network import Network
from pyro_cle.model.reaction import Event, Reaction


class CLE(nn.Module):
    def __init__(
        self,
        species: Mapping[str, float | str],
        parameters: Mapping[str, float],
        reactions: Sequence[Reaction],
        *,
        fixed: Collection[str] = (),
        definitions: Mapping[str, str | float] | None = None,
        events: Sequence[Event] = (),
    ) -> None:
        super().__init__()
        self._network = Network(species, parameters, reactions, fixed, definitions or {}, events)
        self.species_names = list(species)
        self.parameter_names = list(parameters)
        self.reactions = tuple(reactions)
        numbers = {**parameters, **{k: float(evaluate_at(self._network.initial[k], parameters)) if isinstance(v, str) else v for k, v in species.items()}}
        check_numbers(self._network, {k: torch.tensor(float(v)) for k, v in numbers.items()})
        check_propensities(self._network, numbers)
