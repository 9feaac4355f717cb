import pytest
import torch
from torch import distributions

from pyro_cle.likelihood.machines.eager import interpret
from pyro_cle.simd.program import Untraceable
from pyro_cle.simd.tensor_tracing import trace_tensors


def added_in_place(x):
    y = x.clone()
    y += 2 * x
    return y


@pytest.mark.parametrize(
    "function",
    [
        lambda x: distributions.StudentT(4.0, x[0], x[1]).log_prob(x[2:]),
        lambda x: distributions.Gamma(x[:2], 2.0).log_prob(x[2:]),
        lambda x: distributions.Cauchy(x[:2], x[2]).log_prob(x[3]),
        lambda x: distributions.NegativeBinomial(x[0], logits=x[1].log()).log_prob(x.round()),
        lambda x: (3 - x) / x.flip(0) + 1 / x + 2**x - x**2 + x**-1.5,
        lambda x: x.where((x > 2) & ~(x > 4), -x).masked_fill(x < 1, 0.5).clamp(max=3),
        lambda x: torch.cat([x.view(2, 2).sum(0), x.view(2, 2).mT.logsumexp(1)]) + torch.arange(4),
        lambda x: torch.special.ndtr(x) + torch.erf(x) + x.frac() + x % 1.5 + x.log2(),
        added_in_place,
    ],
)
def test_a_traced_function_gives_what_torch_gives(function):
    rows = 0.2 + 5 * torch.rand(20, 4, generator=torch.Generator().manual_seed(0)).double()
    found = interpret(trace_tensors(function, 4), list(rows.T), None, lambda x: rows[:, 0] * 0 + x)
    expected = torch.stack([function(row) for row in rows])
    torch.testing.assert_close(torch.stack(found, 1), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x if x[0] > 0 else -x, "branches"),
        (lambda x: x.sort().values, "sort"),
        (lambda x: torch.zeros(4).add_(x), "fills a tensor"),
        (lambda x: x.to(torch.int64), "'to'"),
        (lambda x: x[x > 1], "cannot be traced"),
    ],
)
def test_what_cannot_be_followed_is_refused_with_its_cause(function, cause):
    with pytest.raises(Untraceable, match=cause):
        trace_tensors(function, 4)
