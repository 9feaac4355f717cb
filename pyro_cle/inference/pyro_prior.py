"""A Pyro model function as a prior."""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_cle.inference.priors import Prior, bounds_of, check_continuous, seeded
from pyro_cle.model.expression import unknown_name

_PROBES = 8


class _Substitute(Messenger):
    """Sets the latent sites, and sums the log density.

    A value outside its support is swapped for a draw, so that what depends on it stays valid.
    """

    def __init__(self, values: dict[str, Tensor], count: int) -> None:
        super().__init__()
        self.values, self.count = values, count
        self.log_prob = torch.zeros(count, dtype=torch.float64)

    def _pyro_sample(self, message: Any) -> None:
        if message["name"] in self.values:
            draw = message["fn"].sample()
            value = self.values[message["name"]].reshape(draw.shape).to(draw)
            lower, upper = bounds_of(message["fn"], draw)
            within = (value > lower) & (value < upper)
            message["value"] = torch.where(within, value, draw)
            self.log_prob[~within.reshape(self.count, -1).all(1).cpu()] = -math.inf
            terms = message["fn"].log_prob(message["value"])
            self.log_prob += terms.reshape(self.count, -1).sum(1).cpu()


class PyroPrior(Prior):
    """An unknown is a sample or deterministic site of its name, or an entry of a returned dict."""

    def __init__(self, model: Callable[[], Any], unknowns: Sequence[str]) -> None:
        self._model, self._unknowns = model, tuple(unknowns)
        with seeded(0), poutine.block():
            traces = [poutine.trace(model).get_trace() for _ in range(_PROBES)]
        sites = _sites(traces[0])
        for name, site in sites.items():
            if site["is_observed"] and not site["infer"].get("_deterministic"):
                raise ValueError(f"The prior observes or weights the site {name!r}. Leave it out.")
        self._shapes = {k: s["value"].shape for k, s in sites.items() if not s["is_observed"]}
        self._depth = max((len(sites[name]["fn"].batch_shape) for name in self._shapes), default=0)
        quantities = _quantities(traces[0])
        for name in unknowns:
            if name not in quantities:
                raise unknown_name(name, quantities, "the sites of the Pyro prior")
            if quantities[name].numel() != 1:
                raise ValueError(f"The prior's site {name!r} must hold one number.")
        for name in self._shapes:
            check_continuous(sites[name]["fn"], name)
        self.names = tuple(
            name + "".join(f"[{i}]" for i in index) if shape.numel() > 1 else name
            for name, shape in self._shapes.items()
            for index in product(*map(range, shape))
        )
        ends = torch.stack([self._bounds(trace) for trace in traces])
        steady = (ends == ends[0]).all(0)
        self.lower, self.upper = torch.where(
            steady, ends[0], torch.tensor([[-math.inf], [math.inf]])
        )
        self._batched = self._survives_a_plate(torch.cat([self._point(t, 1) for t in traces]))

    def _bounds(self, trace: Any) -> Tensor:
        sites = (trace.nodes[name] for name in self._shapes)
        ends = [torch.stack(bounds_of(s["fn"], s["value"])).reshape(2, -1) for s in sites]
        return torch.cat(ends, 1).double().cpu()

    def _point(self, trace: Any, count: int) -> Tensor:
        values = [trace.nodes[name]["value"].reshape(count, -1) for name in self._shapes]
        return torch.cat(values, 1).double().cpu()

    def _survives_a_plate(self, points: Tensor) -> bool:
        """A model need not broadcast. It runs in one batch only if that changes nothing."""
        self._batched = False
        one_by_one = self._evaluate(points)
        self._batched = True
        try:
            return torch.allclose(self._evaluate(points), one_by_one, rtol=1e-4, atol=1e-6)
        except Exception:
            return False

    def _run(self, count: int) -> Any:
        if not self._batched:
            return self._model()
        with pyro.plate("_prior_draws", count, dim=-self._depth - 1):
            return self._model()

    def _sample(self, count: int) -> Tensor:
        sizes = [count] if self._batched else [1] * count
        with poutine.block():
            return torch.cat([self._point(poutine.trace(self._run).get_trace(n), n) for n in sizes])

    def _evaluate(self, points: Tensor) -> Tensor:
        """`(batch, 1 + unknown)`: the log density, then the unknowns."""
        rows = []
        for batch in [points] if self._batched else points.split(1):
            columns = batch.split([shape.numel() for shape in self._shapes.values()], 1)
            handler = _Substitute(dict(zip(self._shapes, columns, strict=True)), len(batch))
            with seeded(0), torch.no_grad(), poutine.block(), handler:
                found = _quantities(poutine.trace(self._run).get_trace(len(batch)))
            theta = [
                found[name].double().cpu().flatten().expand(len(batch)) for name in self._unknowns
            ]
            rows.append(torch.stack([handler.log_prob, *theta], 1))
        return torch.cat(rows)

    def _log_prob(self, points: Tensor) -> Tensor:
        return self._evaluate(points)[:, 0]

    def theta(self, points: Tensor) -> Tensor:
        if set(self._unknowns) <= set(self.names):
            return points[:, [self.names.index(name) for name in self._unknowns]]
        return self._evaluate(points)[:, 1:]


def _sites(trace: Any) -> dict[str, Any]:
    return {
        name: site
        for name, site in trace.nodes.items()
        if site["type"] == "sample" and not site_is_subsample(site)
    }


def _quantities(trace: Any) -> dict[str, Tensor]:
    returned = trace.nodes["_RETURN"]["value"]
    extra = returned if isinstance(returned, dict) else {}
    found = {name: torch.as_tensor(value) for name, value in extra.items()}
    return found | {name: site["value"] for name, site in _sites(trace).items()}
