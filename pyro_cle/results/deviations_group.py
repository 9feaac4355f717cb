"""A result's group `deviations`: how far each series lies from the population's median."""

from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_cle.simulation.conditions import Numbers
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.subjects import numbers_by_series


def deviations_of(
    experiment: Experiment, theta: Tensor, own: Numbers, labels: Sequence[str]
) -> xr.Dataset:
    """The posterior mean and sd of `link(value) - link(median)`, and each effect's shrinkage.

    Shrinkage is 1 less the sd of the series' estimates over the spread (Savic and Karlsson 2009).
    """
    numbers, by_name = experiment.numbers_given(theta.cpu(), {k: v.cpu() for k, v in own.items()})
    draws = torch.stack([by_name[name] for name in experiment.random_effects], -1)
    means, spreads = draws.nanmean(0), experiment.population.sizes(numbers).expand_as(draws)
    sds = (draws - means).square().nanmean(0).sqrt()
    shrinkage = 1 - (means.square().mean(0) / spreads.square().mean((0, 1))).sqrt()
    group = xr.Dataset(
        {
            "estimate": (("series", "effect"), means.numpy()),
            "sd": (("series", "effect"), sds.numpy()),
            "shrinkage": ("effect", shrinkage.clamp(min=0).numpy()),
        },
        coords={"series": np.arange(len(means)), "effect": list(labels)},
    )
    if given := numbers_by_series(experiment.conditions):
        group["conditions"] = (("series", "covariate"), np.stack([*given.values()], 1))
        group = group.assign_coords(covariate=list(given))
    return group
