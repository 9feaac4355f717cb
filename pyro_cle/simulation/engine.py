"""Running a process over a grid: the choice of driver and of precision."""

import threading
import warnings
from collections.abc import Collection, Mapping, Sequence
from importlib.util import find_spec
from typing import Any, Literal, get_args
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from pyro_cle import registry
from pyro_cle.model.checks import check_start, warn_of_clamped_events, warn_of_net_rates
from pyro_cle.model.counts import warn_of_fractions
from pyro_cle.model.module import NetworkModule, numbers_of
from pyro_cle.model.network import Network
from pyro_cle.simd.program import Untraceable
from pyro_cle.simulation.dynamics.flows import AnyIntegrator, leaps
from pyro_cle.simulation.dynamics.process import SERIES, Process, process_for
from pyro_cle.simulation.dynamics.tally import Tally
from pyro_cle.simulation.dynamics.timeline import Timeline, sources_of
from pyro_cle.simulation.grid import Grid, build_grid
from pyro_cle.simulation.kernel.driver import KernelDriver
from pyro_cle.simulation.streams import TorchStream
from pyro_cle.simulation.torch_driver import TorchDriver
from pyro_cle.simulation.tracing import TracedProcess, apply_step, count_inputs, trace_process

Driver = Literal["auto", "kernel", "torch", "fused"]

#: A path is exploded, and infinite from then on, once an amount passes this.
EXPLODED = 1e30
# Beyond these, float32 would start to lose small increments.
_SINGLE_AMOUNT = 2.0**17
SINGLE_STEPS = 2**15
_SINGLE_PARAMETER = 1e-18
_GRIDS_KEPT = 8

_built: WeakKeyDictionary[Process, dict[tuple, Any]] = WeakKeyDictionary()
_building = threading.RLock()


class _Fusion:
    """Whether `torch.compile` works on this machine's GPU, as far as is known."""

    has_failed = False

    @property
    def is_available(self) -> bool:
        return not self.has_failed and find_spec("triton") is not None


_fusion = _Fusion()


