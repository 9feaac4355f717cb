"""`suggest_experiment`."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from tqdm.auto import tqdm

from pyro_cle.analysis.design.belief import Quantities, belief_of, quantities_of
from pyro_cle.analysis.design.exchange import Screen
from pyro_cle.analysis.design.rows import Design, coarse_times, evenly_spaced, finer_times
from pyro_cle.analysis.design.scoring import Rehearsal, Score, laplace_score
from pyro_cle.inference.workers import one_thread_an_operation, plain_torch
from pyro_cle.likelihood.choice import why_no_likelihood
from pyro_cle.model.checks import check_count
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.simulator import Simulator, experiment_of
from pyro_cle.simulation.streams import derive_seed, resolve_seed

_POINTS, _TIMES, _MOST_LEVELS = 32, 48, 5
#: A design is no rival if its screened gain differs from the best by under this share.
_SAME = 0.01
#: In standard errors: by how much a rival has to win in the simulated experiments.
_CLEAR = 2.5


@dataclass(frozen=True, eq=False)
class Suggestion:
    """What to measure, and what that is expected to tell.

    Attributes:
        rows: A data frame with `series` and `time`. Every observed column is measured there.
        information: The expected gain in nats, about the targets if there are any.
        error: Its standard error.
        expected_sd: The mean sd of the posterior, for each unknown and target.
        table: By name, the sd `now`, with the `suggested` rows, and with `even` ones.
        even_rows: As many rows at evenly spaced times.
        even_information: Their expected gain.
        single_rows: A data frame with the `information` of one row alone, by `series` and `time`.
        method: `"simulated experiments"`, or `"Fisher information"` for the Laplace approximation.
    """

    rows: pd.DataFrame
    information: float
    error: float
    expected_sd: dict[str, float]
    table: pd.DataFrame
    even_rows: pd.DataFrame
    even_information: float
    single_rows: pd.DataFrame = field(repr=False)
    method: str

    def __str__(self) -> str:
        lines = [
            f"{series}: {', '.join(f'{time:.6g}' for time in own['time'])}"
            for series, own in self.rows.groupby("series", sort=False)
        ]
        if self.single_rows["series"].nunique() == 1:
            lines = [f"Measure at {lines[0].rpartition(': ')[2]}."]
        else:
            lines = ["Measure these series, at these times:", *lines]
        gain = (
            f"Expected gain, by {self.method}: {self.information:.3g} +/- {self.error:.2g} nats. "
            f"Evenly spaced times give {self.even_information:.3g}."
        )
        table = self.table.add_prefix("sd ").to_string(
            float_format="{:.3g}".format, index_names=False, col_space=13
        )
        return "\n".join([*lines, gain, "", table])


def suggest_experiment(
    simulator: Simulator,
    belief: Any,
    *,
    rows: int = 1,
    targets: str | Sequence[str] | Mapping[str, str] | None = None,
    seed: int | None = None,
    rows_per_series: int | None = None,
    show_progress_bars: bool = True,
) -> Suggestion:
    """Choose the times and conditions at which a new experiment would tell the most.

    Args:
        simulator: Its times and conditions are the candidates. A count of `change()` keeps its
            interval, from the candidate before it.
        belief: A prior, or the result of a fit.
        rows: How many to choose. Each is one series at one time, and none is chosen twice.
        targets: The unknowns or expressions of parameters that matter, as a list or by name.
            None is all unknowns.
        seed: None follows `torch.manual_seed`.
        rows_per_series: The most for any one, such as 1 where measuring destroys the sample.
        show_progress_bars: Show the stage that the search has reached.

    Returns:
        An object with `rows`, `information`, its `error` and `expected_sd`, and a `table` that
        sets those sds beside today's and those of `even_rows`. Print it to see all that.
    """
    experiment, seed = experiment_of(simulator), resolve_seed(seed)
    most = _checked(experiment, rows, rows_per_series)
    layout = "design: {desc} [{elapsed}]"
    with (
        plain_torch(),
        torch.no_grad(),
        one_thread_an_operation() as threads,
        tqdm(bar_format=layout, leave=False, disable=not show_progress_bars) as bar,
    ):
        known = belief_of(belief, experiment.unknowns, seed)
        quantities, even = (
            quantities_of(known, experiment, targets),
            evenly_spaced(experiment, rows),
        )
        designs, single_rows = _screened(quantities, even, most, seed, bar)
        designs = list(dict.fromkeys([*designs, even]))
        scores, method = _scored(quantities, designs, most, seed, threads, bar)
        now = quantities(known.draws).std(0)
    best = designs[0]
    for rival in designs[1:]:
        lead = scores[rival].gains - scores[best].gains
        best = rival if lead.mean() > _CLEAR * _error_of(lead) else best
    if scores[best].is_bound:
        warnings.warn(
            "The Kalman filter describes these data badly, as it does those of very few molecules. "
            "So the gain is a lower bound, and a fit may well give smaller sds than these.",
            stacklevel=2,
        )
    sds = {"now": now, "suggested": scores[best].sds, "even": scores[even].sds}
    table = pd.DataFrame(sds, pd.Index(quantities.names, name="name"))
    return Suggestion(
        _frame(experiment, best),
        float(scores[best].gains.mean()),
        _error_of(scores[best].gains),
        {name: float(sd) for name, sd in zip(quantities.names, scores[best].sds, strict=True)},
        table,
        _frame(experiment, even),
        float(scores[even].gains.mean()),
        single_rows,
        method,
    )


def _checked(experiment: Experiment, rows: int, rows_per_series: int | None) -> int:
    check_count("rows", rows, 1)
    if rows_per_series is not None:
        check_count("rows_per_series", rows_per_series, 1)
    if experiment.times[-1] == math.inf:
        raise ValueError(
            "suggest_experiment simulates, and so cannot reach a steady state. Give a finite time "
            "by which the model has settled."
        )
    if reason := why_no_likelihood(experiment):
        raise ValueError(
            f"{reason}, so a row's information is not defined. Use a model with noise."
        )
    series, times, _ = experiment.shape
    if rows > series * (most := min(times, rows_per_series or times)):
        raise ValueError(
            f"rows is {rows}, but there are only {series * most} to choose from: {series} series "
            f"with {most} each. Give the simulator more times, or replicates in its conditions."
        )
    return most


def _points(quantities: Quantities, seed: int) -> Tensor:
    return quantities.belief.sample(_POINTS, derive_seed(seed, "points"))


def _screened(
    quantities: Quantities, even: Design, most: int, seed: int, bar: tqdm
) -> tuple[list[Design], pd.DataFrame]:
    """The best first. The times that are tried close in on the designs' own."""
    experiment, points = quantities.experiment, _points(quantities, seed)
    count = max(_TIMES, 3 * min(most, len(even)))
    tried = times = coarse_times(len(experiment.times), count) | {row.time for row in even}
    designs: list[Design] = [(), even]
    for level in range(_MOST_LEVELS):
        bar.set_description_str(f"trying {len(tried)} of {len(experiment.times)} times")
        screen = Screen(quantities, points, times, most, derive_seed(seed, "screen"))
        if not level:
            gains = screen.further_gains([]).flatten()
            places = [(s, t) for s in range(experiment.shape[0]) for t in screen.times]
            single_rows = _frame(experiment, places).assign(information=gains.numpy())
        found = {screen.improved(design, len(even)) for design in designs}
        heights = {design: float(screen.gain(design).mean()) for design in sorted(found)}
        best, *others = sorted(heights, key=heights.__getitem__, reverse=True)
        designs = [best, *(d for d in others if heights[d] < (1 - _SAME) * heights[best])]
        if (times := finer_times(designs, tried, count)) <= tried:
            break
        tried = tried | times
    return designs, single_rows[single_rows["information"] > -math.inf].reset_index(drop=True)


