"""Which states are kept: the caps on amounts, and the work that one value of the unknowns may take.

This is finite state projection (Munsky and Khammash 2006). Paths that pass a cap are dropped, so
the density of each row is too low, by no more than their mass could add.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pyro_cle.likelihood.master.building import Impossible
from pyro_cle.likelihood.master.equation import Equation, Solution
from pyro_cle.likelihood.master.lattice import OutOfReach, unbounded
from pyro_cle.likelihood.master.layout import Layout
from pyro_cle.likelihood.master.solver import Solver
from pyro_cle.model.evaluation import evaluate_at
from pyro_cle.model.expression import names_in, slope_in

#: In the log likelihood: the error aimed at, and the most that is put up with.
TOLERANCE, _TOLERABLE = 0.003, 0.05
#: Below this work, a value costs too little for fewer states to be worth finding.
CHEAP = 1.5e5
_LEAST_CAP, _LEAST_STEPS = 24, 1e6
_PRIOR_DRAWS, _BEST_DRAWS, _MOST_DOUBLINGS = 32, 4, 8
_WIDEST_SPACING, _FINEST_SPACING = 1.0, 0.03


def affordable(layout: Layout) -> float:
    """The work of one value above which the particle filter, or summaries, are the cheaper way.

    Particles seldom hit data that have no noise, and it takes more of them for more series. A
    steady state has no other way.
    """
    if layout.experiment.snapshots:
        return 3e7 if layout.experiment.times[-1] == math.inf else 4e6
    return 3e7 if layout.is_noiseless else min(3e7, 2e6 * len(layout.known))


@dataclass(frozen=True, eq=False)
class Truncation:
    equation: Equation
    #: The updates of states, after which a value of the unknowns counts as impossible.
    most_steps: float
    #: Of the nodes of random effects, in sds.
    spacing: float = 0.5

    def solve(self, theta: Tensor, solver: Solver, threads: int = 1) -> Solution:
        return self.equation.solve(theta, solver, self.most_steps, self.spacing, threads)

    def work(self, solver: Solver, steps: float) -> float:
        rates, readings = self.equation.nodes(self.spacing)
        return len(rates.z) * solver.work(steps, len(readings.z))

    @property
    def step_limit(self) -> float:
        """The steps that take up all the work that is affordable."""
        wide = self.equation.wide
        return affordable(self.equation.layout) / (self.work(wide, 1.0) - self.work(wide, 0.0))

    def scaled(self, which: np.ndarray, factor: float) -> "Truncation":
        """`which` is a mask of the finite caps."""
        old, caps = self.equation, self.equation.caps.copy()
        caps[np.flatnonzero(caps < math.inf)[which]] *= factor
        new = Equation(old.layout, np.ceil(caps))
        more = max(1.0, new.wide.states / old.wide.states) ** 2
        return replace(self, equation=new, most_steps=self.most_steps * more)


class Trial(NamedTuple):
    truncation: Truncation
    solution: Solution
    #: `(batch,)`.
    values: Tensor

    @property
    def best(self) -> Tensor:
        return self.values.argsort(descending=True, stable=True)[:_BEST_DRAWS]

    @property
    def bound(self) -> float:
        return mean_error(self.truncation.equation.total(self.solution.errors))

    def differs(self, other: "Trial") -> bool:
        """Whether the best draws fare otherwise in it."""
        mine, theirs = (trial.values[trial.best] for trial in (self, other))
        return bool(
            ((mine - theirs).abs() > 1 + 0.01 * mine.abs().minimum(theirs.abs())).any()
        ) or (bool((mine.isfinite() != theirs.isfinite()).any()))


class Trials:
    """Solves on all states within the caps, for the same draws, and adds up the work."""

    def __init__(self, theta: Tensor, threads: int = 1) -> None:
        self.theta, self.threads, self.work, self.count = theta, threads, 0.0, 0

    def __call__(self, truncation: Truncation) -> Trial:
        solution = truncation.solve(self.theta, truncation.equation.wide, self.threads)
        self.work, self.count = self.work + solution.work, self.count + len(self.theta)
        return Trial(truncation, solution, truncation.equation.total(solution.terms))

    def patient(self, truncation: Truncation, for_all: bool) -> Trial:
        """With steps enough for all draws, or for as long as more of them let better ones in."""
        trial, limit = self(truncation), truncation.step_limit * (8 if for_all else 1)
        while trial.solution.gave_up.any() and trial.truncation.most_steps < limit:
            steps = min(limit, 4 * trial.truncation.most_steps)
            trial, before = self(replace(truncation, most_steps=steps)), trial
            if not for_all and trial.values.max() > -math.inf and not trial.differs(before):
                return before
        return trial


class First(NamedTuple):
    truncation: Truncation
    #: Of a draw that fits well.
    steps: float
    #: The better half of the draws, unless some of those are impossible.
    better: Tensor | None


def for_prior(layout: Layout, theta: Tensor) -> First:
    """With caps that do not hold back the draws that fit best."""
    trials = Trials(theta[:_PRIOR_DRAWS])
    *attempts, last = _capped(layout)
    for capped in attempts:
        try:
            return _for_prior(layout, capped, trials)
        except OutOfReach:
            continue
    return _for_prior(layout, last, trials)


def _capped(layout: Layout) -> list[np.ndarray]:
    """Masks of the coordinates to cap: the endless ones, or else those in the rates too."""
    process, changes = layout.experiment.process, layout.changes
    rises = changes.max(0) > 0
    if process.interrupts:
        return [rises]
    names = set().union(*map(names_in, process.dynamics.laws))
    in_rates = rises & np.array([name in names for name in process.state_names])
    endless = unbounded(changes, np.zeros_like(rises))
    few = endless & in_rates | unbounded(changes, endless & in_rates)
    many = in_rates | unbounded(changes, in_rates)
    return [few] if (few == many).all() else [few, many]


def _first_caps(layout: Layout) -> np.ndarray:
    starts = np.hstack([layout.initial(series) for series in range(len(layout.known))])
    caps, names = _LEAST_CAP + 1.25 * starts.max(1), layout.experiment.process.state_names
    data = np.vstack([rows for series in layout.rows for rows in series])
    for signal, column in zip(layout.experiment.signals, data.T, strict=False):
        for name in names_in(signal):
            coordinate, slope = name.replace("@rise ", "@count "), slope_in(signal, name)
            gain = 0.0 if slope is None or names_in(slope) else float(evaluate_at(slope, {}))
            if coordinate in names and gain > 0:
                k = names.index(coordinate)
                caps[k] = max(caps[k], _LEAST_CAP + 1.25 * np.nan_to_num(column).max() / gain)
    return np.ceil(caps)


def _for_prior(layout: Layout, capped: np.ndarray, trials: Trials) -> First:
    caps = np.where(capped, _first_caps(layout), math.inf)
    for doubling in range(_MOST_DOUBLINGS + 1):
        try:
            equation = Equation(layout, caps * 2**doubling)
            break
        except Impossible:
            if not capped.any() or doubling == _MOST_DOUBLINGS:
                raise
    first = Truncation(equation, max(_LEAST_STEPS, 64.0 * equation.wide.states))
    if first.work(equation.wide, 8.0 * equation.wide.states) > affordable(layout):
        raise OutOfReach("it would take too long")
    trial = trials.patient(first, for_all=False)
    while (larger := _with_a_cap_doubled(trial, trials)) is not None:
        trial = larger
        if trials.work > _PRIOR_DRAWS * 4 * affordable(layout):
            raise OutOfReach("it would take too long")
    truncation, best = trial.truncation, trial.best[trial.values[trial.best].isfinite()]
    if not len(best):
        if trial.solution.gave_up.double().mean() > 0.75:
            raise OutOfReach("it would take too long")
        guess = 64.0 * truncation.equation.wide.states
        return First(replace(truncation, most_steps=max(_LEAST_STEPS, 16 * guess)), guess, None)
    steps = trial.solution.steps[best]
    if truncation.work(truncation.equation.wide, float(steps.min())) > affordable(layout):
        raise OutOfReach("it would take too long")
    most = max(_LEAST_STEPS, 4 * float(steps.max()))
    values, order = (
        x[: _PRIOR_DRAWS // 2] for x in trial.values.sort(descending=True, stable=True)
    )
    better = trials.theta[order] if values.isfinite().sum() == _PRIOR_DRAWS // 2 else None
    return First(replace(truncation, most_steps=most), float(steps.median()), better)


def _with_a_cap_doubled(trial: Trial, trials: Trials) -> Trial | None:
    """None if no cap holds back the best draws."""
    lost = trial.solution.lost.clamp(max=1.0)
    for k in (k for k in lost.mean(0).argsort(descending=True) if lost[:, k].mean() > 0.01):
        try:
            larger = trial.truncation.scaled(np.arange(lost.shape[1]) == int(k), 2.0)
            if larger.work(larger.equation.wide, larger.most_steps / 16) > affordable(
                larger.equation.layout
            ):
                raise OutOfReach("it would take too long")
        except OutOfReach:
            if lost[trial.best, k].median() > 0.01:
                raise
            continue
        other = trials(larger)
        if other.differs(trial) or other.values.max() == -math.inf:
            return other
    return None


class Checked(NamedTuple):
    trial: Trial
    #: In the log likelihood, on average over the draws: the most that the lost mass could add, and
    #: the error that is expected of the caps and the nodes together.
    bound: float
    error: float


def for_posterior(truncation: Truncation, trials: Trials, may_coarsen: bool = False) -> Checked:
    """Raises the caps until the mass past them could not matter, or is seen not to.

    Unless it `may_coarsen`, the result still serves all values that `truncation` did.
    """
    trial, spread = trials.patient(truncation, for_all=True), 0.0
    if truncation.equation.experiment.random_effects:
        if may_coarsen:
            trial = trials(replace(trial.truncation, spacing=_WIDEST_SPACING))
        trial, spread = _with_spacing(trial, trials)
    if may_coarsen and truncation.equation.experiment.snapshots:
        trial = _with_lower_caps(trial, trials)
    while True:
        if trial.solution.gave_up.double().mean() > 0.02:
            raise OutOfReach("it would take too long")
        bound = error = trial.bound
        # In a time course, the bound on a row takes the law at the row before for right.
        if not bound > TOLERANCE * (1 if truncation.equation.experiment.snapshots else 1e-3):
            break
        lost = trial.solution.lost.mean(0).numpy()
        try:
            larger = trials.patient(trial.truncation.scaled(lost >= 0.1 * lost.max(), 1.5), True)
        except OutOfReach:
            if bound > _TOLERABLE:
                raise
            break
        if (error := 2 * mean_error((larger.values - trial.values).abs())) < TOLERANCE / 10:
            break
        trial = larger
    most = min(8 * trial.truncation.step_limit, 6 * float(trial.solution.steps.max()))
    truncation = replace(trial.truncation, most_steps=max(_LEAST_STEPS, most))
    return Checked(trial._replace(truncation=truncation), bound, error + spread)


def _with_lower_caps(trial: Trial, trials: Trials) -> Trial:
    """The prior may have called for more than the posterior needs."""
    count = trial.solution.lost.shape[1]
    for k in range(count):
        while trial.solution.work > CHEAP * len(trial.values) and trial.bound < TOLERANCE / 100:
            try:
                lower = trials(trial.truncation.scaled(np.arange(count) == k, 0.8))
            except OutOfReach:
                break
            if lower.bound > TOLERANCE / 30 or not lower.solution.work < trial.solution.work:
                break
            trial = lower
    return trial


def mean_error(errors: Tensor) -> float:
    """Draws that are impossible both ways count for nothing."""
    return float(errors.nan_to_num(0.0, 10.0).clamp(max=10.0).mean()) if len(errors) else 0.0


def _with_spacing(trial: Trial, trials: Trials) -> tuple[Trial, float]:
    """The widest spacing of nodes that a finer one agrees with, and how far they differ."""
    while True:
        truncation = trial.truncation
        finer = trials(replace(truncation, spacing=truncation.spacing / 1.5))
        if (error := mean_error((finer.values - trial.values).abs())) < TOLERANCE:
            return trial, error
        work = finer.solution.work / len(trials.theta)
        if truncation.spacing < _FINEST_SPACING or work > affordable(truncation.equation.layout):
            if error > _TOLERABLE:
                raise OutOfReach("its random effects would need too many nodes")
            return trial, error
        trial = finer
