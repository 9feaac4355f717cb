"""The likelihood as a potential for sbi's samplers. Importing this module imports sbi."""

from collections import OrderedDict
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from sbi.inference.potentials.base_potential import BasePotential
from torch import Tensor

from pyro_cle.formats.tables.data import Data
from pyro_cle.inference.posterior import as_sbi_data, from_sbi_data
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.likelihood.given import by_central_differences
from pyro_cle.simulation.simulator import Simulator, bind, for_table
from pyro_cle.simulation.streams import resolve_seed

_REMEMBERED = 200_000
_NUDGE, _DRAWS = 1e-5, 256


def likelihood_potential(
    simulator: Simulator, prior: Any, x_o: Any, *, approximate: bool = False
) -> BasePotential:
    """The log of prior times likelihood, for sbi's samplers.

    The likelihood is `Simulator.log_likelihood`. Where that has a gradient, HMC, NUTS, variational
    inference and `map` work. Where it is a particle filter's estimate, importance sampling is
    exact; each chain of a slice sampler keeps its own random numbers, and is off by the estimate's
    small error.

    Args:
        simulator: A `Simulator`.
        prior: A dict of distributions by name, or one distribution over the vector of unknowns.
        x_o: The data, as for the samplers. Give sbi the potential's `x_o` as its `x`.
        approximate: Take the Kalman likelihood, which has a gradient, in place of the filter's.
    """
    return _Likelihood(simulator, prior, approximate).bind(x_o)


class _Likelihood(BasePotential):
    def __init__(self, simulator: Simulator, prior: Any, approximate: bool) -> None:
        self._approximate, self._given = approximate, simulator
        self._simulator, self._prior = simulator, as_prior(prior, simulator.parameter_names)
        if not (isinstance(prior, Mapping) or hasattr(prior, "log_prob")):
            raise TypeError(
                "sbi's samplers cannot take a Pyro model as the prior. Give distributions, or use "
                "PathDistribution in that model."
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
        # sbi hands the data back as a bare array, without their labels and covariates.
        simulator = for_table(self._given, x_o) if isinstance(x_o, Data) else self._simulator
        data = as_sbi_data(bind(simulator, from_sbi_data(x_o))[1])
        if not x_is_iid:
            raise ValueError("This potential takes one data set at a time. Use sample().")
        bound = super().bind(data)
        vars(bound)["_simulator"] = simulator
        is_new = simulator is not self._simulator
        if is_new or self._x_o is None or not torch.equal(data, self._x_o):
            vars(bound)["_estimates"] = OrderedDict()
        return bound

    def __call__(self, theta: Tensor, track_gradients: bool | None = None) -> Tensor:
        theta, names = torch.atleast_2d(torch.as_tensor(theta)), self._simulator.parameter_names
        if theta.shape[-1] != len(names):
            raise ValueError(
                f"theta has shape {tuple(theta.shape)}, but its rows must hold {', '.join(names)}."
            )
        tracks = theta.requires_grad and torch.is_grad_enabled() and track_gradients is not False
        with torch.set_grad_enabled(tracks):
            points = theta.reshape(-1, len(names)).double().cpu()
            density = self._log_prior(points)
            if (inside := density.isfinite()).any():
                # Rows outside the prior are filled in, so that the others keep their places.
                points = points.where(inside[:, None], points[inside][0].detach())
                found = self._simulator.log_likelihood(
                    points, from_sbi_data(self.x_o), approximate=self._approximate, seed=self._seed
                )
                density = density + (found if tracks else self._as_before(points, found))
            return density.reshape(theta.shape[:-1]).to(theta.device, torch.float32)

    def _log_prior(self, points: Tensor) -> Tensor:
        """Its gradient is by differences, since not every prior is written in torch."""
        prior, plain = self._prior, points.detach()
        density = prior.log_prob_of_unknowns(plain)
        if not (points.requires_grad and torch.is_grad_enabled()):
            return density
        room = (plain - prior.lower).abs().minimum((prior.upper - plain).abs())
        by = _NUDGE * room.minimum(plain.abs() + self._widths).maximum(_NUDGE * plain.abs())
        slopes = by_central_differences(prior.log_prob_of_unknowns, plain, by)
        return density + (slopes * (points - plain)).nan_to_num(0.0).sum(1)

    @cached_property
    def _widths(self) -> Tensor:
        draws = self._prior.sample(_DRAWS, 0)
        return (draws - draws.median(0).values).abs().median(0).values

    def _as_before(self, points: Tensor, fresh: Tensor) -> Tensor:
        """A slice sampler never ends if its target is rough, or changes where it stands.

        So a row, which is a chain, always has the same random numbers. And a point keeps its first
        value, because the filter's step depends on the rest of the batch.
        """
        known, keys = self._estimates, [row.tobytes() for row in points.detach().float().numpy()]
        for key, value in zip(keys, fresh.tolist(), strict=True):
            known.setdefault(key, value)
            known.move_to_end(key)
        found = torch.tensor([known[key] for key in keys], dtype=torch.float64)
        while len(known) > _REMEMBERED:
            known.popitem(last=False)
        return found