def _scored(
    quantities: Quantities, designs: list[Design], most: int, seed: int, threads: int, bar: tqdm
) -> tuple[dict[Design, Score], str]:
    """On new draws, since the search has picked what was lucky on its own."""
    seed, times = derive_seed(seed, "score"), {row.time for design in designs for row in design}
    bar.set_description_str("simulating experiments")
    screen = Screen(quantities, _points(quantities, seed), times, most, seed)
    if not quantities.experiment.random_effects:
        rehearsal = Rehearsal(quantities, designs, seed, threads)
        scores: dict[Design, Score] = {}
        for design in designs if rehearsal.is_affordable else ():
            bar.set_description_str(f"fitting design {len(scores) + 1} of {len(designs)}")
            if (score := rehearsal.score(design, screen.covariance(design).mean(0))) is None:
                break
            scores[design] = score
        if len(scores) == len(designs):
            return scores, "simulated experiments"
    return {d: laplace_score(screen, d, quantities) for d in designs}, "Fisher information"


def _error_of(gains: Tensor) -> float:
    return float(gains.std()) / len(gains) ** 0.5


def _frame(experiment: Experiment, rows: Sequence[tuple[int, int]]) -> pd.DataFrame:
    return pd.DataFrame(
        [(series, experiment.times[time]) for series, time in rows], columns=["series", "time"]
    )
