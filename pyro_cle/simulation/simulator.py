"""The simulator that sbi, Pyro and the samplers are handed."""

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_cle.hookspecs import ObservationModel
from pyro_cle.model.module import NetworkModule
from pyro_cle.simulation.binding import bound, with_conditions_of
from pyro_cle.simulation.checks.cautions import step_and_cautions, warn_of
from pyro_cle.simulation.conditions import Condition
from pyro_cle.simulation.dynamics.timeline import check_finite, checked_start, warn_of_late_times
from pyro_cle.simulation.effects import Correlations, Effect
from pyro_cle.simulation.engine import Driver
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.indexed import (
    flat_conditions,
    flat_effects,
    flat_observation,
    flat_unknowns,
)
from pyro_cle.simulation.intervals import warn_of_intervals
from pyro_cle.simulation.names import warn_of_shared_names
from pyro_cle.simulation.rows import as_rows
from pyro_cle.simulation.streams import resolve_seed
from pyro_cle.simulation.subjects import split_labels
from pyro_cle.simulation.tracing import AnyIntegrator
from pyro_cle.simulation.what_if import changed


class Simulator:
    """From parameters `(batch, parameter)` to float32 data `(batch, time, observed)`.

    Args:
        model: A `CLE`.
        times: The times of measurement. For snapshots, a last one of `math.inf` is the steady
            state.
        observation: An observation model, such as `Gaussian(["I"], sigma="sigma")`.
        parameters: The names of the unknowns, in the order of `theta`: parameters of the model,
            of the noise or of an observed expression, and species for their initial amounts.
            `"u[a]"` stands for one a label, and a function's name for all of its weights.
        integrator: A plugin's name, or an instance.
        step: An upper bound. None picks one for each batch.
        conditions: One dict a series, of the amounts and parameters that set it apart: a number,
            the name of an unknown, or an `Input`. Data are then `(batch, series, time, observed)`.
            A dict of such dicts, or a data frame with one row each, goes by the series' labels.
        flat: Return `(batch, n)`, as sbi's `SMCABC` wants.
        driver: As in `CLE.simulate`.
        start: The time at which the initial amounts hold. None is 0.
        random_effects: `{"k": "k_spread"}` gives each series its own `k * exp(k_spread * z)`,
            with `z` standard normal. A spread is a number or an unknown. For another link than the
            logarithm, give an `Effect` in its place.
        correlations: Between random effects, as `{("ka", "CL"): "rho"}`. Each is a number or an
            unknown, and 0 if left out.
    """

    def __init__(
        self,
        model: NetworkModule,
        times: Any,
        observation: ObservationModel,
        parameters: Sequence[str],
        integrator: str | AnyIntegrator = "strang",
        step: float | None = None,
        *,
        conditions: Sequence[Condition] | Mapping[Any, Condition] | Any = None,
        flat: bool = False,
        driver: Driver = "auto",
        start: float | None = None,
        random_effects: Mapping[str, float | str | Effect] | None = None,
        correlations: Correlations | None = None,
    ) -> None:
        if not isinstance(model, NetworkModule):
            raise TypeError(f"model must be a CLE, such as models.sir(), not {model!r}.")
        if not isinstance(random_effects, Mapping | None):
            raise TypeError("random_effects must be a dict of names to spreads, as {'k': 0.3}.")
        if not isinstance(correlations, Mapping | None):
            raise TypeError("correlations must be a dict by pairs, as {('ka', 'CL'): 'rho'}.")
        self._has_series = conditions is not None
        conditions, labels = split_labels(conditions)
        spreads, links = flat_effects(model, random_effects or {})
        self._experiment = experiment = Experiment(
            model,
            times,
            flat_observation(model, observation),
            flat_unknowns(model, [parameters] if isinstance(parameters, str) else parameters),
            integrator,
            driver,
            step,
            [{}] if conditions is None else flat_conditions(model, conditions),
            checked_start(start),
            spreads,
            links=links,
            correlations=dict(correlations or {}),
            labels=labels,
        )
        warn_of_late_times(experiment.network, experiment.times, start, stacklevel=2)
        experiment.engine.check_model(model, experiment.constants, stacklevel=2)
        warn_of_shared_names(experiment.network, experiment.measurement, stacklevel=2)
        shape = self._experiment.shape[not self._has_series :]
        self._shape = (math.prod(shape),) if flat else shape

    @property
    def parameter_names(self) -> list[str]:
        """The unknowns, in the order of `theta`."""
        return list(self._experiment.unknowns)

    def __call__(self, theta: Any, seed: int | None = None) -> Tensor:
        """Data for each row of `theta`. A path that fails is NaN from then on.

        A `theta` of shape `(parameter,)` gives data without the batch axis. Without a seed,
        it follows `torch.manual_seed`.
        """
        experiment = self._experiment
        check_finite(experiment.times)
        if not isinstance(theta, Tensor):
            theta = torch.from_numpy(np.array(theta, dtype=float))
        if theta.shape[-1:] != (len(experiment.unknowns),) or not theta.numel():
            raise ValueError(
                f"theta has shape {tuple(theta.shape)}, but needs one or more rows of "
                f"{len(experiment.unknowns)}: {', '.join(experiment.unknowns)}."
            )
        batch = theta.reshape(-1, theta.shape[-1])
        if batch.device.type == "cpu":
            batch = batch.to(experiment.model.parameter_values.device)
        for fault, refused in experiment.faults(experiment.numbers(batch)).items():
            if refused.any():
                warnings.warn(
                    f"{fault} in some rows of theta, whose data are NaN. "
                    "Give it a prior on the values that are possible.",
                    stacklevel=2,
                )
        start = experiment.start(experiment.drawn_numbers(batch, 0))
        step, cautions = step_and_cautions(
            experiment.engine, *start, experiment.times, experiment.constants, experiment.step
        )
        warn_of(cautions, stacklevel=2)
        data = experiment.simulate(batch, step, resolve_seed(seed))
        return data.reshape(*theta.shape[:-1], *self._shape)

    def log_likelihood(
        self, theta: Any, x_o: Any, *, approximate: bool = False, seed: int | None = None
    ) -> Tensor:
        """`(batch,)` in float64, for `theta` `(batch, parameter)`, or a dict of values by name.

        Torch can differentiate it for the integrator `"ode"`, for the master equation of a few
        molecules under `"gillespie"`, and if it is `approximate`. Otherwise it is a particle
        filter's estimate, whose exponential is unbiased and which follows `seed`.

        Args:
            theta: The gradient reaches it, and any of the model's own tensors that require one.
            x_o: The data, as for the samplers.
            approximate: Take the Kalman likelihood, and Laplace's method over random effects.
            seed: None follows `torch.manual_seed`.
        """
        # The one import against the layers: this class is where users look for it.
        from pyro_cle.likelihood.autograd import log_likelihood_of

        rows, given = as_rows(theta, self.parameter_names), self._experiment
        flat = rows.reshape(-1, rows.shape[-1])
        found = log_likelihood_of(given, *bind(self, x_o), flat, approximate=approximate, seed=seed)
        return found.reshape(rows.shape[:-1])


