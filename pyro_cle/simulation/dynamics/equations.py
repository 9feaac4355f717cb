"""A network's expressions, rewritten into the form that a process runs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

from pyro_cle.model.expression import (
    COMPARISONS,
    TIME,
    Call,
    Expression,
    Number,
    Symbol,
    calls_of,
    difference,
    names_in,
    product,
    substitute,
)
from pyro_cle.model.network import Motion, Network
from pyro_cle.model.rules import Rule, Timed, Triggered
from pyro_cle.model.switches import frozen, gaps
from pyro_cle.simulation.dynamics.tally import Tally
from pyro_cle.simulation.dynamics.timeline import input_formula

#: The time at which a jump method reads the rates that drift during its leap.
CLOCK = Symbol("@clock")


def pace_of(reaction: int) -> Symbol:
    """The time for which a reaction with `rate_noise` acts in a step, over the step."""
    return Symbol(f"@pace {reaction}")


class Dynamics:
    """Inputs are written in row values, and switches are frozen. `sloped` names inputs.

    In `discrete_time` the steps are part of the model, so no switch cuts one short.
    """

    def __init__(self, network: Network, sloped: frozenset[str], discrete_time: bool) -> None:
        self.network, moving, self.discrete_time = network, network.moving, discrete_time
        self.inputs = {name: input_formula(name, name in sloped) for name in network.inputs}
        laws = [substitute(law, self.inputs) for law in network.propensities]
        motions = {
            name: [substitute(part, self.inputs) for part in motion]
            for name, motion in network.variables.items()
            if name in network.moving
        }
        noises = {j: substitute(noise, self.inputs) for j, noise in network.rate_noises.items()}
        self.rules = [self._with_inputs(rule) for rule in network.events]
        conditions = [rule.condition for rule in self.rules if isinstance(rule, Triggered)]
        self.laws = [frozen(law, moving) for law in laws]
        #: By the reaction's position.
        self.rate_noises = {j: frozen(noise, moving) for j, noise in noises.items()}
        #: Of the variables that move.
        self.motions = {
            name: Motion(*(frozen(part, moving) for part in parts))
            for name, parts in motions.items()
        }
        timed = [*laws, *(part for parts in motions.values() for part in parts), *conditions]
        timed += noises.values()
        cutting = conditions if discrete_time else timed
        #: Functions of the time, at whose zeros something switches.
        self.gaps = list(dict.fromkeys(gap for tree in cutting for gap in gaps(tree, moving)))
        comparisons = (call for tree in conditions for call in calls_of(tree, *COMPARISONS))
        #: Functions of the state, at whose zeros an event's condition may turn between events.
        self.thresholds = list(
            dict.fromkeys(
                frozen(_positive_side(call), moving)
                for call in comparisons
                if names_in(call) & moving
            )
        )
        #: For each reaction, whether a variable or an input moves its rate between events.
        self.drifting = [
            not names_in(law).isdisjoint({*self.motions, *(f"@slope {name}" for name in sloped)})
            for law in self.laws
        ]
        times = [part for rule in self.rules if isinstance(rule, Timed) for part in rule.timing]
        #: The names that decide when something switches or happens.
        self.timing_names = frozenset(
            name for tree in (*self.gaps, *times) for name in names_in(tree)
        )
        self.uses_time = any(TIME.name in names_in(tree) for tree in timed)

    @property
    def may_tie(self) -> bool:
        """Whether two events may have the same priority, so that their order is left to chance."""
        ranks = [rule.priority for rule in self.rules if rule.priority is not None]
        are_numbers = all(isinstance(rank, Number) for rank in ranks)
        return len(ranks) > 1 and not (are_numbers and len(set(ranks)) == len(ranks))

    def _with_inputs(self, rule: Rule) -> Rule:
        if isinstance(rule, Triggered):
            return replace(rule, condition=substitute(rule.condition, self.inputs))
        return rule

    def for_a_step(self, tally: Tally) -> Network:
        """Counters are species. Variables and paces are given to it like parameters."""
        laws = [
            product(pace_of(j), law) if j in self.rate_noises else law
            for j, law in enumerate(self.laws)
        ]
        return self._extended(tally, laws, ())

    def for_jumps(self, tally: Tally) -> Network:
        """Rates that drift stand still during a leap."""
        laws = [
            substitute(law, {TIME.name: CLOCK}) if drifts else law
            for law, drifts in zip(self.laws, self.drifting, strict=True)
        ]
        return self._extended(tally, laws, ())

    def for_a_solver(self, tally: Tally) -> Network:
        """Each variable that moves is a species too, and its rate a reaction that makes it."""
        return self._extended(tally, self.laws, list(self.motions))

    def _extended(
        self, tally: Tally, laws: Sequence[Expression], variables: Sequence[str]
    ) -> Network:
        network = self.network
        before, after = (
            (0.0,) * (len(network.species) + len(tally.counters)),
            (0.0,) * len(variables),
        )
        changes = [
            (*row, *(float(name == counter) for counter in tally.counters), *after)
            for row, name in zip(network.stoichiometry, network.reaction_names, strict=True)
        ]
        changes += [(*before, *(float(name == own) for name in variables)) for own in variables]
        return network.changed(
            species=(*network.species, *tally.counter_names, *variables),
            stoichiometry=tuple(changes),
            propensities=(*laws, *(self.motions[name].rate for name in variables)),
            labels=(*network.labels, *variables),
        )


def _positive_side(comparison: Call) -> Expression:
    """What is above 0 on one side of the comparison's turn, and 0 or below on the other."""
    left, right = comparison.args
    return difference(right, left) if comparison.op in ("ge", "lt") else difference(left, right)


@lru_cache(maxsize=64)
def dynamics_of(network: Network, sloped: frozenset[str], discrete_time: bool = False) -> Dynamics:
    return Dynamics(network, sloped, discrete_time)
