import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyro_cle.results.report.determination import combinations, undetermined
from pyro_cle.results.report.verdict import verdict_on
from pyro_cle.results.summary import rounded

RNG = np.random.default_rng(0)
A, B, SCORE = RNG.uniform(1, 9, 1000), RNG.uniform(1, 9, 1000), RNG.normal(size=1000)
ERROR = np.exp(0.02 * RNG.normal(size=1000))
PRIOR = {name: RNG.uniform(0.01, 100, 1000) for name in "abc"}


@pytest.mark.parametrize(
    ("posterior", "formula", "value"),
    [
        ({"a": A, "b": 6 * ERROR / A, "c": B}, "a * b", 6),
        ({"a": A, "b": A * ERROR / 4}, "a / b", 4),
        ({"a": A, "b": A / 4 + 0.02 * SCORE}, "a / b", 4),
        ({"a": (A - 0.99), "b": abs(2 * (A - 0.99) + 0.2 * SCORE)}, "a / b", 0.5),
        ({"a": A, "b": A + 5 * ERROR}, "a - b", -5),
        ({"a": A, "b": (ERROR / A) ** 0.5}, "a * b^2", 1),
        ({"a": A, "b": 10 * ERROR - A}, "a + b", 10),
        ({"a": A, "b": B, "c": A * B * ERROR / 2}, "a * b / c", 2),
    ],
)
def test_what_is_determined_only_together_is_found(posterior, formula, value):
    (tie,) = combinations(posterior, PRIOR)
    assert (tie.formula, tie.is_loose) == (formula, True)
    assert np.median(tie.draws) == pytest.approx(value, rel=0.02)


def test_ties_that_matter_little_or_are_the_priors_own():
    assert not combinations({"a": A, "b": B, "c": A + 2 * SCORE}, PRIOR)
    (tie,) = combinations({"a": 50 + SCORE, "b": 50 * ERROR**0.1 + SCORE}, PRIOR)
    assert not tie.is_loose
    assert not combinations({"a": A, "b": np.log(A)}, {"a": PRIOR["a"], "b": np.log(PRIOR["a"])})
    (tie,) = combinations({"a": A, "b": np.tanh(3 * (A - 5)) + 1e-3 * A}, PRIOR)
    assert (tie.names, tie.formula) == (["a", "b"], None)


def test_an_unknown_that_fills_its_prior_is_undetermined_on_any_scale():
    posterior = {"a": np.exp(3 * SCORE), "b": np.exp(SCORE), "c": np.ones(1000)}
    assert undetermined(posterior, dict.fromkeys("abc", np.exp(3 * SCORE[::-1]))) == ["a"]


def test_a_warning_or_too_few_draws_spoil_the_verdict(made_up):
    assert verdict_on(made_up()).headline == "This fit passed its checks."
    assert "approximate" in verdict_on(made_up(method="summaries")).headline
    for attributes in ({"warnings": '["Widen the prior."]'}, {"weights_ess": 40}):
        assert verdict_on(made_up(**attributes)).level == "doubtful"


@given(st.floats(-1e12, 1e12), st.floats(1e-6, 10))
def test_rounding_stays_well_within_the_spread(value, share):
    spread = abs(value) * share
    assert abs(float(rounded(value, spread)) - value) <= 0.051 * spread + 1e-300
