import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyro_cle.model.evaluation import evaluate_at
from pyro_cle.model.expression import Expression, divide_out, names_in
from pyro_cle.model.parser import parse


def value(text, **names):
    return float(evaluate_at(parse(text), names))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * 3", 7),
        ("(1 + 2) * 3", 9),
        ("8 - 3 - 2", 3),
        ("8 / 4 / 2 * 3", 3),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2 ** -1 * 6", 3),
        ("2 * -3 + +1", -5),
        ("1.5e2 + .5 + 2. + 1E-1", 152.6),
        ("exp(1) + ln(2) + log(2) + log10(100)", math.e + math.log(4) + 2),
        ("sqrt(9) + abs(-2) + pow(2, 3)", 13),
        ("sin(1) + cos(2) + tan(3)", math.sin(1) + math.cos(2) + math.tan(3)),
        ("tanh(1) + floor(1.5) + ceil(1.5)", math.tanh(1) + 3),
        ("min(3, 1, 2) + max(3, 7)", 8),
        ("mod(-1, 24)", 23),
        ("where(1 < 2, 3, 4) + where(0, 10, 20)", 23),
        ("(1 <= 1) + (1 >= 2) + (1 == 1) + (1 != 1) + (2 > 1)", 3),
        ("1 or 0 and 0", 1),
        ("not 1 > 2 and 0", 0),
        ("!0 && (0 || 5)", 1),
    ],
)
def test_arithmetic(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-12)


def test_names_have_no_meaning_of_their_own():
    names = {"S", "I", "E", "N", "lambda", "gamma", "exp", "β", "_x1"}
    assert names_in(parse(" + ".join(names))) == names


def test_a_long_sum_is_not_too_deep():
    assert value(" + ".join(["1"] * 3000)) == 3000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "found the end"),
        ("a +", "found the end"),
        ("a * * b", "found '*'"),
        ("a and or", "found 'or'"),
        ("2 k", "expected an operator before 'k'"),
        ("a.b", "expected an operator before '.'"),
        ("a = b", "expected an operator before '='"),
        ("(a + b", "expected ')', found the end"),
        ("1 < t < 2", "comparisons do not chain"),
        ("1e999", "too large a number"),
        ("exp(a, b)", "exp takes 1 argument(s), not 2"),
        pytest.param("(" * 500 + "a" + ")" * 500, "nests deeper", id="brackets"),
        pytest.param("a^" * 500 + "a", "nests deeper", id="powers"),
        pytest.param("a+" * 60_000 + "a", "limit of 100000 characters", id="length"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        parse(text)


@given(st.text("ab1.e+-*/^(),<=!& ", max_size=12))
def test_any_text_gives_a_tree_or_a_value_error(text):
    try:
        assert isinstance(parse(text), Expression)
    except ValueError as error:
        assert repr(text) in str(error)


@pytest.mark.parametrize(
    "text", ["X", "k * X / (k + X)", "X^2.5", "k * X - X * X", "where(k > 1, X, 0)"]
)
def test_dividing_a_species_out(text):
    quotient = evaluate_at(divide_out(parse(text), "X"), {"X": 3, "k": 7})
    assert 3 * float(quotient) == pytest.approx(value(text, X=3, k=7))


@pytest.mark.parametrize("text", ["k", "k + X", "k / X", "X^0.5", "where(X > 0, k, X)"])
def test_a_species_that_is_no_factor_is_not_divided_out(text):
    assert divide_out(parse(text), "X") is None