# Every public member of `Simulator` is kept for good, so the samplers come through these.


def experiment_of(simulator: Simulator) -> Experiment:
    if not isinstance(simulator, Simulator):
        raise TypeError(f"simulator must be a pyro_cle Simulator, not {simulator!r}.")
    return simulator._experiment  # noqa: SLF001


def changed_from(
    simulator: Simulator, time: float, changes: Mapping[str, str | float]
) -> Simulator:
    """A what-if: after `time` parameters take new values, and species or variables are set."""
    return with_experiment(simulator, changed(experiment_of(simulator), time, changes))


def with_experiment(simulator: Simulator, experiment: Experiment) -> Simulator:
    other, shape = copy.copy(simulator), experiment.shape[not simulator._has_series :]  # noqa: SLF001
    is_flat = len(data_shape(simulator)) == 1
    other._experiment, other._shape = experiment, (math.prod(shape),) if is_flat else shape  # noqa: SLF001
    return other


def for_table(simulator: Simulator, table: Any) -> Simulator:
    """With the conditions that the table's labels and covariates give its series."""
    experiment = experiment_of(simulator)
    own = with_conditions_of(experiment, table, simulator._has_series)  # noqa: SLF001
    if own is experiment:
        return simulator
    other = copy.copy(simulator)
    other._has_series |= len(own.conditions) > 1  # noqa: SLF001
    return with_experiment(other, own)


def data_shape(simulator: Simulator) -> tuple[int, ...]:
    """Of what it returns for one row of parameters."""
    experiment_of(simulator)
    return simulator._shape  # noqa: SLF001


def bind(simulator: Simulator, x_o: Any) -> tuple[Experiment, Tensor]:
    """The data as `(series, time, column)`, and the experiment that simulates their like.

    Several series given to a simulator without conditions are replicates.
    """
    experiment, data = bound(experiment_of(simulator), x_o, simulator._has_series)  # noqa: SLF001
    warn_of_intervals(experiment, data.numpy(), x_o)
    return experiment, data
