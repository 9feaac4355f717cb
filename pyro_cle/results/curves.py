"""The curves of a model's functions, over the range of their arguments that the paths visit."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import TIME, Call, Expression, Symbol, names_in, walk
from pyro_cle.model.functions import Function, argument
from pyro_cle.model.parser import called, parse
from pyro_cle.simulation.conditions import Numbers
from pyro_cle.simulation.experiment import Experiment

_POINTS = 101
#: The share of all visits that lies beyond each end of a curve.
_TAIL = 0.005


def curves_of(
    experiment: Experiment, numbers: Numbers, paths: Tensor, draws: xr.Dataset
) -> dict[str, xr.Dataset]:
    """The group `curves`, if a function has unknown weights.

    `paths` is `(chain * draw, series, time, state)`, for the chains and draws of `draws`. A
    function of several arguments has a curve along each, with the others at their medians.
    """
    network, unknowns = experiment.network, set(experiment.unknowns)
    learned = [f for f in network.functions.values() if unknowns.intersection(f.weights)]
    times = [time for time in experiment.times if np.isfinite(time)]
    if not (learned and times):
        return {}
    values = experiment.values(numbers, paths[:, :, None, : len(times)].double(), times)
    curves = {}
    for function in learned:
        calls = list(_calls_of(function.name, experiment, set(values)))
        for position in range(len(calls[0]) if calls else 0):
            name = function.name + f" along {position + 1}" * (len(calls[0]) > 1)
            visits = [_visits([call[i] for call in calls], values) for i in range(len(calls[0]))]
            grid = _grid(visits[position], calls[0][position], experiment)
            points = [grid if i == position else own.median() for i, own in enumerate(visits)]
            curve = _curve(function, numbers, points).cpu().numpy()
            label = getattr(calls[0][position], "name", f"argument {position + 1}")
            curves[name] = xr.DataArray(
                curve.reshape(draws.sizes["chain"], -1, _POINTS),
                {"chain": draws["chain"], "draw": draws["draw"], f"{name} at": grid.cpu().numpy()},
                attrs={"argument": label.replace(TIME.name, "time")},
            )
    return {"curves": xr.Dataset(curves)} if curves else {}


def _calls_of(name: str, experiment: Experiment, known: set[str]) -> Iterator[list[Expression]]:
    """The arguments of each call, where they follow from the paths."""
    network, measurement = experiment.network, experiment.measurement
    texts = [*experiment.observation.observed, *measurement.settings]
    trees = [network.summed(parse(text), text) for text in texts if "(" in text]
    measuring = [node for tree in trees for node in walk(tree) if isinstance(node, Call)]
    for call in (call for call in (*network.calls, *measuring) if called(call) == name):
        try:
            args = [network.resolve(arg, name, known) for arg in call.args]
        # Such as one of change().
        except ValueError:
            continue
        if all(names_in(arg) <= known for arg in args):
            yield args


def _visits(args: Sequence[Expression], values: Mapping[str, Tensor]) -> Tensor:
    found = torch.cat([evaluate(arg, values).flatten() for arg in args])
    finite = found[found.isfinite()]
    return finite if len(finite) else found.new_zeros(1)


def _grid(visits: Tensor, arg: Expression, experiment: Experiment) -> Tensor:
    low, high = np.quantile(visits.cpu().numpy(), [_TAIL, 1 - _TAIL])
    if isinstance(arg, Symbol) and arg == TIME:
        low, high = experiment.engine.start, float(visits.max())
    return visits.new_tensor(np.linspace(low, high if high > low else low + 1, _POINTS))


def _curve(function: Function, numbers: Numbers, points: Sequence[Tensor]) -> Tensor:
    """`(draw, point)`, with the weights of the first series."""
    values = {name: numbers[name][:, :1].double() for name in function.weights}
    values |= {argument(i).name: point for i, point in enumerate(points)}
    curve = evaluate(function.body(len(points)), values | {TIME.name: points[0].new_zeros(())})
    return curve.expand(len(values[function.weights[0]]), _POINTS).float()
