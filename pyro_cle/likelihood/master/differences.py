"""The gradient and the curvature of a log likelihood that is smooth to ten digits.

The kernel has lanes to spare, so the points of the differences are all solved side by side.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from pyro_cle.likelihood.protocol import Derivatives, Estimate

_NUDGE = 2e-4


def by_differences(
    function: Callable[[Tensor], Estimate], theta: Tensor, widths: Tensor
) -> Derivatives:
    """An unknown is nudged by its width, or in its logarithm where that is 0.

    The information is the observed one, with the sign of any negative curvature turned.
    """
    size, is_log = theta.shape[1], (widths == 0) & (theta != 0)
    scale = torch.where(is_log, theta, torch.where(widths > 0, widths, 1.0))
    eye = torch.eye(size, dtype=theta.dtype, device=theta.device)
    i, j = torch.triu_indices(size, size, 1, device=theta.device)
    nudges = _NUDGE * torch.cat([0 * eye[:1], eye, -eye, eye[i] + eye[j]])[:, None]
    points = theta + scale * torch.where(is_log, nudges.expm1(), nudges)
    values, work = function(points.flatten(0, 1))
    values = values.view(len(nudges), -1).T
    up, down, both = (values[:, 1:] - values[:, :1]).split([size, size, len(i)], 1)
    # At the edge of what is possible, one side has to do.
    slope = torch.where(down.isfinite(), torch.where(up.isfinite(), (up - down) / 2, -down), up)
    bend = torch.diag_embed(up + down)
    bend[:, i, j] = bend[:, j, i] = both - up[:, i] - up[:, j]
    sizes, axes = torch.linalg.eigh(bend.nan_to_num(0.0, 0.0, 0.0))
    by = _NUDGE * scale
    information = (axes * sizes.abs()[:, None]) @ axes.mT / by[:, None] / by[:, :, None]
    gradient = (slope / by).nan_to_num(0.0, 0.0, 0.0)
    return Derivatives(values[:, 0], gradient, information.nan_to_num(0.0, 0.0, 0.0), work)
