"""The model as users hold it: a torch module that loads, simulates and checks itself."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from pyro_cle.model.arrays import Cells
from pyro_cle.model.checks import check_count, warn_of_lost_digits
from pyro_cle.model.description import describe_model
from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import TIME, ZERO, Expression, names_in
from pyro_cle.model.module import NetworkModule
from pyro_cle.model.parser import parse
from pyro_cle.model.rules import Triggered
from pyro_cle.simulation.checks.cautions import step_and_cautions, warn_of
from pyro_cle.simulation.dynamics.rounded_times import meeting_events
from pyro_cle.simulation.dynamics.timeline import (
    Timeline,
    check_times,
    checked_start,
    sources_of,
    start_before,
    warn_of_late_times,
)
from pyro_cle.simulation.engine import EXPLODED, Driver, Engine
from pyro_cle.simulation.grid import Grid, check_step
from pyro_cle.simulation.steps.step_size import StepCheck, compare_steps
from pyro_cle.simulation.streams import derive_seed, resolve_seed
from pyro_cle.simulation.tracing import AnyIntegrator, leaps


class CLE(NetworkModule):
    """The chemical Langevin equation of a reaction network.

    Args:
        species: Amounts at the start, in molecules: numbers, or expressions of parameters.
        parameters: Their default values.
        reactions: A list of `Reaction`.
        fixed: Species that reactions do not change.
        definitions: Named expressions, for use in propensities and observations.
        events: A list of `Event`.
        variables: A `Variable` by name, for what is no count: a volume, a rate that wanders.
        inputs: An `Input` by name, for what was measured and drives the model.
        indices: Labels by index, as `{"a": ["young", "old"]}`. `"S[a]"` then stands for `S[young]`
            and `S[old]`, with one value for both, or a list, a dict, a data frame or a CSV file.
        functions: Torch modules from `(..., n)` to `(..., 1)` by name, for expressions to call.
        show_stages: Treat the stages of delays as species in paths and results.

    Attributes:
        functions: The modules by name, if there are any.
        parameter_values: A tensor `(parameter,)`. `requires_grad_()` makes it trainable.
        initial_amounts: Likewise, for the species and variables that start at a number.
    """

    @classmethod
    def from_sbml(cls, path: str | os.PathLike[str], *, system_size: float | None = None) -> Self:
        """The model in an SBML file. `system_size` is the molecules in one unit of substance."""
        from pyro_cle.formats.sbml import read_sbml

        return cls(**read_sbml(path, system_size=system_size))

    @classmethod
    def from_antimony(cls, text: str, *, system_size: float | None = None) -> Self:
        """The model in Antimony text. `system_size` is as in `from_sbml`."""
        from pyro_cle.formats.sbml import read_antimony

        return cls(**read_antimony(text, system_size=system_size))

    @staticmethod
    def _read_cells(path: Any) -> Cells:
        from pyro_cle.formats.tables.matrix import read_cells

        return read_cells(path)

    def simulate(
        self,
        times: Any,
        parameters: Mapping[str, Any] | None = None,
        *,
        num_paths: int = 1,
        integrator: str | AnyIntegrator = "strang",
        step: float | None = None,
        seed: int | None = None,
        driver: Driver = "auto",
        start: float | None = None,
    ) -> Tensor:
        """Paths `(path, time, species)`. One that explodes is infinite from then on.

        Args:
            times: Increasing numbers from `start` on. Each is hit exactly.
            parameters: Values in place of the model's: a number, or a tensor `(path,)`.
                A species' name sets its initial amount, and an input's takes an `Input`.
                Gradients flow to tensors.
            num_paths: Left at 1, it follows the length of the tensors in `parameters`.
            integrator: A plugin's name, or an instance.
            step: An upper bound. None picks one by its error on a few pilot paths.
            seed: None follows `torch.manual_seed`.
            driver: `"kernel"` (compiled, CPU), `"torch"`, `"fused"` (`torch.compile`), or
                `"auto"`, the fastest that serves.
            start: The time at which the initial amounts hold. None is 0.
        """
        engine, times, numbers = self._prepare(times, parameters, integrator, driver, start, step)
        seed = resolve_seed(seed)
        initial, grid, _, cautions = self._plan(engine, times, numbers, num_paths, step)
        warn_of(cautions, stacklevel=2)
        paths = self._run(engine, initial, grid, seed)
        if exploded := int(paths[:, -1, 0].isinf().sum()):
            cause = f"an amount passed {EXPLODED:.0e} or a propensity was undefined"
            if leaps(engine.integrator):
                cause += ", or it needed more events than the integrator's max_leaps"
            if any(
                isinstance(rule, Triggered) and rule.delay != ZERO for rule in self._network.events
            ):
                cause += ", or more delayed firings of an event waited than its max_pending"
            warnings.warn(
                f"{exploded} of {len(paths)} paths exploded ({cause}) and are infinite from then "
                "on. Check the rates, or keep the others with paths.isfinite().all((1, 2)).",
                stacklevel=2,
            )
        return paths

    def _repr_html_(self) -> str:
        """The model as tables, for a notebook."""
        from pyro_cle.results.report.templates import model_html

        return model_html(describe_model(self))

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        """The same as `simulate`."""
        return self.simulate(*args, **kwargs)

    def check_step(
        self,
        times: Any,
        parameters: Mapping[str, Any] | None = None,
        *,
        num_paths: int = 20_000,
        integrator: str | AnyIntegrator = "strang",
        step: float | None = None,
        seed: int | None = None,
        start: float | None = None,
    ) -> StepCheck:
        """Simulate at the step and at half of it, and say whether means or sds move.

        The arguments are those of `simulate`.
        """
        engine, times, numbers = self._prepare(times, parameters, integrator, "auto", start, step)
        seed = resolve_seed(seed)
        with torch.no_grad():
            initial, grid, step, cautions = self._plan(engine, times, numbers, num_paths, step)
            coarse = self._run(engine, initial, grid, seed)
            fine = self._run(engine, initial, grid.halved(), derive_seed(seed, "half"))
        check = compare_steps(step, coarse, fine)
        # What halving has shown need not be said twice.
        warn_of([] if check.moves else cautions, stacklevel=2)
        return replace(check, caution=" ".join(cautions))

    def _prepare(
        self,
        times: Any,
        parameters: Mapping[str, Any] | None,
        integrator: str | AnyIntegrator,
        driver: Driver,
        start: float | None,
        step: float | None,
    ) -> tuple[Engine, list[float], dict[str, Tensor]]:
        given, start = times, start_before(times, checked_start(start))
        times = check_times(times, start)
        warn_of_late_times(self._network, times, start, stacklevel=3)
        numbers, timeline = self._numbers_and_inputs(parameters, start or 0.0)
        if driver == "kernel":
            # A module's weights ask for gradients unbidden, and the kernel has none to give.
            own = (name for f in self._network.functions.values() for name in f.weights)
            numbers |= {name: numbers[name].detach() for name in own}
        timeline.check_range(timeline.start, times[-1])
        constants = _constants(numbers)
        if self._network.events:
            times = meeting_events(given, times, self._network, [constants])
        varying = numbers.keys() - constants.keys()
        engine = Engine(
            self._network,
            integrator,
            driver,
            varying=varying,
            timeline=timeline,
            has_step=step is not None,
        )
        engine.check_model(self, constants, stacklevel=3)
        return engine, times, numbers

    def _numbers_and_inputs(
        self, parameters: Mapping[str, Any] | None, start: float = 0.0
    ) -> tuple[dict[str, Tensor], Timeline]:
        given, network = self._by_entry(parameters or {}, "parameters"), self._network
        numbers = {name: v for name, v in given.items() if name not in network.inputs}
        return self._checked_numbers(numbers), Timeline(start, sources_of(network, [given]))

    def _plan(
        self,
        engine: Engine,
        times: list[float],
        numbers: Mapping[str, Tensor],
        num_paths: int,
        step: float | None,
    ) -> tuple[tuple[Tensor, Tensor], Grid, float, list[str]]:
        """The engine's state and parameters, the grid, its step, and what is wrong with it."""
        check_step(step)
        initial, constants = (
            engine.stack(numbers, _count_paths(numbers, num_paths)),
            _constants(numbers),
        )
        step, cautions = step_and_cautions(engine, *initial, times, constants, step)
        return initial, engine.grid(times, step, constants), step, cautions

    def _run(self, engine: Engine, initial: tuple[Tensor, Tensor], grid: Grid, seed: int) -> Tensor:
        dtype = self.parameter_values.dtype
        states = engine.run(*initial, grid, seed, dtype=dtype)
        return states[:, self._network.shown_positions].to(dtype).permute(2, 0, 1).contiguous()

    def propensities(
        self, amounts: Any = None, time: Any = 0.0, parameters: Mapping[str, Any] | None = None
    ) -> Tensor:
        """Propensities `(..., reaction)` at `amounts` `(..., species)`, by default the initial.

        Indices and delays are written out, so each label and each stage has a reaction.
        """
        network, device = self._network, self.parameter_values.device
        values, timeline = self._numbers_and_inputs(parameters)
        if amounts is not None:
            values |= self._amounts(amounts, network.propensities)
        t = torch.as_tensor(time, dtype=torch.float64, device=device)
        values |= timeline.inputs_at(t) | {TIME.name: t}
        like = [t, *(values[name] for name in network.state_names)]
        rates = torch.broadcast_tensors(
            *like, *(evaluate(law, values) for law in network.propensities)
        )
        return torch.stack(rates, -1)[..., len(like) :].relu().to(self.parameter_values.dtype)

    def evaluate(
        self,
        expression: str,
        paths: Tensor,
        times: Any,
        parameters: Mapping[str, Any] | None = None,
    ) -> Tensor:
        """A definition, or any expression, `(path, time)` along paths `(path, time, species)`.

        Each free index adds an axis.
        """
        if self._network.indices.free(expression):
            flat = self._network.indices.expanded(expression)
            shape = self._network.indices.shape(self._network.indices.free(expression))
            found = [self.evaluate(text, paths, times, parameters) for text in flat]
            return torch.stack(found, -1).unflatten(-1, shape)
        tree = self._network.resolve(parse(expression), repr(expression))
        numbers, timeline = self._numbers_and_inputs(parameters)
        values = {name: v[..., None] for name, v in numbers.items()}
        values |= self._amounts(paths, [tree])
        t = paths.new_tensor(check_times(times, -math.inf), dtype=torch.float64)
        values |= timeline.inputs_at(t) | {TIME.name: t}
        if paths.dtype == torch.float32:
            warn_of_lost_digits(expression, tree, values, self._network.state_names, stacklevel=2)
        return evaluate(tree, values).expand(paths.shape[:-1]).to(paths.dtype)

    def _amounts(self, amounts: Any, trees: Sequence[Expression]) -> dict[str, Tensor]:
        """By name, for working out `trees`."""
        names = self._network.shown_names
        given = torch.as_tensor(amounts, dtype=torch.float64, device=self.parameter_values.device)
        if given.shape[-1:] != (len(names),):
            raise ValueError(
                f"Amounts have shape {tuple(given.shape)}, but their last axis must hold "
                f"{', '.join(names)}."
            )
        hidden = set(self._network.state_names).difference(names)
        if any(names_in(tree) & hidden for tree in trees):
            raise ValueError(
                "This needs the stages of a delay, which paths do not hold. Build the model with "
                "show_stages=True."
            )
        return dict(zip(names, given.unbind(-1), strict=True))


def _constants(numbers: Mapping[str, Tensor]) -> dict[str, float]:
    """Those that all paths share. One that needs a gradient has to stay a tensor."""
    return {
        name: float(v.flatten()[0])
        for name, v in numbers.items()
        if not v.requires_grad and (v.numel() == 1 or (v.numel() and v.min() == v.max()))
    }


def _count_paths(numbers: Mapping[str, Tensor], num_paths: int) -> int:
    check_count("num_paths", num_paths)
    for name, values in numbers.items():
        if num_paths == 1 and values.ndim == 1 and len(values):
            num_paths = len(values)
        if values.shape not in ((), (1,), (num_paths,)):
            raise ValueError(
                f"{name} has shape {tuple(values.shape)} for {num_paths} paths. "
                "Give one number, or one value a path."
            )
    return num_paths
