"""Taking out of a program what stays the same from one run to the next."""

from collections.abc import Collection, Sequence
from functools import reduce
from operator import mul

from pyro_cle.simd.program import Program
from pyro_cle.simd.terms import Term, needed_nodes, new_program, program_of, reached_from


def factored(
    program: Program, inputs: Sequence[Term], groups: Sequence[Collection[int]]
) -> list[list[Term]]:
    """Each output as a product of terms beside `inputs`: a factor that depends on no input in any
    of the `groups`, and then one for each group, which depends on none of the later groups."""
    builder, one = inputs[0].builder, inputs[0].like(1.0)
    levels = {k: n for n, group in enumerate(groups, 1) for k in reached_from(program, group)}

    def alone(position: int, term: Term) -> list[Term]:
        return [term if n == levels.get(position, 0) else one for n in range(len(groups) + 1)]

    def over(above: Term, below: Term) -> Term:
        return above if below.position == one.position else above / below

    parts = {position: alone(position, term) for position, term in enumerate(inputs)}
    for position in sorted(needed_nodes(program, program.outputs) - parts.keys()):
        op, args, constant = program.nodes[position]
        if position in levels and op in ("mul", "truediv"):
            parts[position] = list(map(mul if op == "mul" else over, *(parts[arg] for arg in args)))
        else:
            wholes = (reduce(mul, parts[arg]).position for arg in args)
            parts[position] = alone(
                position, Term(builder, builder.add(op, *wholes, value=constant))
            )
    return [parts[output] for output in program.outputs]


def regrouped(program: Program, varying: Collection[int]) -> Program:
    """Each product as one factor that does not depend on the inputs `varying`, times the rest.

    Imported rates are full of volumes and units, and most of their divisions go this way.
    """
    parts = factored(program, new_program(program.num_inputs), [varying])
    return program_of([steady * rest for steady, rest in parts])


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
