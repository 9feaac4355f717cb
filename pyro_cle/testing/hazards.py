"""The check of a leaping scheme that offers `hazards`, by which a filter weights its leaps."""

import math

import torch

from pyro_cle.simulation.engine import Engine
from pyro_cle.simulation.streams import TorchStream
from pyro_cle.testing.assertions import DRAWS, TOLERANCE, blaming, require

# A scheme may take single events among few molecules, and leap over them among many.
_SIZES = (1.0, 1e4)
_SCALES = (1.4, 0.7, 1.2)
_REMEDY = "A filter would weight its paths wrongly. Remove `hazards`, and it runs unguided."


def check_hazards(engine: Engine, numbers: dict[str, torch.Tensor]) -> None:
    """`engine` has a network of three reactions, each with a change of its own."""
    process, paths = engine.process, torch.arange(DRAWS)
    start, parameters = (x.double() for x in engine.stack(numbers, DRAWS))
    changes = torch.tensor(engine.network.stoichiometry).double()
    t, remaining = torch.zeros(DRAWS).double(), torch.ones(DRAWS).double()
    for size in _SIZES:
        state, given = list(size * start), list(parameters)
        noise = TorchStream((0, 0), (paths, 0, 0), torch.float64)
        with blaming("A leap at scaled rates"):
            hazards = process.hazards(state, given, [], t, remaining) or []
            factors = [scale + t for scale in _SCALES]
            after, taken = process.flow(state, given, [], t, remaining, noise, factors)
        assert taken is not None
        require(len(hazards) == len(changes), "`hazards` must give one tensor a reaction.")
        moves = (torch.stack(after) - size * start).T
        fired = (moves[:, None] == changes).all(-1)
        require(
            (fired.any(1) | (moves == 0).all(1)).all(),
            f"The scheme has `hazards`, but a leap holds more than one event. {_REMEDY}",
        )
        scales = t.new_tensor(_SCALES)
        weights = torch.exp(
            (scales - 1) @ torch.stack(hazards) * taken - fired.double() @ scales.log()
        )
        # Each event is as likely as its hazard says, once the weights have undone the scales.
        surprises = weights * (fired.T.double() - torch.stack(hazards) * taken)
        for sample in (weights - 1, *surprises):
            require(
                sample.mean().abs() <= TOLERANCE * sample.std() / math.sqrt(DRAWS) + 1e-9,
                "The scheme's leaps are not a race of its `hazards`, taken from "
                f"`system.propensities`. {_REMEDY}",
            )
