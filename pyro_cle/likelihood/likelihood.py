"""The likelihood of all of an experiment's data, for a batch of parameter values."""

import torch
from torch import Tensor

from pyro_cle.likelihood.filtering.log_terms import has_likelihood, is_noiseless
from pyro_cle.likelihood.filtering.routines import routines_for
from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.particle.series import Estimate, Predictions, SeriesFilter
from pyro_cle.simulation.experiment import Experiment, Numbers

#: Below this, float32 holds a path well enough, and in half the memory.
_SINGLE_AMOUNT = 2.0**17


def why_no_likelihood(experiment: Experiment) -> str | None:
    name = type(experiment.observation).__name__
    if not has_likelihood(experiment.measurement):
        return f"The observation model {name} has no density"
    if is_noiseless(experiment.measurement) and not routines_for(experiment).is_random:
        return f"{name} has no density, and the integrator has no noise either"
    return None


class Likelihood:
    """`data` is as for `SeriesFilter`, and `theta` is `(batch, unknown)` on the CPU."""

    def __init__(self, experiment: Experiment, data: Tensor) -> None:
        if reason := why_no_likelihood(experiment):
            raise ValueError(
                f"{reason}, so the data have no likelihood. Use a model with noise, such as "
                "Gaussian, or keep to ABC with summaries."
            )
        self.experiment, self.data, self.filter = experiment, data, SeriesFilter(experiment, data)

    def costs(self, plan: FilterSettings) -> tuple[float, float]:
        """The work of one row's approximate likelihood, and of its estimate."""
        series, (guide, particle) = self.experiment.shape[0], self.filter.work(plan)
        if not self.filter.routines.is_random:
            return series * particle, series * particle
        return series * self.filter.work(plan.for_kalman())[0], series * (
            guide + plan.particles * particle
        )

    def simulations(self, plan: FilterSettings) -> int:
        """What one row's estimate counts as."""
        return plan.particles

    @property
    def kept_size(self) -> int:
        """The numbers in the `paths` of one row's estimate."""
        series, times, _ = self.experiment.shape
        return series * times * self.filter.routines.num_states

    def approximate(self, theta: Tensor, plan: FilterSettings, threads: int = 1) -> Tensor:
        """`(batch,)`: smooth and cheap."""
        return self.filter.approximate(self._shared(theta), plan, threads).sum(1)

    def predictions(self, theta: Tensor, plan: FilterSettings, threads: int = 1) -> Predictions:
        """With random effects, they are those of the median cell."""
        return self.filter.predictions(self.experiment.numbers(theta), plan, threads)

    def estimate(
        self, theta: Tensor, plan: FilterSettings, seed: int, threads: int = 1, first_row: int = 0
    ) -> Estimate:
        """A row's draws follow from the seed and its number alone."""
        numbers, first = self._shared(theta), first_row * self.experiment.shape[0]
        terms, paths, leaps = self.filter.estimate(numbers, plan, seed, threads, first)
        is_small = not (paths.nan_to_num(posinf=0.0).abs() > _SINGLE_AMOUNT).any()
        # Times at which events fall due must come back to the last digit.
        is_small = is_small and not self.experiment.process.interrupts
        return Estimate(
            terms.sum(1), paths.to(torch.float32 if is_small else torch.float64), leaps.mean(1)
        )

    def numbers(self, theta: Tensor, plan: FilterSettings, kept: Tensor, rows: Tensor) -> Numbers:
        """Those behind some `rows` of an estimate, of which `kept` are the `paths`."""
        return self._shared(theta)

    def paths(self, theta: Tensor, plan: FilterSettings, kept: Tensor, threads: int = 1) -> Tensor:
        """`(batch, series, time, state)`, from the `paths` of an estimate."""
        return kept

    def _shared(self, theta: Tensor) -> Numbers:
        if self.experiment.random_effects:
            raise ValueError("Only a pool of cells integrates the likelihood over random_effects.")
        return self.experiment.numbers(theta)
