"""Whitening and Gaussian fits that survive degenerate samples."""

import torch
from torch import Tensor


def whitening(covariance: Tensor, floor: float = 1e-8) -> Tensor:
    """W such that `x @ W` has unit covariance, turning the axes as little as possible.

    The correlation's eigenvalues are raised by `floor`. A constant coordinate is left unscaled.
    """
    covariance = torch.atleast_2d(covariance)
    variances = covariance.diagonal()
    sd = torch.where(variances > 0, variances, 1.0).sqrt()
    correlation = covariance / sd / sd[:, None] + torch.diag((variances <= 0).to(sd))
    values, vectors = torch.linalg.eigh(correlation)
    return (vectors / (values.clamp(min=0) + floor).sqrt()) @ vectors.T / sd[:, None]


def scatter(samples: Tensor) -> Tensor:
    """The covariance `(..., d, d)` of each sample `(..., n, d)`."""
    centred = samples - samples.mean(-2, keepdim=True)
    return centred.mT @ centred / (samples.shape[-2] - 1)


def gaussian_log_density(points: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
    """Up to a constant, `(..., n)` for points `(..., n, d)`; NaN where the fit is singular."""
    factor, failed = torch.linalg.cholesky_ex(covariance)
    scores = torch.linalg.solve_triangular(factor, (points - mean).mT, upper=False)
    log_volume = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
    return torch.where(
        failed[..., None] == 0, -0.5 * scores.square().sum(-2) - log_volume, torch.nan
    )
