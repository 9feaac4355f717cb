import math
import operator

import pytest
import torch

from pyro_cle import CLE, Reaction
from pyro_cle.simd import compiler
from pyro_cle.simd.operations import ON_NUMBERS
from pyro_cle.simulation.engine import Engine
from pyro_cle.simulation.grid import Grid, Segment
from pyro_cle.simulation.kernel.driver import KernelDriver
from pyro_cle.simulation.tracing import trace_process


def in_torch(name, arity):
    function = getattr(torch, name, None) or getattr(operator, name)
    return lambda x, y: function(*(x, y)[:arity])


# These two are exact to an absolute error, and are tested with the densities that use them.
ABSOLUTE = ("lgamma", "log_ndtr")
OPERATIONS = {
    name: in_torch(name, arity) for name, (arity, _) in ON_NUMBERS.items() if name not in ABSOLUTE
} | {
    "and": lambda x, y: (x > 0) & (y > 0),
    "or": lambda x, y: torch.logical_or(x > 0, y),
    "not": lambda x, y: ~(x > y),
    "clamp": lambda x, y: x.clamp(-1, 2) + y.clamp(min=0.5) + torch.clip(x, max=3),
    "constant powers": lambda x, y: x**0 + y**3 + x**0.5 + y**-2,
    "constant base": lambda x, y: 2**x,
    "constants": lambda x, y: torch.zeros_like(x) + torch.ones_like(x) / torch.full_like(y, 3),
    "nested where": lambda x, y: torch.where(x > 0, torch.where(y > 0, y.log(), x.log()), y.exp()),
}
SPECIAL = [0, 1, -1, 2, -3, 0.5, 2.5, 1e-8, -1e-8, 1e10, 800, -800, math.inf, -math.inf, math.nan]


class AllOperations:
    """Each result is three species, since one NaN or infinity would flag the whole path."""

    def step(self, system, state, t, h, noise):
        x, y = system._parameters["x"], system._parameters["y"]
        results = [operation(x, y) * torch.ones_like(t) for operation in OPERATIONS.values()]
        return [
            part
            for result in results
            for part in (
                torch.where(result.abs() < math.inf, result, 0.0),
                torch.where(result.abs() == math.inf, result.sign(), 0.0),
                torch.where(result != result, 1.0, 0.0),
            )
        ]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_operation_matches_torch(dtype):
    species = {f"X{i}": 0 for i in range(3 * len(OPERATIONS))}
    network = CLE(species, {"x": 1, "y": 1}, [Reaction("-> X0", rate=1)])._network
    special = torch.tensor(SPECIAL, dtype=dtype)
    ordinary = 3 * torch.randn(2, 2000, dtype=dtype, generator=torch.Generator().manual_seed(0))
    inputs = torch.cat([torch.cartesian_prod(special, special).T, ordinary], 1)
    count, limits = inputs.shape[1], torch.finfo(dtype)
    kernel = KernelDriver(trace_process(Engine(network, AllOperations()).process), dtype)
    start, segment = torch.zeros(len(species), count), Segment(0, 0.0, 1.0, 1)
    parts = kernel(start, inputs, Grid((segment,), (0,)), 0, torch.arange(count), limits.max)[
        0
    ].split(3)
    wrong = {}
    for (name, operation), (finite, sign, nan) in zip(OPERATIONS.items(), parts, strict=True):
        found = torch.where(nan == 1, math.nan, torch.where(sign == 0, finite, sign * math.inf))
        expected = operation(*inputs).to(dtype)
        agree = found.isclose(expected, 200 * limits.eps, 100 * limits.tiny, equal_nan=True)
        if name in ("pow", "sign"):
            # IEEE 754 has rules of its own here, which no propensity relies on.
            agree |= ~inputs.isfinite().all(0)
        if not agree.all():
            wrong[name] = torch.stack([*inputs, found, expected], 1)[~agree][:3].tolist()
    assert wrong == {}


class TestDiskCache:
    @pytest.fixture(autouse=True)
    def watch(self, tmp_path, monkeypatch):
        self.folder, self.compilations, self.monkeypatch = tmp_path / "cache", 0, monkeypatch
        monkeypatch.setenv("PYRO_CLE_CACHE_DIR", str(self.folder))
        compile_program = compiler._compile

        def counted(*args):
            self.compilations += 1
            return compile_program(*args)

        monkeypatch.setattr(compiler, "_compile", counted)

    def run_as_a_new_process(self, equation="X ->", k=1):
        self.monkeypatch.setattr(compiler, "_loaded", {})
        model = CLE({"X": 50}, {"k": k}, [Reaction(equation, rate="k")])
        return model([1], num_paths=4, integrator="euler_maruyama", step=0.1, seed=0)

    def test_a_kernel_is_compiled_once_for_a_structure(self):
        first = self.run_as_a_new_process()
        assert torch.equal(self.run_as_a_new_process(), first)
        assert not torch.equal(self.run_as_a_new_process(k=2), first)
        assert self.compilations == 1
        assert (self.run_as_a_new_process("X -> 2 X") > 50).all()
        assert self.compilations == 2

    @pytest.mark.parametrize("kept", [0, 10, -10])
    def test_a_damaged_file_is_replaced(self, kept):
        first = self.run_as_a_new_process()
        (stored,) = self.folder.iterdir()
        stored.write_bytes(stored.read_bytes()[:kept])
        for _ in range(2):
            assert torch.equal(self.run_as_a_new_process(), first)
        assert self.compilations == 2

    def test_a_folder_that_cannot_be_written_only_costs_compilations(self):
        self.folder.write_text("a file where the folder should be")
        assert torch.equal(self.run_as_a_new_process(), self.run_as_a_new_process())
        assert self.compilations == 2
