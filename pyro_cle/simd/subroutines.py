"""A costly program that a kernel runs in many places, compiled once.

Each column of data has a density of its own, but most differ only in the numbers that they take.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from llvmlite import ir

from pyro_cle.simd.hoisting import split
from pyro_cle.simd.lowering import Lowering
from pyro_cle.simd.operations import cost_of
from pyro_cle.simd.program import Program
from pyro_cle.simd.terms import needed_nodes, new_program
from pyro_cle.simd.vector import INT32, Vector

# The additions that are worth a call, and the nodes that are still compiled whole.
_LEAST_COST, _MOST_NODES = 150, 3000
#: So many uses are written in place, where the optimiser sees through them.
_IN_PLACE = 3


class Subroutines:
    """Those of one kernel, for vectors like `template`."""

    def __init__(self, template: Vector) -> None:
        self._template = template
        self._uses: Counter[Program] = Counter()
        self._functions: dict[Program, ir.Function] = {}

    def partial(
        self, program: Program, known: Mapping[int, Vector]
    ) -> Callable[[Mapping[int, Vector]], list[Vector]] | None:
        """A function of the other inputs, or None if the program is better written in place."""
        nodes = [program.nodes[k] for k in needed_nodes(program, program.outputs)]
        is_worth_it = len(nodes) <= _MOST_NODES and sum(cost_of(x.op) for x in nodes) >= _LEAST_COST
        if not is_worth_it or any(node.op in ("normal", "uniform") for node in program.nodes):
            return None
        program, used = _canonical(program)
        self._uses[program] += 1
        if self._uses[program] <= _IN_PLACE:
            return None
        early, late = split(program, [k for k, i in enumerate(used) if i not in known])
        early, needed = _canonical(early)
        carried = self._call(early, [known[used[k]] for k in needed])
        return lambda rest: self._call(late, [*(rest[i] for i in used if i not in known), *carried])

    def _call(self, program: Program, inputs: Sequence[Vector]) -> list[Vector]:
        builder, kind = self._template.builder, self._template.value.type
        if not program.outputs:
            return []
        if program not in self._functions:
            self._functions[program] = self._written(program)
        with builder.goto_entry_block():
            room = builder.alloca(kind, max(program.num_inputs, len(program.outputs)))
        for k, vector in enumerate(inputs):
            builder.store(vector.value, builder.gep(room, [INT32(k)]))
        builder.call(self._functions[program], [room])
        places = (builder.gep(room, [INT32(k)]) for k in range(len(program.outputs)))
        return [Vector(builder, builder.load(place)) for place in places]

    def _written(self, program: Program) -> ir.Function:
        """It replaces its inputs in memory by its outputs."""
        module, kind = self._template.builder.module, self._template.value.type
        signature = ir.FunctionType(ir.VoidType(), [kind.as_pointer()])
        function = ir.Function(module, signature, module.get_unique_name("subroutine"))
        function.linkage = "internal"
        function.attributes.add("noinline")
        builder, (room,) = ir.IRBuilder(function.append_basic_block()), function.args
        count = program.num_inputs
        inputs = {
            k: Vector(builder, builder.load(builder.gep(room, [INT32(k)]))) for k in range(count)
        }
        lowering = Lowering(program, range(count))
        lowering.prepare({}, Vector(builder, self._template.value))
        for k, output in enumerate(lowering.run(inputs)):
            builder.store(output.value, builder.gep(room, [INT32(k)]))
        builder.ret_void()
        return function


def _canonical(program: Program) -> tuple[Program, list[int]]:
    """In an order that follows from its structure alone, and the inputs that it then takes."""
    order: dict[int, None] = {}
    waiting = list(reversed(program.outputs))
    while waiting:
        missing = [arg for arg in program.nodes[waiting[-1]].args if arg not in order]
        if missing:
            waiting.append(missing[0])
        else:
            order[waiting.pop()] = None
    used = [k for k in order if k < program.num_inputs]
    builder, positions = new_program(len(used) or 1)[0].builder, {i: k for k, i in enumerate(used)}
    for old in order:
        op, args, constant = program.nodes[old]
        if old not in positions:
            positions[old] = builder.add(op, *(positions[arg] for arg in args), value=constant)
    return builder.finish(positions[output] for output in program.outputs), used
