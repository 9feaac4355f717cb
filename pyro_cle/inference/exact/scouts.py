"""Noticing that the Kalman pass, or the guide that rests on it, has led the search astray."""

from dataclasses import replace

import torch

from pyro_cle.inference.exact.evaluator import Evaluator
from pyro_cle.inference.exact.progress import Progress
from pyro_cle.inference.weights import Particles
from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.simulation.streams import derive_seed

#: In log density. A scout this close to the posterior's usual draws has found something.
_NEAR = 2.0
#: An unbiased estimate is this far above the truth by a chance of less than `exp(-it)`.
_BEYOND_LUCK = 5.0
_MOST_SCOUTS, _UNGUIDED_PARTICLES = 96, 16
_SECOND_LOOKS, _SECOND_PARTICLES = 8, 256


def plan_to_search_again(
    evaluator: Evaluator, progress: Progress, seed: int
) -> FilterSettings | None:
    """None unless a filter favours other places than those that the search led to."""
    search, draws, plan = progress.search, progress.draws, progress.plan
    assert search is not None
    if draws is None or progress.stage == "wandering":
        return None
    guess = search.walkers.sample
    if progress.tunings > 1:
        found = Particles(evaluator.coordinates.to_free(draws.points), draws.particles().weights)
        has_moved = bool(((found.mean - guess.mean).abs() > 2.5 * guess.sd).any())
        return plan if progress.tunings > 3 or has_moved else None

    scouts = search.scouts[torch.linspace(0, len(search.scouts) - 1, _MOST_SCOUTS).long().unique()]
    scouts = torch.cat([scouts, _crossed(guess.points, scouts)])
    points, priors = evaluator.log_prior(
        torch.cat([guess.points[:: len(guess.points) // 16], scouts])
    )

    def filtered(tried: FilterSettings, rows: torch.Tensor | slice = slice(None)) -> torch.Tensor:
        estimate = evaluator.estimate(points[rows], tried, derive_seed(seed, "scouts"))
        return priors[rows] + estimate.log_likelihood

    cheap, exact = priors + evaluator.approximate(points, plan), filtered(plan)
    usual_cheap, usual = (x[: -len(scouts)].median() for x in (cheap, exact))
    reach = _NEAR + points.shape[1] / 2
    if plan.sweeps:
        # The guide shares the Kalman pass's errors, so the two can agree and both be wrong.
        unguided = replace(plan, sweeps=0, particles=_UNGUIDED_PARTICLES)
        plain = filtered(unguided)
        # So few particles can fall far short, but they do so at the usual draws too.
        is_promising = (plain > plain[: -len(scouts)].min()) & (exact < usual - 2 * reach)
        if is_promising.any():
            best_first = plain.argsort(descending=True)
            rows = best_first[is_promising[best_first]][:_SECOND_LOOKS]
            count = min(_SECOND_PARTICLES, evaluator.likelihood.filter.most_particles(unguided))
            plain[rows] = filtered(replace(unguided, particles=count), rows)
        if ((plain > usual - reach) & (plain > exact + _BEYOND_LUCK)).any():
            return unguided
    is_missed = (exact > usual - reach) & (cheap < usual_cheap - 3 * reach - 10)
    return plan if is_missed.any() else None


def _crossed(found: torch.Tensor, scouts: torch.Tensor) -> torch.Tensor:
    """Found points, each with one unknown from a scout.

    No scout lands near an answer that is missed in one unknown and narrow in the others.
    """
    rows = torch.arange(len(scouts))
    crossed = found[rows * len(found) // len(scouts)]
    columns = rows % scouts.shape[1]
    crossed[rows, columns] = scouts[rows, columns]
    return crossed
