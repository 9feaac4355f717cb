"""The state that a fit's data led to, in the terms of an experiment that goes on after them."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_cle.formats.tables.data import Data
from pyro_cle.likelihood.choice import filter_for, why_no_likelihood
from pyro_cle.likelihood.estimate import settings_for
from pyro_cle.likelihood.kalman.likelihood import first_settings
from pyro_cle.model.columns import Columns
from pyro_cle.model.description import describe_model
from pyro_cle.model.expression import names_in
from pyro_cle.results.file import group_names, group_of, stored_json
from pyro_cle.results.groups import variable_name
from pyro_cle.results.stored_fit import labels_of, numbers_at, paths_in, table_of, theta_of
from pyro_cle.simulation.binding import bound
from pyro_cle.simulation.conditions import Numbers
from pyro_cle.simulation.dynamics.timeline import CLOSE
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.intervals import previous_rows
from pyro_cle.simulation.streams import derive_seed

_PARTICLES = 128
#: Two simulations agree if they are within this share of their sd, or of their size.
_SHARE_OF_SD, _SHARE_OF_SIZE = 0.05, 1e-3
#: In standard errors. Chance stays below it in a million comparisons.
_DISAGREEMENT = 6.5


class LastState(NamedTuple):
    #: The coordinates of the draws in each chain.
    draws: np.ndarray
    theta: Tensor
    numbers: Numbers
    #: `(state, path)` and `(parameter, path)`, as the engine takes them.
    state: Tensor
    parameters: Tensor


def continued(
    experiment: Experiment, table: Data, known: int, future: Sequence[float]
) -> Experiment:
    """On the table's first `known` times and then `future`, at which every series has a row."""
    times, present = [*table.times[:known].tolist(), *future], table.rows
    if present is not None:
        present = torch.cat([present[:, :known], present.new_ones(len(present), len(future))], 1)
    since = experiment.since
    if since is not None:
        since = _since_with(since[:, :known], times, experiment.engine.start)
    longer = experiment.replaced(times=times, present=present, since=since)
    # Error bars and their like keep their last value.
    at = np.searchsorted(experiment.times, times + CLOSE * np.abs(times), "right").clip(1) - 1
    longer.measurement.take_rows(at, known)
    return longer


def _since_with(past: np.ndarray, times: Sequence[float], start: float) -> np.ndarray:
    """A column with intervals of its own counts on from its last row."""
    has_row = np.pad(
        ~np.isnan(past), ((0, 0), (0, len(times) - past.shape[1]), (0, 0)), constant_values=True
    )
    since = np.stack([previous_rows(own, times, start) for own in np.moveaxis(has_row, 2, 0)], 2)
    since[:, : past.shape[1]] = past
    return np.where(np.isnan(past).all((0, 1)), np.nan, since)


def as_bound(idata: Any, experiment: Experiment) -> tuple[Experiment, Tensor]:
    """The experiment and the data of the fit, for a simulator that observes the same."""
    table = table_of(idata)
    if table.censored is None and table.since is None:
        # These are in the order of what is observed, under its labels.
        observed = Columns(experiment.observation.observed)
        table = replace(
            table, names=[n or text for n, text in zip(observed.names, observed, strict=True)]
        )
    with warnings.catch_warnings(action="ignore"):
        return bound(experiment.replaced(times=table.times), table, has_series=True)


def last_state(
    idata: Any, experiment: Experiment, longer: Experiment, known: int, seed: int
) -> LastState:
    """At the last of the `known` times that `longer`, which continues `experiment`, begins with."""
    lack = _why_not_stored(idata, longer, known)
    groups = {"posterior_predictive" if lack else "last_state", "random_effects"}
    coordinates = [group_of(idata, name)["draw"].values for name in groups & {*group_names(idata)}]
    draws = np.intersect1d(coordinates[0], coordinates[-1])
    theta, numbers = theta_of(idata, longer.unknowns, draws), numbers_at(idata, longer, draws)
    state, parameters = longer.start(numbers)
    if lack:
        if not observes_the_same(idata, longer):
            raise ValueError(f"{lack}. Forecast with the observation model of the fit.")
        table = table_of(idata)
        fitted, data = as_bound(idata, experiment)
        fitted = continued(fitted, table, known, longer.times[known:])
        _check_same_past(idata, fitted, known, lack)
        data = pad(data[:, :known], (0, 0, 0, len(longer.times) - known), value=math.nan)
        paths = filtered_paths(fitted, data, theta, numbers, float(idata.attrs["step"]), seed)
        state = paths[:, :, known - 1].flatten(0, 1).T.double()
    else:
        state = _stored(idata, longer, known, draws, state)
    return LastState(draws, theta, numbers, state, parameters)


def _why_not_stored(idata: Any, longer: Experiment, known: int) -> str | None:
    if "last_state" not in group_names(idata):
        return "The result holds no state given the data"
    now, observed = longer.times[known - 1], group_of(idata, "observed_data")
    if now != observed["time"].values[-1]:
        return "The forecast begins before the last row"
    tally, present = longer.process.tally, longer.engine.timeline.present
    if any(longer.times[known] - w.length < now - 1e-9 * w.length for w in tally.windows):
        return "The window of change() reaches back into the data"
    stored = set(group_of(idata, "last_state")["state"].values)
    used = {name for signal in longer.signals for name in names_in(signal)}
    lacks_total = any(f"@total {n}" in used and f"@banked {n}" not in stored for n in tally.totals)
    is_within_a_row = present is not None and not present[:, known - 1].all()
    is_within_a_row |= _ends_unevenly(idata)
    if lacks_total or (is_within_a_row and not observes_the_same(idata, longer)):
        return "The fit did not count what this simulator observes"
    return None


