"""The exact likelihood of a jump process whose likely states are few."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import torch
from torch import Tensor

from pyro_cle.likelihood.master.cells import drawn_effects, drawn_states
from pyro_cle.likelihood.master.differences import by_differences
from pyro_cle.likelihood.master.equation import Equation
from pyro_cle.likelihood.master.focus import Focus, outermost
from pyro_cle.likelihood.master.lattice import OutOfReach
from pyro_cle.likelihood.master.layout import Layout
from pyro_cle.likelihood.master.paths import Smoother, uniforms_of
from pyro_cle.likelihood.master.solver import Solver
from pyro_cle.likelihood.master.truncation import (
    CHEAP,
    Trials,
    Truncation,
    affordable,
    for_posterior,
    for_prior,
    mean_error,
)
from pyro_cle.likelihood.protocol import (
    Accuracy,
    Cost,
    Derivatives,
    Estimate,
    Hidden,
    Meter,
    ModelLikelihood,
    Smooth,
    Unsuitable,
)
from pyro_cle.simulation.experiment import Experiment, Numbers

_OUTER_DRAWS, _LEAST_DRAWS, _MOST_DRAWS, _WORK_OF_A_CHECK = 16, 16, 496, 5e7
#: In the log likelihood: so far below the draws that it was found from, a focus is not trusted.
_MARGIN = 6.0
#: In the log likelihood: an error that may have kept the draws from where they belong.
_OFF = 0.01


def master_likelihood(
    experiment: Experiment, data: Tensor, theta: Tensor
) -> "MasterLikelihood | None":
    """None if it cannot serve, or another way is cheaper. `theta` are some draws of the prior."""
    try:
        return (SnapshotLikelihood if experiment.snapshots else MasterLikelihood).of(
            experiment, data, theta
        )
    except OutOfReach as reason:
        if experiment.times[-1] < math.inf:
            return None
        raise ValueError(
            f"Only the master equation fits a steady state, and it cannot serve here: {reason}. "
            "It needs the integrator 'gillespie' and small amounts. Otherwise give the cells a "
            "finite time by which the model has settled."
        ) from None


def _has_hidden_paths(truncation: Truncation) -> bool:
    equation = truncation.equation
    return not equation.experiment.snapshots and max(equation.wide.recorded_ends) > 1


def _unsuitable(reason: str) -> Unsuitable:
    return Unsuitable(f"The master equation cannot follow the posterior: {reason}.")


@dataclass(frozen=True, eq=False)
class MasterLikelihood(Smooth, ModelLikelihood):
    truncation: Truncation
    focus: Focus
    #: That of the better draws of the prior, which the search and far values make do with.
    broad: Focus
    #: What `by_differences` nudges each unknown by.
    widths: Tensor
    #: Of a typical value of the unknowns.
    steps: float
    #: In the log likelihood: the most that mass past the caps could add, and the expected error.
    bound: float = 0.0
    error: float = 0.0
    #: Whether the draws that it was adapted to came from a likelihood that was too low at them.
    is_provisional: bool = False

    @classmethod
    @torch.no_grad()
    def of(cls, experiment: Experiment, data: Tensor, theta: Tensor) -> Self:
        """Raises `OutOfReach`, with the reason."""
        theta = theta.detach().double().cpu()
        truncation, steps, better = for_prior(Layout(experiment, data, theta), theta)
        has_both_signs = (theta > 0).any(0) & (theta < 0).any(0)
        focus = Focus(truncation.equation, truncation.most_steps)
        is_dear = truncation.work(focus.whole, steps) > 4 * CHEAP and _has_hidden_paths(truncation)
        broad = replace(focus, draws=better) if is_dear else focus
        return cls(
            truncation, focus, broad, has_both_signs * 0.1 * theta.abs().median(0).values, steps
        )

    @property
    def kind(self) -> Literal["exact"]:
        return "exact"

    @property
    def name(self) -> str:
        return "master equation"

    @property
    def equation(self) -> Equation:
        return self.truncation.equation

    @property
    def step(self) -> float:
        return self.equation.experiment.step or math.inf

    @property
    def cost(self) -> Cost:
        return Cost(self.truncation.work(self.focus.whole, self.steps))

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(0.0, self.error, self.error, is_provisional=self.is_provisional)

    @property
    def attributes(self) -> dict[str, object]:
        return {
            "states": max(stage.size for stage in self.focus.whole.stages),
            "truncation_bound": self.bound,
            "truncation_error": self.error,
        }

    def _smoother(self, solver: Solver, threads: int = 1) -> Smoother:
        return Smoother(self.equation, solver, 16 * self.truncation.most_steps, threads)

    @torch.no_grad()
    def __call__(self, theta: Tensor, streams: Tensor | None = None, threads: int = 1) -> Estimate:
        if not len(theta):
            return Estimate(theta.new_zeros(0), 0.0)
        solution = self.truncation.solve(theta, self.focus.whole, threads)
        values, work = self.equation.total(solution.terms), solution.work
        # Another mode may have paths of its own, which the focus has dropped.
        if (is_far := values < self.focus.floor).any():
            solution = self.truncation.solve(theta[is_far], self.broad.whole, threads)
            values[is_far] = values[is_far].maximum(self.equation.total(solution.terms))
            work += solution.work
        return Estimate(values, work)

    def rough(self) -> Self:
        return replace(self, focus=self.broad) if self.focus.draws is None else self

    def derivatives(self, theta: Tensor, threads: int = 1) -> Derivatives:
        return by_differences(lambda points: self(points, None, threads), theta, self.widths)

    @torch.no_grad()
    def adapt(self, theta: Tensor, seed: int, meter: Meter) -> Self:
        each = self.truncation.work(
            self.equation.wide, max(self.steps, 64 * self.equation.wide.states)
        )
        count = int(np.clip(_WORK_OF_A_CHECK / each, _LEAST_DRAWS, _MOST_DRAWS))
        outer, spaced = outermost(theta, _OUTER_DRAWS), theta[:: -(-len(theta) // count)]
        trials = Trials(torch.cat([outer, spaced]), meter.threads)
        try:
            trial, bound, error = for_posterior(self.truncation, trials, may_coarsen=True)
        except OutOfReach as reason:
            raise _unsuitable(str(reason)) from None
        truncation, wide, values = trial
        focus, steps = Focus(truncation.equation, truncation.most_steps), wide.steps[len(outer) :]
        right, work, was_low = values[len(outer) :], trials.work, False
        is_same = (
            truncation.equation is self.equation and truncation.spacing == self.truncation.spacing
        )
        if self.focus.draws is not None or not is_same:
            before = self(spaced, None, meter.threads)
            was_low = mean_error((right - before.log_likelihood).abs()) > error + _OFF
            work += before.work
        if wide.work > CHEAP * len(values) and _has_hidden_paths(truncation):
            if values[: len(outer)].isfinite().any():
                floor = float(values[values.isfinite()].min()) - _MARGIN
                focus, work = replace(focus, draws=outer, floor=floor), work + wide.work
            narrow = truncation.solve(spaced, focus.whole, meter.threads)
            error += mean_error((right - focus.equation.total(narrow.terms)).clamp(min=0))
            steps, work = narrow.steps, work + narrow.work
        meter.spend(trials.count, work)
        was_short = 2 * steps.max() > self.truncation.most_steps < truncation.most_steps
        errors = bound, error, was_low or bool(was_short)
        adapted = type(self)(
            truncation, focus, self._broad(truncation), self.widths, float(steps.mean()), *errors
        )
        if adapted.cost.work > affordable(self.equation.layout):
            raise _unsuitable("it would take too long")
        return adapted

    def _broad(self, truncation: Truncation) -> Focus:
        if truncation.equation is self.equation:
            return self.broad
        return Focus(truncation.equation, truncation.most_steps, self.broad.draws)

    def stored(self) -> dict[str, Tensor]:
        truncation = self.truncation
        numbers = {
            "caps": self.equation.caps,
            "most_steps": truncation.most_steps,
            "spacing": truncation.spacing,
            "steps": self.steps,
            "bound": self.bound,
            "error": self.error,
            "floor": self.focus.floor,
            "is_provisional": self.is_provisional,
        }
        found = {name: torch.from_numpy(np.array(v, float)) for name, v in numbers.items()}
        return found | ({} if self.focus.draws is None else {"focus": self.focus.draws})

    def restored(self, stored: Mapping[str, Tensor]) -> Self:
        equation, caps = self.equation, stored["caps"].numpy()
        if not np.array_equal(caps, equation.caps):
            equation = Equation(equation.layout, caps)
        truncation = Truncation(equation, float(stored["most_steps"]), float(stored["spacing"]))
        steps, bound, error = (float(stored[name]) for name in ("steps", "bound", "error"))
        focus = Focus(equation, truncation.most_steps, stored.get("focus"), float(stored["floor"]))
        is_provisional = bool(stored["is_provisional"])
        return type(self)(
            truncation,
            focus,
            self._broad(truncation),
            self.widths,
            steps,
            bound,
            error,
            is_provisional,
        )

    @torch.no_grad()
    def hidden(self, theta: Tensor, streams: Tensor, threads: int = 1) -> Hidden:
        numbers = self.equation.experiment.numbers(theta)
        return Hidden(
            numbers, self._smoother(self.focus.whole, threads).drawn_paths(numbers, streams)
        )

    @torch.no_grad()
    def log_densities(self, numbers: Numbers, seed: int, threads: int = 1) -> Tensor:
        equation, smoother, found = self.equation, self._smoother(self.focus.row_by_row), []
        for _, part in smoother.parts(numbers):
            inputs = equation.inputs(part)
            found.append(self.focus.row_by_row(*inputs, smoother.most_steps, threads).terms[0].T)
        return self._by_row(torch.cat(found))

    def _by_row(self, terms: Tensor) -> Tensor:
        reading = torch.from_numpy(self.equation.layout.reading)
        return torch.where(reading >= 0, terms[:, reading], 0.0)

    @torch.no_grad()
    def predicted(self, numbers: Numbers, repeats: int, seed: int, threads: int = 1) -> Tensor:
        return self._smoother(self.focus.row_by_row, threads).predicted(numbers, repeats, seed)


class SnapshotLikelihood(MasterLikelihood):
    """A cell's density is over all of its random effects, so its numbers carry the unknowns too."""

    @torch.no_grad()
    def hidden(self, theta: Tensor, streams: Tensor, threads: int = 1) -> Hidden:
        experiment, smoother = self.equation.layout.whole, self._smoother(self.focus.whole, threads)
        cells, times, _ = experiment.shape
        lots = torch.stack(
            [uniforms_of(stream, cells, 1, times + 1) for stream in streams.tolist()]
        )
        z = None
        if experiment.random_effects:
            z = drawn_effects(smoother, theta, self.truncation.spacing, lots[:, :, 0, -1])
        numbers = experiment.numbers(theta, z)
        states = drawn_states(smoother, numbers, lots[..., :-1], given_data=True)
        shared = {f"@unknown {k}": own[:, None].expand(-1, cells) for k, own in enumerate(theta.T)}
        return Hidden(numbers | shared, states[:, :, 0])

    @torch.no_grad()
    def log_densities(self, numbers: Numbers, seed: int, threads: int = 1) -> Tensor:
        """`numbers` are those of `hidden`."""
        theta = torch.stack([numbers[f"@unknown {k}"][:, 0] for k in range(len(self.widths))], 1)
        return self._by_row(self.truncation.solve(theta, self.focus.whole, threads).terms)

    @torch.no_grad()
    def predicted(self, numbers: Numbers, repeats: int, seed: int, threads: int = 1) -> Tensor:
        batch, cells = next(iter(numbers.values())).shape
        lots = uniforms_of(seed, batch, cells, repeats, len(self.equation.experiment.times))
        return drawn_states(self._smoother(self.focus.whole, threads), numbers, lots, False)
