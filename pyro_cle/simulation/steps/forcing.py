"""How fast rates change with the time itself, which no look at the states can show."""

import math

import torch

from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import TIME, names_in
from pyro_cle.model.switches import MOMENT, frozen
from pyro_cle.simulation.steps.pilot import Pilot, lower_quartile, spread

_SAMPLES, _PATHS = 4096, 8


def forcing_time(pilot: Pilot, only_bumps: bool = False) -> float:
    """About the width of the narrowest smooth feature in time, for three quarters of the paths.

    With `only_bumps`, a rate that only rises or only falls does not count.
    """
    network = pilot.network
    laws = (*network.propensities, *(part for own in network.variables.values() for part in own))
    smooth = (frozen(law, network.state_names) for law in laws)
    forced = [law for law in smooth if TIME.name in names_in(law)]
    if not forced:
        return math.inf
    columns = spread(min(_PATHS, pilot.count), pilot.count)
    state = pilot.state[:, columns]
    # Uneven times, which no period can hide between.
    shares = (torch.arange(_SAMPLES, device="cpu").double() * (5**0.5 - 1) / 2 % 1).sort().values
    t = (pilot.given.start + shares[:, None] * pilot.span).expand(-1, len(columns))
    values = dict(zip(network.state_names, torch.where(state == 0, 1.0, state), strict=False))
    values |= zip(network.parameters, pilot.parameters[:, columns], strict=False)
    values |= dict.fromkeys(network.inputs, state.new_ones(()))
    widths = []
    for law in forced:
        # Both ends of a rise read the switches at one moment, since steps end at jumps anyway.
        before, after = (
            evaluate(law, values | {MOMENT.name: t[:-1], TIME.name: ends}).nan_to_num(0, 0, 0)
            for ends in (t[:-1], t[1:])
        )
        rises = after - before
        travel = rises.abs().sum(0)
        width = pilot.span * (before - before.median(0).values).abs().mean(0) / travel
        counts = travel > (1.001 * rises.sum(0).abs() if only_bumps else 0)
        widths.append(torch.where(counts & (width > 0), width, math.inf))
    return max(lower_quartile(torch.stack(widths).amin(0)), 0.1 * pilot.span / _SAMPLES)
