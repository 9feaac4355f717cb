import numpy as np
import pytest

from pyro_cle import CLE, Reaction
from pyro_cle.model.counts import on_counts
from pyro_cle.model.evaluation import evaluate_at
from pyro_cle.model.module import network_of
from pyro_cle.model.parser import parse

MODEL = CLE({"X": 3}, {}, [Reaction("X ->", rate=1)])


@pytest.mark.parametrize("level", [0, 0.5, 1, 3, 3.5])
@pytest.mark.parametrize("form", ["X > {}", "X >= {}", "X < {}", "X <= {}", "{} < X", "{} >= X"])
def test_a_condition_on_a_count_turns_at_a_whole_number(form, level):
    written = parse(form.format(level))
    read = on_counts(written, network_of(MODEL))
    whole = evaluate_at(written, {"X": np.arange(6)})
    assert evaluate_at(read, {"X": np.arange(6)}).tolist() == whole.tolist()
    between = evaluate_at(read, {"X": np.arange(5) + 0.9})
    assert between.tolist() == (whole[:-1] * whole[1:]).tolist()


@pytest.mark.filterwarnings("error")
def test_rounding_a_fraction_of_a_molecule_gets_a_warning():
    options = {"integrator": "gillespie", "driver": "torch"}
    MODEL([1e-3], {"X": 100.4}, **options)
    with pytest.warns(UserWarning, match=r"X \(0.3\) is rounded.*system_size"):
        MODEL([1], {"X": 0.3}, **options)
