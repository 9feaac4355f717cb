"""A CLE inside a Pyro model, and a result's draws as Pyro takes them."""

import copy
import inspect
import math
import re
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from pyro.ops.provenance import detach_provenance, get_provenance, track_provenance
from torch import Tensor

from pyro_cle.likelihood.choice import filter_for
from pyro_cle.likelihood.estimate import estimated
from pyro_cle.model.checks import check_count
from pyro_cle.model.expansion import by_entry
from pyro_cle.model.expression import unknown_name
from pyro_cle.model.indices import indices_of
from pyro_cle.results.dimensions import layout_of, place_in_array
from pyro_cle.results.file import group_of
from pyro_cle.results.groups import variable_name
from pyro_cle.simulation.simulator import Simulator, data_shape, experiment_of
from pyro_cle.simulation.streams import resolve_seed


class PathDistribution(TorchDistribution):
    """The law of a simulator's data given its parameters, for `pyro.sample`.

    `sample` simulates. `log_prob` is a guided particle filter's estimate: random, and unbiased once
    exponentiated, so `RandomWalkKernel` is exact particle MCMC. It has no gradient, so NUTS, HMC
    and SVI are refused. Both follow `pyro.set_rng_seed`. A NaN in the data is a missing value.

    Args:
        simulator: The shape of its data, such as `(time, observed)`, is the event shape.
        theta: A tensor `(..., parameter)`, or a dict of tensors and numbers by name, which are
            broadcast together. An array such as `u` ends in its own axes. `...` is the batch shape.
        num_particles: The filter's particles for each series. Aim at an sd of `log_prob` near 1.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(
        self, simulator: Simulator, theta: Tensor | Mapping[str, Any], *, num_particles: int = 512
    ) -> None:
        event_shape = torch.Size(data_shape(simulator))
        check_count("num_particles", num_particles)
        self.simulator, self.num_particles = simulator, num_particles
        self.theta = _as_rows(theta, simulator.parameter_names)
        # Validation would refuse missing values.
        super().__init__(torch.Size(self.theta.shape[:-1]), event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, len(self.event_shape))

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "PathDistribution":
        """The same law for each entry of `batch_shape`, independently."""
        expanded = copy.copy(self)
        theta = self.theta.expand(*batch_shape, -1)
        PathDistribution.__init__(expanded, self.simulator, theta, num_particles=self.num_particles)
        return expanded

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Data `sample_shape + batch_shape + event_shape`, NaN where a path has failed."""
        return self.simulator(_plain(self.theta).expand(*sample_shape, *self.theta.shape))

    def log_prob(self, value: Tensor) -> Tensor:
        """A fresh estimate for each entry of the batch, broadcast against that of `value`."""
        experiment, value = experiment_of(self.simulator), torch.as_tensor(value)
        leading = value.shape[: max(value.ndim - len(self.event_shape), 0)]
        if value.shape[len(leading) :] != self.event_shape:
            raise ValueError(
                f"The data have shape {tuple(value.shape)}, but must end in the simulator's "
                f"{tuple(self.event_shape)}. Give data.values, with one column for each observed."
            )
        shape = torch.Size(torch.broadcast_shapes(leading, self.batch_shape))
        theta = _plain(self.theta).expand(*shape, -1).reshape(shape.numel(), -1)
        data = _plain(value).expand(*shape, *self.event_shape).reshape(-1, *experiment.shape)
        if (data.nan_to_num(math.inf) == data[0].nan_to_num(math.inf)).all():
            data = data[:1]
        series = filter_for(
            experiment, data.flatten(0, 1).to(experiment.model.parameter_values.device)
        )
        log_prob = estimated(series, theta, self.num_particles, resolve_seed(None))
        log_prob = log_prob.reshape(shape).to(self.theta.device, self.theta.dtype)
        if sources := get_provenance(self.theta) | get_provenance(value):
            return track_provenance(log_prob, sources)
        if torch.is_grad_enabled() and (self.theta.requires_grad or value.requires_grad):
            return _NoGradient.apply(log_prob, self.theta, value, _seeking_a_start())
        return log_prob


