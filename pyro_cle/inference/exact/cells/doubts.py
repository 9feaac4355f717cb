"""Reasons to doubt a fit of several series, with random effects or without."""

from collections.abc import Iterator

import torch
from torch import Tensor

from pyro_cle.inference.exact.evaluator import Evaluator
from pyro_cle.inference.exact.progress import Progress
from pyro_cle.inference.weights import Particles
from pyro_cle.likelihood.mixed.pool import Pool, PoolPlan

#: Another summit matters if it is so many sds away, and its log mass is at most so much lower.
_APART, _RIVAL = 4.0, 4.0
_LEAST_DRAWS, _MOST_POOR_CELLS = 8, 0.02
#: How often replicates that do share their rates are said not to.
_FALSE_ALARMS = 1e-3
_NUDGE = 0.1


def about_the_series(evaluator: Evaluator, progress: Progress) -> Iterator[str]:
    experiment = evaluator.likelihood.experiment
    if progress.draws is None:
        return
    if isinstance(progress.plan, PoolPlan):
        yield from _about_the_summits(evaluator, progress)
        yield from _about_the_pool(progress.plan.pool)
    elif experiment.shape[0] > 1 and not experiment.snapshots:
        yield from _about_replicates(evaluator, progress)


def _about_the_summits(evaluator: Evaluator, progress: Progress) -> Iterator[str]:
    if progress.summits is None:
        return
    coordinates, (masses, summits) = evaluator.coordinates, progress.summits.tensor_split([1], 1)
    free = Particles(coordinates.to_free(progress.sample.points), progress.sample.weights)
    best = summits[masses.argmax()]
    gaps = torch.minimum((summits - best).abs(), (summits - free.mean).abs()) / free.sd
    gaps = gaps * (masses > masses.max() - _RIVAL)
    if gaps.max() > _APART:
        rival, worst = divmod(int(gaps.argmax()), gaps.shape[1])
        yield (
            "The posterior has another mode that fits about as well, and the result holds only "
            f"one: {evaluator.prior.names[worst]} is near "
            f"{float(progress.sample.mean[worst]):.3g} here, and near "
            f"{float(coordinates.to_points(summits)[rival, worst]):.3g} there. If two rates can "
            "be swapped, give them priors that tell them apart."
        )


def _about_the_pool(pool: Pool) -> Iterator[str]:
    sizes = pool.size / (1 + pool.variances)
    poor = int((sizes < _LEAST_DRAWS).sum())
    if poor > _MOST_POOR_CELLS * len(sizes):
        yield (
            f"In {poor} of {len(sizes)} series a few draws of the random effects and the path "
            f"carry the weights, most of all in series {int(sizes.argmin())}, so the posterior and "
            "the evidence may be off by more than their errors say. Look there for outliers, a "
            "misfit or too small a noise level."
        )


def _about_replicates(evaluator: Evaluator, progress: Progress) -> Iterator[str]:
    """A score test: do series under one condition pull an unknown in different directions?

    If they share it, the slopes of a series' rows have mean zero given the rows before, so their
    sum is about normal, with the sum of their squares as its variance.
    """
    experiment, prior = evaluator.likelihood.experiment, evaluator.prior
    groups: dict[str, int] = {}
    texts = (repr(sorted(condition.items())) for condition in experiment.conditions)
    group = torch.tensor([groups.setdefault(text, len(groups)) for text in texts])
    if len(groups) == len(group) or evaluator.budget.room < 2 * len(experiment.unknowns):
        return
    slopes = _slopes(
        evaluator, progress, Particles(prior.theta(progress.sample.points), progress.sample.weights)
    )
    pulls, variances = slopes.sum(-1), slopes.square().sum(-1)

    def by_group(values: Tensor) -> Tensor:
        return values.new_zeros(len(values), len(groups)).index_add(1, group, values)

    usual = (by_group(pulls) / by_group(variances))[:, group]
    scatter = ((pulls - usual * variances).square() / variances).nansum(1)
    freedom = (by_group((variances > 0).double()) - 1).relu().sum(1)
    chances = torch.where(freedom > 0, torch.special.gammaincc(freedom / 2, scatter / 2), 1.0)
    if chances.min() < _FALSE_ALARMS / len(chances):
        name = experiment.unknowns[int((scatter / freedom).nan_to_num(0.0, 0.0).argmax())]
        yield (
            "The series differ more than the model allows, most clearly in the value of "
            f"{name} that they favour, so the posterior is too narrow and may be off. If each has "
            f'rates of its own, give the Simulator random_effects={{"{name}": "{name}_spread"}}, '
            "and the spread a prior."
        )


def _slopes(evaluator: Evaluator, progress: Progress, theta: Particles) -> Tensor:
    """Of each row's log density given the rows before, `(unknown, series, time)`."""
    series, nudges = evaluator.likelihood.filter, torch.diag(_NUDGE * theta.sd)
    numbers = series.experiment.numbers(theta.mean + torch.cat([nudges, -nudges]))
    evaluator.budget.spend(2 * len(nudges))
    if series.routines.is_random:
        terms = series.predictions(numbers, progress.plan).log_density.sum(-1)
    else:
        terms = series.increments(numbers, progress.plan, 0)
    up, down = terms.chunk(2)
    return (up - down).nan_to_num(0.0, 0.0, 0.0)
