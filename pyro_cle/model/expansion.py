"""A model as it was written, to one of plain names: no indices, no delays and no modules."""

import copy
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from itertools import islice
from typing import Any

from torch import nn

from pyro_cle.model.arrays import Array, Cells
from pyro_cle.model.delays import chain_of, stem_of
from pyro_cle.model.expression import Symbol, factors_of
from pyro_cle.model.functions import Function, check_module, weights_of
from pyro_cle.model.indices import Binding, Indices, PastTheEnd, is_file
from pyro_cle.model.parser import is_built_in, joined, parse, split
from pyro_cle.model.quantities import Input, Variable
from pyro_cle.model.reaction import Event, Reaction, label_of, law_of, sides_of
from pyro_cle.model.spline import Spline

MAX_REACTIONS = 5_000
#: From this many entries on, a matrix is built in as numbers, and its zeros cost nothing.
LARGE_MATRIX = 1_000

Reader = Callable[[Any], Cells]


@dataclass
class Parts:
    """The arguments of a model."""

    species: Mapping[str, Any]
    parameters: Mapping[str, Any]
    reactions: Sequence[Reaction]
    fixed: Collection[str] = ()
    definitions: Mapping[str, Any] = field(default_factory=dict)
    events: Sequence[Event] = ()
    variables: Mapping[str, Variable] = field(default_factory=dict)
    inputs: Mapping[str, Input] = field(default_factory=dict)


def check_kinds(parts: Iterable[object], kind: type, example: str) -> None:
    for part in parts:
        if not isinstance(part, kind):
            article = "an" if kind.__name__[0] in "EI" else "a"
            raise TypeError(f"{part!r} is not {article} {kind.__name__}. Write {example}.")


def by_entry(
    indices: Indices,
    given: Mapping[str, Any],
    where: str,
    read: Reader | None = None,
    batched: bool = False,
) -> dict[str, Any]:
    """The value of each flat name. `I[old]` goes before `I[a]`, wherever it stands."""
    if not indices:
        return dict(given)
    found: dict[str, tuple[int, Any]] = {}
    for name, value in given.items():
        entries = indices.entries(name, where)
        over = list(next(iter(entries.values())))
        values = Array(indices, name, over).values(
            read(value) if over and read and is_file(value) else value, batched
        )
        for (entry, binding), own in zip(entries.items(), values, strict=True):
            if entry in found and found[entry][0] == len(over):
                raise ValueError(f"{entry} is given twice in {where}. Remove one.")
            if entry not in found or len(over) < found[entry][0]:
                found[entry] = len(over), (own, binding)
    return {entry: _bound(indices, *pair) for entry, (_, pair) in found.items()}


def _bound(indices: Indices, value: Any, binding: Binding) -> Any:
    """Text, or the texts in a reaction, an event or a variable, with labels for indices."""
    if isinstance(value, Reaction | Event | Variable):
        own = {part.name: getattr(value, part.name) for part in fields(value)}
        return replace(value, **{k: indices.bound(text, binding) for k, text in own.items()})
    return indices.bound(value, binding)


