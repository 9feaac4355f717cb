"""A dict of priors whose keys stand for many unknowns: `u[a]`, or a function's weights."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from pyro_cle.inference.priors.base import Prior
from pyro_cle.inference.priors.distributions import NamedPrior, VectorPrior, text_of
from pyro_cle.inference.priors.random_walk import RandomWalk, step_sizes
from pyro_cle.model.arrays import Array
from pyro_cle.model.expression import unknown_name
from pyro_cle.model.indices import STEP, indices_of
from pyro_cle.model.parser import split


class _Walk(NamedTuple):
    names: list[str]
    scale: float | str
    sizes: Tensor


def prior_by_name(given: Mapping[str, Any], unknowns: Sequence[str]) -> Prior:
    if not indices_of(unknowns) and not any(isinstance(v, RandomWalk) for v in given.values()):
        return NamedPrior(given, unknowns)
    prior = ArrayPrior(given, unknowns)
    return prior.parts[0] if prior.parts[0].names == tuple(unknowns) == prior.names else prior


class ArrayPrior(Prior):
    """Independent parts side by side.

    A walk is drawn as its first value and standard normal steps, which its scale does not squeeze
    into a funnel: the non-centred form.
    """

    def __init__(self, given: Mapping[str, Any], unknowns: Sequence[str]) -> None:
        self._indices, self._unknowns = indices_of(unknowns), tuple(unknowns)
        self._laws: dict[str, Any] = {}
        self._vectors: list[Prior] = []
        self._walks: list[_Walk] = []
        self._texts: dict[str, str] = {}
        self._scales = [v.scale for v in given.values() if isinstance(v, RandomWalk)]
        entries = {key: self._indices.entries(key, "the prior") for key in given}
        # `u[old]` goes before `u[a]`.
        for key in sorted(given, key=lambda key: len(entries[key])):
            self._add(key, given[key], list(entries[key]), list(next(iter(entries[key].values()))))
        if missing := [name for name in unknowns if name not in self._texts]:
            raise ValueError(f"No prior is given for {', '.join(missing)}. Give each unknown one.")
        own = [*(name for name in unknowns if name in self._laws), *self._laws]
        self.parts: list[Prior] = [NamedPrior(self._laws, list(dict.fromkeys(own)))] if own else []
        self.parts += self._vectors
        self.names = tuple(name for part in self.parts for name in part.names)
        self.lower = torch.cat([part.lower for part in self.parts])
        self.upper = torch.cat([part.upper for part in self.parts])
        self.circular = frozenset(name for part in self.parts for name in part.circular)
        self._position = {name: i for i, name in enumerate(self.names)}
        for scale in (walk.scale for walk in self._walks if isinstance(walk.scale, str)):
            if scale not in self._position or self.lower[self._position[scale]] < 0:
                raise ValueError(
                    f"{scale}, the scale of a RandomWalk, needs a prior on positive values, such "
                    "as HalfNormal(0.5)."
                )

    def _add(self, key: str, law: Any, entries: list[str], over: list[str]) -> None:
        if not set(entries) & {*self._unknowns, *(s for s in self._scales if isinstance(s, str))}:
            raise unknown_name(key, self._unknowns, "the prior")
        shape = (*law.batch_shape, *law.event_shape) if isinstance(law, Distribution) else ()
        if not isinstance(law, RandomWalk) and not (over and math.prod(shape) > 1):
            laws = [law] * len(entries)
            if isinstance(law, Mapping | list | tuple):
                laws = Array(self._indices, key, over).values(law)
            for name, own in zip(entries, laws, strict=True):
                if name not in self._texts and (name in self._unknowns or not over):
                    self._laws[name], self._texts[name] = own, _text(own)
            return
        for name in entries:
            if name in self._texts or name not in self._unknowns:
                problem = "has a prior of its own" if name in self._texts else "is no unknown"
                raise ValueError(
                    f"The prior of {key} ties all its entries together, but {name} {problem}. "
                    f"Infer all of {key}, under that one prior."
                )
        if isinstance(law, RandomWalk):
            self._add_walk(key, law, entries, over)
            return
        if shape not in (self._indices.shape(over), (len(entries),)):
            raise ValueError(
                f"The prior of {key} draws the shape {shape}, but {key} has the shape "
                f"{self._indices.shape(over)}. Give one law for all, or one of that shape."
            )
        self._vectors.append(VectorPrior(law, entries))
        self._texts |= dict.fromkeys(entries, f"{type(law).__name__}, over all of {key}")

    def _add_walk(self, key: str, law: RandomWalk, entries: list[str], over: list[str]) -> None:
        """Along the last index, and once for each label of the others."""
        if not over:
            raise ValueError(
                f"The prior of {key} is a RandomWalk, but {key} is one number. A walk is for a "
                "Spline, or for a name with an index."
            )
        places, scale = list(self._indices.coordinates[over[-1]].values()), law.scale
        if isinstance(scale, Distribution):
            scale = f"{split(key)[0]}_scale"
            if scale in self._laws or scale in self._unknowns:
                raise ValueError(f"The name {scale} is taken. Give the walk's scale by a name.")
            self._laws[scale], self._texts[scale] = law.scale, _text(law.scale)
        for start in range(0, len(entries), len(places)):
            first, *rest = names = entries[start : start + len(places)]
            self._laws |= {first: law.first} | {name + STEP: Normal(0.0, 1.0) for name in rest}
            self._texts[first] = _text(law.first)
            self._texts |= dict.fromkeys(rest, f"RandomWalk(scale={scale})")
            self._walks.append(_Walk(names, scale, step_sizes(places)))

    def describe(self) -> dict[str, str]:
        return self._texts

    def draw(self, count: int) -> Tensor:
        return torch.cat([part.draw(count).double().cpu() for part in self.parts], 1)

    def _log_prob(self, points: Tensor) -> Tensor:
        pieces = points.split([len(part.names) for part in self.parts], 1)
        terms = (part._log_prob(own) for part, own in zip(self.parts, pieces, strict=True))  # noqa: SLF001
        return torch.stack([term.double() for term in terms]).sum(0)

    def log_prob_of_unknowns(self, theta: Tensor) -> Tensor:
        points, stretch = self._stepped(
            {name: theta[:, i] for i, name in enumerate(self._unknowns)}
        )
        return self.log_prob(points) - stretch

    def points_of(self, values: Mapping[str, Tensor]) -> Tensor:
        return self._stepped(dict(values))[0]

    def _stepped(self, column: dict[str, Tensor]) -> tuple[Tensor, Tensor | float]:
        """The points, and the log of how far the walks stretch their steps."""
        stretch: Tensor | float = 0.0
        for names, scale, sizes in self._walks:
            sds = sizes * (column[scale][:, None] if isinstance(scale, str) else scale)
            steps = torch.stack([column[name] for name in names], 1).diff() / sds
            column |= zip([name + STEP for name in names[1:]], steps.T, strict=True)
            stretch = stretch + sds.abs().log().sum(-1)
        return super().points_of(column), stretch

    def theta(self, points: Tensor) -> Tensor:
        at, values = self._position, points.clone()
        for names, scale, sizes in self._walks:
            steps = [at[name + STEP] for name in names[1:]]
            size = points[:, at[scale], None] if isinstance(scale, str) else scale
            moves = size * sizes.to(points) * points[:, steps]
            values[:, steps] = points[:, at[names[0]], None] + moves.cumsum(1)
        return values[:, [at.get(name, at.get(name + STEP)) for name in self._unknowns]]


def _text(law: Any) -> str:
    return text_of(law) if isinstance(law, Distribution) else ""
