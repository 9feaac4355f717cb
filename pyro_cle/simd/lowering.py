"""A program as vector instructions.

What is the same in every turn of a loop is computed before it. A costly side of a `where` goes
behind a branch, taken only when some lane needs it. A long program is compiled in pieces.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from pyro_cle.simd.control import piece
from pyro_cle.simd.functions import to_float
from pyro_cle.simd.operations import ON_NUMBERS, ON_TRUTHS, WORTH_A_BRANCH, cost_of
from pyro_cle.simd.program import Program
from pyro_cle.simd.vector import Vector

#: The nested sides, as (position of the `where`, argument), that alone need a node.
Scope = tuple[tuple[int, int], ...]

_DRAWS = ("normal", "uniform")
# In nodes: the longest program that is compiled whole, and one that takes seconds in pieces.
_LONGEST_WHOLE, _SLOW = 3000, 20_000
# In additions.
_PIECE = 1200


class Lowering:
    """`varying` are the inputs that change between calls of `run`. `prepare` takes the others."""

    def __init__(self, program: Program, varying: Collection[int]) -> None:
        self.program = program
        self.values: dict[int, Vector] = {}
        self.steady: list[int] = []
        self.members: dict[Scope, list[int]] = defaultdict(list)
        self.cost: Counter[Scope] = Counter()
        #: The lanes that take each side.
        self.needed: dict[Scope, Vector] = {}
        varying, scopes = self._varying(varying), self._scopes()
        self.in_pieces = len(scopes) > _LONGEST_WHOLE
        if len(scopes) > _SLOW:
            logging.getLogger("pyro_cle").warning(
                "Compiling this large model (%d operations a step) takes about %d seconds. "
                "The code is kept for later runs.",
                len(scopes),
                len(scopes) // 3500,
            )
        for position in sorted(scopes):
            if position not in varying:
                self.steady.append(position)
                continue
            self.members[scopes[position]].append(position)
            for depth in range(len(scopes[position])):
                self.cost[scopes[position][: depth + 1]] += cost_of(program.nodes[position].op)

    def _varying(self, inputs: Collection[int]) -> set[int]:
        program, varying = self.program, set(inputs)
        for position, node in enumerate(program.nodes):
            if node.op in _DRAWS or not varying.isdisjoint(node.args):
                varying.add(position)
        return varying

    def _scopes(self) -> dict[int, Scope]:
        """The innermost scope that holds all uses of each node. Unused nodes have none."""
        scopes: dict[int, Scope] = dict.fromkeys(self.program.outputs, ())
        for position, node in reversed(list(enumerate(self.program.nodes))):
            if node.op in _DRAWS:
                # Draws share generator calls, and take their words in order.
                scopes[position] = ()
            for slot, arg in enumerate(node.args if position in scopes else ()):
                side = ((position, slot),) if node.op == "where" and slot else ()
                use = scopes[position] + side
                while scopes.get(arg, use)[: len(use)] != use:
                    use = use[:-1]
                scopes[arg] = use
        return scopes

    def prepare(self, inputs: Mapping[int, Vector], template: Vector) -> None:
        """`template` is any vector of the type that numbers have."""
        self.values, self.template = dict(inputs), template
        self._outermost(self.steady)

    def run(self, inputs: Mapping[int, Vector], noise: Any = None) -> list[Vector]:
        self.values |= inputs
        self.noise = noise
        self._outermost(self.members[()])
        return [self._number(position) for position in self.program.outputs]

    def _outermost(self, positions: Sequence[int]) -> None:
        waiting = list(reversed(positions))
        while self.in_pieces and waiting:
            with piece(self.template.builder):
                cost = 0
                while waiting and cost < _PIECE:
                    self._node(position := waiting.pop(), ())
                    op = self.program.nodes[position].op
                    cost += WORTH_A_BRANCH if op in _DRAWS else cost_of(op)
                    cost += self.cost[((position, 1),)] + self.cost[((position, 2),)]
        while waiting:
            self._node(waiting.pop(), ())

    def _scope(self, scope: Scope) -> None:
        for position in self.members.get(scope, ()):
            self._node(position, scope)

    def _number(self, position: int) -> Vector:
        return to_float(self.values[position], self.template.element)

    def _truth(self, position: int) -> Vector:
        value = self.values[position]
        return value.compare("!=", 0) if value.is_float else value

    def _node(self, position: int, scope: Scope) -> None:
        op, args, value = self.program.nodes[position]
        if op in ("constant", "zero"):
            self.values[position] = self.template.like(value)
        elif op in _DRAWS:
            self.values[position] = getattr(self.noise, op)()
        elif op == "where":
            condition = self._truth(args[0])
            then = self._side((*scope, (position, 1)), args[1], condition)
            otherwise = self._side((*scope, (position, 2)), args[2], ~condition)
            self.values[position] = condition.select(then, otherwise)
        elif op in ON_TRUTHS:
            self.values[position] = ON_TRUTHS[op][1](*map(self._truth, args))
        elif op != "input":
            self.values[position] = ON_NUMBERS[op][1](*map(self._number, args))

    def _side(self, scope: Scope, result: int, needed: Vector) -> Vector:
        if len(scope) > 1:
            needed = needed & self.needed[scope[:-1]]
        self.needed[scope] = needed
        if self.cost[scope] < WORTH_A_BRANCH:
            self._scope(scope)
            return self._number(result)
        builder = needed.builder
        skipped_from = builder.block
        with builder.if_then(needed.any()):
            self._scope(scope)
            computed, computed_in = self._number(result), builder.block
        merged = builder.phi(computed.value.type)
        merged.add_incoming(computed.value, computed_in)
        merged.add_incoming(computed.value.type(None), skipped_from)
        return Vector(builder, merged)
