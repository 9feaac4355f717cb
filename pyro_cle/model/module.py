"""A network and its numbers as a torch module."""

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from pyro_cle.model.arrays import Cells
from pyro_cle.model.checks import check_numbers, check_propensities
from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expansion import Expansion, Parts, by_entry
from pyro_cle.model.expression import TIME, unknown_name
from pyro_cle.model.functions import Functions
from pyro_cle.model.indices import Indices
from pyro_cle.model.network import Network
from pyro_cle.model.quantities import Input, Variable
from pyro_cle.model.reaction import Event, Reaction


class NetworkModule(nn.Module):
    """The part of `CLE` that knows nothing of simulation or files."""

    def __init__(
        self,
        species: Mapping[str, Any],
        parameters: Mapping[str, Any],
        reactions: Sequence[Reaction],
        *,
        fixed: Collection[str] = (),
        definitions: Mapping[str, str | float] | None = None,
        events: Sequence[Event] = (),
        variables: Mapping[str, Variable] | None = None,
        inputs: Mapping[str, Input] | None = None,
        indices: Mapping[str, Any] | None = None,
        functions: Mapping[str, nn.Module] | None = None,
        show_stages: bool = False,
    ) -> None:
        super().__init__()
        for what, given in (("species", species), ("parameters", parameters)):
            if not isinstance(given, Mapping):
                raise TypeError(f"{what} must be a dict of names to numbers, such as {{'A': 1}}.")
        variables, inputs = variables or {}, inputs or {}
        if not (isinstance(variables, Mapping) and isinstance(inputs, Mapping)):
            raise TypeError("variables and inputs must be dicts, such as {'V': Variable(1.0)}.")
        fixed = [fixed] if isinstance(fixed, str) else fixed
        if not isinstance(functions, Mapping | None):
            raise TypeError("functions must be a dict of modules, such as {'f': Spline([0, 7])}.")
        self.reactions = tuple(reactions)
        parts = (fixed, definitions or {}, tuple(events), variables, inputs)
        written = Parts(species, parameters, self.reactions, *parts)
        expansion = Expansion(written, Indices(indices), functions or {}, self._read_cells)
        self._network, self._parts = Network(expansion, show_stages), expansion.flat
        self._definitions = dict(written.definitions)
        if expansion.modules:
            self.functions = Functions(expansion.modules)
        flat = expansion.flat
        species, parameters, variables = flat.species, flat.parameters, flat.variables
        starts = {**species, **{name: variable.start for name, variable in variables.items()}}
        amounts = {name: v for name, v in starts.items() if not isinstance(v, str)}
        self._given = {name: _number(name, v) for name, v in {**parameters, **amounts}.items()}
        self.parameter_values, self.initial_amounts = (
            nn.Parameter(torch.tensor([self._given[name] for name in names]), requires_grad=False)
            for names in (parameters, amounts)
        )
        with torch.no_grad():
            numbers = self._checked_numbers({})
        check_propensities(self._network, {name: float(v) for name, v in numbers.items()})

    @staticmethod
    def _read_cells(path: Any) -> Cells:
        raise NotImplementedError

    @property
    def species_names(self) -> list[str]:
        """The species and then the variables, in the order of a path's last axis."""
        return list(self._network.shown_names)

    @property
    def parameter_names(self) -> list[str]:
        """The parameters, in the order of `parameter_values`."""
        return list(self._given)[: len(self.parameter_values)]

    def extra_repr(self) -> str:
        laws = (
            f"{r.equation}  [{f'rate {r.rate}' if r.propensity is None else r.propensity}]"
            + (f"  [rate noise {r.rate_noise}]" if r.rate_noise else "")
            + (f"  [delay {r.delay} in {r.stages} stages]" if r.stages else "")
            for r in self.reactions
        )
        shown, values = {*self.parameter_names, *self.species_names}, self._numbers({})
        numbers = (f"{k} = {float(v.detach()):g}" for k, v in values.items() if k in shown)
        return "\n".join([*laws, ", ".join(numbers)])

    def _stored_numbers(self, device: Any) -> dict[str, Tensor]:
        stored = torch.cat([self.parameter_values, self.initial_amounts]).to(device)
        given = torch.tensor(list(self._given.values()), dtype=torch.float64, device=stored.device)
        # Give back the digits that float32 storage dropped, unless the value has since changed.
        untouched = stored.detach().float() == given.float()
        exact = stored.double() + torch.where(untouched, given - stored.detach().double(), 0.0)
        numbers = dict(zip(self._given, exact, strict=True))
        if functions := self._network.functions:
            for function, weights in zip(functions.values(), self.functions.weights(), strict=True):
                numbers |= zip(function.weights, weights.to(exact), strict=True)
        return numbers

    def _by_entry(self, given: Mapping[str, Any], where: str) -> dict[str, Any]:
        """Values by flat name, of which each may hold one number a path."""
        indices = self._network.indices
        flat = by_entry(indices, given, where, self._read_cells, batched=True)
        for name in indices.built_in.keys() & flat.keys():
            if not (isinstance(value := flat.pop(name), Real) and value == indices.built_in[name]):
                raise indices.unchangeable(name)
        return flat

    def _numbers(self, overrides: Mapping[str, Tensor], device: Any = None) -> dict[str, Tensor]:
        """Every parameter and initial amount in float64, `overrides` first."""
        numbers = self._stored_numbers(device) | dict(overrides)
        zero = self.parameter_values.new_zeros((), dtype=torch.float64, device=device)
        for name, expression in self._network.initial.items():
            if name not in numbers:
                numbers[name] = evaluate(expression, numbers | {TIME.name: zero})
        return numbers

    def _checked_numbers(self, parameters: Mapping[str, Any] | None) -> dict[str, Tensor]:
        known = dict.fromkeys([*self._network.parameters, *self._network.state_names])
        overrides = {}
        for name, value in self._by_entry(parameters or {}, "parameters").items():
            if name not in known:
                raise unknown_name(name, known, "parameters")
            if isinstance(value, str):
                raise TypeError(f"{name} must be a number or a tensor, not the text {value!r}.")
            overrides[name] = torch.as_tensor(
                value, dtype=torch.float64, device=self.parameter_values.device
            )
        numbers = self._numbers(overrides)
        check_numbers(self._network, numbers)
        return numbers


