"""What changed since the result that a fit began from: its estimates, and the new data."""

import json
from typing import Any

import numpy as np
import torch
import xarray as xr

from pyro_cle.likelihood.protocol import ModelLikelihood
from pyro_cle.results.dates import date_texts
from pyro_cle.results.file import group_names, group_of, with_attributes
from pyro_cle.results.stored_fit import numbers_at, paths_in, theta_of
from pyro_cle.results.summary import summarize
from pyro_cle.simulation.conditions import Numbers
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.streams import derive_seed

_DRAWS, _REPEATS, _MOST_NUMBERS = 125, 16, 2**23
#: Of the new data, the most surprising are kept.
_MOST_LISTED = 200


@torch.no_grad()
def with_update(
    idata: Any, earlier: Any, experiment: Experiment, likelihood: ModelLikelihood, threads: int
) -> Any:
    """With the attribute `update`. `experiment` and `likelihood` are those of `idata`."""
    estimates = summarize(earlier)[["sd", "q05", "q50", "q95"]]
    update: dict[str, Any] = {"estimates": estimates.to_dict("index")}
    if not experiment.snapshots:
        now, then = (
            paths_in(group_of(idata, "observed_data"))[0].numpy(),
            _earlier_data(idata, earlier),
        )
        is_new = ~np.isnan(now) & np.isnan(then)
        revised = ~np.isnan(then) & ~np.isclose(now, then, 1e-6, 0)
        update |= {"num_new": int(is_new.sum()), "num_revised": int(revised.sum())}
        if is_new.any():
            drawn = _predicted(idata, earlier, experiment, likelihood, threads)[:, is_new]
            update |= _surprises(idata, np.argwhere(is_new), now[is_new], drawn)
    return with_attributes(idata, {"update": json.dumps(update)})


def _labels(idata: Any) -> dict[str, list[str]]:
    """Dates still match if time 0 has moved."""
    data = group_of(idata, "observed_data")
    times = data["time"].values
    dates = date_texts(idata, times)
    return {
        "series": [str(s) for s in data["series"].values] if "series" in data.dims else [""],
        "time": [str(np.datetime64(d, "ms")) for d in dates]
        if dates
        else [f"{t:.12g}" for t in times],
        "column": [str(name) for name in data.data_vars],
    }


def _earlier_data(idata: Any, earlier: Any) -> np.ndarray:
    """`(series, time, column)` on the axes of `idata`, NaN where `earlier` had no value."""
    now, then = _labels(idata), _labels(earlier)
    for axis in ("series", "column"):
        # A column may have got another formula, and a single series has no label.
        if not {*now[axis]} & {*then[axis]} and len(then[axis]) in (1, len(now[axis])):
            then[axis] = now[axis][: len(then[axis])]
    values = xr.DataArray(paths_in(group_of(earlier, "observed_data"))[0].numpy(), then, list(then))
    # A trough and its peak have one date.
    for labels in (now, then):
        seen = labels["time"]
        labels["time"] = [f"{t} {int(i > 0 and seen[i - 1] == t)}" for i, t in enumerate(seen)]
    return values.assign_coords(time=then["time"]).drop_duplicates("time").reindex(now).values


def _predicted(
    idata: Any, earlier: Any, experiment: Experiment, likelihood: ModelLikelihood, threads: int
) -> np.ndarray:
    """`(draw, series, time, column)`: each row from those before it, at the earlier estimates."""
    seed = derive_seed(int(idata.attrs["seed"]), "update")
    size = np.prod(experiment.shape[:2]) * len(experiment.process.state_names)
    total = int(np.clip(_MOST_NUMBERS // size, 64, _DRAWS * _REPEATS))
    numbers = _earlier_numbers(idata, earlier, experiment, min(total, _DRAWS), seed)
    repeats = max(1, total // len(next(iter(numbers.values()))))
    states = likelihood.predicted(numbers, repeats, seed, threads)
    return experiment.measure(numbers, states, seed).transpose(1, 2).flatten(0, 1).cpu().numpy()


def _earlier_numbers(
    idata: Any, earlier: Any, experiment: Experiment, count: int, seed: int
) -> Numbers:
    """A series keeps its own values. A new one draws them from the population."""
    has_own = "random_effects" in group_names(earlier)
    group = group_of(earlier, "random_effects" if has_own else "posterior")
    picks = np.linspace(0, group.sizes["draw"] - 1, -(-count // group.sizes["chain"]))
    draws = group["draw"].values[np.unique(picks.astype(int))]
    numbers = experiment.drawn_numbers(theta_of(earlier, experiment.unknowns, draws), seed)
    now, then = _labels(idata)["series"], _labels(earlier)["series"]
    if not (has_own and len(group) == len(experiment.random_effects) and {*then} <= {*now}):
        return numbers
    places = [now.index(label) for label in then]
    conditions = [experiment.conditions[place] for place in places]
    known = experiment.replaced(conditions=conditions, present=None, since=None)
    for name, own in numbers_at(earlier, known, draws).items():
        numbers[name] = numbers[name].clone()
        numbers[name][:, places] = own
    return numbers


def _surprises(
    idata: Any, cells: np.ndarray, seen: np.ndarray, drawn: np.ndarray
) -> dict[str, Any]:
    """`chance` is that of a value as far out on either side. The draws set it a floor."""
    counts, labels = np.isfinite(drawn).sum(0), _labels(idata)
    beyond = np.minimum((drawn <= seen).sum(0), (drawn >= seen).sum(0))
    chances = np.minimum(1.0, 2 * (beyond + 1) / (counts + 1))
    times = group_of(idata, "observed_data")["time"].values
    when = date_texts(idata, times) or [f"{time:.6g}" for time in times]
    rows = []
    for i in sorted(np.argsort(chances)[:_MOST_LISTED], key=lambda i: tuple(cells[i][[1, 0, 2]])):
        if counts[i]:
            series, time, column = cells[i]
            band = np.nanquantile(drawn[:, i], [0.05, 0.5, 0.95]).tolist()
            rows.append(
                {"series": labels["series"][series], "when": when[time]}
                | {"column": labels["column"][column], "observed": float(seen[i])}
                | dict(zip(("q05", "median", "q95"), band, strict=True))
                | {"chance": float(chances[i]), "is_beyond": not beyond[i]}
            )
    return {
        "rows": rows,
        "num_outside": int((chances < 0.1).sum()),
        "num_lost": int((counts == 0).sum()),
    }
