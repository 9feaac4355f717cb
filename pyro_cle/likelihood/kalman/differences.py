"""The derivatives of the Kalman pass by differences, for a density that does not compile."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.protocol import Derivatives

if TYPE_CHECKING:
    from pyro_cle.likelihood.particle.series import SeriesFilter

_NUDGE = 1e-5


def by_differences(
    series: "SeriesFilter", settings: FilterSettings, theta: Tensor, threads: int = 1
) -> Derivatives:
    experiment, size, data = series.experiment, theta.shape[1], series.data.double().cpu()
    by = _NUDGE * torch.where(theta == 0, 1.0, theta.abs())
    nudged = torch.cat([theta[None], theta + torch.eye(size)[:, None] * by]).flatten(0, 1)
    numbers = experiment.numbers(nudged)
    mean, variance, terms = series.predictions(numbers, settings, threads)
    if experiment.has_density:
        start = experiment.start(numbers)[0].T.unflatten(0, mean.shape[:2])
        values = experiment.values(numbers, start[:, :, None, None], experiment.times)
        step = 1e-3 * data.abs() + 1e-6
        low, here, high = (
            experiment.measurement.log_density(
                values, data, (data + k * step).expand_as(mean)[:, :, None]
            )[:, :, 0]
            for k in range(3)
        )
        variance = variance + (step**2 / (2 * here - low - high)).nan_to_num(0.0, 0.0, 0.0).relu()
    mean, variance, terms = (
        torch.where(data.isnan(), 0.0, x).reshape(size + 1, len(theta), -1)
        for x in (mean, variance, terms)
    )
    residual = (data.flatten() - mean) / variance.sqrt()
    both = torch.cat([residual, 0.5 * variance.log()], -1)
    rows = ((both[1:] - both[0]) / by.T[..., None]).nan_to_num(0.0, 0.0, 0.0).transpose(0, 1)
    gradient = ((terms[1:] - terms[0]).sum(-1).T / by).nan_to_num(0.0, 0.0, 0.0)
    work = len(nudged) * experiment.shape[0] * series.work(settings.for_kalman())[0]
    total = terms[0].sum(-1).nan_to_num(*[-torch.inf] * 3)
    return Derivatives(total, gradient, rows @ rows.mT, work)
