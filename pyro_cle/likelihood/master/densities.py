"""The density of rows of data in each state."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_cle.likelihood.filtering.log_terms import is_noiseless, log_terms_of
from pyro_cle.likelihood.machines.base import Routine
from pyro_cle.likelihood.master.chain import Reading, marked, places
from pyro_cle.likelihood.master.formulas import Formulas, Known, on_states
from pyro_cle.likelihood.master.lattice import OutOfReach, distinct
from pyro_cle.model.expression import Expression, substitute
from pyro_cle.simulation.measurement import Measurement

_MOST_PAIRS = 2**22
# Next to a datum's likeliest state, a smaller density would underflow.
_DEPTH = 700.0


class Densities:
    """Where no unknown enters the measurement, a reading's rows are the log densities themselves.

    Otherwise they are the inputs of `routine`, with a place in `formulas` for each `varying` one.
    """

    def __init__(self, measurement: Measurement, formulas: Formulas) -> None:
        self._measurement, self.formulas = measurement, formulas
        self._trees = [*measurement.signals, *measurement.settings.values()]
        self.columns, self.is_noiseless = len(measurement.signals), is_noiseless(measurement)
        self.varying = tuple(formulas.is_free(tree) for tree in self._trees)
        self.routine: Routine | None = None
        if any(self.varying):
            if self.is_noiseless:
                raise OutOfReach("what is observed without noise depends on an unknown")
            self.routine = Routine(log_terms_of(measurement)[1].program)
            if self.routine.program is None:
                raise OutOfReach("the observation model cannot be compiled")

    def readings(
        self, data: np.ndarray, known: Known, size: int, series: int, given: dict[str, Expression]
    ) -> list[Reading]:
        """For `data` `(row, number)`: the columns, and then the settings that differ by datum."""
        inputs = [
            self.formulas.positions(substitute(tree, given), known, size, series)
            if varies
            else on_states(tree, known, size)
            for tree, varies in zip(self._trees, self.varying, strict=True)
        ]
        kinds, kind = distinct(np.array(inputs, float))
        if len(data) * size > _MOST_PAIRS and not self.is_noiseless:
            raise OutOfReach("there are too many different data for so many states")
        if self.routine is not None:
            return [Reading(np.arange(size), kind, _beside(kinds.T, datum)) for datum in data]
        found = []
        for logs in (self._of_datum(kinds.T, datum) for datum in data):
            possible = logs > logs.max() - _DEPTH
            ends = np.flatnonzero(possible[kind])
            used = marked(kind[ends], len(logs))
            found.append(Reading(ends, places(used)[kind[ends]], logs[used, None]))
        return found

    def log_densities(self, reading: Reading, settings: Tensor) -> Tensor:
        """`(row, lane)`, for the table of `formulas` `(entry, lane)`."""
        inputs = list(torch.from_numpy(np.array(reading.rows.T))[..., None])
        if self.routine is None:
            return inputs[0]
        for k in np.flatnonzero(self.varying):
            inputs[k] = settings[inputs[k][:, 0].long()]
        rows = torch.stack(torch.broadcast_tensors(*inputs), -1)
        return self._of_rows(rows.flatten(0, 1)).view(rows.shape[:2])

    def _of_datum(self, inputs: np.ndarray, datum: np.ndarray) -> np.ndarray:
        if not self.is_noiseless:
            return self._of_rows(torch.from_numpy(_beside(inputs, datum))).numpy()
        values = datum[: self.columns]
        # Data may have been rounded to float32.
        hits = np.abs(inputs[:, : self.columns] - values) <= (1e-6 * abs(values)).clip(1e-9, 0.25)
        return np.where((hits | np.isnan(values)).all(1), 0.0, -np.inf)

    def _of_rows(self, rows: Tensor) -> Tensor:
        measurement, columns = self._measurement, self.columns
        settings, arrays = len(measurement.settings), len(measurement.per_datum)
        sizes = [columns, *[1] * settings, *[columns] * (1 + arrays)]
        signal, *given = rows[None, :, None, None].split(sizes, -1)
        data = given.pop(settings)[0]
        parameters = dict(zip([*measurement.settings, *measurement.per_datum], given, strict=True))
        observation: Any = measurement.observation
        terms = observation.log_prob(data, signal, parameters)
        return torch.where(data.isnan(), 0.0, terms[0].nan_to_num(*[-np.inf] * 3)).sum((1, 2, 3))


def _beside(inputs: np.ndarray, datum: np.ndarray) -> np.ndarray:
    return np.hstack([inputs, np.broadcast_to(datum, (len(inputs), len(datum)))])
