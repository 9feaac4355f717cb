"""`profile_likelihood`."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.interpolate import PchipInterpolator

from pyro_cle.analysis.best_fit import described, evaluating, searched, table_of
from pyro_cle.inference.fit_warning import FitWarning
from pyro_cle.inference.search.ascent import Ends
from pyro_cle.inference.search.best_fit import BestFit, finished
from pyro_cle.inference.search.profile import Walk, root_of, trace, walks_from
from pyro_cle.inference.workers import plain_torch
from pyro_cle.model.expression import unknown_name
from pyro_cle.results.best_fit import Profiles
from pyro_cle.results.dimensions import stem_of
from pyro_cle.simulation.simulator import Simulator
from pyro_cle.simulation.streams import derive_seed, resolve_seed

_MOST_RESTARTS = 4


@plain_torch()
def profile_likelihood(
    simulator: Simulator,
    prior: Any,
    x_o: Any,
    names: str | Sequence[str] | None = None,
    *,
    seed: int | None = None,
    level: float = 0.95,
    max_seconds: float | None = None,
    client: Any = None,
    show_progress_bars: bool = True,
) -> Profiles:
    """For each of `names`, the highest likelihood at each of its values, and the interval.

    Args:
        simulator: A `Simulator`.
        prior: As for `maximum_likelihood`, which runs first.
        x_o: The data, as for `ABCSMCDC`.
        names: None is all of the unknowns, but those that the prior computes from others.
        seed: None follows `torch.manual_seed`.
        level: The confidence of the intervals.
        max_seconds: A limit on the time, of which the search may take half.
        client: A `distributed.Client`, whose workers do the work.
        show_progress_bars: Show how many sides of the profiles have ended.

    Warns:
        FitWarning: For each reason to doubt the result.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    seed, fall = resolve_seed(seed), NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2
    with evaluating(simulator, prior, max_seconds, client, show_progress_bars) as evaluator:
        sites, budget = evaluator.prior.names, evaluator.budget
        unknowns = simulator.parameter_names
        if names is None:
            names = [name for name in unknowns if name in sites] or sites
        wanted = _checked(names, sites, unknowns)
        budget.max_seconds /= 2
        fit = searched(simulator, x_o, evaluator, seed)
        budget.max_seconds, evaluator.most_work = max_seconds or math.inf, math.inf
        fit, walks = _walked(fit, [sites.index(name) for name in wanted], fall, seed)
        best = described(simulator, fit, seed)
    by_name = {name: [w for w in walks if sites[w.index] == name] for name in wanted}
    curves = pd.concat([_curve(simulator, fit, *each) for each in by_name.items()])
    intervals = {name: _interval(fit, own, fall) for name, own in by_name.items()}
    doubts = best.warnings
    if unfinished := [name for name, ends in intervals.items() if any(map(math.isnan, ends))]:
        doubts += (
            f"The profiles of {', '.join(unfinished)} were not finished, and an end that was not "
            "reached is NaN. Allow more time with max_seconds, or profile fewer names.",
        )
    for text in doubts:
        warnings.warn(text, FitWarning, stacklevel=3)
    return Profiles(curves.reset_index(drop=True), intervals, level, best, doubts)


def _checked(
    names: str | Sequence[str], sites: Sequence[str], unknowns: Sequence[str]
) -> list[str]:
    found: list[str] = []
    for name in [names] if isinstance(names, str) else names:
        own = [site for site in sites if name in (site, stem_of(site))]
        if not own and name in unknowns:
            raise ValueError(
                f"The prior computes {name} from others, so it cannot be held at a value. Give it "
                f"a site of its own, or profile one of {', '.join(sites)}."
            )
        if not own:
            raise unknown_name(name, sites, "the names to profile")
        found += own
    if not found:
        raise ValueError("The list of names is empty. Name one or more, or give None.")
    return list(dict.fromkeys(found))


def _walked(fit: BestFit, indices: list[int], fall: float, seed: int) -> tuple[BestFit, list[Walk]]:
    """A profile that finds a better optimum begins again from there."""
    for attempt in range(_MOST_RESTARTS):
        walks, own = walks_from(fit, indices, fall), derive_seed(seed, "profile", attempt)
        try:
            better = trace(fit, walks, fall, own)
        except KeyboardInterrupt:
            break
        if better is None:
            break
        new = finished(fit.objective, fit.likelihood, Ends(better, fit.objective(better)), own)
        if new.optima.heights[0] > fit.optima.heights[0]:
            is_near = bool(new.optima.heights[0] < fit.optima.heights[0] + 0.5)
            fit = replace(
                new,
                optima=new.optima.joined(fit.optima),
                counts=torch.cat([0 * new.counts, fit.counts]),
                starts=fit.starts,
                hits=fit.hits * is_near,
                is_confirmed=fit.is_confirmed and is_near,
            )
    else:
        walks = walks_from(fit, indices, fall)
    return fit, walks


def _curve(simulator: Simulator, fit: BestFit, name: str, walks: list[Walk]) -> pd.DataFrame:
    """Where walks from several optima overlap, the higher counts."""
    points = torch.stack([point for walk in walks for point in walk.points])
    heights = np.array([height for walk in walks for height in walk.heights])
    places = points[:, walks[0].index].numpy()
    keep = np.ones(len(places), bool)
    for walk in walks:
        own = [float(point[walk.index]) for point in walk.points][:: walk.side]
        keep &= (
            heights >= np.interp(places, own, walk.heights[:: walk.side], -np.inf, -np.inf) - 1e-9
        )
    rows = np.flatnonzero(keep)[np.unique(places[keep], return_index=True)[1]]
    table = table_of(simulator, fit, points[rows])
    values = fit.objective.bounds.coordinates.inverse(points[rows])[:, walks[0].index].numpy()
    first = pd.DataFrame({"name": name, "value": values, "log_likelihood": heights[rows]})
    return pd.concat([first, table.rename(columns=lambda c: f"{c}_" if c in first else c)], axis=1)


def _interval(fit: BestFit, walks: list[Walk], fall: float) -> tuple[float, float]:
    low, high = ([_end(fit, w, fall) for w in walks if w.side == side] for side in (-1, 1))
    return float(np.min(low)), float(np.max(high))


def _end(fit: BestFit, walk: Walk, fall: float) -> float:
    """The last crossing. It is found in the root of the fall, which is nearly straight."""
    top, edge = float(fit.optima.heights[0]), root_of(fall)
    roots = np.array([root_of(top - height) for height in walk.heights])
    places = walk.side * np.array([float(point[walk.index]) for point in walk.points])
    if roots[-1] > edge:
        place = PchipInterpolator(places, roots).solve(edge, extrapolate=False)[-1]
    elif walk.ending == "wall":
        place = places[-1]
    else:
        return walk.side * math.inf if walk.ending else math.nan
    point = torch.full_like(fit.point, walk.side * place)
    return float(fit.objective.bounds.coordinates.inverse(point)[0, walk.index])
