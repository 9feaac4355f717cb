"""The log density of one row of data, as routines.

Their inputs are the signals, the settings, the datum's numbers, and for each column a tolerance's
sd and then its log height. The last two serve a model without noise.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyro_cle.likelihood.machines.base import Routine
from pyro_cle.likelihood.machines.eager import interpret
from pyro_cle.simd.derivatives import gradients
from pyro_cle.simd.program import Program, Untraceable
from pyro_cle.simd.tensor_tracing import trace_tensors
from pyro_cle.simd.terms import inline, needed_nodes, new_program, program_of
from pyro_cle.simulation.measurement import Measurement


def is_noiseless(measurement: Measurement) -> bool:
    return not measurement.has_density and getattr(measurement.observation, "noiseless", False)


def has_likelihood(measurement: Measurement) -> bool:
    return measurement.has_density or is_noiseless(measurement)


def log_terms_of(
    measurement: Measurement,
) -> tuple[int, Routine, tuple[Routine, ...], tuple[tuple[int, ...], ...]]:
    """The numbers of a datum, all terms, each term alone, and the other signals that each uses."""
    columns = len(measurement.signals)
    datum_size = columns * (1 + len(measurement.per_datum))
    size = 3 * columns + len(measurement.settings) + datum_size
    try:
        program = trace_tensors(lambda row: _log_terms(measurement, row[None]), size)
        _check_against_torch(program, measurement)
    except Untraceable as error:
        warnings.warn(
            f"The log_prob of {type(measurement.observation).__name__} cannot be compiled: "
            f"{error}. The likelihood runs in torch, which is far slower.",
            stacklevel=2,
        )
        parts = [slice(None), *(slice(j, j + 1) for j in range(columns))]
        whole, *each = (Routine(None, partial(_in_torch, measurement, part)) for part in parts)
        return datum_size, whole, tuple(each), ((),) * columns
    terms = tuple(Routine(replace(program, outputs=(term,))) for term in program.outputs)
    coupled = tuple(
        tuple(sorted(needed_nodes(program, [term]) & set(range(columns)) - {j}))
        for j, term in enumerate(program.outputs)
    )
    return datum_size, Routine(program), terms, coupled


def parabola_of(term: Routine, column: int) -> Routine | None:
    """If the term is quadratic in its signal, a routine that adds its slope and its precision."""
    if term.program is None or _degree(term.program, column) != 2:
        return None
    program = term.program
    for _ in range(2):
        values, slopes = gradients(program, new_program(program.num_inputs), [column])
        program = program_of([*values, slopes[-1][column]])
    values = inline(program, new_program(program.num_inputs))
    return Routine(program_of([*values[:2], -values[2]]))


def _degree(program: Program, variable: int) -> float:
    """Of the output as a polynomial in one input, or infinite."""
    degrees = {i: float(i == variable) for i in range(program.num_inputs)}
    for position in sorted(needed_nodes(program, program.outputs) - degrees.keys()):
        op, args, _ = program.nodes[position]
        own = [degrees[arg] for arg in args]
        is_linear = op in ("add", "sub", "neg", "clone")
        is_linear |= (op == "truediv" and not own[1]) or (op == "where" and not own[0])
        if op in ("mul", "square"):
            degrees[position] = own[0] + own[-1]
        else:
            degrees[position] = max(own, default=0) if is_linear or not any(own) else math.inf
    return degrees[program.outputs[0]]


def _log_terms(measurement: Measurement, rows: Tensor) -> Tensor:
    """`(row, column)`, for inputs `(row, input)`."""
    columns, keys = len(measurement.signals), [*measurement.settings, *measurement.per_datum]
    settings, arrays = [1] * len(measurement.settings), [columns] * len(measurement.per_datum)
    parts = rows[None, :, None, None].split(
        [columns, *settings, columns, *arrays, columns, columns], -1
    )
    signal, *given, sd, height = parts
    data = given.pop(len(settings))
    if not measurement.has_density:
        return (height - 0.5 * ((data - signal) / sd) ** 2)[0, :, 0, 0]
    parameters = dict(zip(keys, given, strict=True))
    terms = measurement.observation.log_prob(data[0, :, :], signal, parameters)  # type: ignore[attr-defined]
    return terms[0, :, 0, 0]


def _in_torch(
    measurement: Measurement, part: slice, inputs: Sequence[Tensor], _: Any
) -> list[Tensor]:
    return list(_log_terms(measurement, torch.stack(list(inputs), 1)).unbind(1))[part]


def _check_against_torch(program: Program, measurement: Measurement) -> None:
    """A value that left torch while it was traced would have become a wrong constant."""
    generator, columns = torch.Generator().manual_seed(0), len(measurement.signals)
    options: dict[str, Any] = {"generator": generator, "dtype": torch.float64, "device": "cpu"}
    rows = torch.rand(32, program.num_inputs, **options)
    first = columns + len(measurement.settings)
    rows[:, :columns] = 1 + 30 * rows[:, :columns]
    rows[:, first : first + columns] = (1 + 10 * rows[:, first : first + columns]).round()
    try:
        expected = _log_terms(measurement, rows).double()
    # These may be settings that the model refuses.
    except (ValueError, RuntimeError):
        return
    found = torch.stack(interpret(program, list(rows.T), None, lambda x: rows[:, 0] * 0 + x), 1)
    if not torch.allclose(found, expected, 1e-4, 1e-4, equal_nan=True):
        raise Untraceable("it takes values out of their tensors")