def _plain(tensor: Tensor) -> Tensor:
    """Without gradients, and without the record of its sources that `pyro.render_model` keeps."""
    return detach_provenance(tensor).detach()


class _NoGradient(torch.autograd.Function):
    """Refuses to be differentiated: a silent zero would steer a sampler by the prior alone."""

    @staticmethod
    def forward(ctx: Any, log_prob: Tensor, theta: Tensor, value: Tensor, excused: bool) -> Tensor:
        ctx.zeros = (torch.zeros_like(theta), torch.zeros_like(value)) if excused else None
        return log_prob.clone()

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> tuple[Tensor | None, ...]:
        if ctx.zeros is None:
            raise RuntimeError(
                "PathDistribution.log_prob is a particle filter's random estimate and has no "
                "gradient, so NUTS, HMC and SVI cannot use it. Use pyro.infer.RandomWalkKernel, "
                "or pyro_cle.refine."
            )
        return None, *ctx.zeros, None


def _seeking_a_start() -> bool:
    """Pyro asks for a finite gradient at a chain's start, even for a kernel that uses none."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name != "_find_valid_initial_params":
        frame = frame.f_back
    return frame is not None


def _as_rows(theta: Tensor | Mapping[str, Any], names: Sequence[str]) -> Tensor:
    if isinstance(theta, Mapping):
        theta = by_entry(indices_of(names), theta, "theta", batched=True)
        for name in theta:
            if name not in names:
                raise unknown_name(name, names, "theta")
        if missing := [name for name in names if name not in theta]:
            raise ValueError(f"theta has no value of {', '.join(missing)}. Give each unknown one.")
        theta = torch.stack(torch.broadcast_tensors(*_alike([theta[name] for name in names])), -1)
    rows = torch.as_tensor(theta)
    if rows.shape[-1:] != (len(names),):
        raise ValueError(
            f"theta has shape {tuple(rows.shape)}, but its last axis must hold {len(names)} "
            f"value(s): {', '.join(names)}."
        )
    return rows if rows.is_floating_point() else rows.to(torch.get_default_dtype())


def _alike(values: Sequence[Any]) -> list[Tensor]:
    """Numbers take the tensors' precision, and all join those that are off the CPU."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    device = next((t.device for t in tensors if t.device.type != "cpu"), None)
    dtype = reduce(torch.promote_types, (t.dtype for t in tensors), torch.get_default_dtype())
    columns = (v if isinstance(v, Tensor) else torch.as_tensor(v, dtype=dtype) for v in values)
    return [column.to(device, dtype) for column in columns]


def posterior_samples(idata: Any) -> dict[str, Tensor]:
    """A result's draws by site, each `(chain * draw, *site shape)`, for `pyro.infer.Predictive`.

    Variables such as `z[0]` and `z[1]` are put back together as the site `z`.
    """
    try:
        names = [str(name) for name in idata["particles"]["parameter"].values]
    except (KeyError, TypeError, IndexError):
        raise TypeError(
            "idata is not a pyro_cle result. Give what a sampler, refine or load_result returned."
        ) from None
    sites: dict[str, dict[tuple[int, ...], Tensor]] = {}
    posterior, layout = group_of(idata, "posterior"), layout_of(idata.attrs)
    for name in (name for name in names if variable_name(name) in posterior):
        site = re.sub(r"(\[\d+\])+$", "", name)
        index = tuple(map(int, re.findall(r"\d+", name[len(site) :])))
        site, index = place_in_array(name, names, layout) or (site, index)
        draws = posterior[variable_name(name)].values.reshape(-1)
        sites.setdefault(site, {})[index] = torch.tensor(draws, dtype=torch.get_default_dtype())
    return {site: _joined(entries) for site, entries in sites.items()}


def _joined(entries: Mapping[tuple[int, ...], Tensor]) -> Tensor:
    stacked = torch.stack([entries[index] for index in sorted(entries)], 1)
    return stacked.reshape(len(stacked), *(last + 1 for last in max(entries)))
