"""The precision in which measurements are kept."""

import numpy as np

# Rounding by this share of a column's range is harmless beside any noise.
_HARMLESS = 1e-4


def narrowed(values: np.ndarray) -> np.ndarray:
    """Float64 `values` `(..., column)` as float32, unless that would damage them."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        narrow = values.astype(np.float32)
        rows = values.reshape(-1, values.shape[-1])
        spread = np.fmax.reduce(rows) - np.fmin.reduce(rows)
        # A column with no spread has nothing to judge by, so float32 must hold its digits.
        level = np.fmax.reduce(rows)
        is_level = (spread == 0) & (level.astype(np.float32).astype(str).astype(float) != level)
        is_level &= level.astype(np.float32) != level
        blurs = is_level | ((spread > 0) & (np.abs(narrow - values) > _HARMLESS * spread))
    changes_a_count = (values == np.round(values)) & (narrow != values)
    underflows = (values != 0) & (np.abs(values) < np.finfo(np.float32).tiny)
    return values if (changes_a_count | underflows | blurs).any() else narrow
