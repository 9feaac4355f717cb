"""Taking out of a program what stays the same from one run to the next."""

from collections.abc import Collection

from pyro_cle.simd.program import Program
from pyro_cle.simd.terms import Term, needed_nodes, new_program, program_of, reached_from


def regrouped(program: Program, varying: Collection[int]) -> Program:
    """Each product as one factor that does not depend on the inputs `varying`, times the rest.

    Imported rates are full of volumes and units, and most of their divisions go this way.
    """
    inputs, moving = new_program(program.num_inputs), reached_from(program, varying)
    builder, one = inputs[0].builder, inputs[0].like(1.0)
    parts = {i: (one, x) if i in moving else (x, one) for i, x in enumerate(inputs)}

    def whole(position: int) -> Term:
        return parts[position][0] * parts[position][1]

    def over(above: Term, below: Term) -> Term:
        return above if below.position == one.position else above / below

    for position in sorted(needed_nodes(program, program.outputs) - parts.keys()):
        op, args, constant = program.nodes[position]
        if position in moving and op in ("mul", "truediv"):
            (a, x), (b, y) = (parts[arg] for arg in args)
            parts[position] = (a * b, x * y) if op == "mul" else (over(a, b), over(x, y))
            continue
        term = Term(builder, builder.add(op, *(whole(k).position for k in args), value=constant))
        parts[position] = (one, term) if position in moving else (term, one)
    return program_of([whole(output) for output in program.outputs])


def split(
    program: Program, varying: Collection[int], free: Collection[int] = ()
) -> tuple[Program, Program]:
    """What needs none of the inputs `varying`, and then the rest.

    The first has the same inputs as `program`. The second has the inputs `varying`, then those
    that it may read `free`ly, and then the outputs of the first.
    """
    needed, late = needed_nodes(program, program.outputs), reached_from(program, varying) | {*free}
    literals = {k for k in needed if program.nodes[k].op in ("constant", "zero")}
    used = {arg for k in needed & late for arg in program.nodes[k].args} | {*program.outputs}
    carried = sorted(used - late - literals)
    given = [*varying, *free, *carried]
    builder = new_program(len(given) or 1)[0].builder
    positions = {old: new for new, old in enumerate(given)}
    for old in sorted((used | needed & late) - positions.keys()):
        op, args, constant = program.nodes[old]
        positions[old] = builder.add(op, *(positions[arg] for arg in args), value=constant)
    early = Program(program.num_inputs, program.nodes, tuple(carried))
    return early, builder.finish(positions[output] for output in program.outputs)