class Expansion:
    """
    Attributes:
        flat: The parts, with flat names. Weights are not among the parameters.
        modules: By flat name, and `functions` likewise.
        stages: The species that stand for delays, and `pending` those of each named reaction.
    """

    def __init__(
        self, parts: Parts, indices: Indices, modules: Mapping[str, Any], read: Reader
    ) -> None:
        check_kinds(parts.reactions, Reaction, "Reaction('A -> B', rate='k')")
        check_kinds(parts.events, Event, "Event(12, {'A': 'A + 100'})")
        self.indices, self._read = indices, read
        self.modules: dict[str, nn.Module] = {}
        self.functions: dict[str, Function] = {}
        self.stages: dict[str, float | str] = {}
        self.pending: dict[str, list[str]] = {}
        kinds = ("species", "parameters", "definitions", "variables", "inputs")
        self._taken = {split(name)[0] for kind in kinds for name in getattr(parts, kind)}
        for kind in kinds:
            for name in sorted(getattr(parts, kind), key=lambda name: -len(indices.free(name))):
                indices.declare(name, kind)
        self._add_functions(modules)
        for kind in kinds:
            for name in indices.arrays.keys() & getattr(parts, kind).keys():
                raise ValueError(f"{name!r} names both an array and one of the {kind}. Rename one.")
        flat = {kind: by_entry(indices, getattr(parts, kind), kind, read) for kind in kinds}
        for name, variable in parts.variables.items():
            self._set_starts(name, variable, flat["variables"])
        self._build_in_matrices(flat["parameters"], flat["definitions"])
        every = (own for k, one in enumerate(parts.reactions, 1) for own in self._each(one, k))
        reactions = list(islice(every, max(MAX_REACTIONS, len(parts.reactions)) + 1))
        if len(reactions) > max(MAX_REACTIONS, len(parts.reactions)):
            raise ValueError(
                f"With its indices and delays written out, the model is over the limit of "
                f"{MAX_REACTIONS} reactions. Set the rates of rare routes to 0, or let groups act "
                "on each other through a sum in one rate."
            )
        flat["species"] |= self.stages
        self.flat = Parts(
            reactions=reactions,
            fixed=[entry for name in parts.fixed for entry in indices.entries(name, "fixed")],
            events=[own for event in parts.events for own in self._events(event)],
            **flat,
        )

    def _set_starts(self, name: str, variable: Any, flat: dict[str, Variable]) -> None:
        """One `Variable` for all labels may have a start for each."""
        if isinstance(variable, Variable) and self.indices.free(name):
            starts = by_entry(self.indices, {name: variable.start}, "variables", self._read)
            for entry, start in starts.items():
                if flat[entry].start is variable.start or is_file(flat[entry].start):
                    flat[entry] = replace(flat[entry], start=start)

    def _add_functions(self, given: Mapping[str, Any]) -> None:
        indices = self.indices
        for name in given:
            if not isinstance(name, str) or is_built_in(split(name)[0]):
                raise ValueError(f"{name!r} cannot name a function: it is built in. Rename it.")
            if split(name)[0] in self._taken:
                raise ValueError(f"{name!r} names a function and something else. Rename one.")
            indices.declare(name, "functions")
        for name, module in by_entry(indices, given, "functions", self._read).items():
            check_module(name, module)
            is_taken = any(module is other for other in self.modules.values())
            self.modules[name] = copy.deepcopy(module) if is_taken and "[" in name else module
        for name, module in self.modules.items():
            base, labels = split(name)
            is_spline, count = isinstance(module, Spline), len(weights_of(module))
            places = module.knots if isinstance(module, Spline) else range(count)
            index = f"{base}_{'knot' if is_spline else 'weight'}"
            coordinates: dict[str, str | float] = {str(i): at for i, at in enumerate(places)}
            if indices.coordinates.setdefault(index, coordinates) != coordinates:
                raise ValueError(f"The modules of {base} must be alike, with the same knots.")
            indices.arrays[base] = (*indices.arrays.get(base, ())[: len(labels)], index)
            indices.functions.add(base)
            weights = [joined(base, [*labels, str(i)]) for i in range(count)]
            self.functions[name] = Function(name, module, weights)
        self._taken |= indices.functions

    def _build_in_matrices(self, parameters: dict[str, Any], definitions: dict[str, Any]) -> None:
        indices = self.indices
        large = {
            base
            for base, own in indices.arrays.items()
            if len(own) > 1 and math.prod(indices.shape(own)) >= LARGE_MATRIX
        }
        for name in [name for name in parameters if name.partition("[")[0] in large]:
            # What is no number stays, to be refused with the other parameters.
            with suppress(TypeError, ValueError):
                if math.isfinite(float(parameters[name])):
                    indices.built_in[name] = float(parameters.pop(name))
        for name in [name for name in definitions if name.partition("[")[0] in large]:
            if any(self._is_zero(factor, {}) for factor in factors_of(parse(definitions[name]))):
                indices.built_in[name] = 0.0
                del definitions[name]

    def _is_zero(self, factor: object, binding: Binding) -> bool:
        name = self.indices.bound_name(factor.name, binding) if isinstance(factor, Symbol) else ""
        return self.indices.built_in.get(name) == 0

    def _each(self, reaction: Reaction, number: int) -> Iterator[Reaction]:
        """The plain reactions that one stands for."""
        indices = self.indices
        over = indices.free(reaction.name, reaction.equation)
        texts = [getattr(reaction, part.name) for part in fields(reaction)]
        for index in (index for index in indices.free(*texts) if index not in over):
            raise ValueError(
                f"The index {index} is free in reaction {label_of(reaction)}: it is in neither "
                f"the equation nor the name. Sum over it, as in sum(..., {index})."
            )
        stem = stem_of(reaction, number, self._taken) if reaction.stages else ""
        if stem:
            self._taken.add(stem)
            indices.arrays |= {
                f"{stem}{k + 1}": (*over,) for k in range(reaction.stages or 0) if over
            }
        factors = factors_of(law_of(reaction)) if indices.built_in else ()
        species = [
            name for side in sides_of(reaction) for name in side if "+" in name or "-" in name
        ]
        for binding in indices.bindings(over):
            # Such as ageing, out of the last group.
            with suppress(PastTheEnd):
                for name in species:
                    indices.bound_name(name, binding)
                yield from self._one(reaction, binding, factors, stem)

    def _one(
        self, reaction: Reaction, binding: Binding, factors: Sequence[object], stem: str
    ) -> list[Reaction]:
        indices = self.indices
        try:
            if any(self._is_zero(factor, binding) for factor in factors):
                is_own = binding and indices.free(reaction.name) == list(binding)
                if is_own and split(reaction.name or "")[0] not in self._taken:
                    indices.built_in[indices.bound(reaction.name, binding)] = 0.0
                return []
            own = _bound(indices, reaction, binding) if indices else reaction
        except PastTheEnd as error:
            raise ValueError(f"In reaction {label_of(reaction)}, {error}") from None
        if not stem:
            reactants, products = sides_of(own)
            # Such as travel from a patch to itself.
            return [] if binding and reactants == products and not own.name else [own]
        chain = chain_of(own, stem, binding.values())
        self.stages |= chain.stages
        if own.name:
            self.pending.setdefault(own.name, []).extend(chain.stages)
        return chain.reactions

    def _events(self, event: Event) -> Iterator[Event]:
        """One for each label in its time or condition. Other indices run within an event."""
        indices = self.indices
        over = indices.free(event.time, event.every, event.delay, event.priority)
        for binding in indices.bindings(over):
            own = {
                indices.bound(name, binding): indices.bound(value, binding)
                for name, value in event.assignments.items()
            }
            assignments = by_entry(indices, own, f"the event at {event.time}", self._read)
            yield replace(_bound(indices, event, binding), assignments=assignments)
