"""A reaction network with every name resolved: the one source of all simulators."""

import copy
import math
import re
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from itertools import islice
from typing import Any, NamedTuple, Self

from pyro_cle.model.expansion import MAX_REACTIONS, Expansion, check_kinds
from pyro_cle.model.expression import (
    TIME,
    ZERO,
    Call,
    Expression,
    Number,
    Symbol,
    calls_of,
    names_in,
    rewritten,
    substitute,
    total,
    unknown_name,
    walk,
)
from pyro_cle.model.parser import KEYWORDS, MAX_DEPTH, NAME, called, parse, split, unknown_function
from pyro_cle.model.quantities import Input, Variable
from pyro_cle.model.reaction import Reaction, label_of, law_of, noise_of, sides_of
from pyro_cle.model.rules import rule_of
from pyro_cle.model.sums import without_sums

MAX_SPECIES = 1_000
MAX_TERMS = 50_000

_BUILT_IN: dict[str, Expression] = {"t": TIME, "time": TIME, "pi": Number(math.pi)}


#: Functions that have a meaning in one place only.
_PLACES = {"binomial": "an event's assignments", "change": "what is observed"}


class Motion(NamedTuple):
    """How a variable moves."""

    rate: Expression
    noise: Expression


class Network:
    """The structure of a model, without its numbers. Never changed once built."""

    def __init__(self, expansion: Expansion, show_stages: bool = False) -> None:
        flat, self.indices, self.functions = expansion.flat, expansion.indices, expansion.functions
        species, reactions, fixed, events = flat.species, flat.reactions, flat.fixed, flat.events
        definitions, variables, inputs = flat.definitions, flat.variables, flat.inputs
        weights = (name for function in self.functions.values() for name in function.weights)
        parameters = [*flat.parameters, *weights]
        _check_names(
            species=species,
            parameter=parameters,
            definition=definitions,
            variable=variables,
            input=inputs,
        )
        _check_size([*species, *variables], reactions)
        check_kinds(variables.values(), Variable, "Variable(1.0, rate='g * V')")
        check_kinds(inputs.values(), Input, "Input([0, 7], [2.5, 4.0])")
        self.species, self.parameters = tuple(species), tuple(parameters)
        #: What a path holds: the species, then the variables.
        self.state_names = (*species, *variables)
        #: Those that users see: without the stages of delays, unless they were asked for.
        self.shown_names = tuple(
            name for name in self.state_names if show_stages or name not in expansion.stages
        )
        self._pending, self._is_growing = expansion.pending, True
        #: The calls of its functions, with the arguments as they were written.
        self.calls: list[Call] = []
        self.inputs, self.fixed = dict(inputs), frozenset(fixed)
        for name in fixed:
            self._check_species(name, "fixed")
        #: What-ifs, in order: each gives the expressions that have come to stand for parameters.
        self.revisions: tuple[Mapping[str, Expression], ...] = ()
        self.definitions: dict[str, Expression] = {}
        self._define(definitions)
        self.reaction_names = tuple(reaction.name for reaction in reactions)
        self.labels = tuple(label_of(reaction) for reaction in reactions)
        #: (reaction, species): the net change that one event makes.
        self.stoichiometry = tuple(self._changes(reaction, fixed) for reaction in reactions)
        self.propensities = tuple(
            self.resolve(law_of(reaction), f"reaction {label_of(reaction)}")
            for reaction in reactions
        )
        #: By the reaction's position, for those that have one.
        self.rate_noises = {
            j: self.resolve(noise, f"the rate_noise of reaction {self.labels[j]}")
            for j, noise in enumerate(map(noise_of, reactions))
            if noise != ZERO
        }
        self.variables = {
            name: Motion(
                self.resolve(parse(variable.rate or 0), f"the rate of {name}"),
                self.resolve(parse(variable.noise or 0), f"the noise of {name}"),
            )
            for name, variable in variables.items()
        }
        columns = zip(self.species, zip(*self.stoichiometry, strict=True), strict=False)
        #: The states that change between events. To a switch, the others are like parameters.
        self.moving = frozenset(name for name, column in columns if any(column)) | {
            name for name, motion in self.variables.items() if motion != (ZERO, ZERO)
        }
        starts = {**species, **{name: variable.start for name, variable in variables.items()}}
        #: The initial values that are expressions of parameters.
        self.initial = {
            name: self.of_parameters(amount, f"the initial amount of {name}")
            for name, amount in starts.items()
            if isinstance(amount, str)
        }
        self.events = tuple(rule_of(event, self) for event in events)
        self._is_growing = False

    def describe(self) -> str:
        """Text that is equal for two networks just when they are."""
        fields = ("species", "parameters", "stoichiometry", "propensities", "initial")
        events = tuple(rule.describe() for rule in self.events)
        optional = [part for part in (self.variables, self.inputs, self.rate_noises) if part]
        return repr([*(getattr(self, name) for name in fields), events, *optional])

    def changed(self, **fields: Any) -> Self:
        """A copy with other values of some attributes."""
        other = copy.copy(self)
        vars(other).update(fields)
        vars(other).pop("_own_names", None)
        return other

    @property
    def shown_positions(self) -> list[int]:
        shown = set(self.shown_names)
        return [i for i, name in enumerate(self.state_names) if name in shown]

    @cached_property
    def _own_names(self) -> dict[str, None]:
        return dict.fromkeys((*self.state_names, *self.parameters, *self.inputs))

    def summed(self, tree: Expression, where: str) -> Expression:
        return without_sums(tree, self.indices, where)

    def expanded(self, tree: Expression, where: str) -> Expression:
        """With its sums, its calls of modules and `pending()` written out."""
        tree = self.summed(tree, where)
        if not any(isinstance(n, Call) and (called(n) or n.op == "pending") for n in walk(tree)):
            return tree

        def written_out(call: Call) -> Expression:
            if call.op == "pending":
                return self._on_their_way(call.args[0], where)
            if (name := called(call)) is None:
                return call
            if name not in self.functions:
                raise unknown_function(name, self.functions, where)
            if self._is_growing:
                self.calls.append(call)
            return self.functions[name](*call.args)

        return rewritten(tree, written_out)

    def _on_their_way(self, reaction: Expression, where: str) -> Expression:
        name = reaction.name if isinstance(reaction, Symbol) else "..."
        if reaction != ZERO and name not in self._pending:
            raise unknown_name(
                name, self._pending, f"pending() in {where}, among delayed reactions"
            )
        return total(*map(Symbol, self._pending.get(name, ())))

    def resolve(
        self, tree: Expression, where: str, extra: Collection[str] = (), allowed: str = ""
    ) -> Expression:
        """`tree` in terms of states, parameters, inputs, `extra` names and the time alone.

        `allowed` is a function that only some places may call.
        """
        own, tree = self._own_names, self.expanded(tree, where)
        unknown = sorted(name for name in names_in(tree) if name not in own and name not in extra)
        known = {name: self.definitions.get(name, _BUILT_IN.get(name)) for name in unknown}
        for name in (name for name in unknown if known[name] is None):
            counted = filter(None, self.reaction_names) if allowed == "change" else ()
            error = unknown_name(name, [*own, *self.definitions, *counted], where)
            raise self.indices.misspelt(name, where) or ValueError(
                f"{error} If it is a new one, add it to the model's parameters."
            )
        for call in calls_of(tree, *_PLACES.keys() - {allowed}):
            raise ValueError(f"{call.op}() belongs in {_PLACES[call.op]}, not in {where}.")
        resolved = substitute(tree, {name: found for name, found in known.items() if found})
        if any(islice(walk(resolved), MAX_TERMS, None)) or _depth(resolved) > 2 * MAX_DEPTH:
            raise ValueError(
                f"With definitions filled in, {where} is over the limit of {MAX_TERMS} terms "
                f"or {2 * MAX_DEPTH} levels. Simplify it."
            )
        return resolved

    def of_parameters(self, source: str | float, where: str) -> Expression:
        tree = self.resolve(parse(source), where)
        for name in sorted(names_in(tree).difference(self.parameters)):
            raise ValueError(f"Only parameters may appear in {where}, not {name.lstrip('@')!r}.")
        return tree

    def _define(self, definitions: Mapping[str, str | float]) -> None:
        trees = {
            name: self.expanded(parse(text), f"the definition of {name}")
            for name, text in definitions.items()
        }
        needs = {name: sorted(names_in(tree) & trees.keys()) for name, tree in trees.items()}
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            circle = " -> ".join(error.args[1])
            raise ValueError(f"Definitions run in a circle: {circle}. Break it.") from None
        for name in order:
            self.definitions[name] = self.resolve(trees[name], f"the definition of {name}")

    def _check_species(self, name: str, where: str) -> None:
        if name in self.state_names[len(self.species) :]:
            raise ValueError(f"{name} is a variable, but {where} takes species. Make it one.")
        if name not in self.species:
            error = self.indices.misspelt(name, where)
            raise error or unknown_name(name, self.species, f"the species of {where}")

    def _changes(self, reaction: Reaction, fixed: Collection[str]) -> tuple[float, ...]:
        reactants, products = sides_of(reaction)
        for name in (*reactants, *products):
            self._check_species(name, f"reaction {label_of(reaction)}")
        return tuple(
            0.0 if name in fixed else products.get(name, 0.0) - reactants.get(name, 0.0)
            for name in self.species
        )