class Engine:
    """`varying` are the parameters that may differ between paths.

    `has_step` says whether the user gave a step.
    """

    def __init__(
        self,
        network: Network,
        integrator: str | AnyIntegrator,
        driver: Driver = "auto",
        *,
        varying: Collection[str] = (),
        timeline: Timeline | None = None,
        tally: Tally | None = None,
        has_step: bool = True,
    ) -> None:
        if driver not in get_args(Driver):
            raise ValueError(f"driver must be one of {get_args(Driver)}, not {driver!r}.")
        if isinstance(integrator, str):
            integrator = registry.find("integrators", integrator)()
        if isinstance(integrator, type) or not (hasattr(integrator, "step") or leaps(integrator)):
            raise TypeError(
                f"{integrator!r} is no integrator. Give a name, or an instance such as Strang()."
            )
        if not has_step:
            integrator = getattr(integrator, "without_step", integrator)
        #: Whether the user's step defines the model, and so has no error.
        self.is_discrete_time: bool = has_step and getattr(integrator, "discrete_time", False)
        self.network, self.driver = network, driver
        self.integrator: Any = integrator
        self.timeline = timeline or Timeline(inputs=sources_of(network, [{}]))
        self.start = self.timeline.start
        sloped = self.timeline.sloped
        self.process = process_for(
            network, integrator, tally or Tally(), varying, sloped, self.is_discrete_time
        )
        self._grids: dict[tuple, Grid] = {}

    def _cached(self, *key: Any, build: Any) -> Any:
        with _building:
            table = _built.setdefault(self.process, {})
            if key not in table:
                table[key] = build()
        return table[key]

    def _trace(self) -> TracedProcess | None:
        try:
            return trace_process(self.process)
        except Untraceable as error:
            reason = f"The step of {type(self.integrator).__name__} cannot be compiled: {error}"
        # If it fails on real tensors too, that is the error to show.
        inputs = torch.ones(count_inputs(self.process), 2, dtype=torch.float64, device="cpu")
        noise = TorchStream((0, 0), (torch.arange(2, device="cpu"), 0, 0), torch.float64)
        apply_step(self.process, list(inputs), noise)
        if self.driver != "auto":
            raise ValueError(f"{reason}. Use driver='torch'.")
        warnings.warn(f"{reason}. It runs on the slower torch driver.", stacklevel=2)
        return None

    def driver_for(self, device: torch.device, gradients: bool = False) -> str:
        """The driver that runs: "kernel", "torch" or "fused"."""
        if self.driver == "kernel" and (gradients or device.type != "cpu"):
            raise ValueError("The kernel runs on the CPU without gradients. Use driver='auto'.")
        if self.driver == "torch" or (self.driver == "auto" and gradients):
            return "torch"
        if self._cached("program", self.driver, build=self._trace) is None:
            return "torch"
        if self.driver == "auto":
            fuses = device.type == "cuda" and _fusion.is_available
            return "kernel" if device.type == "cpu" else "fused" if fuses else "torch"
        return self.driver

    def _driver(self, name: str, dtype: torch.dtype) -> KernelDriver | TorchDriver:
        if name == "kernel":
            program = self._cached("program", self.driver, build=self._trace)
            return self._cached(name, dtype, build=lambda: KernelDriver(program, dtype))
        if name == "torch":
            return TorchDriver(self.process, dtype, fuse=False)
        return self._cached(name, dtype, build=lambda: TorchDriver(self.process, dtype, fuse=True))

    def check_model(
        self, model: NetworkModule, constants: Mapping[str, float], stacklevel: int
    ) -> None:
        """Refuse or warn of what this kind of integrator would get wrong."""
        if self.process.is_noisy:
            if self.process.dynamics.uses_time:
                own = {name: float(v.detach()) for name, v in numbers_of(model, {}, "cpu").items()}
                check_start(self.network, own, self.start)
            warn_of_clamped_events(self.network, constants, stacklevel + 1)
            warn_of_net_rates(self.network, stacklevel + 1)
        if self.process.in_whole_numbers:
            warn_of_fractions(self.network, constants, stacklevel + 1)

    def grid(self, times: Sequence[float], step: float, constants: Mapping[str, float]) -> Grid:
        """`constants` are the parameters that are the same on every path."""
        timing = {k: v for k, v in constants.items() if k in self.process.dynamics.timing_names}
        key = (tuple(times), step, *timing.items())
        if (grid := self._grids.get(key)) is None:
            grid = build_grid(self.process, self.timeline, times, step, timing)
            self._grids = dict([*self._grids.items(), (key, grid)][-_GRIDS_KEPT:])
        return grid

    def stack(self, numbers: Mapping[str, Tensor], count: int) -> tuple[Tensor, Tensor]:
        """The initial state `(state, path)` and the parameters `(parameter, path)`.

        Any choice of their columns can be run, since a path's series is among its parameters.
        """
        process, like = self.process, numbers[self.network.state_names[0]]
        hidden = {SERIES: 0.0} | process.initial(self.start)
        rows = torch.stack(
            [
                numbers[name].expand(count)
                if name in numbers
                else like.new_full((count,), hidden[name])
                for name in (*process.state_names, *process.parameter_names)
            ]
        )
        return rows[: len(process.state_names)], rows[len(process.state_names) :]

    def needs_double(self, grid: Grid) -> bool:
        """Whether float32 would fall short on any path."""
        process, first, last = self.process, grid.segments[0].start, grid.segments[-1].end
        steps = float(grid.steps)
        if process.dynamics.uses_time and last > first:
            # A late time has few digits left for a step.
            steps *= max(abs(first), abs(last), last - first) / (last - first)
        # A variable has no natural unit, so no size says that it is safe in float32.
        is_delicate = process.max_leaps > 0 or process.interrupts or bool(self.network.variables)
        return is_delicate or bool(self.network.rate_noises) or steps > SINGLE_STEPS

    def run(
        self,
        state: Tensor,
        parameters: Tensor,
        grid: Grid,
        seed: int,
        *,
        first_path: int = 0,
        dtype: torch.dtype = torch.float32,
    ) -> Tensor:
        """States `(time, state, path)` at the grid's reported times, in `dtype` or better.

        Paths run in float32 where that is enough. The others run again in float64, on the same
        random draws, so that each path's precision depends on that path alone. The result is
        float64 if any path is, since a small difference of large amounts may be observed.
        """
        gradients = torch.is_grad_enabled() and (state.requires_grad or parameters.requires_grad)
        name = self.driver_for(state.device, gradients)
        paths = torch.arange(first_path, first_path + state.shape[1], device=state.device)
        double = dtype == torch.float64 or gradients or self.needs_double(grid)
        try:
            return self._run(name, state, parameters, grid, seed, paths, double)
        except (RuntimeError, ImportError) as error:
            if (name, self.driver) != ("fused", "auto") or isinstance(
                error, torch.OutOfMemoryError
            ):
                raise
            # Triton may be there, and still lack a C compiler or refuse an old GPU.
            reason = str(error).strip().partition("\n")[0]
        states = self._run("torch", state, parameters, grid, seed, paths, double)
        _fusion.has_failed = True
        warnings.warn(
            f"torch.compile failed ({reason}). The slower torch driver runs.", stacklevel=2
        )
        return states

    def _run(
        self,
        name: str,
        state: Tensor,
        parameters: Tensor,
        grid: Grid,
        seed: int,
        paths: Tensor,
        double: bool,
    ) -> Tensor:
        if double:
            return self._driver(name, torch.float64)(state, parameters, grid, seed, paths, EXPLODED)
        single = self._driver(name, torch.float32)
        states = single(state, parameters, grid, seed, paths, _SINGLE_AMOUNT)
        underflows = ((parameters.abs() < _SINGLE_PARAMETER) & (parameters != 0)).any(0)
        again = ((states[-1, 0].isinf() | underflows) & state[0].isfinite()).nonzero()[:, 0]
        if len(again):
            states = states.double()
            states[:, :, again] = self._driver(name, torch.float64)(
                state[:, again], parameters[:, again], grid, seed, paths[again], EXPLODED
            )
        return states
