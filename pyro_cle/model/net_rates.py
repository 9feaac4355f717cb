"""Finding propensities that are the difference of two reactions' rates.

The noise of a reaction grows with its rate, so at balance a net rate has none, where the two
directions have the most.
"""

from collections.abc import Iterator, Mapping
from functools import lru_cache

from pyro_cle.model.evaluation import evaluate_at
from pyro_cle.model.expression import TIME, Call, Expression, Number, Symbol, factors_of, names_in
from pyro_cle.model.network import Network
from pyro_cle.model.structure import trial_values


@lru_cache(maxsize=64)
def net_rates(network: Network) -> list[str]:
    """The labels of such reactions."""
    found = []
    for law, row, label in zip(
        network.propensities, network.stoichiometry, network.labels, strict=True
    ):
        changes = {name: c for name, c in zip(network.species, row, strict=True) if c}
        if any(_is_net(*sides, changes, network) for sides in _differences(law)):
            values = trial_values(law)
            if (evaluate_at(law, values, values.get(TIME.name, 0.0)) < 0).any():
                found.append(label)
    return found


def _differences(law: Expression) -> Iterator[tuple[list[Expression], list[Expression]]]:
    """The added and the subtracted terms of each sum that sets the sign of `law`."""
    if not isinstance(law, Call):
        return
    if law.op in ("mul", "where"):
        for arg in law.args[law.op == "where" :]:
            yield from _differences(arg)
    if law.op == "add":
        terms = list(_signed_terms(law, 1))
        yield [term for term, sign in terms if sign > 0], [term for term, sign in terms if sign < 0]


def _signed_terms(tree: Expression, sign: int) -> Iterator[tuple[Expression, int]]:
    if isinstance(tree, Call) and tree.op in ("add", "neg"):
        for arg in tree.args:
            yield from _signed_terms(arg, -sign if tree.op == "neg" else sign)
        return
    for factor in factors_of(tree):
        is_negative = isinstance(factor, Number) and factor.value < 0
        if is_negative or (isinstance(factor, Call) and factor.op == "neg"):
            sign = -sign
    yield tree, sign


def _is_net(
    added: list[Expression], taken: list[Expression], changes: Mapping[str, float], network: Network
) -> bool:
    """Whether what is subtracted is a rate of its own. In `k * (N - X)` it is the room used up."""
    forward = {name for term in added for name in names_in(term)}
    reactants = {name for name, change in changes.items() if change < 0}
    for term in taken:
        moved = names_in(term) & changes.keys()
        # As in k * (A - B): the products drive it backwards.
        if moved - reactants and forward & reactants and not names_in(term) & reactants:
            return True
        if moved and any(_is_constant(f, forward, network) for f in factors_of(term)):
            return True
    return False


def _is_constant(factor: Expression, forward: set[str], network: Network) -> bool:
    """Whether it is a rate constant that the added terms lack. A whole number counts molecules."""
    if isinstance(factor, Call) and factor.op == "neg":
        factor = factor.args[0]
    if isinstance(factor, Symbol):
        return factor.name in network.parameters and factor.name not in forward
    return isinstance(factor, Number) and not factor.value.is_integer()
