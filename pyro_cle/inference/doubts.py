"""Reasons to doubt a finished fit, in plain words."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from pyro_cle.inference.abc.rounds import restore_summariser
from pyro_cle.inference.budget import INTERRUPTED, Budget
from pyro_cle.inference.state import ChainState, Fit
from pyro_cle.simulation.step_size import compare_steps
from pyro_cle.simulation.streams import derive_seed, generator_for
from pyro_cle.simulation.tracing import leaps

#: Simulations in each of the two samples that the checks use.
CHECK_SIZE = 2_000
_LEAST_CHECK_SIZE = 200
_LEAST_ESS = 100
_MOST_BLUR = 0.35
_MOST_SPREAD = 2.5
_MOST_FAILED = 0.1
_STEP_TOLERANCE = 0.1


def doubts_about(
    fit: Fit, state: ChainState, stop_reason: str, budget: Budget, seed: int
) -> list[str]:
    found = [
        *_about_the_stop(fit, state, stop_reason, budget),
        # A prior that shuts the answer out also keeps the tolerance wide, so it is named first.
        *_about_the_prior(fit, state, seed),
        *_about_the_last_round(state),
    ]
    count = int(min(CHECK_SIZE, (budget.max_simulations - budget.simulations) / 2))
    if count >= _LEAST_CHECK_SIZE:
        budget.spend(2 * count)
        found += _about_predictions(fit, state, count, seed)
    return found


def _about_the_stop(fit: Fit, state: ChainState, stop_reason: str, budget: Budget) -> Iterator[str]:
    last, settings = state.history[-1], fit.settings
    collapsed = last.ess < min(_LEAST_ESS, settings.num_particles / 5)
    # The paper's rounds have one size. The default's start small, and shrink to fit a limit.
    elastic = settings.weighting != "paper"
    size = f"effective sample size is {last.ess:.0f}"
    too_few = f"{size}, so a few particles decide the result. Do not trust it."
    outcome = f"Its {too_few}" if collapsed and elastic else f"It is probably too wide; its {size}."
    cut_short = budget.max_simulations < math.inf and last.ess < settings.num_particles / 2
    if not state.verdict:
        remedy = "Resume" if stop_reason == INTERRUPTED else "Raise the limit, and resume"
        yield (
            f"The fit stopped before the posterior had settled: {stop_reason}. {outcome} "
            f"{remedy} if there is a checkpoint."
        )
    elif elastic and cut_short:
        yield (
            "The posterior settled in rounds that the limit on simulations (num_simulations) "
            f"kept small. {outcome} Fit again with a higher limit."
        )
    elif elastic and collapsed:
        yield f"The weights have collapsed: the {too_few} Raise num_particles."
    if collapsed and not elastic:
        yield f"The weights have collapsed: the {too_few} Use weighting='mixture'."


def _about_the_last_round(state: ChainState) -> Iterator[str]:
    last = state.history[-1]
    if state.verdict and last.blur > _MOST_BLUR:
        yield (
            f"The tolerance is still wide: it makes up {last.blur:.0%} of a parameter's variance, "
            "so the posterior is too wide. Use refine, or infer fewer parameters."
        )
    simulated = last.simulations - (state.history[-2].simulations if len(state.history) > 1 else 0)
    if last.failed > _MOST_FAILED * simulated:
        yield (
            f"{last.failed} of the last round's {simulated} simulations failed and counted as "
            "rejections. They exploded, or had a negative rate, amount or noise setting. "
            "Check the prior, and the step."
        )


def _about_the_prior(fit: Fit, state: ChainState, seed: int) -> Iterator[str]:
    prior, population = fit.prior, state.population
    assert population is not None
    levels = torch.tensor([0.001, 0.1, 0.9, 0.999], dtype=torch.float64)
    extreme_low, low, high, extreme_high = prior.sample(4000, derive_seed(seed, "edge")).quantile(
        levels, 0
    )
    for side, sign, bounds, outer, extreme in (
        ("lower", -1, prior.lower, low, extreme_low),
        ("upper", 1, prior.upper, high, extreme_high),
    ):
        crowded = population.weights @ (sign * (population.points - outer) > 0).double() > 0.3
        touching = crowded & (sign * (bounds - population.mean) < 2 * population.sd)
        in_the_tail = bounds.isinf() & (sign * (population.mean - extreme) > 0)
        # A rate may well be near zero: that bound is nature's, not the user's.
        natural = (bounds == 0) & (side == "lower")
        for i in ((touching & ~natural) | in_the_tail).nonzero()[:, 0].tolist():
            yield (
                f"The posterior of {prior.names[i]} lies against the {side} edge of its prior, "
                f"near {float(population.mean[i]):.3g}. The data may want more room: "
                "widen the prior."
            )


@torch.no_grad()
def _about_predictions(fit: Fit, state: ChainState, count: int, seed: int) -> Iterator[str]:
    experiment, step = fit.experiment, state.history[-1].step
    assert state.population is not None
    points = state.population.resample(count, generator_for(seed, "check"))
    numbers = experiment.numbers(fit.prior.theta(points).to(fit.device))
    grid, seeds = experiment.grid(step), (derive_seed(seed, "check", i) for i in range(2))
    coarse, fine = (
        experiment.measure(numbers, experiment.states(numbers, g, s), s)[:, :, 0]
        for g, s in zip((grid, grid.halved()), seeds, strict=True)
    )
    summariser = restore_summariser(fit, state, seed)
    yield from _about_reach(fit, coarse[summariser.complete(coarse)])
    summaries = summariser.means(coarse), summariser.means(fine)
    if state.verdict and not state.history[-1].blur > _MOST_BLUR:
        yield from _about_spread(*summaries)
    if leaps(experiment.engine.integrator):
        return
    check = compare_steps(step, *summaries, _STEP_TOLERANCE)
    if check.moves:
        yield (
            f"The step {step:g} is too coarse: halving it moves the summaries by "
            f"{check.mean_shift:.2f} sd and their spread by {check.sd_change:.0%}. "
            "Give the Simulator a smaller step."
        )


def _about_spread(one: Tensor, other: Tensor) -> Iterator[str]:
    """For two simulations' summaries `(draw, summary)` at each draw from the posterior.

    An exact posterior moves a summary about as much as noise does, so two draws' summaries are
    some 1.4 times as far apart as one draw's. This sees what no parameter's variance shows: a
    posterior that is too wide across a curved ridge, or within each of its modes.
    """
    both = (one + other).isfinite().all(1)
    if both.sum() < _LEAST_CHECK_SIZE / 2:
        return
    one, other = one[both].double(), other[both].double()
    noise = (one - other).abs().mean(0) + 1e-5 * one.abs().mean(0)
    apart = (one - other.roll(len(other) // 2, 0)).abs().mean(0)
    if (spread := float((apart / noise).nan_to_num(0.0).max())) > _MOST_SPREAD:
        yield (
            f"The tolerance is still wide: the posterior's simulations vary {spread:.1f} times as "
            "much as noise explains, so it is too wide, perhaps across a curved ridge or within "
            "each mode. Infer combinations that the data determine, or confine the prior to one "
            "mode."
        )


def _about_reach(fit: Fit, predicted: Tensor) -> Iterator[str]:
    """Summaries can match where the data do not, so this looks at the data themselves."""
    if len(predicted) < _LEAST_CHECK_SIZE:
        return
    both = torch.cat([fit.data[None], predicted]).double()
    views = [both, both.diff(dim=2)] if both.shape[2] > 1 else [both]
    scores = [_scores(view) for view in views]
    oddness = torch.stack([f(s.flatten(1), 1) for s in scores for f in (torch.amax, torch.mean)], 1)
    if (oddness[0] > 1.2 * oddness[1:].amax(0)).any():
        series, row, column = (
            int(i) for i in torch.unravel_index(scores[0][0].argmax(), both.shape[1:])
        )
        where = f" of series {series}" if len(fit.data) > 1 else ""
        yield (
            "The model cannot reach the data: they are stranger than every path simulated from the "
            f"posterior. The worst is {fit.experiment.observation.observed[column]} = "
            f"{float(fit.data[series, row, column]):g} at time {fit.experiment.times[row]:g}"
            f"{where}, where the fit gives {float(predicted[:, series, row, column].median()):g}. "
            "Check the data's units and outliers, the model, the noise and the prior."
        )


def _scores(values: Tensor) -> Tensor:
    """Squared distances from the median, in units of how far that side's tail reaches."""
    ordered = values[1:].sort(0).values
    low, middle, high = (ordered[round(q * (len(ordered) - 1))] for q in (0.01, 0.5, 0.99))
    floor = 0.05 * (high - low).nanmean((0, 1)) + 1e-6 * middle.abs() + 1e-12
    reach = torch.where(values > middle, high - middle, middle - low) + floor
    return ((values - middle) / reach).square().nan_to_num(0.0)


def disagreement(names: Sequence[str], states: Sequence[ChainState]) -> Iterator[str]:
    if len(states) < 2:
        return
    means, sds = torch.tensor([state.history[-1].statistics for state in states]).permute(2, 0, 1)[
        :2
    ]
    gaps = ((means.amax(0) - means.amin(0)) / sds.mean(0)).nan_to_num(0.0, math.inf)
    if gaps.max() > 1:
        yield (
            f"The chains disagree: their means of {names[int(gaps.argmax())]} differ by "
            f"{float(gaps.max()):.1f} sd. Raise num_particles, or use refine."
        )
