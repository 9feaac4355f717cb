"""Choosing a step by its measured error, and checking one by halving it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_cle.simulation.dynamics.flows import leaps, solves
from pyro_cle.simulation.engine import Engine
from pyro_cle.simulation.steps.forcing import forcing_time
from pyro_cle.simulation.steps.moments import finite_paths, gaps_between, losses_differ
from pyro_cle.simulation.steps.pilot import RESOLUTION, Pilot, lower_quartile, spread

#: What a check lets the mean move, in sd, and the sd, as a share of itself.
TOLERANCE = 0.05
# The error that a default step aims at, beyond what the pilot cannot see.
_AIM = 0.04
#: In sd: the error that a default step in whole numbers aims at.
ERROR_OF_JUMPS = 0.005
# Errors are measured in sd, but no finer than in this share of an amount, this many molecules,
# and this share of a variable's range.
_LEAST_SHARE, _LEAST_AMOUNT, _LEAST_OF_RANGE = 1e-4, 0.3, 0.01
# Shares of the time in which a rate changes: for a fixed step, and for a solver's longest leap.
_STEP_IN_FORCING, _LEAP_IN_FORCING = 0.15, 2.0
_MOST_CASES, _LEAST_COPIES, _MOST_PATHS = 4, 32, 128
_MOST_REPORTS, _MOST_MEASUREMENTS = 48, 3
#: For one measurement, in the units of `Pilot.size`.
LEAST_WORK = 3e6


def wanted_step(
    engine: Engine,
    state: Tensor,
    parameters: Tensor,
    horizon: float,
    constants: Mapping[str, float],
) -> float:
    """A step that suits three quarters of the paths, found quickly and silently."""
    return step_from(Pilot(engine, state, parameters, horizon, constants), LEAST_WORK)


@torch.no_grad()
def step_from(pilot: Pilot, work: float) -> float:
    """A step that resolves the rates, and is shortened until its measured error is small.

    The rates come first, because steps that are all far too long for a fast reaction can agree.
    """
    integrator = pilot.given.integrator
    if pilot.is_idle:
        return math.inf
    if leaps(integrator):
        bumps = forcing_time(pilot, only_bumps=True) if solves(integrator) else math.inf
        return rounded(_LEAP_IN_FORCING * bumps)
    order = getattr(integrator, "order", 1)
    step = min(pilot.resolving(pilot.course.rates), _STEP_IN_FORCING * forcing_time(pilot))
    if pilot.process.in_whole_numbers:
        foreseen = step = min(step, _step_for_jumps(pilot, order))
    else:
        foreseen = _foreseen_step(pilot, order)
        # A few paths cannot see an error that a longer step magnifies as little as at order 1.
        step = min(step, foreseen) if order < 2 else step
    for _ in range(_MOST_MEASUREMENTS):
        if (measured := _measured_step(pilot, step, order, work)) is None:
            return rounded(min(step, foreseen))
        step, tried = min(step, measured), step
        if step > tried / 2:
            break
    return rounded(step)


def rounded(step: float) -> float:
    return float(f"{step:.2g}")


def _foreseen_step(pilot: Pilot, order: int) -> float:
    """By rule of thumb: large amounts have little relative noise for the error to hide in."""
    amounts, rates, _ = pilot.course
    moving = list(pilot.moving_species.values())
    largest = amounts[:, moving].amax(1) if moving else torch.ones_like(amounts[:, 0])
    accuracy = (0.4 if order > 1 else 0.06) / largest.clamp(1, _LEAST_SHARE**-2).sqrt()
    allowed = (accuracy ** (1 / order)).clamp(max=RESOLUTION) / rates.amax(1)
    return lower_quartile(allowed.amin(0))


def _step_for_jumps(pilot: Pilot, order: int) -> float:
    """One whose error is too small for a pilot to measure, from each species' own rate and size.

    A step moves a mean by about `(rate * step)^order / 12` of itself, and the sd is about the
    root of the mean.
    """
    amounts, rates, _ = pilot.course
    # A threshold is seen only at a step's end, which is an error of first order.
    order = 1 if pilot.process.dynamics.thresholds else order
    accuracy = 12 * ERROR_OF_JUMPS / amounts.abs().clamp(1, _LEAST_SHARE**-2).sqrt()
    return lower_quartile((accuracy ** (1 / order) / rates).nan_to_num(math.inf).amin((0, 1)))


def _measured_step(pilot: Pilot, step: float, order: int, work: float) -> float | None:
    """The step at which the worst error along the course is `_AIM`, going by that at `step`.

    The error is read off a step four times as long, where few paths can see it. None if that takes
    more than `work`.
    """
    paths = int(min(work * step / (pilot.span * pilot.size), _MOST_PATHS))
    if paths < _LEAST_COPIES or pilot.compiled is None:
        return None
    cases = _cases(pilot, step, min(_MOST_CASES, paths // _LEAST_COPIES))
    copies = paths // len(cases) // _LEAST_COPIES * _LEAST_COPIES
    steps = math.ceil(pilot.span / (4 * step) * (1 - 1e-9))
    between = math.ceil(steps / _MOST_REPORTS)
    reports = math.ceil(steps / between)
    long_step = pilot.span / (reports * between)
    grid, visible = pilot.even_grid(reports, long_step), len(pilot.network.state_names)
    # (copy, case, time, state)
    coarse, fine = (
        pilot.run(own, cases.repeat(copies), seed)[:, :visible]
        .permute(2, 0, 1)
        .unflatten(0, (copies, -1))
        for seed, own in ((1, grid), (2, grid.halved().halved()))
    )
    # Paths that explode at either step have nothing to say from then on.
    is_finite = (coarse.isfinite() & fine.isfinite()).all(0)
    gaps = gaps_between(*(torch.where(is_finite, x, 0.0) for x in (coarse, fine)))
    mean, sd = gaps.second
    scale = torch.maximum(sd, least_sd(pilot, mean, _LEAST_SHARE))
    error = min(float((gaps.beyond_chance(0.2) / scale).max()), 1e4) / (4**order - 1)
    return long_step / 4 * (_AIM / error) ** (1 / order) if error > _AIM else step


def _cases(pilot: Pilot, step: float, count: int) -> Tensor:
    """The columns of different paths that the step is meant to suit, the fastest first."""
    fastest, order = pilot.course.rates.amax((0, 1)).sort(descending=True)
    suited = pilot.columns[order[fastest * step <= RESOLUTION * 1.001]]
    cases = suited[spread(count, len(suited))]
    numbers = torch.cat([pilot.state[:, cases], pilot.parameters[:, cases]])
    return cases[:1] if (numbers == numbers[:, :1]).all() else cases


def least_sd(pilot: Pilot, mean: Tensor, share: float) -> Tensor:
    """What stands in for an sd that is smaller still. `mean` is `(..., time, state)`."""
    least = (share * mean.abs()).clamp(min=_LEAST_AMOUNT)
    variables = mean[..., len(pilot.network.species) :]
    reach = variables.amax(-2, keepdim=True) - variables.amin(-2, keepdim=True)
    of_variables = torch.maximum(max(share, _LEAST_OF_RANGE) * reach, share * variables.abs())
    least[..., len(pilot.network.species) :] = of_variables.clamp(min=1e-300)
    return least


@dataclass(frozen=True)
class StepCheck:
    """What halving a step did to the worst of all times and species. Print it for a verdict.

    Attributes:
        step: The step that was checked.
        moves: Whether a mean or an sd moved by over 5% of the sd, beyond sampling error.
        mean_shift: The largest move of a mean, in sd.
        sd_change: The largest move of an sd, as a share of it.
        caution: What is wrong although halving does not show it, or an empty text.
    """

    step: float
    moves: bool
    mean_shift: float
    sd_change: float
    caution: str = ""

    def __str__(self) -> str:
        verdict = ["Take a smaller step."] if self.moves else []
        return (
            f"Halving the step {self.step:g} moved means by up to {self.mean_shift:.3f} sd and sds "
            f"by up to {self.sd_change:.1%}, sampling error included. "
        ) + (" ".join([*verdict, self.caution]).strip() or "The step is fine.")


def compare_steps(
    step: float, coarse: Tensor, fine: Tensor, tolerance: float = TOLERANCE
) -> StepCheck:
    """`coarse` and `fine` are independent samples `(path, ...)` at the step and at half of it."""
    one, other = (finite_paths(x).flatten(1) for x in (coarse, fine))
    if min(len(one), len(other)) < 2:
        return StepCheck(step, True, math.inf, math.inf)
    gaps = gaps_between(one, other)
    # Without noise there is no sd to measure by, and 1% of the amount stands in.
    size = gaps.second[0].abs()
    scale = torch.where(gaps.sd > 1e-12 * size, gaps.sd.maximum(_LEAST_SHARE * size), 0.01 * size)
    scale = scale.clamp(min=0.01)
    moves = bool((gaps.beyond_chance(0.001) > tolerance * scale).any())
    moves |= losses_differ(len(one), len(other), len(coarse), 0.01)
    mean_shift, sd_change = ((gaps.first - gaps.second).abs() / scale).amax(1).tolist()
    return StepCheck(step, moves, mean_shift, sd_change)
