"""Do series that were given the same rates agree?"""

from collections.abc import Iterator

import torch
from torch import Tensor

from pyro_cle.diagnostics.base import Diagnostic, Review, warning
from pyro_cle.inference.weights import Particles

#: How often replicates that do share their rates are said not to.
_FALSE_ALARMS = 1e-3
_NUDGE = 0.1


def about_replicates(review: Review) -> Iterator[Diagnostic]:
    """A score test: do series under one condition pull an unknown in different directions?

    If they share it, the slopes of a series' rows have mean zero given the rows before, so their
    sum is about normal, with the sum of their squares as its variance.
    """
    experiment = review.fit.experiment
    if not review.is_weighted or experiment.random_effects or experiment.snapshots:
        return
    groups: dict[str, int] = {}
    texts = (repr(sorted(condition.items())) for condition in experiment.conditions)
    group = torch.tensor([groups.setdefault(text, len(groups)) for text in texts])
    if len(groups) == len(group) or review.budget.room < 2 * len(experiment.unknowns):
        return
    slopes = _slopes(review)
    pulls, variances = slopes.sum(-1), slopes.square().sum(-1)

    def by_group(values: Tensor) -> Tensor:
        return values.new_zeros(len(values), len(groups)).index_add(1, group, values)

    usual = (by_group(pulls) / by_group(variances))[:, group]
    scatter = ((pulls - usual * variances).square() / variances).nansum(1)
    freedom = (by_group((variances > 0).double()) - 1).relu().sum(1)
    chances = torch.where(freedom > 0, torch.special.gammaincc(freedom / 2, scatter / 2), 1.0)
    if chances.min() < _FALSE_ALARMS / len(chances):
        name = experiment.unknowns[int((scatter / freedom).nan_to_num(0.0, 0.0).argmax())]
        yield warning(
            "misfit.replicates",
            "The series differ more than the model allows, most clearly in the value of "
            f"{name} that they favour, so the posterior is too narrow and may be off. If each has "
            f'rates of its own, give the Simulator random_effects={{"{name}": "{name}_spread"}}, '
            "and the spread a prior.",
            chances.min(),
        )


def _slopes(review: Review) -> Tensor:
    """Of each row's log density given the rows before, `(unknown, series, time)`."""
    assert review.sampler is not None
    theta = Particles(review.fit.prior.theta(review.population.points), review.population.weights)
    nudges = torch.diag(_NUDGE * theta.sd)
    numbers = review.fit.experiment.numbers(theta.mean + torch.cat([nudges, -nudges]))
    review.budget.spend(2 * len(nudges))
    up, down = review.sampler.likelihood.log_densities(numbers, review.seed).chunk(2)  # type: ignore[attr-defined]
    return (up - down).nan_to_num(0.0, 0.0, 0.0)
