"""`fit_each`."""

import inspect
import os
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm.auto import tqdm

from pyro_cle.analysis.each.job import FAILED, Job, Outcome
from pyro_cle.analysis.each.journal import TABLE, Journal, digest_of
from pyro_cle.analysis.formulas import Formulas
from pyro_cle.disk.writing import check_writable, write_together
from pyro_cle.formats.tables.data import Data
from pyro_cle.inference.fit_warning import FitWarning
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.inference.workers import (
    one_thread_an_operation,
    plain_torch,
    run_in_processes,
    run_tasks,
)
from pyro_cle.model.checks import check_count
from pyro_cle.model.expression import unknown_name
from pyro_cle.model.indices import is_step
from pyro_cle.results.folder import locked
from pyro_cle.results.summary import csv_of
from pyro_cle.samplers import ABCSMC, ABCSMCDC
from pyro_cle.simulation.simulator import Simulator, experiment_of
from pyro_cle.simulation.streams import derive_seed, resolve_seed

_COLUMNS = ("mean", "sd", "q05", "q25", "q50", "q75", "q95", "ess")
#: A process takes seconds to start, and 0.5 GB.
_FITS_A_PROCESS, _MOST_PROCESSES = 16, 16


def fit_each(
    simulator: Simulator,
    prior: Any,
    data: Mapping[Any, Any] | Data,
    *,
    out: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    derived: Mapping[str, str] | None = None,
    threads: int | None = None,
    client: Any = None,
    sampler: type[ABCSMC] = ABCSMCDC,
    show_progress_bars: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Fit one model to each of many data sets, such as genes, and return one table.

    Args:
        simulator: A `Simulator`. A table from `read_data` is fitted on its own times.
        prior: As for `ABCSMCDC`.
        data: `{label: x_o}`. If one thing is observed, also a table with a column for each label.
        out: A folder for each fit's result, `LABEL.nc`, and for the table, `summary.csv`. A call
            with the same folder makes only the fits that are missing there.
        seed: A fit follows from it and from its label, whatever else is fitted, and where.
            None is that of `out`, or else follows `torch.manual_seed`.
        derived: Expressions by name, as for `derived`. Those of parameters join the table.
        threads: Fits that run side by side in this process. None takes as many cores as torch has
            threads: as threads for a few fits, and as processes for 32 or more.
        client: A `distributed.Client`, whose workers each run whole fits.
        sampler: `ABCSMCDC` or `ABCSMC`.
        show_progress_bars: Count the fits as they end.
        **options: Those of the sampler and of its call, such as `num_particles`, for each fit.

    Returns:
        A data frame indexed by `label` and `parameter`, with the summary's columns, `log_evidence`,
        `verdict` (`"sound"`, `"partial"`, `"doubtful"` or `"failed"`) and its `reason`.
        A fit that failed has NaN for every number.

    Warns:
        FitWarning: Once, if any fit failed or is doubtful.
    """
    if threads is not None:
        check_count("threads", threads, 1)
    if client is not None and not hasattr(client, "submit"):
        raise TypeError(f"client must be a distributed.Client, not {client!r}.")
    job = _job(sampler, simulator, prior, options, out is not None)
    if derived:
        drawn = [*simulator.parameter_names, *as_prior(prior, simulator.parameter_names).names]
        Formulas(experiment_of(simulator), derived, drawn)
        job = replace(job, expressions=dict(derived))
    sets = _data_sets(data, simulator)
    labels = {str(label): label for label in sets}
    if len(labels) < len(sets):
        raise ValueError("Two labels are the same as text, such as 1 and '1'. Rename one.")
    with ExitStack() as stack:
        journal, digests, outcomes = None, {}, {}
        if out is not None:
            check_writable(folder := Path(out).expanduser())
            stack.enter_context(locked(folder))
            journal = Journal(folder, job, seed)
            for name, label in labels.items():
                digests[name] = digest_of(sets[label])
                if outcome := journal.finished(name, digests[name]):
                    outcomes[name] = outcome
        seed = journal.seed if journal else resolve_seed(seed)
        # Threads share these settings, so each fit has to find them as it would leave them.
        stack.enter_context(plain_torch())
        stack.enter_context(warnings.catch_warnings(action="ignore", category=FitWarning))
        usual = stack.enter_context(one_thread_an_operation())
        waiting = [name for name in labels if name not in outcomes]
        tasks = ((name, sets[labels[name]], derive_seed(seed, "each", name)) for name in waiting)
        workers = client if client is not None else threads or usual
        processes = min(usual, len(waiting) // _FITS_A_PROCESS, _MOST_PROCESSES)
        fits = _fits(job, tasks, workers, 1 if threads else processes)
        counts: dict[str, Any] = {"total": len(labels), "initial": len(outcomes)}
        bar = stack.enter_context(tqdm(unit="fit", disable=not show_progress_bars, **counts))
        for name, outcome, content in stack.enter_context(closing(fits)):
            if journal:
                journal.record(name, digests[name], outcome, content)
            outcomes[name] = outcome
            bar.update()
        table = _table({label: outcomes[name] for name, label in labels.items()}, simulator)
        if journal:
            write_together({journal.folder / TABLE: csv_of(table)})
    _warn_of(table)
    return table


def _job(
    sampler: Any, simulator: Simulator, prior: Any, options: Mapping[str, Any], keeps_results: bool
) -> Job:
    if not (isinstance(sampler, type) and issubclass(sampler, ABCSMC)):
        raise TypeError(f"sampler must be the class ABCSMCDC or ABCSMC, not {sampler!r}.")
    if refused := sorted(options.keys() & {"checkpoint", "resume"}):
        raise TypeError(f"fit_each takes no {refused[0]}. With out=, it goes on where it stopped.")
    of_call = set(inspect.signature(sampler.__call__).parameters) - {"self", "x_o"}
    known = of_call.union(*(inspect.signature(kind).parameters for kind in (sampler, ABCSMC)))
    for name in sorted(options.keys() - known):
        raise TypeError(str(unknown_name(name, sorted(known), "the options of fit_each")))
    building = {name: value for name, value in options.items() if name not in of_call}
    running = {name: value for name, value in options.items() if name in of_call}
    job = Job(sampler, simulator, prior, building, running, keeps_results, {})
    # A mistake in the prior is no failure of a data set.
    job.built(simulator)
    return job


def _data_sets(data: Any, simulator: Simulator) -> Mapping[Any, Any]:
    if isinstance(data, Data):
        if len(observed := experiment_of(simulator).observation.observed) > 1:
            raise ValueError(
                f"A table gives one column to each fit, but {len(observed)} things are observed. "
                "Give a dict of one table a label."
            )
        name = getattr(observed, "names", [None])[0] or observed[0]
        data = {label: column_of(data, k, name) for k, label in enumerate(data.names)}
    if not isinstance(data, Mapping):
        raise TypeError(
            f"data must be a dict of one x_o a label, or what read_data returned, not a "
            f"{type(data).__name__}."
        )
    if not data:
        raise ValueError("data is empty. Give one data set or more, as {'label': x_o}.")
    return data


def column_of(table: Data, column: int, name: str) -> Data:
    arrays = {key: getattr(table, key) for key in ("values", "censored", "errors", "since")}
    own = {key: a[..., column : column + 1] for key, a in arrays.items() if a is not None}
    if "censored" in own and not own["censored"].any():
        own["censored"] = None
    return replace(table, names=[name], **own)


def _fits(job: Job, tasks: Iterator[tuple], workers: Any, processes: int) -> Any:
    if isinstance(workers, int):
        # One fit traces and compiles the model for all.
        for task in tasks:
            yield (first := job(*task))
            if first[1].verdict != FAILED:
                break
        if processes > 1:
            yield from run_in_processes(job, tasks, processes)
            return
    yield from run_tasks(job, tasks, workers, in_order=False)


def _table(outcomes: Mapping[Hashable, Outcome], simulator: Simulator) -> pd.DataFrame:
    unknowns: Sequence[str] = [name for name in simulator.parameter_names if not is_step(name)]
    unknowns = next((list(each.rows) for each in outcomes.values() if each.rows), unknowns)
    blank = {name: dict.fromkeys(_COLUMNS, float("nan")) for name in unknowns}
    rows = [(k, name, row) for k, v in outcomes.items() for name, row in (v.rows or blank).items()]
    labels, names, values = zip(*rows, strict=True)
    index = [pd.Index(labels, tupleize_cols=False), names]
    table = pd.DataFrame(values, pd.MultiIndex.from_arrays(index, names=["label", "parameter"]))
    for column in ("log_evidence", "verdict", "reason"):
        table[column] = [getattr(outcomes[label], column) for label in labels]
    return table


def _warn_of(table: pd.DataFrame) -> None:
    fits = table[~table.index.get_level_values("label").duplicated()]
    texts = [
        f"{len(own)} of {len(fits)} fits {words}, such as {own.index[0][0]}: "
        f"{own['reason'].iloc[0]}"
        for verdict, words in ((FAILED, "failed"), ("doubtful", "are doubtful"))
        if len(own := fits[fits["verdict"] == verdict])
    ]
    if texts:
        warnings.warn(" ".join([*texts, "The column reason tells of each."]), FitWarning, 3)