def _number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be one number, not {value!r}.") from None


# Every public member of `CLE` is kept for good, so the rest of the package comes through these.


def network_of(model: NetworkModule) -> Network:
    return model._network  # noqa: SLF001


def written_parts(model: NetworkModule) -> Parts:
    """Reactions and definitions as the user gave them, and the other parts by flat name."""
    return replace(model._parts, reactions=model.reactions, definitions=model._definitions)  # noqa: SLF001


def flat_values(model: NetworkModule, given: Mapping[str, Any], where: str) -> dict[str, Any]:
    """With `u[young]` and `u[old]` in place of `u[a]` or `u`."""
    return model._by_entry(given, where)  # noqa: SLF001


def with_network(model: NetworkModule, network: Network) -> NetworkModule:
    """The same numbers in another network of the same names."""
    other = copy.copy(model)
    other._network = network  # noqa: SLF001
    return other


def numbers_of(
    model: NetworkModule, overrides: Mapping[str, Tensor] | None = None, device: Any = None
) -> dict[str, Tensor]:
    """Every parameter and initial amount in float64, `overrides` first."""
    return model._numbers(overrides or {}, device)  # noqa: SLF001


def stored_numbers(model: NetworkModule, device: Any) -> dict[str, Tensor]:
    """`numbers_of`, without the initial amounts that are expressions."""
    return model._stored_numbers(device)  # noqa: SLF001


def checked_numbers(
    model: NetworkModule, parameters: Mapping[str, Any] | None = None
) -> dict[str, Tensor]:
    """`numbers_of`, for values that a user gave."""
    return model._checked_numbers(parameters)  # noqa: SLF001
