"""Running a network over a grid: the choice of driver and precision, and events."""

import threading
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from pyro_cle import registry
from pyro_cle.model.evaluation import evaluate
from pyro_cle.model.expression import TIME, Expression
from pyro_cle.model.network import Network
from pyro_cle.model.system import System
from pyro_cle.simd.program import Untraceable
from pyro_cle.simulation.grid import Grid, Segment
from pyro_cle.simulation.kernel.driver import KernelDriver
from pyro_cle.simulation.torch_driver import TorchDriver
from pyro_cle.simulation.tracing import AnyIntegrator, TracedStep, leaps, trace_step

Driver = Literal["auto", "kernel", "torch", "fused"]

#: A path is exploded, and infinite from then on, once an amount passes this.
EXPLODED = 1e30
# Beyond these, float32 would start to lose small increments.
_SINGLE_AMOUNT = 2.0**17
SINGLE_STEPS = 2**15
_SINGLE_PARAMETER = 1e-18

_built: WeakKeyDictionary[Network, dict[tuple, Any]] = WeakKeyDictionary()
_building = threading.RLock()


class Engine:
    def __init__(
        self, network: Network, integrator: str | AnyIntegrator, driver: Driver = "auto"
    ) -> None:
        if driver not in get_args(Driver):
            raise ValueError(f"driver must be one of {get_args(Driver)}, not {driver!r}.")
        if isinstance(integrator, str):
            integrator = registry.find("integrators", integrator)()
        if isinstance(integrator, type) or not (hasattr(integrator, "step") or leaps(integrator)):
            raise TypeError(
                f"{integrator!r} is no integrator. Give a name, or an instance such as Strang()."
            )
        self.network, self.driver = network, driver
        self.integrator: Any = integrator

    def _cached(self, *key: Any, build: Any) -> Any:
        table = _built.setdefault(self.network, {})
        key = (type(self.integrator), registry.describe(self.integrator), *key)
        with _building:
            if key not in table:
                table[key] = build()
        return table[key]

    def _trace(self) -> TracedStep | None:
        try:
            return trace_step(self.network, self.integrator)
        except Untraceable as error:
            reason = f"The step of {type(self.integrator).__name__} cannot be compiled: {error}"
        # If it fails on real tensors too, that is the error to show.
        ones = torch.ones(len(self.network.species) + len(self.network.parameters), 2).cpu()
        state, parameters = ones.tensor_split([len(self.network.species)])
        probe = TorchDriver(self.network, self.integrator, torch.float64, fuse=False)
        probe(state, parameters, [Segment(0, 0.0, 1e-9, 1)], 0, torch.arange(2).cpu(), EXPLODED)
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
            return {"cpu": "kernel", "cuda": "fused"}.get(device.type, "torch")
        return self.driver

    def _driver(self, name: str, dtype: torch.dtype) -> KernelDriver | TorchDriver:
        if name == "kernel":
            program = self._cached("program", self.driver, build=self._trace)
            return self._cached(name, dtype, build=lambda: KernelDriver(program, dtype))
        if name == "torch":
            return TorchDriver(self.network, self.integrator, dtype, fuse=False)
        return self._cached(
            name, dtype, build=lambda: TorchDriver(self.network, self.integrator, dtype, fuse=True)
        )

    def stack(self, numbers: Mapping[str, Tensor], count: int) -> tuple[Tensor, Tensor]:
        """The initial state `(species, path)` and the parameters `(parameter, path)`."""
        names = (*self.network.species, *self.network.parameters)
        rows = torch.stack([numbers[name].expand(count) for name in names])
        return rows[: len(self.network.species)], rows[len(self.network.species) :]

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
        """States `(time, species, path)` at the grid's reported times.

        Paths run in float32 where that is enough. The others run again in float64, on the same
        random draws, so that each path's precision depends on that path alone.
        """
        gradients = torch.is_grad_enabled() and (state.requires_grad or parameters.requires_grad)
        name = self.driver_for(state.device, gradients)
        paths = torch.arange(first_path, first_path + state.shape[1], device=state.device)
        if (
            dtype == torch.float64
            or gradients
            or grid.steps > SINGLE_STEPS
            or leaps(self.integrator)
        ):
            return self._pass(name, torch.float64, state, parameters, grid, seed, paths).to(dtype)
        states = self._pass(name, torch.float32, state, parameters, grid, seed, paths)
        underflows = ((parameters.abs() < _SINGLE_PARAMETER) & (parameters != 0)).any(0)
        again = ((states[-1, 0].isinf() | underflows) & state[0].isfinite()).nonzero()[:, 0]
        if len(again):
            states[:, :, again] = self._pass(
                name, torch.float64, state[:, again], parameters[:, again], grid, seed, paths[again]
            ).float()
        return states.to(dtype)

    def _pass(
        self,
        name: str,
        dtype: torch.dtype,
        state: Tensor,
        parameters: Tensor,
        grid: Grid,
        seed: int,
        paths: Tensor,
    ) -> Tensor:
        driver = self._driver(name, dtype)
        limit = EXPLODED if dtype == torch.float64 else _SINGLE_AMOUNT
        parts: list[Tensor] = []
        first = 0
        for last, segment in enumerate(grid.segments, 1):
            if segment.events or last == len(grid.segments):
                part = driver(state, parameters, grid.segments[first:last], seed, paths, limit)
                if segment.events:
                    state = self._apply(segment.events, part[-1], parameters, segment.end, limit)
                    part = torch.cat([part[:-1], state[None]])
                parts.append(part)
                first = last
        states = torch.cat(parts) if len(parts) > 1 else parts[0]
        if grid.reported[-1] - grid.reported[0] == len(grid.reported) - 1:
            return states[grid.reported[0] :]
        return states[list(grid.reported)]

    def system(self, parameters: Tensor) -> System:
        return System(self.network, dict(zip(self.network.parameters, parameters, strict=True)))

    def _apply(
        self,
        events: Sequence[Mapping[str, Expression]],
        state: Tensor,
        parameters: Tensor,
        time: float,
        limit: float,
    ) -> Tensor:
        values = dict(zip(self.network.parameters, parameters.to(state.dtype), strict=True))
        values[TIME.name] = torch.full_like(state[0], time)
        amounts = list(state)
        for assignments in events:
            values |= zip(self.network.species, amounts, strict=True)
            amounts = [
                evaluate(assignments[name], values).relu() if name in assignments else x
                for name, x in zip(self.network.species, amounts, strict=True)
            ]
        after = torch.stack(amounts)
        return torch.where(state[0].isfinite() & (after.abs() <= limit).all(0), after, torch.inf)