def observes_the_same(idata: Any, experiment: Experiment) -> bool:
    return list(group_of(idata, "observed_data")) == labels_of(experiment.observation.observed)


def _ends_unevenly(idata: Any) -> bool:
    since = table_of(idata).since
    return since is not None and bool(since[:, -1].isnan().any())


def _stored(idata: Any, longer: Experiment, known: int, draws: np.ndarray, first: Tensor) -> Tensor:
    """What the fit has no value of starts as it would at the beginning."""
    group, process, network = group_of(idata, "last_state"), longer.process, longer.network
    values = torch.tensor(group["value"].sel(draw=draws).values).flatten(0, 2).T
    stored = dict(zip(map(str, group["state"].values), values, strict=True))
    now = longer.times[known - 1]
    # Events at set times have happened up to now.
    afresh = process.initial(now + 2 * CLOSE * abs(now) + 1e-29)
    assigned = {name for rule in network.events for name in rule.assignments}
    rows = []
    for position, name in enumerate(process.state_names):
        source = _in_the_fit(name, idata, longer) if position in process.discrete else name
        if source in stored and name not in network.fixed - assigned:
            rows.append(stored[source])
        else:
            rows.append(
                torch.full_like(values[0], afresh[name]) if name in afresh else first[position]
            )
    return torch.where(first[0].isfinite(), torch.stack(rows), math.inf)


def _in_the_fit(name: str, idata: Any, longer: Experiment) -> str | None:
    """What the fit called the memory of an event on a condition, which may have moved up."""
    kind, number, *rest = [*name.split(" "), ""]
    if kind not in ("@held", "@due"):
        return None
    then, now = (
        [text.partition(": ")[0] for text in model.get("events", [])]
        for model in (stored_json(idata, "model", {}), describe_model(longer.model))
    )
    trigger = now[int(number)]
    places = [i for i, text in enumerate(then) if text == trigger]
    places = places[now[: int(number)].count(trigger) :]
    return " ".join([kind, str(places[0]), *rest]).strip() if places else None


def _check_same_past(idata: Any, longer: Experiment, known: int, lack: str) -> None:
    """The filter runs this model through the past, where it must be the model of the fit.

    The fit's own simulations tell: at the same draws, neither may tend to lie above the other.
    """
    predictive, species = group_of(idata, "posterior_predictive"), group_of(idata, "species")
    seed = derive_seed(int(idata.attrs["seed"]), "predictive")
    theta = theta_of(idata, longer.unknowns, predictive["draw"].values)
    numbers = longer.drawn_numbers(theta, seed)
    states = longer.states(numbers, longer.grid(float(idata.attrs["step"])), seed)
    is_measured = ~paths_in(group_of(idata, "observed_data")).isnan()
    measured = torch.where(is_measured, paths_in(predictive), math.nan)
    pairs = [(measured, longer.measure(numbers, states, seed))]
    if species.attrs.get("given") != "data":
        names = [variable_name(name) for name in longer.network.state_names]
        pairs.append((paths_in(species), states[..., [names.index(str(n)) for n in species]]))
    for then, now in pairs:
        then, now = then[:, :, :known].double(), now[:, :, 0, :known].double()
        spread = (then - then.nanmedian(0).values).abs().nanmedian(0).values
        signs = (now - then).sign().nan_to_num(0.0)
        size = then.abs() + _SHARE_OF_SIZE * then.nan_to_num(0.0, 0.0, 0.0).abs().amax(2, True)
        signs *= (now - then).abs() > _SHARE_OF_SD * spread + _SHARE_OF_SIZE * size
        if (signs.sum(0).abs() > _DISAGREEMENT * signs.abs().sum(0).sqrt()).any():
            raise ValueError(
                f"{lack}, so the simulator has to be run through the past, where it differs from "
                "that of the fit. Let a what-if begin after the data, with a rate such as "
                f"'where(t > {longer.times[known - 1]:.10g}, k / 2, k)'."
            )


def filtered_paths(
    longer: Experiment, data: Tensor, theta: Tensor, numbers: Numbers, step: float, seed: int
) -> Tensor:
    """`(draw, series, time, state)`, given the data."""
    if not longer.process.is_noisy:
        return longer.states(numbers, longer.grid(step), seed)[:, :, 0]
    if reason := why_no_likelihood(longer):
        raise ValueError(
            f"{reason}, so the state that the data led to cannot be found, and a forecast has "
            "nowhere to start. Fit with an observation model that has one, such as Gaussian."
        )
    series = filter_for(longer, data)
    if longer.random_effects:
        # A trial at the population's values would say nothing of each series' own.
        settings = replace(first_settings(series), step=step)
    else:
        settings = settings_for(series, theta, derive_seed(seed, "plan"), _PARTICLES)
    settings = replace(settings, particles=_PARTICLES)
    terms, paths, _ = series.estimate(numbers, settings, seed, torch.get_num_threads())
    return torch.where(terms.isfinite()[..., None, None], paths, math.inf)
