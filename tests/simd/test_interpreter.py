import pytest
import torch

from pyro_cle import CLE, Event, Reaction
from pyro_cle.simd import compiler, interpreter


@pytest.mark.parametrize("integrator", ["strang", "gillespie"])
def test_a_program_in_a_table_gives_the_paths_of_torch(monkeypatch, tmp_path, integrator):
    monkeypatch.setenv("PYRO_CLE_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiler, "_loaded", {})
    monkeypatch.setattr(interpreter, "_LONGEST_COMPILED", 0)
    monkeypatch.setattr(interpreter, "Lowering", None)
    monkeypatch.setattr("pyro_cle.cle.step_and_cautions", lambda *_: (0.1, []))
    law = "k * A[i] / (1 + A[i + 1]^0.7) * (A[i] < 12 or t > 0.5)"
    model = CLE(
        {"A[i]": [0, 7, 14, 3, 9]},
        {"k": 1.5},
        [Reaction("A[i] -> A[i + 1]", propensity=law), Reaction("-> A[0]", 5)],
        events=[Event(0.4, {"A[2]": "binomial(A[2], 0.5)"})],
        indices={"i": range(5)},
    ).double()
    options = {"integrator": integrator, "num_paths": 40, "seed": 0}
    walked, plain = (model([0.3, 0.8], driver=d, **options) for d in ("kernel", "torch"))
    assert torch.allclose(walked, plain, rtol=1e-3, atol=1e-3)
