"""A Pyro model function as a prior."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from itertools import product
from numbers import Real
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_cle.inference.priors.base import Prior, seeded
from pyro_cle.inference.priors.checks import PROBES, check_continuous, check_draws
from pyro_cle.inference.priors.pyro_handlers import InFloat64, Substitute, check_unweighted
from pyro_cle.inference.priors.support import bounds_of, is_circular, row_by_row_if_refused
from pyro_cle.model.expression import unknown_name
from pyro_cle.model.indices import indices_of

# Draws that show whether the sites and their bounds stay the same, and those run in a batch.
_PROBES, _BATCH_PROBES = 64, 7


class PyroPrior(Prior):
    """An unknown is a sample or deterministic site of its name, or an entry of a returned dict."""

    def __init__(self, model: Callable[[], Any], unknowns: Sequence[str]) -> None:
        self._given, self._unknowns = model, tuple(unknowns)
        self._heavy: set[str] = set()
        self._is_double = self._is_probing = True
        try:
            traces = self._probe()
        # A model may insist on float32, as a product with a matrix of that type does.
        except RuntimeError:
            self._is_double = False
            traces = self._probe()
        self._is_probing = False
        sites = _sites(traces[0])
        for trace in traces:
            for site in _sites(trace).values():
                check_unweighted(site)
        self._shapes = _latent_shapes(traces[0])
        if not self._shapes or any(_latent_shapes(trace) != self._shapes for trace in traces):
            raise ValueError(
                "The Pyro prior must draw the same one or more sites, by pyro.sample, on every run."
            )
        self._depth = max((len(sites[name]["fn"].batch_shape) for name in self._shapes), default=0)
        self._arrays = _arrays_among(_quantities(traces[0]), unknowns)
        quantities, returned = self._quantities(traces[0]), _returned(traces[0])
        for name in unknowns:
            if name not in quantities:
                raise unknown_name(name, quantities, "the sites of the Pyro prior")
            if quantities[name].numel() != 1:
                raise ValueError(f"The prior's site {name!r} must hold one number.")
            if name in returned and (returned[name] != quantities[name]).any():
                raise ValueError(
                    f"The prior returns another {name!r} than the site so named. Rename the site."
                )
        for name in self._shapes:
            check_continuous(sites[name]["fn"], name)
            if name.endswith("]") and name not in (*self._arrays, *unknowns):
                raise ValueError(f"Rename the site {name!r}: brackets mark a vector's entries.")
        homes = {name: site for site in self._shapes for name in self._names_in(site)}
        self.names = tuple(homes)
        points = torch.cat([self._point(trace, 1) for trace in traces[:_BATCH_PROBES]])
        self._batched = False
        one_by_one = self._evaluate(points)
        self._check_randomness(traces[:_BATCH_PROBES], points, one_by_one)
        self.circular = frozenset(
            name for name in self.names if is_circular(sites[homes[name]]["fn"])
        )
        ends = torch.stack([self._bounds(trace) for trace in traces])
        steady = (ends == ends[0]).all(0) & ~self._moving_bounds(points[:1])
        self.lower, self.upper = torch.where(
            steady, ends[0], torch.tensor([[-math.inf], [math.inf]])
        )
        self._batched = self._survives_a_plate(points, one_by_one)
        draws = self.sample(PROBES if self._batched else 4 * _PROBES, seed=0)
        check_draws(self, draws, torch.float64 if self._is_double else torch.float32)

    def _names_in(self, site: str) -> list[str]:
        if site in self._arrays or site in self._unknowns:
            return self._arrays.get(site, [site])
        places = product(*map(range, self._shapes[site]))
        return [site + "".join(f"[{i}]" for i in place) for place in places]

    def _quantities(self, trace: Any) -> dict[str, Tensor]:
        """With each entry of those that are a model's arrays."""
        found = _quantities(trace)
        for name, entries in self._arrays.items():
            found |= zip(entries, found[name].reshape(-1, len(entries)).unbind(1), strict=True)
        return found

    def _check_randomness(self, traces: list[Any], points: Tensor, replayed: Tensor) -> None:
        """All of it must be in the sites, so that their values give the same run again."""
        if (points == points[0]).all():
            raise ValueError("The Pyro prior draws the same on every run. Set no seed inside it.")
        drawn = points.new_tensor(
            [
                [
                    sum(
                        float(t.nodes[s]["fn"].log_prob(t.nodes[s]["value"]).sum())
                        for s in self._shapes
                    ),
                    *(float(self._quantities(t)[name]) for name in self._unknowns),
                ]
                for t in traces
            ]
        )
        if not _agree(replayed, drawn)[replayed[:, 0] > -math.inf].all():
            raise ValueError(
                "The Pyro prior draws random numbers at no site, or a hidden one. Use pyro.sample."
            )

    def _model(self) -> Any:
        with InFloat64(self._heavy, self._is_probing) if self._is_double else nullcontext():
            return self._given()

    def _probe(self) -> list[Any]:
        try:
            with seeded(0), torch.no_grad(), poutine.block():
                return [poutine.trace(self._model).get_trace() for _ in range(_PROBES)]
        except NotImplementedError as error:
            raise ValueError(
                f"The Pyro prior cannot be drawn from: {error}. Give each site a proper law."
            ) from error

    def _bounds(self, trace: Any) -> Tensor:
        sites = (trace.nodes[name] for name in self._shapes)
        ends = [torch.stack(bounds_of(s["fn"], s["value"])).reshape(2, -1) for s in sites]
        return torch.cat(ends, 1).double().cpu()

    def _moving_bounds(self, point: Tensor) -> Tensor:
        """`(2, name)`. Probes alone would miss a bound, such as max(a, 1), that seldom moves."""
        handler = self._substitute(point.clone().requires_grad_())
        try:
            with (
                seeded(0),
                torch.enable_grad(),
                poutine.block(),
                handler,
                warnings.catch_warnings(),
            ):
                warnings.simplefilter("ignore")
                self._model()
        # A model that leaves torch cannot be followed.
        except RuntimeError:
            pass
        flags = [
            handler.moving.get(name, [False, False])
            for name, shape in self._shapes.items()
            for _ in range(shape.numel())
        ]
        return torch.tensor(flags).T

    def _substitute(self, points: Tensor) -> Substitute:
        columns = points.split([shape.numel() for shape in self._shapes.values()], 1)
        return Substitute(dict(zip(self._shapes, columns, strict=True)), len(points))

    def _point(self, trace: Any, count: int) -> Tensor:
        values = [trace.nodes[name]["value"].reshape(count, -1) for name in self._shapes]
        return torch.cat(values, 1).double().cpu()

    def _survives_a_plate(self, points: Tensor, one_by_one: Tensor) -> bool:
        """A model need not broadcast. It runs in one batch only if that changes nothing."""
        self._batched = True
        try:
            return bool(_agree(self._evaluate(points), one_by_one).all())
        except Exception:
            return False

    def _run(self, count: int) -> Any:
        if not self._batched:
            return self._model()
        with pyro.plate("_prior_draws", count, dim=-self._depth - 1):
            return self._model()

    def draw(self, count: int) -> Tensor:
        sizes = [count] if self._batched else [1] * count
        with poutine.block():
            return torch.cat([self._point(poutine.trace(self._run).get_trace(n), n) for n in sizes])

    def _evaluate(self, points: Tensor) -> Tensor:
        """`(batch, 1 + unknown)`: the log density, then the unknowns."""
        rows = []
        for batch in [points] if self._batched else points.split(1):
            handler = self._substitute(batch)
            with seeded(0), torch.no_grad(), poutine.block(), handler:
                found = self._quantities(poutine.trace(self._run).get_trace(len(batch)))
            theta = [
                found[name].double().cpu().flatten().expand(len(batch)) for name in self._unknowns
            ]
            rows.append(torch.stack([handler.log_prob, *theta], 1))
        return torch.cat(rows)

    def _log_prob(self, points: Tensor) -> Tensor:
        return row_by_row_if_refused(lambda rows: self._evaluate(rows)[:, 0], points)

    def theta(self, points: Tensor) -> Tensor:
        if set(self._unknowns) <= set(self.names):
            return points[:, [self.names.index(name) for name in self._unknowns]]
        return self._evaluate(points)[:, 1:]


