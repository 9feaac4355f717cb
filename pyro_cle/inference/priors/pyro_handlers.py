"""What is done to the sites of a Pyro model that serves as a prior."""

import math
from typing import Any

import torch
from pyro.distributions import Delta, MaskedDistribution
from pyro.distributions.torch_distribution import TorchDistributionMixin
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_cle.inference.priors.mixtures import UnevenMixture, with_parts_apart
from pyro_cle.inference.priors.precision import in_float64
from pyro_cle.inference.priors.support import bounds_of
from pyro_cle.inference.priors.tails import HeldTails, with_tails_held


class _HeldTails(HeldTails, TorchDistributionMixin):  # type: ignore[misc]
    """As Pyro's handlers take it."""


class _UnevenMixture(UnevenMixture, TorchDistributionMixin):  # type: ignore[misc]
    """As Pyro's handlers take it."""


class InFloat64(Messenger):
    """Draws each site in float64, and so all that is computed from it.

    The sites named in `heavy` have their far tails held. While probing, any that needs it is added.
    """

    def __init__(self, heavy: set[str], is_probing: bool) -> None:
        super().__init__()
        self.heavy, self.is_probing = heavy, is_probing

    def _pyro_sample(self, message: Any) -> None:
        if message["is_observed"] or site_is_subsample(message):
            return
        law = message["fn"] = with_parts_apart(in_float64(message["fn"]), _UnevenMixture)
        if self.is_probing or message["name"] in self.heavy:
            message["fn"] = with_tails_held(law, _HeldTails)
            if message["fn"] is not law:
                self.heavy.add(message["name"])


class Substitute(Messenger):
    """Sets the latent sites, and sums the log density.

    A value outside its support is swapped for a draw, so that what depends on it stays valid.
    """

    def __init__(self, values: dict[str, Tensor], count: int) -> None:
        super().__init__()
        self.values, self.count = values, count
        self.log_prob = torch.zeros(count, dtype=torch.float64)
        #: For each site, whether its lower and its upper bound hang on values with a gradient.
        self.moving: dict[str, list[bool]] = {}

    def _pyro_sample(self, message: Any) -> None:
        if message["name"] in self.values:
            draw = message["fn"].sample()
            value = self.values[message["name"]].reshape(draw.shape).to(draw)
            lower, upper = bounds_of(message["fn"], draw)
            self.moving[message["name"]] = [lower.requires_grad, upper.requires_grad]
            within = (value > lower) & (value < upper)
            message["value"] = torch.where(within, value, draw)
            self.log_prob[~within.reshape(self.count, -1).all(1).cpu()] = -math.inf
            terms = message["fn"].log_prob(message["value"])
            self.log_prob += terms.reshape(self.count, -1).sum(1).cpu()


def check_unweighted(site: Any) -> None:
    """A weight would change the density and not the draws."""
    name, law = site["name"], site["fn"]
    if site["is_observed"]:
        # That is how Pyro records a deterministic site, and one that is reparameterised.
        is_mere_record = isinstance(law, Delta | MaskedDistribution)
        if not is_mere_record or law.log_prob(site["value"]).any():
            raise ValueError(f"The prior observes or weights the site {name!r}. Leave it out.")
    elif (torch.as_tensor(site["scale"]) != 1).any():
        raise ValueError(
            f"The prior weights the site {name!r} by a scale, from poutine.scale or a subsample. "
            "Write the law that you mean: a normal one scaled by s has its sd divided by sqrt(s)."
        )
    elif site["mask"] is not None and not torch.as_tensor(site["mask"]).all():
        raise ValueError(f"The prior masks the site {name!r}, which leaves it no law. Unmask it.")
