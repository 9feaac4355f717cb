"""A CLE inside a Pyro model, and a result's draws as Pyro takes them."""

import copy
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from pyro.ops.provenance import detach_provenance, get_provenance, track_provenance
from torch import Tensor

from pyro_cle.likelihood.autograd import PARTICLES, log_likelihood_of
from pyro_cle.model.checks import check_count
from pyro_cle.results.dimensions import layout_of, place_in_array
from pyro_cle.results.file import group_of
from pyro_cle.results.groups import variable_name
from pyro_cle.simulation.rows import as_rows
from pyro_cle.simulation.simulator import Simulator, data_shape, experiment_of


class PathDistribution(TorchDistribution):
    """The law of a simulator's data given its parameters, for `pyro.sample`.

    `sample` simulates. `log_prob` is `Simulator.log_likelihood`. Where that has a gradient, NUTS,
    HMC and SVI work. Where it is a particle filter's estimate, `RandomWalkKernel` is exact particle
    MCMC. Both follow `pyro.set_rng_seed`. A NaN in the data is a missing value.

    Args:
        simulator: The shape of its data, such as `(time, observed)`, is the event shape.
        theta: A tensor `(..., parameter)`, or a dict of tensors and numbers by name, which are
            broadcast together. An array such as `u` ends in its own axes. `...` is the batch shape.
        num_particles: The filter's particles for each series. Aim at an sd of `log_prob` near 1.
        approximate: Take the Kalman likelihood, which has a gradient, in place of the filter's.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(
        self,
        simulator: Simulator,
        theta: Tensor | Mapping[str, Any],
        *,
        num_particles: int = PARTICLES,
        approximate: bool = False,
    ) -> None:
        event_shape = torch.Size(data_shape(simulator))
        check_count("num_particles", num_particles)
        self.simulator, self.num_particles, self.approximate = simulator, num_particles, approximate
        self.theta = as_rows(theta, simulator.parameter_names)
        # Validation would refuse missing values.
        super().__init__(torch.Size(self.theta.shape[:-1]), event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, len(self.event_shape))

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "PathDistribution":
        """The same law for each entry of `batch_shape`, independently."""
        expanded = copy.copy(self)
        theta = self.theta.expand(*batch_shape, -1)
        PathDistribution.__init__(
            expanded,
            self.simulator,
            theta,
            num_particles=self.num_particles,
            approximate=self.approximate,
        )
        return expanded

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Data `sample_shape + batch_shape + event_shape`, NaN where a path has failed."""
        return self.simulator(_plain(self.theta).expand(*sample_shape, *self.theta.shape))

    def log_prob(self, value: Tensor) -> Tensor:
        """One value for each entry of the batch, broadcast against that of `value`."""
        experiment, value = experiment_of(self.simulator), torch.as_tensor(value)
        leading = value.shape[: max(value.ndim - len(self.event_shape), 0)]
        if value.shape[len(leading) :] != self.event_shape:
            raise ValueError(
                f"The data have shape {tuple(value.shape)}, but must end in the simulator's "
                f"{tuple(self.event_shape)}. Give data.values, with one column for each observed."
            )
        shape = torch.Size(torch.broadcast_shapes(leading, self.batch_shape))
        theta = detach_provenance(self.theta).expand(*shape, -1).reshape(shape.numel(), -1)
        data = detach_provenance(value).reshape(*leading, *experiment.shape)
        if math.prod(leading) > 1:
            data = data.expand(*shape, *experiment.shape).flatten(0, -4)
            known = data.detach().nan_to_num(math.inf)
            data = data[:1] if (known == known[0]).all() else data
        options: dict[str, Any] = {"approximate": self.approximate, "particles": self.num_particles}
        data = data.reshape(-1, *experiment.shape[1:])
        log_prob = log_likelihood_of(experiment, experiment, data, theta, **options)
        log_prob = log_prob.reshape(shape).to(self.theta.dtype)
        sources = get_provenance(self.theta) | get_provenance(value)
        return track_provenance(log_prob, sources) if sources else log_prob


def _plain(tensor: Tensor) -> Tensor:
    """Without gradients, and without the record of its sources that `pyro.render_model` keeps."""
    return detach_provenance(tensor).detach()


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
