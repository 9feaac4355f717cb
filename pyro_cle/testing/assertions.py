"""What the checks share: their sample size, and failing with a cause."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

DRAWS = 20_000
#: In standard errors. Wide, since a check makes up to hundreds of comparisons.
TOLERANCE = 5.0


def check_like(result: Any, like: Tensor, source: str) -> None:
    def described(x: Any) -> str:
        return f"{x.dtype} of shape {tuple(x.shape)}" if isinstance(x, Tensor) else repr(type(x))

    require(
        described(result) == described(like),
        f"{source} must give {described(like)}, like its input, not {described(result)}.",
    )


def same(left: Tensor, right: Tensor) -> bool:
    return torch.allclose(left, right, rtol=0, atol=0, equal_nan=True)


def require(condition: bool | Tensor, cause: str) -> None:
    # Not `assert`, which python -O removes.
    if not condition:
        raise AssertionError(cause)


@contextmanager
def blaming(action: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise AssertionError(f"{action} raised {type(error).__name__}: {error}") from error
