"""The Laplace approximation of the integral over the cells, as a likelihood that holds locally."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.mixed.laplace import Laplace, Shared, expanded_at
from pyro_cle.likelihood.mixed.modes import THOROUGH, Modes, climbed, explored
from pyro_cle.likelihood.mixed.newton import Quadratic, expansion
from pyro_cle.likelihood.mixed.population import Cells, law_of
from pyro_cle.likelihood.mixed.tuning import with_grid
from pyro_cle.likelihood.particle.series import SeriesFilter
from pyro_cle.likelihood.protocol import Accuracy, Cost, Derivatives, Estimate, Meter, Smooth
from pyro_cle.simulation.streams import generator_for

#: What a cell that no values explain counts as, so that the others can still lead the way.
_LOST_CELL = -1e6
#: Of each cell's effects, before there is an approximation.
_PLAIN_DRAWS = 6
_STEPS_BETWEEN_EXPLORATIONS = 8
#: In log density, for each cell: how far two expansions at one place may differ.
_ERROR_A_CELL = 0.02
_NUDGE = 2e-3
_MOST_NUMBERS = 2**21


@dataclass(frozen=True, eq=False)
class LaplaceLikelihood(Smooth):
    series: SeriesFilter
    settings: FilterSettings
    shared: Shared
    #: The prior's sd of each unknown that can be negative, and 0 for the others.
    scales: Tensor
    modes: Modes | None = None
    laplace: Laplace | None = None
    expansions: int = 0
    #: Where it was last expanded.
    theta: Tensor | None = None

    kind = "approximate"
    is_local = True

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(evidence_error=_ERROR_A_CELL * self.series.experiment.shape[0])

    @property
    def cost(self) -> Cost:
        if self.laplace is None:
            return Cost(_PLAIN_DRAWS * self.series.cost(self.settings.for_kalman()), _PLAIN_DRAWS)
        return Cost(12.0 * self.laplace.quadratic.curvature.numel(), 0)

    def cells(self, meter: Meter) -> Cells:
        return Cells(self.series, self.settings, meter.threads, meter.spend)

    def __call__(self, theta: Tensor, streams: Tensor | None = None, threads: int = 1) -> Estimate:
        cells, experiment = Cells(self.series, self.settings, threads), self.series.experiment
        shape, totals = (_PLAIN_DRAWS, 1, experiment.shape[0], len(experiment.random_effects)), []
        each = (
            math.prod(shape) if self.laplace is None else self.laplace.quadratic.curvature.numel()
        )
        for some in theta.split(max(1, _MOST_NUMBERS // each)):
            if self.laplace is None:
                z = torch.randn(shape, generator=generator_for(0), dtype=torch.float64)
                terms = cells.approximate(some, z.expand(-1, len(some), -1, -1))
            else:
                terms = self.laplace.given(cells, some).log_mass
            terms = terms.logsumexp(0).clamp(min=_LOST_CELL)
            for wrong in experiment.faults(experiment.numbers(some)).values():
                terms = terms.masked_fill(wrong, -math.inf)
            totals.append(terms.sum(1).nan_to_num(*[-math.inf] * 3))
        return Estimate(torch.cat(totals), len(theta) * self.cost.work)

    def derivatives(self, theta: Tensor, threads: int = 1) -> Derivatives:
        """By differences of the closed form, in the logarithms of the positive unknowns."""
        everything = Shared(torch.arange(theta.shape[1]), self.scales)

        def at(offsets: Tensor) -> Tensor:
            rows = everything.shifted(theta, _NUDGE * offsets[:, None])
            return self(rows.flatten(0, 1), None, threads).log_likelihood.view(len(offsets), -1)

        height, slope, curvature = expansion(at, theta.shape[1])
        values, axes = torch.linalg.eigh(curvature.nan_to_num(0.0, 0.0, 0.0))
        by = _NUDGE * torch.where(self.scales > 0, self.scales, theta)
        information = (axes * values.abs()[:, None]) @ axes.mT / by[:, None] / by[..., None]
        work = len(theta) * (1 + theta.shape[1] * (theta.shape[1] + 1)) * self.cost.work
        return Derivatives(height, slope.nan_to_num(0.0, 0.0, 0.0) / by, information, work)

    def adapt(self, theta: Tensor, seed: int, meter: Meter, explorations: int = 0) -> Self:
        """Expanded anew at the middle of `theta`. Now and then, cells look for further modes."""
        theta, cells = theta.median(0, keepdim=True).values, self.cells(meter)
        modes = self._followed(cells, theta)
        if not explorations and self.theta is not None and theta.equal(self.theta):
            explorations = THOROUGH
        if explorations or self.expansions % _STEPS_BETWEEN_EXPLORATIONS < 1:
            if modes is not None:
                cells = with_grid(cells, theta, modes)
            modes = explored(cells, theta, modes, generator_for(seed), explorations or 1)
        else:
            assert modes is not None
            modes = climbed(cells, theta, modes, 3)
        laplace = expanded_at(cells, theta, modes, self.shared)
        changes = {"settings": cells.settings, "expansions": self.expansions + 1}
        return replace(self, modes=modes, laplace=laplace, theta=theta, **changes)  # type: ignore[arg-type]

    def _followed(self, cells: Cells, theta: Tensor) -> Modes | None:
        """Each mode where the last expansion expects it at `theta`, if it is indeed higher."""
        if self.modes is None or self.laplace is None:
            return None
        law, own = law_of(cells.experiment, theta), self.modes.own
        z = torch.stack([law.z(own), self.laplace.given(cells, theta).mean])
        stayed, went = cells.approximate(theta, z) - 0.5 * z.square().sum(-1)
        return self.modes._replace(own=torch.where((went > stayed)[..., None], law.own(z[1]), own))

    def stored(self) -> dict[str, Tensor]:
        stored = self.settings.stored() | {"expansions": torch.tensor(self.expansions)}
        if self.modes is None or self.laplace is None:
            return stored
        modes = dict(zip(("modes", "stencils", "log_masses"), self.modes, strict=True))
        return stored | modes | stored_laplace(self.laplace, "laplace")

    def restored(self, stored: Mapping[str, Tensor]) -> Self:
        settings, expansions = self.settings.restored(stored), int(stored["expansions"])
        found = replace(self, settings=settings, expansions=expansions)
        if "modes" not in stored:
            return found
        modes = Modes(stored["modes"], stored["stencils"], stored["log_masses"])
        return replace(found, modes=modes, laplace=restored_laplace(self.shared, stored, "laplace"))


_OF_LAPLACE = ("centre", "height", "slope", "curvature")


def stored_laplace(laplace: Laplace, group: str) -> dict[str, Tensor]:
    values = (laplace.centre, *laplace.quadratic)
    return {f"{group}/{name}": value for name, value in zip(_OF_LAPLACE, values, strict=True)}


def restored_laplace(shared: Shared, stored: Mapping[str, Tensor], group: str) -> Laplace:
    centre, *quadratic = (stored[f"{group}/{name}"] for name in _OF_LAPLACE)
    return Laplace(shared, centre, Quadratic(*quadratic))
