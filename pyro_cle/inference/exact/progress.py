"""What the exact route knows between two rounds, and its form in a checkpoint."""

import json
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_cle.inference.exact.draws import Draws
from pyro_cle.inference.exact.importance import Proposal
from pyro_cle.inference.exact.moves import Walkers
from pyro_cle.inference.exact.student_mixture import StudentMixture
from pyro_cle.inference.exact.tempering import Search
from pyro_cle.inference.weights import Particles
from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.mixed.laplace import Shared, Sketch
from pyro_cle.likelihood.mixed.mixture import Dice, Mixture
from pyro_cle.likelihood.mixed.modes import Peaks
from pyro_cle.likelihood.mixed.newton import Quadratic
from pyro_cle.likelihood.mixed.pool import Pool, PoolPlan


@dataclass(frozen=True)
class Progress:
    plan: FilterSettings
    #: The best guess of the posterior so far.
    sample: Particles
    #: "searching", "tuning", "sampling", or "wandering" where no proposal fits.
    stage: str
    search: Search | None = None
    proposal: Proposal | None = None
    draws: Draws | None = None
    #: The variance of the log likelihood's estimate, and the filter runs behind `draws`.
    variance: float = 0.0
    runs: int = 0
    #: The most effective draws that a filter run has given since the last tuning.
    yield_a_run: float = 0.0
    tunings: int = 0
    passes: int = 0
    #: Since the start.
    work: float = 0.0
    filter_runs: int = 0
    #: With random effects: each cell's peaks, and each climb's log mass and free coordinates.
    peaks: Peaks | None = None
    summits: Tensor | None = None

    @property
    def log_evidence_error(self) -> float:
        assert self.draws is not None
        search = self.search.evidence_variance if self.search and self.stage == "wandering" else 0
        pool = self.plan.pool.error if isinstance(self.plan, PoolPlan) else 0
        return (self.draws.log_evidence_error**2 + search + pool**2) ** 0.5


# Checkpoints hold these names, and those of their fields.
_KINDS = {
    kind.__name__: kind
    for kind in (
        *(Progress, FilterSettings, Particles, Search, Walkers, Proposal, StudentMixture, Draws),
        *(Peaks, PoolPlan, Pool, Dice, Mixture, Sketch, Shared, Quadratic),
    )
}


def packed(progress: Progress) -> dict[str, Tensor]:
    """Its tensors by number, and the rest as the bytes of a JSON text."""
    tensors: dict[str, Tensor] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, Tensor):
            tensors[key := str(len(tensors))] = value
            return {"tensor": key}
        if type(value).__name__ not in _KINDS:
            return value
        names = [field.name for field in fields(value)] if is_dataclass(value) else value._fields
        return {type(value).__name__: {name: plain(getattr(value, name)) for name in names}}

    text = json.dumps(plain(progress)).encode()
    return tensors | {"progress": torch.tensor(list(text), dtype=torch.uint8)}


def unpacked(memory: dict[str, Tensor]) -> Progress:
    def built(value: Any) -> Any:
        if not isinstance(value, dict):
            return tuple(value) if isinstance(value, list) else value
        ((kind, content),) = value.items()
        if kind == "tensor":
            return memory[content]
        return _KINDS[kind](**{name: built(part) for name, part in content.items()})

    return built(json.loads(memory["progress"].numpy().tobytes()))
