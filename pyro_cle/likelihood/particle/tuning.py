"""Choosing how the filter runs, from its measured noise at a few parameter values."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.likelihood.filtering.log_terms import is_noiseless
from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.likelihood import Likelihood
from pyro_cle.likelihood.particle.series import ROUNDING, Estimate

#: Runs at each value, from which the noise is measured.
REPEATS = 4

MOST_STEPS, _ROUGH_STEPS = 20_000, 2_000
_FIRST_LEGS, _MOST_LEGS = 64, 4096
#: What finer legs may still change in the log likelihood, from one value to another.
_LEG_ERROR = 0.1
#: Of the process's own scatter from one datum to the next.
_TOLERANCE_SHARE = 0.03
_WORST_VARIANCE = 1e4
_MOST_PARTICLES = 2**14
#: In units of work: what some more particles may cost, and an effective draw of a safer filter.
_CHEAP, _ALLOWANCE = 1e5, 1e6


class Trial(NamedTuple):
    plan: FilterSettings
    #: `(value,)`: the mean log likelihood. It falls short of the truth by half the variance.
    levels: Tensor
    variance: float


def first_plan(likelihood: Likelihood) -> FilterSettings:
    experiment = likelihood.experiment
    span = _duration(likelihood) / _FIRST_LEGS or math.inf
    # A few molecules have longer tails than the guide's normal laws.
    trust = 0.4 if experiment.process.jumps else 1.0
    plan = FilterSettings(experiment.step or span, span, trust=trust)
    if not is_noiseless(experiment.measurement):
        return plan
    data = likelihood.data.double().cpu()
    rises = data.diff(dim=1).abs().flatten(0, 1).nanmean(0).nan_to_num(0.0)
    return replace(
        plan, tolerance=_tolerance(data, 0.1 * rises), halvings=3, sweeps=2, trust=min(trust, 0.75)
    )


def _duration(likelihood: Likelihood) -> float:
    return likelihood.experiment.times[-1] - likelihood.experiment.engine.start


def with_step(
    likelihood: Likelihood, plan: FilterSettings, theta: Tensor, rough: bool = False
) -> FilterSettings:
    """The step that suits `theta`. One that is nearly the plan's own is not worth a new grid."""
    step = likelihood.experiment.step_for(theta, _ROUGH_STEPS if rough else MOST_STEPS)
    if plan.tolerance and likelihood.experiment.step is None:
        # The last step before a datum has to hit it, which a short one does far more surely.
        step /= 2
    return plan if 0.8 * step < plan.step <= step else replace(plan, step=step)


def _tolerance(data: Tensor, scatter: Tensor) -> tuple[float, ...]:
    rows = data.flatten(0, 1).nan_to_num(0.0)
    least = torch.where((rows.frac() == 0).all(0), ROUNDING, 1e-7 * rows.abs().amax(0))
    return tuple(torch.maximum(_TOLERANCE_SHARE * scatter, least).tolist())


def with_tolerance(likelihood: Likelihood, plan: FilterSettings, theta: Tensor) -> FilterSettings:
    """Data without noise get a tolerance that the process's own scatter dwarfs."""
    if not plan.tolerance:
        return plan
    data = likelihood.data.double().cpu()
    sds = likelihood.predictions(theta, plan).variance.sqrt()
    sds = torch.where(data.isnan() | ~(sds > 1e-9 * data.abs()), math.nan, sds)
    scatter = sds.flatten(0, 2).nanmedian(0).values.nan_to_num(0.0)
    return replace(plan, tolerance=_tolerance(data, scatter))


def with_span(
    likelihood: Likelihood,
    plan: FilterSettings,
    approximate: Callable[[FilterSettings], Tensor],
    power: float = 1.0,
) -> FilterSettings:
    """The longest legs that halving would not change the likelihood at this power for."""
    if not likelihood.filter.routines.is_random:
        return plan

    def legs(tried: FilterSettings) -> int:
        return len(likelihood.filter.legs(tried.for_kalman())[0])

    duration = _duration(likelihood)
    # Early on, most values are wild, and none has to be got right.
    least = duration / min(_MOST_LEGS, _MOST_LEGS / 8 + 1e5 * power)
    plan = replace(plan, span=min(4 * plan.span, duration / _FIRST_LEGS or math.inf))
    finer, coarse = plan, approximate(plan)
    while finer.span / 2 >= least > 0:
        finer = replace(finer, span=finer.span / 2)
        if legs(finer) < 1.3 * legs(plan):
            continue
        fine = approximate(finer)
        change = torch.where(fine == coarse, 0.0, fine - coarse).nan_to_num(0.0)
        if power * (change - change.median()).abs().median() < _LEG_ERROR:
            break
        plan, coarse = finer, fine
    return plan


