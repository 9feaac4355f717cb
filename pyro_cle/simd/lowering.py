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
        varying = self._varying(varying)
        self.leaders = self._leaders(varying)
        scopes = self._scopes()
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

    def _leaders(self, varying: Collection[int]) -> dict[int, int]:
        """Outputs that are chosen one after the other by one condition share the first's branch."""
        nodes, leaders = self.program.nodes, dict[int, int]()
        for position in sorted(set(self.program.outputs)):
            op, args, _ = nodes[position]
            if op == "where" and args[0] in varying:
                leader = leaders.get(position - 1, position)
                follows = nodes[leader].args[0] == args[0] and max(args) < leader
                leaders[position] = leader if follows else position
        return leaders

    def _scopes(self) -> dict[int, Scope]:
        """The innermost scope that holds all uses of each node. Unused nodes have none."""
        scopes: dict[int, Scope] = dict.fromkeys(self.program.outputs, ())
        for position, node in reversed(list(enumerate(self.program.nodes))):
            if node.op in _DRAWS:
                # Draws share generator calls, and take their words in order.
                scopes[position] = ()
            for slot, arg in enumerate(node.args if position in scopes else ()):
                side = (
                    ((self.leaders.get(position, position), slot),)
                    if node.op == "where" and slot
                    else ()
                )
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

    def _value(self, position: int) -> Vector:
        return self.values[position]

    def _number(self, position: int) -> Vector:
        return to_float(self._value(position), self.template.element)

    def _truth(self, position: int) -> Vector:
        value = self._value(position)
        return value.compare("!=", 0) if value.is_float else value

    def _node(self, position: int, scope: Scope) -> None:
        op, args, value = self.program.nodes[position]
        if op in ("constant", "zero"):
            self.values[position] = self.template.like(value)
        elif op in _DRAWS:
            self.values[position] = getattr(self.noise, op)()
        elif op == "where":
            if self.leaders.get(position, position) == position:
                self._choose(position, scope)
        elif op in ON_TRUTHS:
            self.values[position] = ON_TRUTHS[op][1](*map(self._truth, args))
        elif op != "input":
            self.values[position] = ON_NUMBERS[op][1](*map(self._number, args))

    def _choose(self, leader: int, scope: Scope) -> None:
        nodes, chosen = self.program.nodes, [leader]
        while self.leaders.get(chosen[-1] + 1) == leader:
            chosen.append(chosen[-1] + 1)
        condition = self._truth(nodes[leader].args[0])
        then, otherwise = (
            self._side((*scope, (leader, slot)), [nodes[k].args[slot] for k in chosen], needed)
            for slot, needed in ((1, condition), (2, ~condition))
        )
        self.values |= zip(chosen, map(condition.select, then, otherwise), strict=True)

    def _side(self, scope: Scope, results: Sequence[int], needed: Vector) -> list[Vector]:
        if len(scope) > 1:
            needed = needed & self.needed[scope[:-1]]
        self.needed[scope] = needed
        if self.cost[scope] < WORTH_A_BRANCH:
            self._scope(scope)
            return [self._number(result) for result in results]
        builder = needed.builder
        skipped_from = builder.block
        with builder.if_then(needed.any()):
            self._scope(scope)
            computed, computed_in = [self._number(result) for result in results], builder.block
        merged = [builder.phi(vector.value.type) for vector in computed]
        for phi, vector in zip(merged, computed, strict=True):
            phi.add_incoming(vector.value, computed_in)
            phi.add_incoming(vector.value.type(None), skipped_from)
        return [Vector(builder, phi) for phi in merged]