def _agree(found: Tensor, right: Tensor) -> Tensor:
    """For rows of a log density and the unknowns. Those go by ratio alone: rates can be tiny."""
    tolerance = 1e-4 * right.abs()
    tolerance[:, 0] += 1e-5
    return (found == right) | ((found - right).abs() < tolerance)


def _arrays_among(quantities: dict[str, Tensor], unknowns: Sequence[str]) -> dict[str, list[str]]:
    """The flat names in each quantity that is called `u` or `u[a]` after an array of unknowns."""
    indices, arrays = indices_of(unknowns), {}
    for name, value in quantities.items():
        flat = indices.expanded(indices.written_out(name)) if indices else {}
        if name not in unknowns and flat.keys() & set(unknowns):
            shape = indices.shape(next(iter(flat.values())))
            if value.shape not in (shape, (len(flat),)):
                raise ValueError(
                    f"The prior's site {name!r} has the shape {tuple(value.shape)}, but must have "
                    f"{shape}, one value an entry. Expand its law, or draw it in a plate."
                )
            arrays[name] = list(flat)
    return arrays


def _sites(trace: Any) -> dict[str, Any]:
    return {
        name: site
        for name, site in trace.nodes.items()
        if site["type"] == "sample" and not site_is_subsample(site)
    }


def _latent_shapes(trace: Any) -> dict[str, torch.Size]:
    return {name: s["value"].shape for name, s in _sites(trace).items() if not s["is_observed"]}


def _returned(trace: Any) -> dict[str, Tensor]:
    returned = trace.nodes["_RETURN"]["value"]
    entries = returned.items() if isinstance(returned, dict) else ()
    return {name: torch.as_tensor(v) for name, v in entries if isinstance(v, Tensor | Real)}


def _quantities(trace: Any) -> dict[str, Tensor]:
    return _returned(trace) | {name: site["value"] for name, site in _sites(trace).items()}
