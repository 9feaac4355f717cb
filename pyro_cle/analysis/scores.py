"""How good forecasts were."""

import numpy as np
import pandas as pd


def crps(draws: np.ndarray, observed: float) -> float:
    """The continuous ranked probability score of the draws' own law: E|X - y| - E|X - X'| / 2."""
    if not (count := len(draws)):
        return np.nan
    half_spread = np.sort(draws) @ (2 * np.arange(1, count + 1) - count - 1) / count**2
    return float(np.abs(draws - observed).mean() - half_spread)


def summarize_backtest(table: pd.DataFrame) -> pd.DataFrame:
    """By column and rows ahead: the share in the 90% band, and the mean scores."""
    ahead = table.groupby("origin")["time"].rank(method="dense").astype(int)
    is_within = table["observed"].between(table["q05"], table["q95"])
    scored = table.assign(ahead=ahead, within=is_within).dropna(subset=["crps"])
    found = scored.groupby(["column", "ahead"], sort=False).agg(
        forecasts=("crps", "size"),
        within_90=("within", "mean"),
        crps=("crps", "mean"),
        naive_crps=("naive_crps", "mean"),
    )
    return found.loc[list(dict.fromkeys(scored["column"]))] if len(found) else found
