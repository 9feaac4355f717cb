"""The gradient and the information of the Kalman pass, by running it on dual numbers.

With each datum's log evidence as `peak - r^2 / 2`, the information is the sum of
`dr dr' + dpeak dpeak'`. For a normal prediction that is, on average, `dm dm' / v + dv dv' / 2 v^2`.
"""

import math
import threading
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_cle.likelihood.filtering.settings import FilterSettings
from pyro_cle.likelihood.kalman.differences import by_differences
from pyro_cle.likelihood.kalman.kernel import KalmanPass
from pyro_cle.likelihood.machines.launch import run_compiled
from pyro_cle.likelihood.protocol import Derivatives

if TYPE_CHECKING:
    from pyro_cle.likelihood.particle.series import SeriesFilter

#: For the formulas of initial amounts. Any other number is an unknown itself, or a constant.
_NUDGE = 1e-5
#: A switch on the very end of a leg would seem not to move. So much earlier, it lies inside.
_EARLIER = 1e-9
#: What a direction costs, in passes.
_PASSES_A_DIRECTION = 1.8
_MOST_NUMBERS, _TASK = 2**22, 1e8

_kernels: WeakKeyDictionary["SeriesFilter", dict[int, tuple[Any, Any]]] = WeakKeyDictionary()
_building = threading.Lock()


@torch.no_grad()
def kalman_derivatives(
    series: "SeriesFilter", settings: FilterSettings, theta: Tensor, threads: int = 1
) -> Derivatives:
    experiment, theta, settings = series.experiment, theta.double().cpu(), settings.for_kalman()
    if series.routines.all_terms.program is None:
        return by_differences(series, settings, theta, threads)
    count, times, columns = experiment.shape
    each = (
        count
        * (theta.shape[1] + 16)
        * (4 * times * columns + 4 * len(series.routines.number_names))
    )
    # Where rows have data of their own, a part has to begin with the first.
    sets = len(series.data) // count
    size = sets * max(1, _MOST_NUMBERS // (each * sets))
    moved = theta - _EARLIER * theta.abs() * bool(series.routines.horizon)
    *found, works = zip(
        *(_of_part(series, settings, x, threads) for x in moved.split(size)), strict=True
    )
    value, gradient, information = map(torch.cat, found)
    if series.routines.horizon:
        value = series.approximate(experiment.numbers(theta), settings, threads).sum(1)
    is_lost = ~(value + gradient.sum(1) + information.sum((1, 2))).isfinite()
    gradient[is_lost] = information[is_lost] = 0.0
    return Derivatives(value, gradient, information, sum(works))


def _inputs(series: "SeriesFilter", theta: Tensor) -> tuple[Tensor, Tensor]:
    """The states and the numbers `(input, batch, series)`, and their slopes, by unknown last."""
    experiment, routines, size = series.experiment, series.routines, theta.shape[1]
    by = _NUDGE * torch.where(theta == 0, 1.0, theta.abs())
    moves = torch.diag_embed(by).transpose(0, 1)
    numbers = experiment.numbers(
        torch.cat([theta[None], theta + moves, theta - moves]).flatten(0, 1)
    )
    names = (*experiment.process.state_names, *routines.number_names)
    given = [i for i, name in enumerate(names) if name in numbers]
    stacked = torch.stack([numbers[names[i]] for i in given]).unflatten(1, (-1, len(theta)))
    slopes = theta.new_zeros(len(names), len(theta), experiment.shape[0], size)
    rises = (stacked[:, 1 : size + 1] - stacked[:, size + 1 :]).permute(0, 2, 3, 1)
    slopes[given] = (rises / (2 * by[:, None])).nan_to_num(0.0, 0.0, 0.0)
    values = torch.cat(experiment.start({name: x[: len(theta)] for name, x in numbers.items()}))
    others = stacked[len(given) - (len(names) - len(values)) :, 0]
    return torch.cat([values.view(-1, *slopes.shape[1:3]), others]), slopes


def _kernel_for(series: "SeriesFilter", directions: int) -> tuple[Any, Any, int]:
    # Deferred, to keep LLVM out of the package's import time.
    from pyro_cle.likelihood.machines.compiled import kernel_for, lanes
    from pyro_cle.likelihood.machines.dual import Differentiated

    width = lanes() if directions > 1.5 * lanes() else lanes() // 2
    with _building:
        known = _kernels.setdefault(series, {})
        if width not in known:
            algorithm = Differentiated(KalmanPass.of(series.routines, True), ("start", "numbers"))
            known[width] = algorithm, kernel_for(algorithm, width)
    return *known[width], width


def _of_part(
    series: "SeriesFilter", settings: FilterSettings, theta: Tensor, threads: int
) -> Derivatives:
    (values, slopes), (batch, size) = _inputs(series, theta), theta.shape
    # A series needs only the directions of the unknowns that it uses.
    is_used = (slopes != 0).flatten(0, 1).any(0)
    most = max(1, int(is_used.sum(1).max()))
    directions = (~is_used).to(torch.uint8).argsort(dim=1, stable=True)[:, :most]
    algorithm, kernel, width = _kernel_for(series, min(size, most))
    slopes = pad(slopes.gather(3, directions.expand(*slopes.shape[:3], -1)), (0, -most % width))
    shape, states = slopes.shape[1:], series.routines.num_states
    runs = torch.arange(shape[:2].numel(), dtype=torch.float64, device="cpu") % len(series.data)
    values, slopes = values[..., None].expand_as(slopes).flatten(1), slopes.flatten(1)
    given = series.tables(settings) | {"lane": runs.repeat_interleave(shape[2]).expand(2, -1)}
    given |= {"start": values[:states], "numbers": values[states:]}
    given |= {"start'": slopes[:states], "numbers'": slopes[states:]}
    times, work = series.experiment.shape[1], _PASSES_A_DIRECTION * series.work(settings)[0]
    counts = {"legs": len(given["legs"]), "segments": given["rows"].shape[1], "times": times}
    counts |= {"predicts": 1, "predicted": times}
    outputs = run_compiled(kernel, width, algorithm, counts, given, 0, threads, _TASK / work)

    value = outputs["approximate"].view(shape)[..., 0].sum(1).nan_to_num(*[-math.inf] * 3)
    scores = outputs["approximate'"].view(shape)[..., :most]
    rows = outputs["scores'"].reshape(-1, *shape)[..., :most].permute(1, 2, 3, 0)
    gradient = theta.new_zeros(batch, size).index_add_(1, directions.flatten(), scores.flatten(1))
    places = (directions[:, :, None] * size + directions[:, None]).flatten()
    information = theta.new_zeros(batch, size * size).index_add_(
        1, places, (rows @ rows.mT).flatten(1)
    )
    charged = shape[:2].numel() * (-(-most // 8) * 8)
    return Derivatives(value, gradient, information.view(batch, size, size), charged * work)
