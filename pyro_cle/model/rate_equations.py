"""A network's rate equations and their slopes, with every repeated term computed once."""

import operator
from collections.abc import Mapping, Sequence
from functools import lru_cache, reduce

import torch
from torch import Tensor

from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import TIME, names_in
from pyro_cle.model.network import Network
from pyro_cle.simd.derivatives import jacobian
from pyro_cle.simd.program import Program, trace_program
from pyro_cle.simd.terms import needed_nodes

_JUMPING = {"lt", "le", "gt", "ge", "eq", "ne", "floor", "ceil", "trunc", "round", "sign"}
#: Operations whose slope can be infinite.
_SINGULAR = {"sqrt", "pow", "truediv", "reciprocal", "log", "log10"}


class RateEquations:
    """Rates are taken as written, negative or not. `values` hold every name that they use."""

    def __init__(self, network: Network) -> None:
        moving = (*network.species, TIME.name)
        used = {name for law in network.propensities for name in names_in(law)}
        self._names, self._size = (*moving, *sorted(used.difference(moving))), len(network.species)

        def derivatives(inputs: Sequence[Tensor], _: object) -> list[Tensor]:
            values = dict(zip(self._names, inputs, strict=True))
            terms: list[list[Tensor]] = [[] for _ in network.species]
            for law, changes in zip(network.propensities, network.stoichiometry, strict=True):
                rate = evaluate(law, values)
                for own, change in zip(terms, changes, strict=True):
                    if change:
                        own.append(
                            rate if change == 1 else -rate if change == -1 else change * rate
                        )
            return [reduce(operator.add, own or [torch.zeros_like(inputs[0])]) for own in terms]

        program = trace_program(derivatives, len(self._names))
        self._derivatives = _Replay(program, dict(enumerate(program.outputs)))
        jumping = _jumping(program, self._size)
        self._pieces = _Replay(program, dict(enumerate(jumping)))
        program = jacobian(program, range(len(moving)))
        entries = {
            divmod(number, len(moving)): position
            for number, position in enumerate(program.outputs[self._size :])
            if program.nodes[position].op != "zero"
        }
        self._jacobian = _Replay(program, entries)

    def derivatives(self, values: Mapping[str, Tensor]) -> list[Tensor]:
        return list(self._derivatives(self._inputs(values), values[TIME.name]).values())

    def jacobian(self, values: Mapping[str, Tensor]) -> dict[tuple[int, int], Tensor]:
        """The slopes that are not always 0, by (row, column). The last column is the time's."""
        return self._jacobian(self._inputs(values), values[TIME.name])

    def pieces(self, values: Mapping[str, Tensor]) -> list[Tensor]:
        """The comparisons and roundings of amounts. No rate jumps while these stay the same."""
        return list(self._pieces(self._inputs(values), values[TIME.name]).values())

    def _inputs(self, values: Mapping[str, Tensor]) -> list[Tensor]:
        return [_shielded(values[name]) for name in self._names]


@lru_cache(maxsize=64)
def rate_equations(network: Network) -> RateEquations:
    return RateEquations(network)


class _Replay:
    """Some nodes of a program, as elementwise torch again."""

    def __init__(self, program: Program, wanted: Mapping) -> None:
        self.program, self._wanted = program, wanted
        needed = needed_nodes(program, list(wanted.values()))
        self._order = sorted(needed.difference(range(program.num_inputs)))

    def __call__(self, inputs: Sequence[Tensor], like: Tensor) -> dict:
        values = dict(enumerate(inputs))
        for position in self._order:
            op, args, constant = self.program.nodes[position]
            operands = [_shielded(values[k]) if op in _SINGULAR else values[k] for k in args]
            if op == "zero":
                values[position] = torch.zeros_like(like)
            elif op == "constant":
                values[position] = torch.full_like(like, constant)
            else:
                values[position] = (getattr(operator, op, None) or getattr(torch, op))(*operands)
        return {key: values[position] for key, position in self._wanted.items()}


def _shielded(x: Tensor) -> Tensor:
    """`x`, but no NaN flows back to it from a root at 0, or from a result that goes unused."""
    if isinstance(x, Tensor) and x.requires_grad and torch.is_grad_enabled():
        x = x.view_as(x)
        x.register_hook(lambda slope: slope if slope is None else slope.nan_to_num(0, 0, 0))
    return x


def _jumping(program: Program, size: int) -> list[int]:
    """The nodes that jump as the first `size` inputs change."""
    reached, found = set(range(size)), []
    for position, node in enumerate(program.nodes):
        if not reached.isdisjoint(node.args):
            reached.add(position)
            found += [position] * (node.op in _JUMPING)
    return found