def _depth(tree: Expression) -> int:
    level, depth = [tree], 0
    while level:
        below = (arg for node in level if isinstance(node, Call) for arg in node.args)
        level = list({id(arg): arg for arg in below}.values())
        depth += 1
    return depth


def _check_names(**groups: Collection[str]) -> None:
    kinds: dict[str, str] = {}
    for kind, names in groups.items():
        for name in names:
            base = split(name)[0]
            if not isinstance(name, str) or not re.fullmatch(NAME, base) or base in KEYWORDS:
                raise ValueError(
                    f"{name!r} cannot name a {kind}. Use letters, digits and '_', "
                    f"with no digit first, and none of {', '.join(KEYWORDS)}."
                )
            if name in kinds:
                raise ValueError(f"{name!r} names both a {kinds[name]} and a {kind}. Rename one.")
            kinds[name] = kind


def _check_size(species: Collection[str], reactions: Sequence[Reaction]) -> None:
    if not species:
        raise ValueError("A model needs at least one species or variable.")
    if len(species) > MAX_SPECIES or len(reactions) > MAX_REACTIONS:
        raise ValueError(
            f"The network has {len(species)} species and {len(reactions)} reactions, over the "
            f"limit of {MAX_SPECIES} and {MAX_REACTIONS}. Reduce the model."
        )
