"""How well a model would have forecast the data, from one origin after another."""

import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from tqdm.auto import tqdm

from pyro_cle.analysis.hindsight import as_known, first_rows
from pyro_cle.analysis.scores import crps
from pyro_cle.forecasting import forecast, model_times
from pyro_cle.formats.tables.data import Data
from pyro_cle.inference.fit_warning import FitWarning
from pyro_cle.inference.workers import plain_torch
from pyro_cle.model.checks import check_count
from pyro_cle.model.columns import Columns
from pyro_cle.model.expression import unknown_name
from pyro_cle.results.dates import calendar_of, date_texts
from pyro_cle.results.file import group_of, stored_json, without_arviz
from pyro_cle.results.stored_fit import paths_in
from pyro_cle.samplers import ABCSMCDC
from pyro_cle.simulation.column_order import column_order
from pyro_cle.simulation.dynamics.timeline import CLOSE
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.intervals import counting_columns, interval_starts
from pyro_cle.simulation.simulator import Simulator, bind, experiment_of, for_table, with_experiment
from pyro_cle.simulation.streams import derive_seed, resolve_seed

#: In sds. An estimate that moves further may have a better optimum elsewhere.
_FAR = 3.0


class _Refit(ABCSMCDC):
    """Its result holds only what a forecast needs."""

    _is_lean = True


class _NearRefit(_Refit):
    _searches = False


class _Measured(NamedTuple):
    """The whole table, for scoring. `values` are `(series, time, column)`, without mere limits."""

    table: Data
    values: np.ndarray
    columns: list[str]


def backtest(
    simulator: Simulator,
    prior: Any,
    x_o: Any,
    origins: Any,
    *,
    horizon: int = 1,
    seed: int | None = None,
    known_inputs: Collection[str] = (),
    num_particles: int = 500,
    show_progress_bars: bool = True,
) -> pd.DataFrame:
    """Forecast from each origin with only the rows up to it, and score that against what came.

    Args:
        simulator: As for a fit of all the data.
        prior: As for `ABCSMCDC`.
        x_o: All the data.
        origins: Times, or dates if the data are dated. Each fit begins from the one before.
        horizon: How many rows to forecast, as far as the table goes.
        seed: None follows `torch.manual_seed`.
        known_inputs: Inputs whose future is known at each origin, such as school terms. Any
            other keeps the last value that it had.
        num_particles: The least effective size of each fit.
        show_progress_bars: Count the origins.

    Returns:
        A row for each origin, time and column: `observed`, the forecast's `q05`, `median` and
        `q95`, its `crps`, and the `naive_crps` of repeating the last datum. Lower is better.
        Several series add a column `series`, and dates add `origin_date` and `date`.

    Warns:
        FitWarning: If some of the fits are in doubt. `attrs["warnings"]` has them all by origin.
    """
    check_count("horizon", horizon)
    check_count("num_particles", num_particles, 10)
    with plain_torch(), without_arviz(is_internal=True):
        simulator = for_table(simulator, x_o)
        experiment, seed = experiment_of(simulator), resolve_seed(seed)
        measured, known = _measured(simulator, x_o), _flat_inputs(experiment, known_inputs)
        calendar = calendar_of(measured.table)
        starts = _origins(origins, measured, calendar, experiment)
        rows: list[dict[str, Any]] = []
        doubts, idata = {}, None
        for origin, count in tqdm(
            starts.items(), "backtest", unit="origin", disable=not show_progress_bars
        ):
            times = experiment.times[count : count + horizon]
            # The value of a period stands at its start, where the row before has just ended.
            until = experiment.times[count - 1] if measured.table.period else origin
            until -= 1e-6 * (times[0] - until) * bool(measured.table.period)
            past = with_experiment(simulator, as_known(experiment, count, until, times[-1], known))
            own_seed = derive_seed(seed, "origin", count)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("ignore")
                warnings.simplefilter("always", FitWarning)
                table = first_rows(measured.table, count)
                idata = _refitted(past, prior, table, idata, num_particles, own_seed)
                caught.clear()
                schedule = _schedule(simulator, measured.table, count + len(times))
                draws = _forecast(past, idata, schedule, count, own_seed)
            doubts[origin] = [
                *stored_json(idata, "warnings", []),
                *(str(w.message) for w in caught),
            ]
            rows += _scored(measured, origin, count, draws)
    return _table(rows, calendar, {origin: texts for origin, texts in doubts.items() if texts})


def _measured(simulator: Simulator, x_o: Any) -> _Measured:
    experiment, data = bind(simulator, x_o)
    if experiment.snapshots:
        raise ValueError(
            "These data are snapshots: no cell lives on, so there is nothing to forecast. To "
            "weigh models of them, use compare."
        )
    observed = Columns(experiment.observation.observed)
    names = [name or text for name, text in zip(observed.names, observed, strict=True)]
    if not isinstance(x_o, Data):
        times = torch.tensor(experiment.times, dtype=torch.float64)
        return _Measured(Data(times, data, names), data.double().numpy(), names)
    with warnings.catch_warnings(action="ignore"):
        order = column_order(list(x_o.names), experiment)
    if x_o.censored is not None:
        data = data.where(x_o.censored[..., order].reshape(data.shape) == 0, np.nan)
    return _Measured(x_o, data.double().numpy(), [x_o.names[column] for column in order])


def _flat_inputs(experiment: Experiment, names: Collection[str]) -> set[str]:
    network, names = experiment.network, [names] if isinstance(names, str) else names
    flat = {own for name in names for own in network.indices.entries(name, "known_inputs")}
    for name in sorted(flat - network.inputs.keys()):
        raise unknown_name(name, network.inputs, "the inputs that are known beforehand")
    return flat


