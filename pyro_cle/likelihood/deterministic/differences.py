"""Derivatives by central differences, for a plugin whose step or density has no kernel here."""

from collections.abc import Callable

import torch
from torch import Tensor

from pyro_cle.simulation.experiment import Experiment, Numbers

_NUDGE = 1e-4


@torch.no_grad()
def by_differences(
    experiment: Experiment, data: Tensor, paths_of: Callable[[Numbers], Tensor], theta: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """By series: the log likelihood, its gradient, and the information as in `scores`."""
    size, series = theta.shape[1], experiment.shape[0]
    by = _NUDGE * torch.where(theta == 0, 1.0, theta.abs())
    moves = torch.diag_embed(by).transpose(0, 1)
    numbers = experiment.numbers(
        torch.cat([theta[None], theta + moves, theta - moves]).flatten(0, 1)
    )
    paths = paths_of(numbers)[:, :, None]
    values = experiment.values(numbers, paths, experiment.times)
    signal = experiment.signal(numbers, paths, experiment.times)
    sets = data.double().cpu().unflatten(0, (-1, series))
    terms, peaks = (torch.empty_like(signal) for _ in range(2))
    for number, own in enumerate(sets):
        rows = torch.arange(len(signal), device="cpu") % len(theta) % len(sets) == number
        for into, at in ((terms, signal), (peaks, own[:, None].expand_as(signal))):
            into[rows] = experiment.measurement.log_density(values, own, at)[rows]
        terms[rows] = terms[rows].where(
            paths[rows][..., :1].isfinite() | own[:, None].isnan(), -torch.inf
        )
    terms, peaks = (x.view(-1, len(theta), series, signal[0, 0].numel()) for x in (terms, peaks))

    def slopes(x: Tensor) -> Tensor:
        found = (x[1 : size + 1] - x[size + 1 :]) / (2 * by.T[..., None, None])
        return found.nan_to_num(0.0, 0.0, 0.0).movedim(0, 2)

    # With its sign, a residual is smooth where the signal meets the datum.
    given = sets[torch.arange(len(theta), device="cpu") % len(sets)].flatten(2)
    residuals = (given - signal.reshape(terms.shape)).sign() * (2 * (peaks - terms)).abs().sqrt()
    rows = torch.cat([slopes(residuals), slopes(peaks)], -1)
    return terms[0].sum(-1), slopes(terms).sum(-1), rows @ rows.mT
