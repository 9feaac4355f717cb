"""The extended Kalman filter's likelihood: the particle filter's surrogate."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from pyro_cle.likelihood.filtering.log_terms import is_noiseless
from pyro_cle.likelihood.filtering.settings import ROUNDING, FilterSettings
from pyro_cle.likelihood.kalman.derivatives import kalman_derivatives
from pyro_cle.likelihood.protocol import Cost, Derivatives, Estimate, Meter, Smooth

if TYPE_CHECKING:
    from pyro_cle.likelihood.particle.series import SeriesFilter

#: Legs in all: to search with, at least, and at most unless the rows are very many.
_FIRST_LEGS, _LEAST_LEGS, _MOST_LEGS, _LEGS_A_ROW = 128, 64, 4096, 8
#: What finer legs may still change in the log likelihood, from one value to another.
_LEG_ERROR = 0.1
#: Of the process's own scatter from one datum to the next.
_TOLERANCE_SHARE = 0.03
_VALUES = 16


@dataclass(frozen=True, eq=False)
class KalmanLikelihood(Smooth):
    series: "SeriesFilter"
    settings: FilterSettings

    kind = "approximate"

    @property
    def cost(self) -> Cost:
        return Cost(self.series.cost(self.settings.for_kalman()))

    def __call__(self, theta: Tensor, streams: Tensor | None = None, threads: int = 1) -> Estimate:
        terms = self.series.approximate(
            self.series.experiment.numbers(theta), self.settings, threads
        )
        return Estimate(terms.sum(1), len(theta) * self.cost.work)

    def derivatives(self, theta: Tensor, threads: int = 1) -> Derivatives:
        return kalman_derivatives(self.series, self.settings, theta, threads)

    def adapt(self, theta: Tensor, seed: int, meter: Meter) -> Self:
        theta = theta[:_VALUES]
        if meter.room < 100 * len(theta):
            return self

        def values(settings: FilterSettings) -> Tensor:
            found = replace(self, settings=settings)(theta, None, meter.threads)
            meter.spend(len(theta), found.work)
            return found.log_likelihood

        settings = with_span(self.series, self.settings, values)
        return replace(self, settings=with_tolerance(self.series, settings, theta))

    def stored(self) -> dict[str, Tensor]:
        return self.settings.stored()

    def restored(self, stored: Mapping[str, Tensor]) -> Self:
        return replace(self, settings=self.settings.restored(stored))


def first_settings(series: "SeriesFilter") -> FilterSettings:
    experiment = series.experiment
    span = _duration(series) / _FIRST_LEGS or math.inf
    # A few molecules have longer tails than the guide's normal laws.
    trust = 0.4 if experiment.process.jumps else 1.0
    settings = FilterSettings(experiment.step or span, span, trust=trust)
    if not is_noiseless(experiment.measurement):
        return settings
    data = series.data.double().cpu()
    rises = data.diff(dim=1).abs().flatten(0, 1).nanmean(0).nan_to_num(0.0)
    tolerance = _tolerance(data, 0.1 * rises)
    return replace(settings, tolerance=tolerance, halvings=3, sweeps=2, trust=min(trust, 0.75))


def _duration(series: "SeriesFilter") -> float:
    return series.experiment.times[-1] - series.experiment.engine.start


def most_legs(series: "SeriesFilter") -> int:
    return max(_MOST_LEGS, _LEGS_A_ROW * len(series.experiment.times))


def _tolerance(data: Tensor, scatter: Tensor) -> tuple[float, ...]:
    rows = data.flatten(0, 1).nan_to_num(0.0)
    least = torch.where((rows.frac() == 0).all(0), ROUNDING, 1e-7 * rows.abs().amax(0))
    return tuple(torch.maximum(_TOLERANCE_SHARE * scatter, least).tolist())


def with_tolerance(
    series: "SeriesFilter", settings: FilterSettings, theta: Tensor
) -> FilterSettings:
    """Data without noise get a tolerance that the process's own scatter dwarfs."""
    if not settings.tolerance:
        return settings
    data = series.data.double().cpu()
    sds = series.predictions(series.experiment.numbers(theta), settings).variance.sqrt()
    sds = torch.where(data.isnan() | ~(sds > 1e-9 * data.abs()), math.nan, sds)
    scatter = sds.flatten(0, 2).nanmedian(0).values.nan_to_num(0.0)
    return replace(settings, tolerance=_tolerance(data, scatter))


def with_span(
    series: "SeriesFilter", settings: FilterSettings, values: Callable[[FilterSettings], Tensor]
) -> FilterSettings:
    """The longest legs whose halving would not change the differences of the Kalman `values`."""
    if not series.routines.is_random or not (duration := _duration(series)):
        return settings

    def legs(tried: FilterSettings) -> int:
        return len(next(iter(series.parts), series).legs(tried.for_kalman())[0])

    settings = replace(settings, span=min(4 * settings.span, duration / _LEAST_LEGS))
    finer, coarse = settings, values(settings)
    while finer.span / 2 >= duration / most_legs(series):
        finer = replace(finer, span=finer.span / 2)
        if legs(finer) < 1.3 * legs(settings):
            continue
        fine = values(finer)
        change = torch.where(fine == coarse, 0.0, fine - coarse).nan_to_num(0.0)
        if (change - change.median()).abs().median() < _LEG_ERROR:
            break
        settings, coarse = finer, fine
    return settings
