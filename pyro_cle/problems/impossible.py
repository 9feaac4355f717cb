"""Why a PEtab problem's likelihood is 0, in words."""

import torch
from torch import Tensor

from pyro_cle.formats.tables.data import Data
from pyro_cle.simulation.engine import EXPLODED
from pyro_cle.simulation.simulator import Simulator, experiment_of

_LIMIT = f"{EXPLODED:.0e}, beyond which a path counts as exploded"
_REMEDY = "If such amounts are meant, write the model in larger units."


def too_large_a_start(simulator: Simulator, theta: Tensor) -> str | None:
    experiment = experiment_of(simulator)
    names = experiment.model.species_names
    state = experiment.start(experiment.numbers(theta[None]))[0][: len(names)]
    sizes = state.abs().nan_to_num(0.0, 0.0).amax(1)
    if sizes.max() < EXPLODED:
        return None
    return f"{names[sizes.argmax()]} starts at {sizes.max():.3g}, past {_LIMIT}. {_REMEDY}"


def why_impossible(data: Data, solution: Tensor, is_noisy: bool) -> str:
    """`solution` has the observables without noise, one for each finite value of the data."""
    cells = data.values.reshape(-1, *data.values.shape[-2:]).isfinite().nonzero()

    def first(is_at_fault: Tensor) -> str:
        series, time, column = min(cells[is_at_fault].tolist(), key=lambda cell: cell[1])
        place = f" of {data.series[series]}" if data.series else ""
        return f"{data.names[column]} at time {float(data.times[time]):g}{place}"

    if (is_lost := ~torch.isfinite(solution)).any():
        return (
            f"There is no value of {first(is_lost)}: a formula is undefined, or a state has "
            f"passed {_LIMIT}. {_REMEDY}"
        )
    causes = ["a noise formula gives 0 or less"]
    if (solution <= 0).any():
        causes.append(f"an observable on a log scale does, as {first(solution <= 0)} may")
    if is_noisy:
        causes.append("no simulated path comes near the data")
    return f"Check whether {', or '.join(causes)}."
