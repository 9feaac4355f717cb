"""A reaction network with every name resolved: the one source of all simulators."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import islice

from pyro_cle.model.expression import (
    TIME,
    Call,
    Expression,
    Number,
    names_in,
    substitute,
    unknown_name,
    walk,
)
from pyro_cle.model.parser import KEYWORDS, MAX_DEPTH, NAME, parse
from pyro_cle.model.reaction import Event, Reaction, label_of, law_of, sides_of

MAX_SPECIES = 1_000
MAX_REACTIONS = 5_000
MAX_TERMS = 50_000

_BUILT_IN: dict[str, Expression] = {"t": TIME, "time": TIME, "pi": Number(math.pi)}


class Network:
    """The structure of a model, without its numbers. Never changed once built."""

    def __init__(
        self,
        species: Mapping[str, str | float],
        parameters: Collection[str],
        reactions: Sequence[Reaction],
        fixed: Collection[str],
        definitions: Mapping[str, str | float],
        events: Sequence[Event],
    ) -> None:
        _check_names(species=species, parameter=parameters, definition=definitions)
        _check_size(species, reactions)
        self.species = tuple(species)
        self.parameters = tuple(parameters)
        for name in fixed:
            self._check_species(name, "fixed")
        self.definitions: dict[str, Expression] = {}
        self._define(definitions)
        self.labels = tuple(label_of(reaction) for reaction in reactions)
        #: (reaction, species): the net change that one event makes.
        self.stoichiometry = tuple(self._changes(reaction, fixed) for reaction in reactions)
        self.propensities = tuple(
            self.resolve(law_of(reaction), f"reaction {label_of(reaction)}")
            for reaction in reactions
        )
        #: The initial amounts that are expressions of parameters.
        self.initial = {
            name: self._of_parameters(amount, f"the initial amount of {name}")
            for name, amount in species.items()
            if isinstance(amount, str)
        }
        self.events = tuple(self._event(event) for event in events)

    def describe(self) -> str:
        """Text that is equal for two networks just when they are."""
        fields = ("species", "parameters", "stoichiometry", "propensities", "initial", "events")
        return repr([getattr(self, name) for name in fields])

    def resolve(self, tree: Expression, where: str, extra: Collection[str] = ()) -> Expression:
        """`tree` in terms of species, parameters, `extra` names and the time alone."""
        own = {*self.species, *self.parameters, *extra}
        known = {**_BUILT_IN, **self.definitions}
        for name in sorted(names_in(tree) - own - known.keys()):
            raise unknown_name(name, [*self.species, *self.parameters, *self.definitions], where)
        resolved = substitute(tree, {k: v for k, v in known.items() if k not in own})
        if any(islice(walk(resolved), MAX_TERMS, None)) or _depth(resolved) > 2 * MAX_DEPTH:
            raise ValueError(
                f"With definitions filled in, {where} is over the limit of {MAX_TERMS} terms "
                f"or {2 * MAX_DEPTH} levels. Simplify it."
            )
        return resolved

    def _define(self, definitions: Mapping[str, str | float]) -> None:
        trees = {name: parse(text) for name, text in definitions.items()}
        needs = {name: sorted(names_in(tree) & trees.keys()) for name, tree in trees.items()}
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            circle = " -> ".join(error.args[1])
            raise ValueError(f"Definitions run in a circle: {circle}. Break it.") from None
        for name in order:
            self.definitions[name] = self.resolve(trees[name], f"the definition of {name}")

    def _check_species(self, name: str, where: str) -> None:
        if name not in self.species:
            raise unknown_name(name, self.species, f"the species of {where}")

    def _changes(self, reaction: Reaction, fixed: Collection[str]) -> tuple[float, ...]:
        reactants, products = sides_of(reaction)
        for name in (*reactants, *products):
            self._check_species(name, f"reaction {label_of(reaction)}")
        return tuple(
            0.0 if name in fixed else products.get(name, 0.0) - reactants.get(name, 0.0)
            for name in self.species
        )

    def _of_parameters(self, source: str | float, where: str) -> Expression:
        tree = self.resolve(parse(source), where)
        for name in sorted(names_in(tree) - set(self.parameters)):
            raise ValueError(f"Only parameters may appear in {where}, not {name.lstrip('@')!r}.")
        return tree

    def _event(self, event: Event) -> tuple[Expression, dict[str, Expression]]:
        where = f"the event at {event.time}"
        for name in event.assignments:
            self._check_species(name, where)
        amounts = {name: self.resolve(parse(v), where) for name, v in event.assignments.items()}
        return self._of_parameters(event.time, f"the time of {where}"), amounts


def _depth(tree: Expression) -> int:
    level, depth = [tree], 0
    while level:
        level = [arg for node in level if isinstance(node, Call) for arg in node.args]
        depth += 1
    return depth


def _check_names(**groups: Collection[str]) -> None:
    kinds: dict[str, str] = {}
    for kind, names in groups.items():
        for name in names:
            if not isinstance(name, str) or not re.fullmatch(NAME, name) or name in KEYWORDS:
                raise ValueError(
                    f"{name!r} cannot name a {kind}. Use letters, digits and '_', "
                    f"with no digit first, and none of {', '.join(KEYWORDS)}."
                )
            if name in kinds:
                raise ValueError(f"{name!r} names both a {kinds[name]} and a {kind}. Rename one.")
            kinds[name] = kind


def _check_size(species: Collection[str], reactions: Sequence[Reaction]) -> None:
    if not species or not reactions:
        raise ValueError("A model needs at least one species and one reaction.")
    if len(species) > MAX_SPECIES or len(reactions) > MAX_REACTIONS:
        raise ValueError(
            f"The network has {len(species)} species and {len(reactions)} reactions, over the "
            f"limit of {MAX_SPECIES} and {MAX_REACTIONS}. Reduce the model."
        )
    for reaction in reactions:
        if not isinstance(reaction, Reaction):
            raise TypeError(f"{reaction!r} is not a Reaction. Write Reaction('A -> B', rate='k').")
