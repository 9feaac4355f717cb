"""Densities from resampled particles, among which some are repeated many times."""

from typing import Any

import numpy as np

_BINS = 300
_MAX_KERNELS = 600
#: The width in sd of the middle 30% of a normal law.
_MIDDLE_WIDTH = 0.77


def density(
    draws: np.ndarray, effective_size: float, limits: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian kernel estimate, on fine bins: their heights, and their edges.

    Where the draws reach one of `limits` it is reflected, and so keeps its height at a bound.
    """
    low, high = np.quantile(draws, [0.0005, 0.9995])
    if low == high:
        room = abs(low) / 2000 or 0.05
        return np.array([0.5 / room]), np.array([low - room, low + room])
    # The narrowest part sets the width, where the sd would merge two modes.
    quantiles = np.quantile(draws, np.linspace(0, 1, 21))
    scale = min(draws.std(), (quantiles[6:] - quantiles[:-6]).min() / _MIDDLE_WIDTH or np.inf)
    width = max(1.4 * scale * effective_size**-0.2, (high - low) / _BINS)
    low, high = np.clip(limits, [low - 4 * width, high], [low, high + 4 * width])
    counts, edges = np.histogram(draws, _BINS, (low, high))
    middles, filled = (edges[1:] + edges[:-1]) / 2, counts > 0
    centres, counts = middles[filled, None], counts[filled]

    def smoothed(widths: Any) -> np.ndarray:
        images = np.stack([centres, 2 * low - centres, 2 * high - centres])
        kernels = np.exp(-0.5 * ((middles - images) / widths) ** 2).sum(0)
        return counts @ (kernels / kernels.sum(1, keepdims=True))

    # Abramson's rule: wider kernels in the tails, where one heavy particle would make a bump.
    pilot = np.log(smoothed(width)[filled])
    widths = width * np.exp((np.average(pilot, weights=counts) - pilot) / 2)
    return smoothed(widths[:, None]) / np.diff(edges) / len(draws), edges


def depth(points: np.ndarray, effective_size: float) -> np.ndarray:
    """For each of `points` `(draw, 2)`, the share of them that lie where they are denser."""
    scaled = (points - points.mean(0)) / np.where(points.std(0) > 0, points.std(0), 1)
    variances, directions = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    scores = scaled @ directions / np.sqrt(variances.clip(1e-12)) * effective_size ** (1 / 6) / 1.3
    centres = scores[:: -(-len(scores) // _MAX_KERNELS)]
    gaps = (scores**2).sum(1)[:, None] + (centres**2).sum(1) - 2 * scores @ centres.T
    heights = np.exp(-0.5 * gaps).sum(1)
    return np.searchsorted(np.sort(-heights), -heights) / len(heights)
