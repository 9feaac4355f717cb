"""The hidden states: their laws given the data, and draws from those."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_cle.likelihood.master.chain import Stage, reversed_chain
from pyro_cle.likelihood.master.equation import Equation
from pyro_cle.likelihood.master.solver import Solver
from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import TIME
from pyro_cle.simulation.experiment import Numbers
from pyro_cle.simulation.streams import derive_seed, generator_for


class Smoother:
    """Forward filtering and backward smoothing or sampling. A law is `(end, lane)`, one a stage."""

    def __init__(self, equation: Equation, solver: Solver, most_steps: float, threads: int) -> None:
        self.equation, self.forward, self.threads = equation, solver, threads
        self.most_steps = most_steps
        self._backward: Solver | None = None

    def parts(self, numbers: Numbers, more: int = 0) -> Iterator[tuple[slice, Numbers]]:
        """As many rows at a time as their laws, and `more` numbers each, leave room for."""
        count, each = len(next(iter(numbers.values()))), sum(self.forward.recorded_ends) + more
        for rows in self.equation.chunks(count, min(each, 2**18)):
            yield rows, {name: values[rows] for name, values in numbers.items()}

    def filtered(self, numbers: Numbers) -> Sequence[Tensor]:
        """Given the data so far."""
        if max(ends := self.forward.recorded_ends) == 1:
            like = next(iter(numbers.values()))
            return like.new_ones(len(ends), 1, len(like)).unbind()
        inputs = self.equation.inputs(numbers)
        found = self.forward(*inputs, self.most_steps, self.threads, records=True)
        return found.recorded.nan_to_num(0.0, 0.0, 0.0).split(self.forward.recorded_ends)

    def smoothed(
        self, numbers: Numbers, filtered: Sequence[Tensor], streams: Tensor | None = None
    ) -> Sequence[Tensor]:
        """Given all data. With `streams`, each lane's laws are 1 along one drawn path."""
        if max(self.forward.recorded_ends) == 1:
            return filtered
        if self._backward is None:
            self._backward = self.equation.solver(reversed_chain(self.forward.stages), stride=2)
        inputs, given = self.equation.inputs(numbers), torch.cat(list(filtered)[::-1])
        limit = 4 * self.most_steps
        found = self._backward(*inputs, limit, self.threads, given=given, streams=streams)
        return found.recorded.nan_to_num(0.0, 0.0, 0.0).split(self._backward.recorded_ends)[::-1]

    def states(self, stage: Stage, ends: Tensor, numbers: Numbers) -> Tensor:
        """`(lane, ..., coordinate)`, for positions `(lane, ...)` among the stage's ends."""
        states = torch.from_numpy(stage.states.T[stage.ends])[ends]
        own = {name: values[:, stage.series] for name, values in numbers.items()}
        for name, tree in stage.formulas.items():
            value = evaluate(tree, own | {TIME.name: states.new_zeros(())})
            position = self.equation.experiment.process.state_names.index(name)
            states[..., position] = value.reshape(-1, *[1] * (ends.ndim - 1))
        return states

    def drawn_paths(self, numbers: Numbers, streams: Tensor) -> Tensor:
        """`(batch, series, time, state)`, NaN where the data are impossible."""
        series, times, _ = self.equation.experiment.shape
        size = self.forward.stages[0].states.shape[0]
        paths = torch.from_numpy(np.empty((len(streams), series, times, size)))
        for rows, part in self.parts(numbers):
            laws = self.smoothed(part, self.filtered(part), streams[rows])
            for stage, law in zip(self.forward.stages, laws, strict=True):
                if stage.time is not None:
                    found, end = law.max(0)
                    states = self.states(stage, end, part)
                    paths[rows, stage.series, stage.time] = states.where(found[:, None] > 0, np.nan)
        return paths

    def predicted(self, numbers: Numbers, repeats: int, seed: int) -> Tensor:
        """`(batch, series, repeat, time, state)`: simulated on from draws given the rows before."""
        experiment = self.equation.experiment
        start, parameters = experiment.start(numbers, repeats)
        series, times, _ = experiment.shape
        states = start.T.unflatten(0, (-1, series, repeats))[:, :, :, None].repeat(
            1, 1, 1, times, 1
        )
        for rows, part in self.parts(numbers):
            for stage, law in zip(self.forward.stages, self.filtered(part), strict=True):
                if stage.time is not None and stage.time + 1 < times:
                    own = derive_seed(seed, rows.start, stage.series, stage.time)
                    ends = drawn(law, uniforms_of(own, law.shape[1], repeats))
                    states[rows, stage.series, :, stage.time + 1] = self.states(stage, ends, part)
        for time, interval in enumerate(experiment.grid().intervals()):
            before = states[:, :, :, time].flatten(0, 2).T.contiguous()
            after = experiment.engine.run(before, parameters, interval, derive_seed(seed, time))
            states[:, :, :, time] = after[0].T.view_as(states[:, :, :, time])
        return states


def drawn(law: Tensor, uniforms: Tensor, lanes: Tensor | None = None) -> Tensor:
    """Positions `(row, repeat)`, from chances `(position, lane)`. Each row has one of `lanes`."""
    lanes = (torch.arange(law.shape[1], device="cpu") if lanes is None else lanes)[:, None]
    sums = law.T.cumsum(1)
    # With each lane's sums in an interval of their own, one search serves all.
    shares = (sums / sums[:, -1:]).nan_to_num(1.0) + torch.arange(len(sums), device="cpu")[:, None]
    found = torch.searchsorted(shares.flatten(), lanes + uniforms.clamp(1e-9, 1 - 1e-9))
    return found - lanes * len(law)


def uniforms_of(seed: int, *shape: int) -> Tensor:
    generator = generator_for(seed, "hidden")
    return torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
