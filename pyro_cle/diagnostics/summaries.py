"""Checks of a fit by summaries."""

import math
from collections.abc import Iterator

from torch import Tensor

from pyro_cle.diagnostics.base import Diagnostic, Review, warning
from pyro_cle.diagnostics.model import LEAST_CHECK_SIZE, about_reach, about_the_simulation
from pyro_cle.diagnostics.sampling import early_stop
from pyro_cle.inference.abc.rounds import restore_summariser
from pyro_cle.inference.abc.snapshot_round import pools_cells
from pyro_cle.inference.run import CHECK_SIZE
from pyro_cle.simulation.steps.step_size import compare_steps
from pyro_cle.simulation.streams import derive_seed, generator_for
from pyro_cle.simulation.tracing import leaps

_LEAST_ESS = 100
_MOST_BLUR = 0.35
_MOST_SPREAD = 2.5
_MOST_FAILED = 0.1
_STEP_TOLERANCE = 0.1


def about_the_stop(review: Review) -> Iterator[Diagnostic]:
    state, budget, settings = review.state, review.budget, review.fit.settings
    if settings.exact:
        return
    last = state.history[-1]
    collapsed = last.ess < min(_LEAST_ESS, settings.num_particles / 5)
    # The paper's rounds have one size. The default's start small, and shrink to fit a limit.
    elastic = settings.weighting != "paper"
    size = f"effective sample size is {last.ess:.0f}"
    too_few = f"{size}, so a few particles decide the result. Do not trust it."
    outcome = f"Its {too_few}" if collapsed and elastic else f"It is probably too wide; its {size}."
    cut_short = budget.max_simulations < math.inf and last.ess < settings.num_particles / 2
    if not state.verdict:
        yield early_stop(review.stop_reason, outcome)
    elif elastic and cut_short:
        yield warning(
            "stop.small",
            "The posterior settled in rounds that the limit on simulations (num_simulations) "
            f"kept small. {outcome} Fit again with a higher limit.",
            last.ess,
        )
    elif elastic and collapsed:
        yield warning(
            "summaries.collapse",
            f"The weights have collapsed: the {too_few} Raise num_particles.",
            last.ess,
        )
    if collapsed and not elastic:
        yield warning(
            "summaries.collapse",
            f"The weights have collapsed: the {too_few} Use weighting='mixture'.",
            last.ess,
        )


def about_the_last_round(review: Review) -> Iterator[Diagnostic]:
    if review.fit.settings.exact:
        return
    state, last = review.state, review.state.history[-1]
    if state.verdict and last.blur > _MOST_BLUR:
        yield warning(
            "summaries.tolerance",
            f"The tolerance is still wide: it makes up {last.blur:.0%} of a parameter's variance, "
            "so the posterior is too wide. Use refine, or infer fewer parameters.",
            last.blur,
        )
    simulated = last.simulations - (state.history[-2].simulations if len(state.history) > 1 else 0)
    if last.failed > _MOST_FAILED * simulated:
        yield warning(
            "summaries.failed",
            f"{last.failed} of the last round's {simulated} simulations failed and counted as "
            "rejections. They exploded, or had a negative rate, amount or noise setting. "
            "Check the prior, and the step.",
            last.failed / simulated,
        )


def about_predictions(review: Review) -> Iterator[Diagnostic]:
    fit, state, seed = review.fit, review.state, review.seed
    count = int(min(CHECK_SIZE, review.budget.room / 2))
    if fit.settings.exact or pools_cells(fit) or count < LEAST_CHECK_SIZE:
        return
    review.budget.spend(2 * count)
    experiment, step = fit.experiment, state.history[-1].step
    points = review.population.resample(count, generator_for(seed, "check"))
    numbers = experiment.drawn_numbers(fit.prior.theta(points).to(fit.device), seed)
    grid, seeds = experiment.grid(step), (derive_seed(seed, "check", i) for i in range(2))
    coarse, fine = (
        experiment.measure(numbers, experiment.states(numbers, g, s), s)[:, :, 0]
        for g, s in zip((grid, grid.halved()), seeds, strict=True)
    )
    summariser = restore_summariser(fit, state, seed)
    yield from about_reach(fit.experiment, fit.data, coarse[summariser.complete(coarse)])
    summaries = summariser.means(coarse), summariser.means(fine)
    if state.verdict and not state.history[-1].blur > _MOST_BLUR:
        yield from _about_spread(*summaries)
    if leaps(experiment.engine.integrator) or experiment.engine.is_discrete_time:
        return
    check = compare_steps(step, *summaries, _STEP_TOLERANCE)
    if check.moves:
        yield warning(
            "simulation.step",
            f"The step {step:g} is too coarse: halving it moves the summaries by "
            f"{check.mean_shift:.2f} sd and their spread by {check.sd_change:.0%}. "
            "Give the Simulator a smaller step.",
            check.mean_shift,
        )
    else:
        yield from about_the_simulation(review, experiment)


def _about_spread(one: Tensor, other: Tensor) -> Iterator[Diagnostic]:
    """For two simulations' summaries `(draw, summary)` at each draw from the posterior.

    An exact posterior moves a summary about as much as noise does, so two draws' summaries are
    some 1.4 times as far apart as one draw's. This sees what no parameter's variance shows: a
    posterior that is too wide across a curved ridge, or within each of its modes.
    """
    both = (one + other).isfinite().all(1)
    if both.sum() < LEAST_CHECK_SIZE / 2:
        return
    one, other = one[both].double(), other[both].double()
    noise = (one - other).abs().mean(0) + 1e-5 * one.abs().mean(0)
    apart = (one - other.roll(len(other) // 2, 0)).abs().mean(0)
    if (spread := float((apart / noise).nan_to_num(0.0).max())) > _MOST_SPREAD:
        yield warning(
            "summaries.tolerance",
            f"The tolerance is still wide: the posterior's simulations vary {spread:.1f} times as "
            "much as noise explains, so it is too wide, perhaps across a curved ridge or within "
            "each mode. Infer combinations that the data determine, or confine the prior to one "
            "mode.",
            spread,
        )
