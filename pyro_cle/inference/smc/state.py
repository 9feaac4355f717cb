"""What the sampler knows between two steps, and its form in a checkpoint."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_cle.inference.evaluator import Evaluator
from pyro_cle.inference.smc.mixture import StudentMixture
from pyro_cle.inference.smc.reference import Reference
from pyro_cle.inference.smc.sample import Sample
from pyro_cle.inference.smc.target import Bridge
from pyro_cle.likelihood.protocol import Likelihood

# A checkpoint holds these names. They are part of its format.
_MIXTURE = ("shares", "centres", "factors")
_SAMPLE = ("points", "log_weights", "streams")
_OF_SAMPLE = ("evidence_variance", "dependence", "is_tempered", "worth")
_OF_STATE = ("is_weighted", "is_confirmed", "efficiency", "yield_a_run", "sweeps", "steps")


@dataclass(frozen=True)
class State:
    likelihood: Likelihood
    reference: Reference
    #: The best guess of the posterior so far.
    sample: Sample
    #: The slope that corrects the surrogate. None where bridges go straight to the likelihood.
    tilt: Tensor | None
    #: The posterior's mean when the likelihood was adapted. None if that is still to be done.
    adapted_at: Tensor | None = None
    #: Whether the likelihood as it stands has weighted the sample.
    is_weighted: bool = False
    #: Whether the last tempered batch agreed with the one before.
    is_confirmed: bool = False
    #: Of importance sampling from the reference. 0 while that has yet to be fitted.
    efficiency: float = 0.0
    #: Effective draws for each run of the likelihood. 0 while that is not known.
    yield_a_run: float = 0.0
    #: The most at each temperature.
    sweeps: int = 0
    steps: int = 0

    @property
    def log_evidence_error(self) -> float:
        return math.sqrt(self.sample.evidence_variance + self.likelihood.accuracy.evidence_error**2)

    def bridge(self, evaluator: Evaluator, generator: torch.Generator) -> Bridge:
        """To the surrogate while that is in use, and else to the likelihood."""
        first = self.likelihood if self.tilt is None else self.likelihood.surrogate
        assert first is not None
        return Bridge(evaluator, self.reference, first, generator, self.tilt)

    def stored(self) -> dict[str, Tensor]:
        reference = self.reference
        values = {
            **{f"likelihood/{name}": value for name, value in self.likelihood.stored().items()},
            **{f"fitted/{name}": getattr(reference.fitted, name) for name in _MIXTURE},
            **{f"anchors/{name}": getattr(reference.anchors, name) for name in _MIXTURE},
            **{f"sample/{name}": getattr(self.sample, name) for name in _SAMPLE + _OF_SAMPLE},
            **{name: getattr(self, name) for name in (*_OF_STATE, "tilt", "adapted_at")},
            "prior_share": reference.prior_share,
            "is_earlier": reference.is_earlier,
        }
        return {
            name: torch.as_tensor(value, dtype=torch.float64 if type(value) is float else None)
            for name, value in values.items()
            if value is not None
        }


def within(stored: Mapping[str, Tensor], group: str) -> dict[str, Tensor]:
    prefix = f"{group}/"
    return {k.removeprefix(prefix): v for k, v in stored.items() if k.startswith(prefix)}


def restored_state(stored: Mapping[str, Tensor], likelihood: Likelihood) -> State:
    fitted, anchors = (StudentMixture(**within(stored, name)) for name in ("fitted", "anchors"))
    sample = {k: v if k in _SAMPLE else v.item() for k, v in within(stored, "sample").items()}
    return State(
        likelihood.restored(within(stored, "likelihood")),
        Reference(fitted, anchors, float(stored["prior_share"]), 1.0, bool(stored["is_earlier"])),
        Sample(**sample),  # type: ignore[arg-type]
        stored.get("tilt"),
        stored.get("adapted_at"),
        **{name: stored[name].item() for name in _OF_STATE},  # type: ignore[arg-type]
    )
