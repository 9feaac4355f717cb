"""The simulator that sbi, Pyro and the samplers are handed."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_cle.hookspecs import ObservationModel
from pyro_cle.model.module import NetworkModule
from pyro_cle.simulation.engine import Driver, Engine
from pyro_cle.simulation.experiment import Condition, Experiment
from pyro_cle.simulation.streams import resolve_seed
from pyro_cle.simulation.tracing import AnyIntegrator

_MAX_DEFAULT_STEPS = 10_000


class Simulator:
    """From parameters `(batch, parameter)` to float32 data `(batch, time, observed)`.

    Args:
        model: A `CLE`.
        times: The times of measurement.
        observation: An observation model, such as `Gaussian(["I"], sigma="sigma")`.
        parameters: The names of the unknowns, in the order of `theta`: parameters of the model,
            of the noise or of an observed expression, and species for their initial amounts.
        integrator: A plugin's name, or an instance.
        step: An upper bound. None picks one for each batch.
        conditions: One dict a series, of the amounts and parameters that set it apart: a number,
            or the name of an unknown. Data are then `(batch, series, time, observed)`.
        flat: Return `(batch, n)`, as sbi's `SMCABC` wants.
        driver: As in `CLE.simulate`.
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
        conditions: Sequence[Condition] | None = None,
        flat: bool = False,
        driver: Driver = "auto",
    ) -> None:
        if not isinstance(model, NetworkModule):
            raise TypeError(f"model must be a CLE, such as models.sir(), not {model!r}.")
        self._has_series, self._flat = conditions is not None, flat
        self._experiment = Experiment(
            model,
            times,
            observation,
            [parameters] if isinstance(parameters, str) else list(parameters),
            Engine(model._network, integrator, driver),
            step,
            [{}] if conditions is None else conditions,
        )

    @property
    def parameter_names(self) -> list[str]:
        """The unknowns, in the order of `theta`."""
        return list(self._experiment.unknowns)

    def __call__(self, theta: Any, seed: int | None = None) -> Tensor:
        """Data for each row of `theta`. A path that fails is NaN from then on.

        A `theta` of shape `(parameter,)` gives data without the batch axis. Without a seed,
        it follows `torch.manual_seed`.
        """
        experiment, theta = self._experiment, torch.as_tensor(theta)
        if theta.shape[-1:] != (len(experiment.unknowns),) or not theta.numel():
            raise ValueError(
                f"theta has shape {tuple(theta.shape)}, but needs one or more rows of "
                f"{len(experiment.unknowns)}: {', '.join(experiment.unknowns)}."
            )
        batch = theta.reshape(-1, theta.shape[-1])
        if batch.device.type == "cpu":
            batch = batch.to(experiment.model.parameter_values.device)
        for name, refused in experiment.out_of_range(experiment.numbers(batch)).items():
            if refused.any():
                warnings.warn(
                    f"{name} is negative or NaN in some rows of theta, whose data are NaN. "
                    "Give it a prior on positive values.",
                    stacklevel=2,
                )
        step = experiment.step_for(batch, _MAX_DEFAULT_STEPS)
        data = experiment.simulate(batch, step, resolve_seed(seed))
        shape = (-1,) if self._flat else experiment.shape[not self._has_series :]
        return data.reshape(*theta.shape[:-1], *shape)

    def _bind(self, x_o: Any) -> tuple[Experiment, Tensor]:
        """The data as `(series, time, column)`, and the experiment that simulates their like.

        Several series given to a simulator without conditions are replicates.
        """
        experiment = self._experiment
        if hasattr(x_o, "names") and hasattr(x_o, "times"):
            x_o = self._values_of(x_o)
        data = torch.as_tensor(getattr(x_o, "to_numpy", lambda: x_o)()).detach().float().cpu()
        series, times, columns = experiment.shape
        flat_size = series * times * columns
        fits = data.shape in ((flat_size,), (1, flat_size), (1, series, times, columns)) or (
            data.shape[-2:] == (times, columns)
            and data.ndim <= 3
            and (data.numel() == flat_size or (data.numel() > 0 and not self._has_series))
        )
        if not fits:
            raise ValueError(
                f"x_o has shape {tuple(data.shape)}, but the simulator gives "
                f"{experiment.shape[not self._has_series :]}: {times} times by "
                f"{', '.join(experiment.observation.observed)}. Pick the columns with "
                "read_data(..., columns=), and use the data's own times."
            )
        data = data.reshape(-1, times, columns)
        if data.isinf().any():
            raise ValueError("x_o holds an infinite value. Mark a missing value with NaN.")
        for name, column in zip(experiment.observation.observed, data.unbind(-1), strict=True):
            if column.isnan().all():
                raise ValueError(f"x_o has no value of {name}. Leave it out of what is observed.")
        if hasattr(experiment.observation, "check_data"):
            experiment.observation.check_data(data)
        if len(data) != series:
            experiment = experiment.with_conditions([{}] * len(data))
        return experiment, data

    def _values_of(self, table: Any) -> Tensor:
        """A table's values, with its columns matched by name where the names allow."""
        experiment = self._experiment
        times = torch.tensor(experiment.times, dtype=torch.float64)
        if times.shape != table.times.shape or not torch.allclose(times, table.times.double()):
            raise ValueError("The data's times are not the simulator's. Build it on data.times.")
        names, observed = list(table.names), list(experiment.observation.observed)
        if set(observed) <= set(names):
            return table.values[..., [names.index(name) for name in observed]]
        return table.values
