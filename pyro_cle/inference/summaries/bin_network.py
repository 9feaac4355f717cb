"""The probability of each bin of the snapshots' histograms, learned as a function of the unknowns.

Cells are independent, so the counts are multinomial and this is all of their likelihood. A few
simulated cells at each of many values teach it, where ABC would need whole data sets.
"""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from pyro_cle.inference.priors.base import seeded

_WIDTH = 24
_SPARE_RANK = 1
_DECAY = 1.0
_STEPS_BETWEEN_CHECKS, _PATIENCE = 15, 3
_NUMBERS_AT_ONCE = 2**20


class BinNetwork(nn.Module):
    """Twins, which learn from separate halves of the simulations: their gap shows their error.

    Args:
        inputs: The number of unknowns, which come standardised.
        shapes: `(histogram, bin, shape)`.
        usual: `(histogram, bin)`: the counts of all simulations.
        scale: About how much a log probability changes over one unit of the inputs.
    """

    def __init__(self, inputs: int, shapes: Tensor, usual: Tensor, scale: float, seed: int) -> None:
        super().__init__()
        self._shapes, self._scale = scale * shapes, scale
        self._usual = (usual + 0.1).log().log_softmax(1)
        # Nearby laws differ in about as many ways as there are unknowns. More would learn noise.
        width, rank = max(_WIDTH, 4 * inputs), inputs + _SPARE_RANK + int(8 * scale)
        with seeded(seed):
            self.first = nn.Parameter(torch.randn(2, inputs, width) / inputs**0.5)
            self.second = nn.Parameter(torch.randn(2, width, width) / width**0.5)
            self.biases = nn.Parameter(0.5 * torch.randn(2, 2, 1, width))
            third = 0.1 * torch.randn(2, width, rank) / width**0.5
        self.third = nn.Parameter(torch.cat([third, torch.eye(inputs, rank).expand(2, -1, -1)], 1))
        self.last = nn.Parameter(torch.zeros(2, rank, len(shapes), shapes.shape[2]))
        self.offsets = nn.Parameter(torch.zeros(2, *usual.shape))

    def forward(self, x: Tensor) -> Tensor:
        """Log probabilities `(twin, histogram, bin, row)`, for `x` `(twin, row, input)`."""
        hidden = silu(torch.baddbmm(self.biases[0], x, self.first))
        hidden = silu(torch.baddbmm(self.biases[1], hidden, self.second))
        reading = torch.einsum("twhs,hbs->thbw", self.last, self._shapes).flatten(1, 2)
        offsets = (self._usual + self._scale * self.offsets).flatten(1)[..., None]
        logits = torch.baddbmm(offsets, reading, (torch.cat([hidden, x], 2) @ self.third).mT)
        return logits.unflatten(1, self._usual.shape).log_softmax(2)

    def learn(self, x: Tensor, counts: Tensor, steps: int, go_on: Callable[[], bool]) -> None:
        """From `counts` `(row, histogram, bin)`. All at once, since the signal is weak."""
        rows = len(x) // 2 * 2
        x = x[:rows].unflatten(0, (-1, 2)).transpose(0, 1).contiguous()
        counts = counts[:rows].unflatten(0, (-1, 2)).permute(1, 2, 3, 0).contiguous()
        unit = float(counts.sum()) * self._scale**2
        optimiser = torch.optim.LBFGS(
            self.parameters(),
            max_iter=_STEPS_BETWEEN_CHECKS,
            history_size=20,
            tolerance_grad=0.0,
            tolerance_change=1e-12,
            line_search_fn="strong_wolfe",
        )

        def gain(inputs: Tensor, seen: Tensor) -> Tensor:
            return (seen * (self(inputs) - self._usual[..., None])).sum(3).double().sum()

        def loss() -> Tensor:
            optimiser.zero_grad()
            matrices = (self.first, self.second, self.third, self.last)
            value = (
                0.5 * _DECAY * sum(m.square().sum() for m in matrices) - gain(x, counts)
            ) / unit
            value.backward()
            return value

        # Each twin is tested on the other's half, and both stop before they learn its noise.
        best, best_check, kept = -math.inf, 0, copy.deepcopy(self.state_dict())
        for check in range(steps // _STEPS_BETWEEN_CHECKS):
            with torch.enable_grad():
                optimiser.step(loss)
            with torch.no_grad():
                score = float(gain(x.flip(0), counts.flip(0)))
            if score > best:
                best, best_check, kept = score, check, copy.deepcopy(self.state_dict())
            if check - best_check >= _PATIENCE or not go_on():
                break
        self.load_state_dict(kept)

    @torch.no_grad()
    def log_likelihoods(self, x: Tensor, counts: Tensor) -> Tensor:
        """`(twin, row)`, of `counts` `(histogram, bin)`, up to a constant."""
        parts = (
            counts.flatten() @ (self(part.expand(2, -1, -1)) - self._usual[..., None]).flatten(1, 2)
            for part in x.split(_NUMBERS_AT_ONCE // counts.numel() + 1)
        )
        return torch.cat([*parts], 1).double()
