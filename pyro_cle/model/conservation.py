"""The totals that no reaction changes."""

from collections.abc import Sequence
from fractions import Fraction

#: Species position to coefficient.
Law = dict[int, float]


def conservation_laws(stoichiometry: Sequence[Sequence[float]]) -> list[list[Law]]:
    """A basis of the conserved totals of the species that move, grouped where they overlap."""
    reduced: dict[int, dict[int, Fraction]] = {}
    for changes in stoichiometry:
        row = {i: Fraction(str(change)) for i, change in enumerate(changes) if change}
        for pivot in [i for i in row if i in reduced]:
            row = _eliminate(row, pivot, reduced[pivot])
        if row:
            pivot = max(row)
            row = {i: value / row[pivot] for i, value in row.items()}
            reduced = {k: _eliminate(other, pivot, row) for k, other in reduced.items()}
            reduced[pivot] = row

    groups: list[list[Law]] = []
    for free in sorted({i for row in reduced.values() for i in row} - reduced.keys()):
        law = {free: 1.0} | {k: float(-row[free]) for k, row in reduced.items() if free in row}
        touched = [group for group in groups if any(law.keys() & other.keys() for other in group)]
        groups = [group for group in groups if group not in touched]
        groups.append([*(other for group in touched for other in group), law])
    return groups


def _eliminate(
    row: dict[int, Fraction], pivot: int, unit_row: dict[int, Fraction]
) -> dict[int, Fraction]:
    if pivot not in row:
        return row
    merged = {i: row.get(i, 0) - row[pivot] * unit_row.get(i, 0) for i in {*row, *unit_row}}
    return {i: merged[i] for i in sorted(merged) if merged[i]}
