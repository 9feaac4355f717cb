"""The filter for each series, under each of a batch of parameter values."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_cle.likelihood.filtering.legs import Legs, build_legs
from pyro_cle.likelihood.filtering.routines import Routines, routines_for
from pyro_cle.likelihood.filtering.settings import ROUNDING, FilterSettings
from pyro_cle.likelihood.kalman.kernel import KalmanPass
from pyro_cle.likelihood.machines.eager import run_in_torch
from pyro_cle.likelihood.machines.launch import run_compiled, scratch_size
from pyro_cle.likelihood.particle.filter import Filter
from pyro_cle.likelihood.particle.own_times import Group, groups_of, joined
from pyro_cle.simulation.experiment import Experiment, Numbers

# A jump process can hit a whole number. At this sd its neighbours count for 2e-10.
_HIT = 0.15
_MOST_PIECES = 10_000
#: In units of work. Longer tasks would delay Ctrl-C.
_TASK = 1e8
_TORCH_NUMBERS = 2**26
# Beyond the last two, half the lanes keep the matrices nearer to the processor.
_FEW_STATES, _MANY_STATES, _LARGE_GUIDE = 12, 64, 100


class Filtered(NamedTuple):
    #: `(batch, series)`. Its exponential is unbiased.
    log_likelihood: Tensor
    #: `(batch, series, time, state)`: one particle's ancestry, by the last weights, if traced.
    paths: Tensor
    #: `(batch, series)`: the most leaps that a particle took.
    leaps: Tensor


class Predictions(NamedTuple):
    """Each is `(batch, series, time, column)`, given the data before it, by the Kalman pass."""

    mean: Tensor
    variance: Tensor
    log_density: Tensor


class SeriesFilter:
    """`data` is `(series, time, column)`, NaN where missing, on the device that the filter runs on.

    It may also hold several such data sets in a row, which are then taken by the batch's rows.
    """

    def __init__(self, experiment: Experiment, data: Tensor, group: Group | None = None) -> None:
        self.experiment, self.data, self._group = experiment, data, group
        self._times = experiment.times
        if group is not None:
            self._times = [experiment.times[i] for i in group.times]

    @cached_property
    def _groups(self) -> list[Group]:
        return [] if self._group else groups_of(self.experiment, self.data)

    @cached_property
    def parts(self) -> list["SeriesFilter"]:
        """Empty, or one for each group of series. Only whole paths need all the times."""
        return [SeriesFilter(self.experiment, self.data, group) for group in self._groups]

    def __reduce__(self) -> tuple[Any, ...]:
        return SeriesFilter, (self.experiment, self.data)

    @cached_property
    def routines(self) -> Routines:
        return routines_for(self.experiment)

    @cached_property
    def is_compiled(self) -> bool:
        """Whether the particles run in a kernel. The Kalman pass does so on any device."""
        driver = self.experiment.engine.driver_for(self.data.device)
        return driver == "kernel" and None not in (
            self.routines.flow.program,
            self.routines.all_terms.program,
        )

    @cached_property
    def _kernel(self) -> tuple[Filter, Any, int]:
        # Deferred, to keep LLVM out of the package's import time.
        from pyro_cle.likelihood.machines.compiled import kernel_for, lanes

        size = len(self.routines.smooth) + self.routines.num_normals
        width = lanes() // (2 if size > _LARGE_GUIDE else 1)
        return Filter(self.routines), kernel_for(Filter(self.routines), width), width

    @cached_property
    def _kalman_kernel(self) -> tuple[Any, Any, int]:
        """The filter's own serves for a small model, which spares compiling another."""
        from pyro_cle.likelihood.machines.compiled import kernel_for, lanes

        if self.is_compiled and self.routines.num_states <= _FEW_STATES:
            return self._kernel
        algorithm = KalmanPass.of(self.routines)
        width = lanes() // (2 if self.routines.num_states > _MANY_STATES else 1)
        return algorithm, kernel_for(algorithm, width), width

    @cached_property
    def _rows_of_data(self) -> Tensor:
        data, series = self.data.double().cpu(), self.experiment.shape[0]
        arrays = (
            a.cpu().expand(series, -1, -1) for a in self.experiment.measurement.per_datum.values()
        )
        rows = torch.cat([data, *(a.repeat(len(data) // series, 1, 1) for a in arrays)], -1)
        return rows[self._group.series][:, self._group.times] if self._group else rows

    @cached_property
    def _grids(self) -> dict[tuple[float, float, int], tuple[Legs, Tensor]]:
        return {}

    def legs(self, settings: FilterSettings) -> tuple[Legs, Tensor]:
        """With each segment's row, `(series, segment, value)`."""
        experiment = self.experiment
        step = (experiment.engine.is_discrete_time and experiment.step) or settings.step
        key = (step, settings.span, settings.halvings)
        if key not in self._grids:
            grid = experiment.grid(step, self._times)
            span = settings.span if self.routines.is_random else math.inf
            halvings = settings.halvings * self.routines.is_random
            rows = experiment.rows(grid).cpu().permute(2, 0, 1).expand(experiment.shape[0], -1, -1)
            rows = rows.repeat(len(self.data) // len(rows), 1, 1)
            rows = rows[self._group.series] if self._group else rows
            self._grids[key] = build_legs(experiment.process, grid, span, halvings), rows
        return self._grids[key]

    def work(self, settings: FilterSettings) -> tuple[float, float]:
        """Of one series' guide, and of one particle. A unit is about a nanosecond of one core."""
        routines, (legs, _) = self.routines, self.legs(settings)
        n, width, times = len(routines.smooth), routines.num_normals, len(self._times)
        step, moments, density = (
            0.05 * len(routine.program.nodes) if routine.program else 100.0
            for routine in (routines.flow, routines.moments, routines.all_terms)
        )
        maps = max(len(legs), legs.steps * bool(routines.stepping))
        sparse = maps * (20 + 1.5 * moments + 0.16 * n * len(routines.elimination.others))
        kalman = sparse + (0.45 * maps + 0.05 * times * routines.num_columns) * n**2
        kalman += times * (30 + (2 if all(routines.parabolas) else 20) * density)
        sweep = 2.5 * kalman + len(legs) * 0.5 * n**3
        steering = len(legs) * ((width + 1) * step + 0.2 * width * (n + width) * n)
        if not settings.particles:
            return kalman, 0.0
        steps = max(legs.steps, settings.leaps * (2.5 if routines.hazards else 1))
        particle = steps * (step + 2 * width + 4) + len(legs) * width * (3 + 0.1 * n)
        guide = (settings.sweeps * sweep + steering) * (settings.sweeps > 0) * routines.is_random
        return guide, particle + times * (25 + 3 * density)

    def most_particles(self, settings: FilterSettings, memory: float = 2**28) -> int:
        """As many as fit into so many bytes a thread."""
        each = 16 * 8 * len(self.experiment.times) * (self.routines.num_states + 2)
        return max(settings.particles, int(memory / each))

    def approximate(self, numbers: Numbers, settings: FilterSettings, threads: int = 1) -> Tensor:
        """`(batch, series)`, by the Kalman pass. Where no path is random, it is exact."""
        if not self.routines.is_random:
            return self.estimate(numbers, settings, 0, threads, traces=False).log_likelihood
        return self._run(numbers, settings.for_kalman(), 0, threads)["approximate"][..., 0]

    def predictions(
        self, numbers: Numbers, settings: FilterSettings, threads: int = 1
    ) -> Predictions:
        outputs = self._run(numbers, settings.for_kalman(), 0, threads, predicts=True)
        return Predictions(*outputs["predictions"].unbind(-1))

    def estimate(
        self,
        numbers: Numbers,
        settings: FilterSettings,
        seed: int,
        threads: int = 1,
        streams: Tensor | None = None,
        traces: bool = True,
    ) -> Filtered:
        """A run's draws follow from the seed, its series, and its stream `(batch, series or 1)`.

        The default stream is the row's number.
        """
        outputs = self._run(numbers, settings, seed, threads, streams, traces=traces)
        total = outputs["increments"].sum(-1).nan_to_num(*[-math.inf] * 3)
        paths = outputs["path"].nan_to_num(*[math.inf] * 3)
        return Filtered(total, paths, outputs["effort"][..., 0])

    def increments(
        self, numbers: Numbers, settings: FilterSettings, seed: int, threads: int = 1
    ) -> Tensor:
        """`(batch, series, time)`: each row's log density given the rows before it."""
        return self._run(numbers, settings, seed, threads, looks_ahead=False)["increments"]

    def filtered_states(
        self, numbers: Numbers, settings: FilterSettings, seed: int, threads: int = 1
    ) -> Tensor:
        """`(batch, series, time, state)`, each drawn given the rows up to it."""
        outputs = self._run(numbers, settings, seed, threads, looks_ahead=False, traces=True)
        is_alive = outputs["increments"].isfinite()[..., None]
        return torch.where(is_alive, outputs["path"].nan_to_num(*[math.inf] * 3), math.inf)

    def cost(self, settings: FilterSettings) -> float:
        """The work of all series."""
        guide, particle = next(iter(self.parts), self).work(settings)
        particles = settings.particles if self.routines.is_random else 1
        return self.experiment.shape[0] * (guide + particles * particle)

    def _run(
        self,
        numbers: Numbers,
        settings: FilterSettings,
        seed: int,
        threads: int,
        streams: Tensor | None = None,
        predicts: bool = False,
        looks_ahead: bool = True,
        traces: bool = False,
    ) -> dict[str, Tensor]:
        if self.parts and not traces:
            options = (settings, seed, threads, streams, predicts, looks_ahead)
            found = [part._run(numbers, *options) for part in self.parts]  # noqa: SLF001
            return joined(self._groups, found, len(self._times))
        routines, (legs, rows), times = (
            self.routines,
            self.legs(settings),
            len(self._times),
        )
        particles = settings.particles if routines.is_random else 1
        keeps = int(particles > 0 and settings.sweeps > 0 and routines.is_random)
        counts = {
            "legs": len(legs),
            "times": times,
            "segments": rows.shape[1],
            "particles": particles,
            "halvings": math.ceil(math.log2(max(particles, 1))),
            "sweeps": settings.sweeps,
            "most_pieces": int(min(routines.max_leaps or _MOST_PIECES, settings.most_leaps)),
            "looks_ahead": int(looks_ahead),
            "keeps": keeps,
            "kept": 1 + keeps * len(legs),
            "predicts": int(predicts),
            "predicted": times if predicts else 1,
            "followed": times * (particles > 0),
            "traced": times * traces,
        }
        shape, (start, parameters) = (
            next(iter(numbers.values())).shape,
            self.experiment.start(numbers),
        )
        lane = torch.arange(shape.numel(), dtype=torch.float64, device="cpu")
        series = lane % len(self.data)
        if streams is not None:
            lane = (streams.expand(shape).flatten().double() * len(self.data) + series) % 2**31
        values = [numbers[name].reshape(1, -1) for name in routines.number_names[len(parameters) :]]
        inputs = {
            "lane": torch.stack([lane, series]),
            "start": start,
            "numbers": torch.cat([parameters, *values]),
        }
        if self._group:
            chosen = self._group.series
            inputs = {k: v.unflatten(1, shape)[..., chosen].flatten(1) for k, v in inputs.items()}
            inputs["lane"][1] = torch.arange(len(chosen)).repeat(shape[0])
            shape = torch.Size((shape[0], len(chosen)))
        tables = self.tables(settings)
        if self.is_compiled or (not particles and routines.all_terms.program):
            algorithm, kernel, lanes = self._kernel if particles else self._kalman_kernel
            given = tables | {name: value.detach().cpu() for name, value in inputs.items()}
            guide, particle = self.work(settings)
            share = _TASK / (guide + particles * particle)
            outputs = run_compiled(kernel, lanes, algorithm, counts, given, seed, threads, share)
        else:
            outputs = self._in_torch(counts, tables, inputs, seed)
        return {name: x.movedim(-1, 0).unflatten(0, shape) for name, x in outputs.items()}

    @torch.no_grad()
    def _in_torch(
        self,
        counts: dict[str, int],
        tables: dict[str, Tensor],
        inputs: dict[str, Tensor],
        seed: int,
    ) -> dict[str, Tensor]:
        algorithm, parts = Filter(self.routines), []
        size = max(1, _TORCH_NUMBERS // scratch_size(algorithm, counts))
        for first in range(0, inputs["lane"].shape[1], size):
            chunk = {k: v[:, first : first + size].to(self.data.device) for k, v in inputs.items()}
            parts.append(run_in_torch(algorithm, counts, tables | chunk, seed))
        return {name: torch.cat([part[name] for part in parts], -1).cpu() for name in parts[0]}

    def tables(self, settings: FilterSettings) -> dict[str, Tensor]:
        """The filter's arrays that are the same under any parameter values."""
        legs, rows = self.legs(settings)
        return {
            "legs": legs.whole,
            "clock": legs.clock,
            "trust": legs.clock.new_tensor([settings.trust]),
            "tolerance": legs.clock.new_tensor(self._tolerances(settings)),
            "rows": rows,
            "data": self._rows_of_data,
        }

    def _tolerances(self, settings: FilterSettings) -> list[list[float]]:
        """The sds and the log heights, for the particles and then for the guide."""
        sds = list(settings.tolerance or [1.0] * self.routines.num_columns)
        heights = [-math.log(math.sqrt(2 * math.pi) * sd) for sd in sds]
        hits = [sd == ROUNDING and self.experiment.process.in_whole_numbers for sd in sds]
        exact = [
            (_HIT, 0.0) if hit else pair for hit, *pair in zip(hits, sds, heights, strict=True)
        ]
        return [[sd for sd, _ in exact] + [height for _, height in exact], sds + heights]
