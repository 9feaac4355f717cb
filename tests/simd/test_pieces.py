import pytest
import torch

from pyro_cle import CLE, Reaction
from pyro_cle.simd import compiler, lowering
from pyro_cle.simulation.engine import Engine
from pyro_cle.simulation.kernel.loops import kernel_for
from pyro_cle.simulation.tracing import trace_process


def ring(size):
    """Few molecules and a Hill function, so that the branches of a step are taken."""
    reactions = [
        Reaction(f"A{i} -> A{(i + 1) % size}", propensity=f"k * A{i} / (1 + A{(i + 2) % size}^n)")
        for i in range(size)
    ]
    return CLE({f"A{i}": 7 * i for i in range(size)}, {"k": 1.5, "n": 0.7}, reactions).double()


@pytest.fixture
def modules(monkeypatch, tmp_path):
    """The lengths of the modules that are compiled, in lines, with programs cut up early."""
    lengths, compile_one = [], compiler._object_code

    def counted(text, optimise):
        lengths.append(text.count("\n"))
        return compile_one(text, optimise)

    monkeypatch.setenv("PYRO_CLE_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiler, "_loaded", {})
    monkeypatch.setattr(compiler, "_object_code", counted)
    monkeypatch.setattr(lowering, "_LONGEST_WHOLE", 0)
    monkeypatch.setattr(lowering, "_PIECE", 60)
    return lengths


@pytest.mark.parametrize("integrator", ["strang", "gillespie"])
def test_a_program_in_pieces_gives_the_paths_of_torch(modules, monkeypatch, integrator):
    monkeypatch.setattr("pyro_cle.cle.step_and_cautions", lambda *_: (0.1, []))
    options = {"integrator": integrator, "num_paths": 70, "seed": 0}
    compiled, plain = (ring(3)([0.3, 0.8], driver=d, **options) for d in ("kernel", "torch"))
    assert len(modules) > 3
    assert torch.allclose(compiled, plain, rtol=1e-3, atol=1e-3)
    modules.clear()
    compiler._loaded.clear()
    assert torch.equal(ring(3)([0.3, 0.8], driver="kernel", **options), compiled)
    assert not modules


def test_pieces_do_not_grow_with_the_model_and_a_long_wait_is_announced(
    modules, monkeypatch, caplog
):
    monkeypatch.setattr(lowering, "_SLOW", 200)
    longest = []
    for size in (4, 16):
        assert "Compiling" not in caplog.text
        kernel_for(trace_process(Engine(ring(size)._network, "euler_maruyama").process), True)
        longest.append(max(modules[:-1]))
    assert longest[1] < 2 * longest[0]
    assert "Compiling this large model" in caplog.text
