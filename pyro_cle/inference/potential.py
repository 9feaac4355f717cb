"""The likelihood as a potential for sbi's samplers. Importing this module imports sbi."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import torch
from sbi.inference.potentials.base_potential import BasePotential
from torch import Tensor

from pyro_cle.inference.posterior import as_sbi_data, from_sbi_data
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.likelihood.estimate import log_likelihood
from pyro_cle.simulation.simulator import Simulator, bind
from pyro_cle.simulation.streams import resolve_seed

_REMEMBERED = 200_000


def likelihood_potential(simulator: Simulator, prior: Any, x_o: Any) -> BasePotential:
    """The log of prior times likelihood, for sbi's importance and slice samplers.

    The likelihood is a particle filter's unbiased estimate, so importance sampling is exact. Each
    chain of a slice sampler keeps its own random numbers, and is off by the estimate's small
    error. There is no gradient, so HMC, NUTS and variational inference are refused.

    Args:
        simulator: A `Simulator`.
        prior: A dict of distributions by name, or one distribution over the vector of unknowns.
        x_o: The data, as for the samplers. Give sbi the potential's `x_o` as its `x`.
    """
    return _Likelihood(simulator, prior).bind(x_o)


class _Likelihood(BasePotential):
    def __init__(self, simulator: Simulator, prior: Any) -> None:
        self._simulator, self._prior = simulator, as_prior(prior, simulator.parameter_names)
        if not (isinstance(prior, Mapping) or hasattr(prior, "log_prob")):
            raise TypeError(
                "sbi's samplers cannot take a Pyro model as the prior. Give distributions, or use "
                "PathDistribution with Pyro's RandomWalkKernel."
            )
        if len(self._prior.names) > len(simulator.parameter_names):
            raise ValueError(
                "sbi's samplers move the simulator's unknowns alone, so a RandomWalk needs a known "
                "scale here. Give it a number, or fit with ABCSMCDC."
            )
        super().__init__(None if isinstance(prior, Mapping) else prior)
        self._seed = resolve_seed(None)
        self._estimates: OrderedDict[bytes, float] = OrderedDict()

    def bind(self, x_o: Any, x_is_iid: bool = True) -> BasePotential:
        if x_o is None:
            return super().bind(None)
        data = as_sbi_data(bind(self._simulator, from_sbi_data(x_o))[1])
        if not x_is_iid:
            raise ValueError("This potential takes one data set at a time. Use sample().")
        bound = super().bind(data)
        if self._x_o is None or not torch.equal(data, self._x_o):
            vars(bound)["_estimates"] = OrderedDict()
        return bound

    def __call__(self, theta: Tensor, track_gradients: bool | None = None) -> Tensor:
        theta, names = torch.atleast_2d(torch.as_tensor(theta)), self._simulator.parameter_names
        if theta.shape[-1] != len(names):
            raise ValueError(
                f"theta has shape {tuple(theta.shape)}, but its rows must hold {', '.join(names)}."
            )
        if theta.requires_grad and torch.is_grad_enabled() and track_gradients is not False:
            raise RuntimeError(
                "The likelihood is a particle filter's estimate and has no gradient. Use sbi's "
                "ImportanceSamplingPosterior, or MCMCPosterior with method='slice_np_vectorized'."
            )
        points = theta.detach().reshape(-1, len(names)).double().cpu()
        density = self._prior.log_prob_of_unknowns(points)
        if (inside := density.isfinite()).any():
            # Rows outside the prior are filled in, so that the others keep their places.
            density += self._log_likelihood(points.where(inside[:, None], points[inside][0]))
        return density.reshape(theta.shape[:-1]).to(theta.device, torch.float32)

    def _log_likelihood(self, points: Tensor) -> Tensor:
        """A slice sampler never ends if its target is rough, or changes where it stands.

        So a row, which is a chain, always has the same random numbers. And a point keeps its first
        value, because the filter's step depends on the rest of the batch.
        """
        known, keys = self._estimates, [row.tobytes() for row in points.float().numpy()]
        fresh = log_likelihood(self._simulator, from_sbi_data(self.x_o), points, self._seed)
        for key, value in zip(keys, fresh.tolist(), strict=True):
            known.setdefault(key, value)
            known.move_to_end(key)
        found = torch.tensor([known[key] for key in keys], dtype=torch.float64)
        while len(known) > _REMEMBERED:
            known.popitem(last=False)
        return found
