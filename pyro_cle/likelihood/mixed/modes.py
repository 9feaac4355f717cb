"""Where each cell's own values are most likely. A cell may have several such places."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.likelihood.mixed.newton import WIDTH, times, uphill
from pyro_cle.likelihood.mixed.population import Cells, law_of

#: Rounds of new starts, in a thorough look for further modes.
THOROUGH = 6
_MOST_MODES, _DRAWS_A_START, _MOST_STEPS = 3, 6, 20
#: In sds of the population: the longest step, and the first stencil.
_REACH, _FIRST_STENCIL = 2.5, 0.05
_HOP = 0.35
#: In log mass.
_BETTER = 1.0
#: A mode is dropped within so many sds of a better one, or this far below it in log mass.
_SAME, _NEGLIGIBLE = 2.0, 12.0


class Modes(NamedTuple):
    """Each starts with `(mode, batch, cell)`. The best comes first."""

    own: Tensor
    stencil: Tensor
    #: Up to a constant. A cell with fewer modes than others has copies of its best, of no mass.
    log_mass: Tensor


def climbed(cells: Cells, theta: Tensor, modes: Modes, most_steps: int) -> Modes:
    law = law_of(cells.experiment, theta)

    def log_density(z: Tensor) -> Tensor:
        return cells.approximate(theta, z) - 0.5 * z.square().sum(-1)

    z, stencil = law.z(modes.own), law.inverse @ modes.stencil
    for _ in range(most_steps):
        z, stencil, height, gain = uphill(log_density, z, stencil, _REACH, 0.5)
        if gain.clamp(max=1).mean() < 0.02:
            break
    log_mass = height + stencil.norm(dim=-2).clamp(max=WIDTH).log().sum(-1)
    return _distinct(Modes(law.own(z), law.factor @ stencil, log_mass))


def explored(
    cells: Cells,
    theta: Tensor,
    known: Modes | None,
    generator: torch.Generator,
    rounds: int = THOROUGH,
) -> Modes:
    """Climbs from new starts, for as many rounds as still find some cell a better mode."""
    law = law_of(cells.experiment, theta)
    size = law.centre.shape[-1]

    def normals(*shape: int) -> Tensor:
        return torch.randn(*shape, *law.centre.shape, generator=generator, dtype=torch.float64)

    def reached(z: Tensor) -> Modes:
        stencil = _FIRST_STENCIL * law.factor.expand(*z.shape, -1)
        return climbed(cells, theta, Modes(law.own(z), stencil, z[..., 0]), _MOST_STEPS)

    def draws(count: int) -> Tensor:
        z = 1.3 * normals(_DRAWS_A_START, count)
        return z.take_along_dim(cells.approximate(theta, z).argmax(0)[None, ..., None], 0)[0]

    if known is None:
        known, rounds = reached(draws(min(1 + size, 4))), rounds - 1
    else:
        known = climbed(cells, theta, known, _MOST_STEPS // 4)
    for _ in range(rounds):
        # A switch time has a mode between any two data, and the best is often next door.
        hop = normals(1)
        hop = _HOP * (hop + 0.5 * hop.sign())
        found = reached(torch.cat([law.z(known.own[0]) + torch.cat([hop, -hop]), draws(1)]))
        gains = found.log_mass[0] - known.log_mass[0]
        known = _distinct(Modes(*map(torch.cat, zip(known, found, strict=True))))
        if not (gains > _BETTER).any():
            break
    return known


def _distinct(modes: Modes) -> Modes:
    log_mass, order = modes.log_mass.sort(dim=0, descending=True, stable=True)
    own, stencil = taken(modes.own, order), taken(modes.stencil, order)
    inverse = WIDTH * torch.linalg.inv_ex(stencil).inverse
    for k in range(1, len(own)):
        is_near = times(inverse[:k], own[k] - own[:k]).norm(dim=-1) < _SAME
        is_dropped = is_near.any(0) | (log_mass[k] < log_mass[0] - _NEGLIGIBLE)
        log_mass[k] = torch.where(is_dropped, -math.inf, log_mass[k])
    count = int(log_mass.isfinite().sum(0).max().clamp(1, _MOST_MODES))
    log_mass, order = (x[:count] for x in log_mass.sort(dim=0, descending=True, stable=True))
    order = order * log_mass.isfinite()
    return Modes(taken(own, order), taken(stencil, order), log_mass)


def taken(values: Tensor, order: Tensor) -> Tensor:
    """Each cell's own choice `(choice, batch, cell)` along the first axis."""
    return values.take_along_dim(order[(..., *[None] * (values.ndim - 3))], 0)
