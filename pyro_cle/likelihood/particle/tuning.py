"""Choosing how the filter runs, from its measured noise at a few parameter values."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.kalman.likelihood import most_legs
from pyro_cle.likelihood.particle.series import SeriesFilter

#: Runs at each value, from which the noise is measured.
REPEATS = 4
#: Gives the log likelihoods and the leaps at each of some values, and again, `REPEATS` times.
Run = Callable[[FilterSettings], tuple[Tensor, Tensor]]

_WORST_VARIANCE = 1e4
_MOST_PARTICLES = 2**14
#: If so many explain the data at none of the values, more are not tried.
_HOPELESS_PARTICLES = 256
#: In units of work: what some more particles may cost, and an effective draw of a safer filter.
_CHEAP, _ALLOWANCE = 1e5, 1e6


class Trial(NamedTuple):
    settings: FilterSettings
    #: `(value,)`: the mean log likelihood. It falls short of the truth by half the variance.
    levels: Tensor
    variance: float


def tried_out(settings: FilterSettings, run: Run) -> Trial:
    runs, leaps = run(settings)
    runs = runs.view(REPEATS, -1)
    # A run that lost all its particles counts as a very poor one.
    runs = runs.maximum(
        runs.amax(0) - 20 - 3 * runs.nan_to_num(neginf=math.nan).std(0).nan_to_num(0.0)
    )
    variances = runs.var(0).nan_to_num(_WORST_VARIANCE).clamp(max=_WORST_VARIANCE)
    # The worst eighth may be values that the data rule out.
    variances = variances.sort().values[: len(variances) - len(variances) // 8]
    # Far from these values a path can run away, which must not take for ever.
    most = max(settings.most_leaps if settings.leaps else 0, 2000, 20 * float(leaps.max()))
    if leaps.any():
        settings = replace(settings, leaps=float(leaps.mean()), most_leaps=most)
    return Trial(settings, runs.mean(0), 1.25 * float(variances.mean()))


def tune(
    series: SeriesFilter,
    settings: FilterSettings,
    run: Run,
    most: tuple[float, float],
    particles: int | None = None,
    is_wary: bool = False,
) -> Trial:
    """The settings with the cheapest effective draw, within the `most` work and particles.

    `is_wary` says that an earlier choice proved too noisy, so that a steady guide may be wrong.
    """
    best = tried_out(replace(settings, particles=particles or settings.particles), run)
    affordable = max(most[0] / 20, series.cost(best.settings))
    for turn in range(6):
        if not best.levels.isfinite().any() and best.settings.particles >= _HOPELESS_PARTICLES:
            break
        is_noisy = best.variance > 0.25 or (is_wary and not turn)
        if is_noisy and series.cost(best.settings) <= affordable:
            allowance = 0.0 if particles else min(_ALLOWANCE, most[0] / 20)
            best = improved(series, best, run, allowance)
        elif is_noisy:
            best = or_unguided(best, run)
        before = best.settings.particles
        wanted = particles or _cheapest(series, best, most)[1]
        if wanted <= 1.5 * before:
            settings = replace(best.settings, particles=wanted)
            return best._replace(settings=settings, variance=best.variance * before / wanted)
        # Far above 1, the variance says little about the particles that are needed.
        best = tried_out(replace(best.settings, particles=min(wanted, 8 * before)), run)
        if best.variance < 0.5:
            break
    return best


def _cheapest(
    series: SeriesFilter,
    trial: Trial,
    most: tuple[float, float] = (math.inf, math.inf),
) -> tuple[float, int]:
    """The least work for an effective draw, and the particles that it takes."""
    guide, particle = (series.experiment.shape[0] * w for w in series.work(trial.settings))
    # Weights with heavy tails lose more than a log-normal law would.
    need = 2 * trial.variance * trial.settings.particles
    count = max(1.0, need / 2 + math.sqrt(need**2 / 4 + need * guide / particle))
    work = (guide + count * particle) * math.exp(need / count)
    room = series.most_particles(trial.settings)
    count = min(count, _MOST_PARTICLES, room, (most[0] - guide) / particle, most[1])
    # A few more cost next to nothing on a small problem, and thin the weights' tail.
    return work, math.ceil(max(4, min(8, most[1], _CHEAP / particle), count))


def improved(
    series: SeriesFilter,
    best: Trial,
    run: Run,
    allowance: float = 0.0,
    stakes: float = 1.0,
) -> Trial:
    """A bolder guide has rarer and larger weights than a trial can see.

    So a more timid one is taken even at a loss, while an effective draw costs under `allowance`.
    """
    for change in _changes(series):
        while (settings := change(best.settings)) is not None:
            other = tried_out(settings, run)
            ours, theirs = (
                _cheapest(series, t._replace(variance=stakes * t.variance))[0]
                for t in _judged(best, other)
            )
            is_timid = settings.trust < best.settings.trust or not settings.sweeps
            if theirs > max(0.85 * ours, allowance * is_timid):
                break
            best = other
    return best


def or_unguided(best: Trial, run: Run) -> Trial:
    """A wrong guide can beat none while the particles are few, and lose once they are many."""
    if not best.settings.sweeps:
        return best
    trials = best, tried_out(replace(best.settings, sweeps=0), run)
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


def _changes(series: SeriesFilter) -> Iterator[Callable[[FilterSettings], FilterSettings | None]]:
    """Each is made again for as long as it helps."""

    def if_finer(settings: FilterSettings, other: FilterSettings) -> FilterSettings | None:
        before, after = (len(series.legs(p)[0]) for p in (settings, other))
        return other if settings.sweeps and before < after <= 4 * most_legs(series) else None

    yield lambda p: replace(p, sweeps=p.sweeps + 1) if 0 < p.sweeps < 4 else None
    yield lambda p: if_finer(p, replace(p, halvings=p.halvings + 2)) if p.halvings < 7 else None
    yield lambda p: if_finer(p, replace(p, span=p.span / 2))
    yield lambda p: replace(p, trust=p.trust / 2.5) if p.sweeps and p.trust > 0.05 else None
    yield lambda p: replace(p, sweeps=0) if p.sweeps else None
