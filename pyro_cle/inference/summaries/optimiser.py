"""Adam, with orthogonalised momentum (Muon) for the weight matrices.

It reaches Adam's loss in fewer steps. The tensors are so small that calls cost more than
arithmetic, so all of them share one vector, which torch's optimisers do not offer.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from pyro_cle.inference.summaries.orthogonal import orthogonaliser

_ADAM_RATE, _MUON_RATE = 5e-3, 0.015
_MOMENTUM, _SQUARES_DECAY = 0.9, 0.99
_LARGEST_GRADIENT = 2.0


class Optimiser:
    def __init__(self, module: nn.Module, matrices: Sequence[Tensor]) -> None:
        special = set(matrices)
        others = [p for p in module.parameters() if p.requires_grad and p not in special]
        matrices = [matrix for matrix in matrices if matrix.requires_grad]
        self._trainable = [*others, *matrices]
        sizes = [parameter.numel() for parameter in self._trainable]
        self._gradient, self._momentum, self._squares, self._move = (
            self._trainable[0].new_zeros(sum(sizes)) for _ in range(4)
        )
        self._gradients, self._moves = (
            [part.view(p.shape) for part, p in zip(flat.split(sizes), self._trainable, strict=True)]
            for flat in (self._gradient, self._move)
        )
        self._orthogonalisers = [orthogonaliser(move) for move in self._moves[len(others) :]]
        self._by_adam, self._steps = sum(sizes[: len(others)]), 0

    def descend(self, loss: Tensor, pace: float) -> None:
        """One step, at `pace` times the full learning rates."""
        found = torch.autograd.grad(loss, self._trainable, materialize_grads=True)
        self._steps += 1
        with torch.no_grad():
            torch._foreach_copy_(self._gradients, found)
            self._gradient *= (_LARGEST_GRADIENT / self._gradient.norm()).clamp(max=1.0)
            self._momentum.lerp_(self._gradient, 1 - _MOMENTUM)
            self._adam(slice(self._by_adam))
            self._muon(slice(self._by_adam, None))
            torch._foreach_sub_(self._trainable, self._moves, alpha=pace)

    def _adam(self, part: slice) -> None:
        squares = self._squares[part].lerp_(self._gradient[part].square(), 1 - _SQUARES_DECAY)
        size = (squares / (1 - _SQUARES_DECAY**self._steps)).sqrt_().add_(1e-8)
        rate = _ADAM_RATE / (1 - _MOMENTUM**self._steps)
        torch.div(self._momentum[part], size, out=self._move[part]).mul_(rate)

    def _muon(self, part: slice) -> None:
        move = self._move[part]
        torch.lerp(self._gradient[part], self._momentum[part], _MOMENTUM, out=move)
        for orthogonalise in self._orthogonalisers:
            orthogonalise()
        move *= _MUON_RATE
