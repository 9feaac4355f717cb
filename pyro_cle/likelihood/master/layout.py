"""What the master equation needs to know of an experiment and its data, whatever the caps."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from pyro_cle.likelihood.filtering.log_terms import has_likelihood, is_noiseless
from pyro_cle.likelihood.master.dynamics import Moment, changes_of, free_names
from pyro_cle.likelihood.master.formulas import on_states
from pyro_cle.likelihood.master.lattice import Bounds, OutOfReach, distinct
from pyro_cle.model.expression import TIME, Expression, names_in, slope_in
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.snapshots import pooled


class Layout:
    """Snapshots under one condition make one series, in which equal cells are read once.

    Attributes:
        experiment: With those series.
        series: For each of the data's series, its own here.
        example: One row of the unknowns.
        free: The names that depend on the unknowns.
        known: For each series, the other numbers.
        rows: By series and time, the different rows of data `(row, number)`.
        reading: `(the data's series, time)`: the position of its row among all, or -1.
    """

    def __init__(self, experiment: Experiment, data: Tensor, theta: Tensor) -> None:
        if not has_likelihood(experiment.measurement):
            raise OutOfReach("the observation model has no density")
        if experiment.random_effects and not experiment.snapshots:
            raise OutOfReach("time courses have random effects")
        self.series = np.arange(len(data))
        self.whole, self.example = experiment, theta[:1]
        if experiment.snapshots:
            experiment, kinds = pooled(experiment)
            self.series = np.array(kinds)
        self.experiment, self.changes = experiment, changes_of(experiment.process)
        # Moved apart, in case some unknown is the same in all of the draws.
        numbers = experiment.drawn_numbers(torch.cat([theta, 1.37 * theta[:1] + 0.11]), 0)
        varying = {name for name, values in numbers.items() if (values != values[0]).any()}
        self.free = free_names(experiment.process, varying)
        fixed = {name: numbers[name][0].tolist() for name in numbers.keys() - varying}
        self.known = [
            {name: values[series] for name, values in sorted(fixed.items())}
            for series in range(len(experiment.conditions))
        ]
        self._read(data.double().cpu())
        self.is_noiseless = is_noiseless(experiment.measurement)
        self._linear = [self._is_linear(signal) for signal in experiment.signals]

    def _read(self, data: Tensor) -> None:
        arrays = self.whole.measurement.per_datum.values()
        table = torch.cat([data, *(a.cpu().double().expand_as(data) for a in arrays)], -1).numpy()
        has_data = ~data.isnan().all(-1).numpy()
        self.reading, self.rows, count = np.full(has_data.shape, -1), [], 0
        for series in range(len(self.known)):
            self.rows.append([table[:0, 0]] * table.shape[1])
            members = np.flatnonzero(self.series == series)
            for time in np.flatnonzero(has_data[members].any(0)):
                cells = members[has_data[members, time]]
                rows, row = distinct(table[cells, time].T)
                self.rows[series][time], self.reading[cells, time] = rows.T, count + row
                count += rows.shape[1]
        #: How many of the data's rows each reading stands for.
        self.repeats = torch.from_numpy(np.bincount(self.reading[has_data]).astype(float))

    def initial(self, series: int) -> np.ndarray:
        """`(coordinate, 1)`."""
        process = self.experiment.process
        values = process.initial(self.experiment.engine.start) | self.known[series]
        return np.array([[0.0 if n in self.free else values[n]] for n in process.state_names])

    def segments(
        self, series: int
    ) -> Iterator[tuple[tuple[float, float], dict[str, float], int | None]]:
        """Each one's start and end, its row values, and the position of its reported time."""
        experiment, start = self.experiment, self.experiment.engine.start
        finite = [time for time in experiment.times if time < math.inf]
        if finite:
            grid = experiment.grid(times=finite)
            rows = grid.rows[:, :, min(series, grid.rows.shape[-1] - 1)].tolist()
            reported = {position: time for time, position in enumerate(grid.reported)}
            for k, (segment, row) in enumerate(zip(grid.segments, rows, strict=True)):
                named = dict(zip(grid.row_names, row, strict=True))
                yield (segment.start, segment.end), named, reported.get(k)
        if len(finite) < len(experiment.times):
            process = experiment.process
            is_timed = process.dynamics.uses_time or TIME.name in experiment.measurement.names
            if process.row_names or is_timed:
                raise OutOfReach("a model with inputs, events or switches has no steady state")
            yield (max([start, *finite]), math.inf), {}, len(finite)

    def _is_linear(self, signal: Expression) -> bool:
        moving = {*self.experiment.process.state_names, *self.free}
        moving |= {name for name in names_in(signal) if name.startswith(("@rise ", "@total "))}
        slopes = [slope_in(signal, name) for name in names_in(signal) & moving]
        is_linear = all(s is not None and moving.isdisjoint(names_in(s)) for s in slopes)
        return is_linear and self.free.isdisjoint(names_in(signal))

    def bounds(self, moment: Moment, time: int) -> Bounds:
        """An exact datum bounds a signal that reactions only ever move towards it."""
        size, rows = self.changes.shape[1], self.rows[moment.series][time]
        slopes, limits, experiment = [], [], self.experiment
        if self.is_noiseless and not experiment.snapshots and not experiment.process.interrupts:
            known = moment.known(np.eye(size, size + 1))
            for column in (
                k for k in np.flatnonzero(self._linear) if np.isfinite(rows[:, k]).any()
            ):
                *units, origin = on_states(experiment.signals[column], known, size + 1)
                slope, datum = np.array(units) - origin, rows[0, column]
                for sign in (1, -1):
                    if (sign * self.changes @ slope >= 0).all():
                        slopes.append(sign * slope)
                        limits.append(sign * (datum - origin) + min(1e-6 * abs(datum), 0.25))
        return Bounds(np.reshape(slopes, (-1, size)), np.array(limits))
