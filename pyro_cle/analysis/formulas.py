"""The expressions that a user asks of a fit, as trees with flat names."""

from collections.abc import Collection, Mapping
from numbers import Real

from pyro_cle.model.expression import (
    TIME,
    Call,
    Expression,
    Symbol,
    names_in,
    rewritten,
    substitute,
)
from pyro_cle.model.indices import PastTheEnd
from pyro_cle.model.network import Network
from pyro_cle.model.parser import called, parse
from pyro_cle.simulation.dynamics.tally import TallyBuilder
from pyro_cle.simulation.experiment import Experiment

#: Before a name: its value without any series' random effect.
POPULATION = "@population "


class Formulas:
    """`drawn` are the names that the posterior holds. Making one checks every expression.

    Attributes:
        written: By flat name, with the earlier quantities filled in.
        resolved: The same in terms of parameters, states, inputs, counts and the time.
    """

    def __init__(
        self, experiment: Experiment, expressions: Mapping[str, str], drawn: Collection[str]
    ) -> None:
        self._network = network = experiment.network
        self._extra = {*drawn, *(name for one in experiment.conditions for name in one)}
        own = {*network.parameters, *network.state_names, *network.inputs, *network.definitions}
        own |= {*self._extra, "t", "time", "pi"}
        extra = {*self._extra, *(POPULATION + name for name in own)}
        builder = TallyBuilder(network, experiment.times, extra)
        self.written: dict[str, Expression] = {}
        self.resolved: dict[str, Expression] = {}
        for name, text in _flat(network, expressions).items():
            where = f"the derived quantity {name}"
            try:
                tree = network.summed(parse(text), where)
            except ValueError as error:
                raise ValueError(f"In {where}: {error}") from None
            tree = substitute(tree, {k: v for k, v in self.written.items() if k not in own})
            self.written[name] = rewritten(tree, lambda call: self._typical(call, where))  # noqa: B023
            self.resolved[name] = builder.resolve(self.written[name], where)

    def _typical(self, call: Call, where: str) -> Expression:
        if called(call) != "population" or "population" in self._network.functions:
            return call
        tree = self._network.resolve(call.args[0], where, self._extra)
        if len(call.args) > 1 or names_in(tree) & {*self._network.state_names}:
            raise ValueError(f"population() takes one expression of parameters, in {where}.")
        fixed = names_in(tree) - self._moving
        return substitute(tree, {name: Symbol(POPULATION + name) for name in fixed})

    @property
    def _moving(self) -> set[str]:
        return {*self._network.state_names, *self._network.inputs, TIME.name}

    def is_timed(self, name: str) -> bool:
        return bool(names_in(self.resolved[name]) & self._moving) or self.is_unstored(name)

    def is_unstored(self, name: str) -> bool:
        """Whether it needs more than a result's species: counts, marks or a delay's stages."""
        stages = {*self._network.state_names} - {*self._network.shown_names}
        return any(
            used in stages or used.startswith(("@rise ", "@total ", "@mark "))
            for used in names_in(self.resolved[name])
        )


def _flat(network: Network, expressions: Mapping[str, str]) -> dict[str, str]:
    """A free index gives a quantity for each label."""
    is_sound = isinstance(expressions, Mapping) and all(
        isinstance(name, str) and name.strip() and isinstance(text, str | Real)
        for name, text in expressions.items()
    )
    if not (is_sound and expressions):
        raise ValueError(
            f"Give one or more expressions by name, as in {{'R0': 'beta / gamma'}}, not "
            f"{expressions!r}."
        )
    indices, found = network.indices, {}
    for name, text in expressions.items():
        for binding in indices.bindings(indices.free(name) or indices.free(text)):
            try:
                flat, bound = indices.header(name.strip(), binding), indices.bound(text, binding)
            except PastTheEnd:
                continue
            if flat in found:
                raise ValueError(f"Two derived quantities are named {flat}. Rename one.")
            found[flat] = bound
    return found
