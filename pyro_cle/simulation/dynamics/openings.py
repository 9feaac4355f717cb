"""Columns whose `change()` runs from times of their own, and not from the previous row."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from pyro_cle.model.expression import Call, Expression, Symbol
from pyro_cle.model.network import Network
from pyro_cle.simulation.dynamics.tally import TallyBuilder, Window


class OwnIntervals(NamedTuple):
    """It stands in for a `Window`. Its intervals never overlap, so one mark serves them all."""

    column: int
    places: int = 1
    length: float = 0.0

    @property
    def opening(self) -> str:
        return f"@opening column {self.column}"

    @property
    def closing(self) -> str:
        return f"@closing column {self.column}"

    def openings(self, since: np.ndarray, times: Sequence[float]) -> dict[float, np.ndarray]:
        """For each time, the series `(series,)` in which an interval begins or ends then."""
        found: dict[float, np.ndarray] = {}
        for time, starts in zip(times, since[..., self.column].T, strict=True):
            has_row = ~np.isnan(starts)
            edges = [(float(start), starts == start) for start in np.unique(starts[has_row])]
            for edge, series in [*edges, (time, has_row)] if edges else ():
                found[edge] = found.get(edge, False) | series
        return found


class ColumnTallyBuilder(TallyBuilder):
    """`since` is as in `Experiment`."""

    def __init__(
        self,
        network: Network,
        times: Sequence[float],
        extra: Collection[str],
        since: np.ndarray | None,
    ) -> None:
        columns = [] if since is None else np.flatnonzero(~np.isnan(since).all((0, 1))).tolist()
        self._own = {f"@column {column}": OwnIntervals(column) for column in columns}
        #: A noise setting's `change()` has the intervals of the first column with the same one.
        self._first_columns: dict[Expression, int | None] = {}
        super().__init__(network, times, {*extra, *self._own})

    def resolve(self, tree: Expression, where: str, column: int | None = None) -> Expression:
        return super().resolve(self._with_intervals(tree, column) if self._own else tree, where)

    def _with_intervals(self, tree: Expression, column: int | None) -> Expression:
        if not isinstance(tree, Call):
            return tree
        if tree.op != "change" or len(tree.args) > 1:
            return Call(tree.op, tuple(self._with_intervals(arg, column) for arg in tree.args))
        first = self._first_columns.setdefault(tree, column)
        name = f"@column {first if column is None else column}"
        return Call("change", (*tree.args, Symbol(name))) if name in self._own else tree

    def _window(self, tree: Expression, where: str) -> Window:
        if isinstance(tree, Symbol) and tree.name in self._own:
            return self._own[tree.name]  # type: ignore[return-value]
        return super()._window(tree, where)
