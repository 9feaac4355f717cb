"""Reasons to doubt a finished fit on either route, in plain words."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from pyro_cle.inference.budget import INTERRUPTED
from pyro_cle.inference.priors.base import Prior
from pyro_cle.inference.state import ChainState
from pyro_cle.inference.weights import Particles
from pyro_cle.simulation.checks.cautions import fit_cautions
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.streams import derive_seed, generator_for

#: Simulations in each of the two samples that the checks use.
CHECK_SIZE = 2_000
LEAST_CHECK_SIZE = 200
_CAUTION_DRAWS = 64


def about_an_early_stop(stop_reason: str, outcome: str) -> str:
    remedy = "Resume" if stop_reason == INTERRUPTED else "Raise the limit, and resume"
    return (
        f"The fit stopped before the posterior had settled: {stop_reason}. {outcome} "
        f"{remedy} if there is a checkpoint."
    )


def about_the_prior(prior: Prior, population: Particles, seed: int) -> Iterator[str]:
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
        edges = torch.where(bounds.isinf(), population.mean, bounds)
        for i in ((touching & ~natural) | in_the_tail).nonzero()[:, 0].tolist():
            yield (
                f"The posterior of {prior.names[i]} lies against the {side} edge of its prior, "
                f"near {float(edges[i]):.3g}. The data may want more room: "
                "widen the prior."
            )


def about_the_simulation(
    experiment: Experiment, prior: Prior, population: Particles, step: float, seed: int
) -> list[str]:
    """A step that is far too coarse, or too few molecules for the Langevin equation."""
    points = population.resample(_CAUTION_DRAWS, generator_for(seed, "cautions"))
    return fit_cautions(experiment, prior.theta(points), step)


def about_reach(experiment: Experiment, data: Tensor, predicted: Tensor) -> Iterator[str]:
    """`predicted` are whole data sets, simulated from the posterior."""
    if len(predicted) < LEAST_CHECK_SIZE:
        return
    both = torch.cat([data[None], predicted]).double()
    views = [both, both.diff(dim=2)] if both.shape[2] > 1 else [both]
    scores = [_scores(view) for view in views]
    oddness = torch.stack([f(s.flatten(1), 1) for s in scores for f in (torch.amax, torch.mean)], 1)
    if (oddness[0] > 1.2 * oddness[1:].amax(0)).any():
        series, row, column = (
            int(i) for i in torch.unravel_index(scores[0][0].argmax(), both.shape[1:])
        )
        where = f" of series {series}" if len(data) > 1 else ""
        yield (
            "The model cannot reach the data: they are stranger than every path simulated from the "
            f"posterior. The worst is {experiment.observation.observed[column]} = "
            f"{float(data[series, row, column]):g} at time {experiment.times[row]:g}"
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
