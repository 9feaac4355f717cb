"""Adam, with orthogonalised momentum (Muon) for the weight matrices.

It reaches Adam's loss in fewer steps. torch's own Muon needs bfloat16, which many CPUs emulate.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

_ADAM_RATE, _MUON_RATE = 5e-3, 0.015
_MOMENTUM = 0.9
# Jordan's quintic, which drives every singular value towards 1.
_QUINTIC = (3.4445, -4.775, 2.0315)
_ITERATIONS = 5


def _orthogonalise(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalise(matrix.T).T
    linear, cubic, quintic = _QUINTIC
    x = matrix / (matrix.norm() + 1e-12)
    for _ in range(_ITERATIONS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic), x, beta=linear)
    return x


class Optimiser:
    def __init__(self, module: nn.Module, matrices: Sequence[Tensor]) -> None:
        self._trainable = [p for p in module.parameters() if p.requires_grad]
        self._momenta = {matrix: torch.zeros_like(matrix) for matrix in matrices}
        others = [p for p in self._trainable if p not in self._momenta]
        self._adam = torch.optim.Adam(others, betas=(0.9, 0.99), fused=True)

    def descend(self, loss: Tensor, pace: float) -> None:
        """One step, at `pace` times the full learning rates."""
        loss.backward()
        nn.utils.clip_grad_norm_(self._trainable, 2.0, foreach=True)
        self._adam.param_groups[0]["lr"] = pace * _ADAM_RATE
        self._adam.step()
        with torch.no_grad():
            for matrix, momentum in self._momenta.items():
                assert matrix.grad is not None
                momentum.mul_(_MOMENTUM).add_(matrix.grad)
                ahead = matrix.grad.add(momentum, alpha=_MOMENTUM)
                matrix.sub_(_orthogonalise(ahead), alpha=pace * _MUON_RATE)
        for parameter in self._trainable:
            parameter.grad = None
