"""A step of the variables, while the species stand still."""

from collections.abc import Mapping

import torch
from torch import Tensor

from pyro_cle.hookspecs import Noise
from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import TIME, ZERO, slope_in
from pyro_cle.model.network import Motion

# Below this a series is more exact than the closed form, which cancels in float32.
_SMALL = 0.03


def advance(
    motions: Mapping[str, Motion], values: Mapping[str, Tensor], h: Tensor, noise: Noise | None
) -> dict[str, Tensor]:
    """The variables after `h`, by the exponential form of Heun's method.

    A rate that is linear in its own variable is solved exactly, noise included, so growth and
    fast relaxation are right at any step.
    """
    t = values[TIME.name]
    rates = {name: evaluate(motion.rate, values) for name, motion in motions.items()}
    pulls = {}
    for name, motion in motions.items():
        if (slope := slope_in(motion.rate, name)) not in (None, ZERO):
            assert slope is not None
            pulls[name] = (evaluate(slope, values) * h).clamp(max=30.0)
    moves = {
        name: rate * h * _mean_growth(pulls[name]) if name in pulls else rate * h
        for name, rate in rates.items()
    }

    def moved(share: float) -> dict[str, Tensor]:
        ahead = {name: values[name] + share * move for name, move in moves.items()}
        return {**values, **ahead, TIME.name: t + share * h}

    halfway = moved(0.5)
    for name, motion in motions.items():
        if noise is not None and motion.noise != ZERO:
            span = h * _mean_growth(2 * pulls[name]) if name in pulls else h
            size = evaluate(motion.noise, halfway) * torch.sqrt(span)
            moves[name] = moves[name] + size * noise.normal()
    end, after = moved(1.0), {}
    for name, motion in motions.items():
        surprise = (evaluate(motion.rate, end) - rates[name]) * h
        if name in pulls:
            surprise = 2 * _late_growth(pulls[name]) * (surprise - pulls[name] * moves[name])
        after[name] = end[name] + 0.5 * surprise
    return after


def _mean_growth(z: Tensor) -> Tensor:
    """(exp(z) - 1) / z."""
    safe = torch.where(z == 0, 1.0, z)
    return torch.where(z == 0, 1 + 0.5 * z, torch.expm1(safe) / safe)


def _late_growth(z: Tensor) -> Tensor:
    """(exp(z) - 1 - z) / z**2."""
    small = z.abs() < _SMALL
    return torch.where(small, 0.5 + z / 6, (_mean_growth(z) - 1) / torch.where(small, 1.0, z))