def try_plan(plan: FilterSettings, run: Callable[[FilterSettings], Estimate]) -> Trial:
    """`run` estimates at each of some values, and again, `REPEATS` times in all."""
    estimate = run(plan)
    runs = estimate.log_likelihood.view(REPEATS, -1)
    # A run that lost all its particles counts as a very poor one.
    runs = runs.maximum(
        runs.amax(0) - 20 - 3 * runs.nan_to_num(neginf=math.nan).std(0).nan_to_num(0.0)
    )
    variances = runs.var(0).nan_to_num(_WORST_VARIANCE).clamp(max=_WORST_VARIANCE)
    # The worst eighth may be values that the data rule out.
    variances = variances.sort().values[: len(variances) - len(variances) // 8]
    leaps = float(estimate.leaps.mean())
    # Far from these values a path can run away, which must not take for ever.
    most = max(plan.most_leaps if plan.leaps else 0, 2000, 20 * float(estimate.leaps.max()))
    if leaps:
        plan = replace(plan, leaps=leaps, most_leaps=most)
    return Trial(plan, runs.mean(0), 1.25 * float(variances.mean()))


def tune(
    likelihood: Likelihood,
    plan: FilterSettings,
    run: Callable[[FilterSettings], Estimate],
    most: tuple[float, float],
    particles: int | None = None,
    power: float = 1.0,
    is_wary: bool = False,
) -> Trial:
    """The plan with the cheapest effective draw, within the `most` work and particles.

    `is_wary` says that the Kalman pass has proved wrong, so that a steady guide may be so too.
    """
    if not likelihood.filter.routines.is_random:
        return try_plan(replace(plan, particles=1), run)._replace(variance=0.0)
    best = try_plan(replace(plan, particles=particles or plan.particles), run)
    affordable = max(most[0] / 20, likelihood.costs(best.plan)[1])
    for turn in range(6):
        is_noisy = power**2 * best.variance > 0.25 or (is_wary and not turn)
        if is_noisy and likelihood.costs(best.plan)[1] <= affordable:
            allowance = 0.0 if particles else min(_ALLOWANCE, most[0] / 20)
            best = improved(likelihood, best, run, power, allowance)
        elif is_noisy:
            best = or_unguided(best, run)
        before = best.plan.particles
        wanted = particles or _cheapest(likelihood, best, power, most)[1]
        if wanted <= 1.5 * before:
            plan = replace(best.plan, particles=wanted)
            return best._replace(plan=plan, variance=best.variance * before / wanted)
        # Far above 1, the variance says little about the particles that are needed.
        best = try_plan(replace(best.plan, particles=min(wanted, 8 * before)), run)
        if power**2 * best.variance < 0.5:
            break
    return best


def _cheapest(
    likelihood: Likelihood,
    trial: Trial,
    power: float,
    most: tuple[float, float] = (math.inf, math.inf),
) -> tuple[float, int]:
    """The least work for an effective draw, and the particles that it takes."""
    guide, particle = (
        likelihood.experiment.shape[0] * w for w in likelihood.filter.work(trial.plan)
    )
    # Weights with heavy tails lose more than a log-normal law would.
    need = 2 * power**2 * trial.variance * trial.plan.particles
    count = max(1.0, need / 2 + math.sqrt(need**2 / 4 + need * guide / particle))
    work = (guide + count * particle) * math.exp(need / count)
    room = likelihood.filter.most_particles(trial.plan)
    count = min(count, _MOST_PARTICLES, room, (most[0] - guide) / particle, most[1])
    # A few more cost next to nothing on a small problem, and thin the weights' tail.
    return work, math.ceil(max(4, min(8, most[1], _CHEAP / particle), count))


def improved(
    likelihood: Likelihood,
    best: Trial,
    run: Callable[[FilterSettings], Estimate],
    power: float = 1.0,
    allowance: float = 0.0,
) -> Trial:
    """A bolder guide has rarer and larger weights than a trial can see.

    So a more timid one is taken even at a loss, while an effective draw costs under `allowance`.
    """
    for change in _changes(likelihood):
        while (plan := change(best.plan)) is not None:
            other = try_plan(plan, run)
            ours, theirs = (_cheapest(likelihood, t, power)[0] for t in _judged(best, other))
            is_timid = plan.trust < best.plan.trust or not plan.sweeps
            if theirs > max(0.85 * ours, allowance * is_timid):
                break
            best = other
    return best


def or_unguided(best: Trial, run: Callable[[FilterSettings], Estimate]) -> Trial:
    """A wrong guide can beat none while the particles are few, and lose once they are many."""
    if not best.plan.sweeps:
        return best
    trials = best, try_plan(replace(best.plan, sweeps=0), run)
    guided, unguided = _judged(*trials)
    return trials[unguided.variance < guided.variance]


def _judged(one: Trial, other: Trial) -> tuple[Trial, Trial]:
    """A guide that misses part of the paths can be steady, but it is steadily low."""
    gaps = (other.levels - one.levels).nan_to_num(0.0).clamp(-1e3, 1e3)
    gain, doubt = float(gaps.mean()), 2 * float(gaps.std()) / math.sqrt(len(gaps))
    if gain > doubt:
        one = one._replace(variance=max(one.variance, other.variance + 2 * (gain - doubt)))
    if -gain > doubt:
        other = other._replace(variance=max(other.variance, one.variance - 2 * (gain + doubt)))
    return one, other


def _changes(likelihood: Likelihood) -> Iterator[Callable[[FilterSettings], FilterSettings | None]]:
    """Each is made again for as long as it helps."""

    def if_finer(plan: FilterSettings, other: FilterSettings) -> FilterSettings | None:
        before, after = (len(likelihood.filter.legs(p)[0]) for p in (plan, other))
        return other if plan.sweeps and before < after <= 4 * _MOST_LEGS else None

    yield lambda p: replace(p, sweeps=p.sweeps + 1) if 0 < p.sweeps < 4 else None
    yield lambda p: if_finer(p, replace(p, halvings=p.halvings + 2)) if p.halvings < 7 else None
    yield lambda p: if_finer(p, replace(p, span=p.span / 2))
    yield lambda p: replace(p, trust=p.trust / 2.5) if p.sweeps and p.trust > 0.05 else None
    yield lambda p: replace(p, sweeps=0) if p.sweeps else None
