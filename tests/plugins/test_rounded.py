"""Measurements in whole numbers, from a continuous law."""

import math

import pytest
import torch
from scipy import special, stats

from pyro_cle.plugins import ByColumn, Censored, Exact, Gaussian, LogNormal, Rounded, StudentT
from pyro_cle.testing import check_observation_model


@pytest.mark.parametrize(
    "model",
    [
        Rounded(Gaussian(["A", "B"], "sd")),
        Rounded(LogNormal("A", 0.5)),
        Rounded(StudentT("A", 2.0, 4)),
        Censored(Rounded(Gaussian("A", 3.0)), lower=2, upper=42),
    ],
)
def test_the_density_matches_the_samples(model):
    check_observation_model(model)


def log_prob(datum, signal, sd):
    datum, signal, sd = (torch.tensor([x], dtype=torch.float64) for x in (datum, signal, sd))
    return float(Rounded(Gaussian("A", "sd")).log_prob(datum, signal, {"sd": sd}))


def test_far_tails_wide_laws_and_no_noise():
    assert log_prob(0, 3, 2) == pytest.approx(stats.norm.logcdf(0.5, 3, 2))
    far = special.logsumexp(stats.norm.logsf([89.5, 90.5]), b=[1, -1])
    assert log_prob(100, 10, 1) == pytest.approx(far) == log_prob(10, 100, 1)
    assert log_prob(1e7, 1.1e7, 1e6) == pytest.approx(stats.norm.logpdf(1e7, 1.1e7, 1e6))
    assert [log_prob(y, 0, 0) for y in (0, 2, 0.5, -1)] == [0, *[-math.inf] * 3]
    assert [log_prob(y, 3, 0) for y in (0, 2, 3, 4)] == [-math.inf, -math.inf, 0, -math.inf]


def test_what_cannot_be_rounded_is_refused():
    normal = Gaussian("A", 1.0)
    for model, message in (
        (Exact("A"), "no tail probability"),
        (ByColumn([normal]), "inside ByColumn"),
        (Censored(normal, 1), "Round first"),
    ):
        with pytest.raises(ValueError, match=message):
            Rounded(model)
    with pytest.raises(ValueError, match=r"2\.5 .* only whole numbers"):
        Rounded(normal).check_data(torch.tensor([[[1.0], [math.nan], [2.5]]]))