def _origins(
    origins: Any, measured: _Measured, calendar: Any, experiment: Experiment
) -> dict[float, int]:
    """In order, each with the number of rows up to it."""
    given = np.atleast_1d(origins.detach().cpu() if isinstance(origins, torch.Tensor) else origins)
    if given.ndim != 1 or not len(given):
        raise ValueError(f"origins must be a list of one or more times, not {origins!r}.")
    found, times = {}, np.array(experiment.times)
    for origin in sorted(
        model_times(given[i : i + 1], calendar, experiment)[0] for i in range(len(given))
    ):
        count = int(np.searchsorted(times, origin + CLOSE * abs(origin), "right"))
        shown = (date_texts(calendar, np.array([origin])) or [f"{origin:.10g}"])[0]
        if count == len(times):
            raise ValueError(f"No row lies after the origin {shown}. Take an earlier one.")
        for column in np.flatnonzero(np.isnan(measured.values[:, :count]).all((0, 1))):
            raise ValueError(
                f"{measured.columns[column]} has no value up to the origin {shown}, so there is "
                "nothing to fit. Take a later one."
            )
        found[origin] = count
    return found


def _refitted(
    simulator: Simulator, prior: Any, table: Data, earlier: Any, size: int, seed: int
) -> Any:
    """The whole prior is searched at first, and again whenever the new rows upset the fit."""
    for kind in (_NearRefit, _Refit)[earlier is None :]:
        sampler = kind(simulator, prior, exact=True, show_progress_bars=False)
        idata = sampler(table, size, num_samples=2 * size, seed=seed, start=earlier)
        if earlier is None or _is_settled(idata, earlier):
            break
    return idata


def _is_settled(idata: Any, earlier: Any) -> bool:
    now, then = (
        group_of(result, "posterior").to_dataarray().values[:, 0] for result in (idata, earlier)
    )
    codes, old = (
        {d["code"] for d in stored_json(result, "diagnostics", []) if d["severity"] == "warning"}
        for result in (idata, earlier)
    )
    return codes <= old and bool((np.abs(now.mean(1) - then.mean(1)) <= _FAR * then.std(1)).all())


def _schedule(simulator: Simulator, table: Data, count: int) -> Experiment:
    """Which intervals the first `count` rows cover."""
    experiment = experiment_of(simulator)
    short = as_known(experiment, count, np.inf, np.inf, experiment.network.inputs)
    blank = first_rows(table, count)
    return bind(with_experiment(simulator, short), replace(blank, censored=None))[0]


def _forecast(
    simulator: Simulator, idata: Any, schedule: Experiment, count: int, seed: int
) -> np.ndarray:
    """`(draw, series, time, column)` at the times of `schedule` after the first `count`.

    A forecast counts from its previous time. A datum over another interval gets one of its own.
    """

    def at(times: Sequence[float]) -> np.ndarray:
        result = forecast(simulator, idata, times, seed=seed)
        return paths_in(group_of(result, "predictions")).numpy()

    times, now = schedule.times[count:], schedule.times[count - 1]
    draws, others = at(times), {}
    for column in counting_columns(schedule):
        starts = np.maximum(interval_starts(schedule, column)[:, count:], now)
        slack = 1e-6 * (np.array(times) - starts)
        for series, row in np.argwhere(np.abs(starts - [now, *times[:-1]]) > slack):
            own = (float(starts[series, row]), times[row])[int(starts[series, row] == now) :]
            if own not in others:
                others[own] = at(own)
            draws[:, series, row, column] = others[own][:, series, -1, column]
    return draws


def _scored(
    measured: _Measured, origin: float, count: int, draws: np.ndarray
) -> Iterator[dict[str, Any]]:
    table, values = measured.table, measured.values
    labels = table.series or range(len(values))
    for row, series, column in np.ndindex(draws.shape[2], draws.shape[1], draws.shape[3]):
        if table.rows is not None and not table.rows.reshape(values.shape[:2])[series, count + row]:
            continue
        own, seen = draws[:, series, row, column], values[series, count + row, column]
        own, past = own[np.isfinite(own)].astype(float), values[series, :count, column]
        last = np.r_[np.nan, past[~np.isnan(past)]][-1]
        band = np.quantile(own, [0.05, 0.5, 0.95]) if len(own) else [np.nan] * 3
        yield {
            "origin": origin,
            "time": float(table.times[count + row]),
            **({"series": labels[series]} if table.series or len(values) > 1 else {}),
            "column": measured.columns[column],
            "observed": seen,
            **dict(zip(("q05", "median", "q95"), band, strict=True)),
            "crps": crps(own, seen),
            "naive_crps": abs(seen - last),
        }


def _table(
    rows: list[dict[str, Any]], calendar: Any, doubts: dict[float, list[str]]
) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    for name, source in (("origin_date", "origin"), ("date", "time")):
        if dates := date_texts(calendar, table[source].to_numpy()):
            table[name] = dates
    table.attrs = {**calendar.attrs, "warnings": doubts}
    if doubts:
        origin, texts = next(reversed(doubts.items()))
        shown = (date_texts(calendar, np.array([origin])) or [f"{origin:.10g}"])[0]
        warnings.warn(
            f"The fits at {len(doubts)} of {table['origin'].nunique()} origins are in doubt. At "
            f"{shown}: {texts[0]}",
            FitWarning,
            stacklevel=3,
        )
    return table
