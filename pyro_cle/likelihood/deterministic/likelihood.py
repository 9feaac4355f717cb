"""The exact likelihood of a model whose paths are all the same."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from pyro_cle.likelihood.deterministic.differences import by_differences
from pyro_cle.likelihood.deterministic.launch import (
    AdjointLauncher,
    Control,
    Solved,
    TangentLauncher,
)
from pyro_cle.likelihood.deterministic.solver import MOST_STEPS, Solver
from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.protocol import (
    Cost,
    Derivatives,
    Estimate,
    Gradient,
    Hidden,
    Meter,
    ModelLikelihood,
    Smooth,
)
from pyro_cle.simulation.experiment import Experiment, Numbers

#: After `adapt`, a draw may take this many times the steps of the hardest that was seen.
_MARGIN = 30
_ROUGH_RTOL, _ROUGH_SHARE_OF_TRIES = 1e-3, 0.15
#: Factors on the default tolerances, and the error in the log likelihood that they may bring.
_LOOSER, _ERROR = (1000.0, 100.0, 10.0), 0.01
_LEAST_DRAWS, _MOST_DRAWS = 16, 64
_MOST_NUMBERS = 2**22
# A checkpoint holds these names.
_STORED = ("chosen_step", "most_tries", "row_work", "looser")


@dataclass(frozen=True, eq=False)
class DeterministicLikelihood(Smooth, ModelLikelihood):
    """`data` is `(series, time, column)`, or one such data set for each row of `theta`.

    A draw that needs far more steps than others do has the likelihood 0, unless it is `unbounded`.
    An integrator or a density that the solver cannot take runs in the filter, with one particle.
    """

    experiment: Experiment
    data: Tensor
    #: What `adapt` found, or 0: the step, the bound on a series' tries, the work of a row, and a
    #: factor on the tolerances.
    chosen_step: float = 0.0
    most_tries: float = 0.0
    row_work: float = 0.0
    looser: float = 0.0
    is_rough: bool = False
    solver: Solver = field(default=None, repr=False)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        known = self.solver
        if known is None or known.experiment is not self.experiment or known.data is not self.data:
            object.__setattr__(self, "solver", Solver(self.experiment, self.data))

    @property
    def kind(self) -> Literal["exact"]:
        return "exact"

    @property
    def name(self) -> str:
        return "ode"

    @property
    def step(self) -> float:
        return self.experiment.step or self.chosen_step or self.solver.first_step

    @property
    def cost(self) -> Cost:
        if not self.solver.equations:
            return Cost(self.experiment.shape[0] * self.solver.filter.work(self._settings)[1])
        return Cost(self.row_work or self.solver.usual.work)

    @cached_property
    def _settings(self) -> FilterSettings:
        return FilterSettings(self.step, math.inf, particles=1, leaps=200.0)

    @cached_property
    def _control(self) -> Control:
        (rtol, atol), tries = self.experiment.integrator.tolerances, self.most_tries  # type: ignore[union-attr]
        tries, looser = tries or self.solver.usual.most_tries, self.looser or 1.0
        if self.is_rough:
            tries, looser = tries * _ROUGH_SHARE_OF_TRIES, max(_ROUGH_RTOL / rtol, looser)
        return self.solver.control(rtol * looser, atol * looser, self.step, tries)

    def rough(self) -> Self:
        return replace(self, is_rough=True)

    def strict(self) -> Self:
        return replace(self, looser=0.0, is_rough=False)

    def unbounded(self) -> Self:
        """For values that a user gave. The integrator's own limit and tolerances hold."""
        return replace(self, most_tries=math.inf, looser=0.0, is_rough=False)

    def _of_theta(self, theta: Tensor, threads: int) -> Solved:
        if self.solver.slots:
            return self.solver.launcher()(_array(theta), self._control, threads)
        size = max(1, _MOST_NUMBERS // (100 * self.experiment.shape[0]))
        size = len(theta) if len(self.data) > self.experiment.shape[0] else size
        parts = [self._of_numbers(self.experiment.numbers(x), threads) for x in theta.split(size)]
        terms, works, tries, _ = zip(*parts, strict=True)
        return Solved(np.concatenate(terms).sum((1, 2)), sum(works), np.concatenate(tries), {})

    def _of_numbers(
        self, numbers: Numbers, threads: int, by: str = "series", paths: bool = False
    ) -> Solved:
        if self.solver.equations:
            launcher = self.solver.launcher("numbers", everywhere=paths)
            return launcher(self.solver.stacked(numbers), self._control, threads, by, paths)
        increments = self.solver.filter.increments(numbers, self._settings, 0, threads)
        terms = increments.nan_to_num(*[-math.inf] * 3).numpy()
        terms = terms if by == "time" else terms.sum(2, keepdims=True)
        return Solved(terms, len(terms) * self.cost.work, np.zeros(len(terms)), {})

    def __call__(self, theta: Tensor, streams: Tensor | None = None, threads: int = 1) -> Estimate:
        solved = self._of_theta(theta, threads)
        return Estimate(torch.from_numpy(solved.log_terms), solved.work)

    def terms(self, numbers: Numbers, threads: int = 1) -> Tensor:
        """`(batch, series)`: each series' log likelihood."""
        return torch.from_numpy(self._of_numbers(numbers, threads).log_terms[..., 0])

    def derivatives(self, theta: Tensor, threads: int = 1) -> Derivatives:
        if not self.solver.slots:
            value, gradient, information, work = self._by_differences(theta, threads)
            return Derivatives(value.sum(1), gradient.sum(1), information.sum(1), work)
        launcher = self.solver.launcher(kind=TangentLauncher)
        solved = launcher(_array(theta), self._control, threads)
        return _finite(solved._replace(further={k: x[:, 0] for k, x in solved.further.items()}))

    def gradient(self, theta: Tensor, threads: int = 1) -> Gradient:
        if self.solver.adjoint_pays(len(theta)):
            launcher = self.solver.launcher(kind=AdjointLauncher)
            value, work, _, further = launcher(_array(theta), self._control, threads)
            if not further["tape_is_full"].any():
                gradient = further["gradient"][:, 1:]
                gradient[~(np.isfinite(value) & np.isfinite(gradient).all(1))] = 0.0
                return Gradient(torch.from_numpy(value), torch.from_numpy(gradient), work)
        return super().gradient(theta, threads)

    def series_derivatives(self, theta: Tensor, threads: int = 1) -> Derivatives:
        """For `theta` `(batch, series, unknown)`: those of each series, under its own values."""
        if not self.solver.slots:
            *found, work = self._by_differences(theta.flatten(0, 1), threads)
            own = (x.unflatten(0, theta.shape[:2]).diagonal(0, 1, 2).movedim(-1, 1) for x in found)
            return Derivatives._make([*own, work])
        launcher = self.solver.launcher("theta by series", TangentLauncher)
        solved = launcher(_array(theta), self._control, threads, "series")
        return _finite(solved._replace(log_terms=solved.log_terms[..., 0]))

    def _by_differences(self, theta: Tensor, threads: int) -> tuple[Any, ...]:
        paths = partial(self._paths, threads=threads)
        found = by_differences(self.experiment, self.data, paths, theta.detach().double().cpu())
        return *found, len(theta) * (2 * theta.shape[1] + 1) * self.cost.work

    def adapt(self, theta: Tensor, seed: int, meter: Meter) -> Self:
        if self.solver.needs_a_step:
            self = replace(self, chosen_step=self.experiment.step_for(theta, MOST_STEPS))
        if not self.solver.equations or len(self.data) > self.experiment.shape[0]:
            return self
        some = theta[:: -(-len(theta) // _MOST_DRAWS)]

        def solved_by(other: Self) -> Solved:
            solved = other._of_theta(some, meter.threads)
            meter.spend(len(some), solved.work)
            return solved

        right = solved_by(self.unbounded())
        seen = right.tries[np.isfinite(right.log_terms)].max(initial=0.0)
        most = max(self.solver.usual.most_tries, _MARGIN * float(seen))
        self = replace(self, most_tries=most, row_work=right.work / len(some), looser=0.0)
        integrator: Any = self.experiment.integrator
        # Tolerances that the user chose are kept.
        if len(some) < _LEAST_DRAWS or integrator.tolerances != type(integrator)().tolerances:
            return self
        for looser in _LOOSER:
            found = solved_by(tried := replace(self, looser=looser))
            if np.allclose(found.log_terms, right.log_terms, 0.0, _ERROR):
                return replace(tried, row_work=found.work / len(some))
        return self

    def stored(self) -> dict[str, Tensor]:
        found = {name: getattr(self, name) for name in _STORED}
        return {k: torch.tensor(v, dtype=torch.float64, device="cpu") for k, v in found.items()}

    def restored(self, stored: Mapping[str, Tensor]) -> Self:
        found: dict[str, Any] = {name: float(stored.get(name, 0.0)) for name in _STORED}
        return replace(self, **found)

    def _paths(self, numbers: Numbers, threads: int) -> Tensor:
        if not (equations := self.solver.equations):
            return self.solver.filter.estimate(numbers, self._settings, 0, threads).paths
        found = self.unbounded()._of_numbers(numbers, threads, paths=True).further["paths"]  # noqa: SLF001
        # The integrator's own states are those of a fresh start.
        paths = np.zeros((*found.shape[:-1], len(self.experiment.process.state_names)))
        for name, value in self.experiment.process.initial(self.experiment.engine.start).items():
            paths[..., self.experiment.process.state_names.index(name)] = value
        paths[..., equations.order] = found
        return torch.from_numpy(paths)

    def hidden(self, theta: Tensor, streams: Tensor, threads: int = 1) -> Hidden:
        numbers = self.experiment.numbers(theta)
        return Hidden(numbers, self._paths(numbers, threads))

    def log_densities(self, numbers: Numbers, seed: int, threads: int = 1) -> Tensor:
        solved = self.unbounded()._of_numbers(numbers, threads, "time")  # noqa: SLF001
        return torch.from_numpy(solved.log_terms)

    def predicted(self, numbers: Numbers, repeats: int, seed: int, threads: int = 1) -> Tensor:
        return self._paths(numbers, threads)[:, :, None].expand(-1, -1, repeats, -1, -1)


def _array(theta: Tensor) -> np.ndarray:
    return np.ascontiguousarray(theta.numpy(force=True), np.float64)


def _finite(solved: Solved) -> Derivatives:
    """Where the derivatives have overflowed, or the data are impossible, they are 0."""
    value, count = solved.log_terms, solved.further["information"].shape[-2]
    gradient, information = (solved.further[k][..., :count] for k in ("gradient", "information"))
    with np.errstate(over="ignore", invalid="ignore"):
        is_lost = ~np.isfinite(value + gradient.sum(-1) + information.trace(0, -2, -1))
    if is_lost.any():
        gradient[is_lost] = information[is_lost] = 0.0
    return Derivatives._make([*map(torch.from_numpy, (value, gradient, information)), solved.work])
