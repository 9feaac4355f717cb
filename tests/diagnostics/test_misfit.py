import numpy as np
import pytest
import xarray as xr

from pyro_cle.diagnostics.misfit import misfits

SCORE = np.random.default_rng(0).normal(size=1000)


def messages(scores):
    residuals = xr.Dataset({"A": (("series", "time"), np.atleast_2d(scores))})
    return [each.text for each in misfits(residuals)]


@pytest.mark.parametrize("shape", [(1, 3), (1, 14), (1, 200), (20, 10)])
def test_the_right_model_is_seldom_called_a_misfit(shape):
    rng, trials = np.random.default_rng(1), 600
    alarms = sum(bool(messages(rng.normal(size=shape))) for _ in range(trials))
    assert alarms <= 0.005 * trials + 3 * (0.005 * trials) ** 0.5


@pytest.mark.parametrize(
    ("scores", "words"),
    [
        (SCORE[:50] - 1, "lie below"),
        (SCORE[:50] * 2, "scatter"),
        (np.r_[SCORE[:200], np.nan, np.inf], "1 lies over"),
        (np.sin(np.arange(60) / 3) + 0.5 * SCORE[:60], "same side"),
        (0.7 * SCORE[:30, None] + 0.7 * SCORE[100:400].reshape(30, 10), "same side"),
    ],
)
def test_each_kind_of_misfit_is_named(scores, words):
    (message,) = messages(scores)
    assert words in message


def test_a_slight_pattern_in_many_data_is_no_misfit():
    assert not messages(np.random.default_rng(0).normal(0.05, 1.03, (200, 100)))


def test_among_very_many_data_a_few_may_lie_a_little_too_far_but_none_much_too_far():
    scores = np.random.default_rng(0).normal(size=50_000)
    assert not messages(np.r_[scores, 6, 6, 6])
    assert "1 lies over" in messages(np.r_[scores, 10])[0]
    assert "9 lie over" in messages(np.r_[scores, [6] * 9])[0]
