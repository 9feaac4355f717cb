import json
import math

import numpy as np
import pytest

from pyro_cle import CLE, Event, Input, Reaction, Variable
from pyro_cle.model.description import describe_model
from pyro_cle.model.evaluation import evaluate_at
from pyro_cle.model.parser import parse

X = np.array([-30, -1.5, -1, -0.3, 1e-9, 0.3, 1, 1.5, 30])
RIGHT = {
    **{f"{name}(x)": getattr(np, name) for name in ("sinh", "cosh")},
    **{
        f"a{name}(x)": getattr(np, f"arc{name}")
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    "sec(x)": lambda x: 1 / np.cos(x),
    "coth(x)": lambda x: 1 / np.tanh(x),
    "acsc(x)": lambda x: np.arcsin(1 / x),
    "quotient(x, 0.4)": lambda x: np.trunc(x / 0.4),
    "rem(x, 0.7)": lambda x: np.fmod(x, 0.7),
    "xor(x > 0, x > 0.5, 2 * (x > 2))": lambda x: (x > 0) ^ (x > 0.5) ^ (x > 2),
    "factorial(abs(x))": np.vectorize(lambda x: math.gamma(abs(x) + 1)),
}


@pytest.mark.parametrize("text", RIGHT)
def test_a_function_has_its_usual_values(text):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(evaluate_at(parse(text), {"x": X}), RIGHT[text](X), rtol=1e-12)


def test_the_functions_compile():
    with np.errstate(all="ignore"):
        right = [float(function(np.float64(0.3))) for function in RIGHT.values()]
    finite = {f"V{i}": Variable(0, f) for i, f in enumerate(RIGHT) if math.isfinite(right[i])}
    model = CLE({}, {"x": 0.3}, [], variables=finite)
    found = model([1], step=1, driver="kernel").flatten().tolist()
    assert found == pytest.approx([value for value in right if math.isfinite(value)])


@pytest.mark.parametrize("text", ["max(A)", "min(A)"])
def test_an_extreme_of_one_thing_is_refused(text):
    with pytest.raises(ValueError, match=f"{text[:3]} takes 2 or more"):
        parse(text)


def test_a_model_is_described_in_the_users_words():
    model = CLE(
        {"A": "n"},
        {"k": 1, "n": 5},
        [Reaction("2 A ->", rate="k + 1", name="loss")],
        variables={"V": Variable(1, "k * V")},
        inputs={"rain": Input([0, 7], [1, 2])},
        events=[Event(1, {"A": "A + 1"}, every=2)],
    )
    assert json.loads(json.dumps(describe_model(model))) == {
        "reactions": [{"name": "loss", "equation": "2 A ->", "rate": "(k + 1) * A * (A - 1) / 2"}],
        "species": {"A": "n"},
        "parameters": {"k": 1, "n": 5},
        "variables": {"V": "starts at 1, rate k * V"},
        "inputs": {"rain": "2 values from t = 0 to 7, linear between"},
        "events": ["at 1, every 2: A = A + 1"],
    }
    assert "k * V" in model._repr_html_()
