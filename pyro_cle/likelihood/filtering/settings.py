"""How the filter is to run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

#: The sd of rounding to whole numbers.
ROUNDING = 12**-0.5
# A checkpoint holds these names.
_WHOLE, _REAL = (
    ("halvings", "sweeps", "particles"),
    ("step", "span", "trust", "leaps", "most_leaps"),
)


@dataclass(frozen=True)
class FilterSettings:
    """Only `step` and `tolerance` change what it estimates."""

    step: float
    #: The length of a leg, and how often the last before a datum is halved.
    span: float
    halvings: int = 0
    #: How often the network is linearised. 0 leaves the particles unguided.
    sweeps: int = 1
    #: The share of the data's precision that the guide believes.
    trust: float = 1.0
    particles: int = 8
    #: For a model without measurement noise, the sd that stands in for it in each column.
    tolerance: tuple[float, ...] = ()
    #: The leaps that a path is expected to take, and the most that it may in one leg.
    leaps: float = 0.0
    most_leaps: float = math.inf

    def for_kalman(self) -> "FilterSettings":
        return replace(self, step=self.span, halvings=0, sweeps=1, particles=0)

    def stored(self) -> dict[str, Tensor]:
        return {
            name: torch.tensor(getattr(self, name), dtype=torch.float64, device="cpu")
            for name in (*_WHOLE, *_REAL, "tolerance")
        }

    def restored(self, stored: Mapping[str, Tensor]) -> "FilterSettings":
        numbers = {name: stored[name].item() for name in _REAL}
        numbers |= {name: int(stored[name]) for name in _WHOLE}
        return replace(self, tolerance=tuple(stored["tolerance"].tolist()), **numbers)  # type: ignore[arg-type]
