"""A result's summary table, from its weighted particles."""

import io
from typing import Any

import numpy as np
import pandas as pd

from pyro_cle.disk.csv_file import write_rows
from pyro_cle.results.file import group_of

_LEVELS = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}


def summarize(idata: Any) -> pd.DataFrame:
    """One row a parameter: mean, sd, quantiles, the weights' ESS and, for several chains, r-hat.

    arviz knows no weights, so its own ESS says little about resampled draws.
    """
    particles = group_of(idata, "particles")
    values = particles["value"].transpose("parameter", "chain", "particle").values
    weights = particles["weight"].transpose("chain", "particle").values
    weights = weights / weights.sum(1, keepdims=True)
    return pd.DataFrame(
        [_row(by_chain, weights) for by_chain in values],
        index=pd.Index([str(name) for name in particles["parameter"].values], name="parameter"),
    )


def _row(values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    """Both are `(chain, particle)`, and each chain's weights sum to 1."""
    means = (weights * values).sum(1)
    within = (weights * (values - means[:, None]) ** 2).sum(1).mean()
    order = values.argsort(axis=None)
    totals = weights.ravel()[order].cumsum()
    ranks = np.searchsorted(totals, np.array(list(_LEVELS.values())) * totals[-1])
    row = {
        "mean": means.mean(),
        "sd": np.sqrt(within + means.var()),
        **dict(zip(_LEVELS, values.ravel()[order[ranks]], strict=True)),
        "ess": (1 / (weights**2).sum(1)).sum(),
    }
    if len(means) > 1:
        # Chains are independent runs with no order of draws, so they are not split.
        row["r_hat"] = np.sqrt(1 + means.var(ddof=1) / within) if within else np.nan
    return row


def effective_size(idata: Any) -> float:
    """How many independent draws those of the group `posterior` are worth."""
    posterior = group_of(idata, "posterior")
    first = next(iter(posterior.data_vars.values())).values
    copies = np.unique(first, return_counts=True)[1]
    return float(min(first.size**2 / (copies**2).sum(), posterior.attrs.get("weights_ess", np.inf)))


def rounded(value: float, spread: float) -> str:
    """`value`, down to the place of the second digit of its `spread`."""
    if not (value and 0 < spread < np.inf and np.isfinite(value)):
        return f"{value:.4g}"
    size = int(np.floor(np.log10(abs(value))))
    digits = int(np.clip(size - np.floor(np.log10(spread)) + 2, 2, 9))
    if -5 < size < 7:
        return f"{round(float(value), digits - 1 - size):.{max(digits - 1 - size, 0)}f}"
    return f"{value:.{digits - 1}e}"


def format_summary(table: pd.DataFrame) -> str:
    """The table as aligned text."""
    formats = dict.fromkeys(table.columns, "{:.4g}") | {"ess": "{:.0f}", "r_hat": "{:.3f}"}
    shown = pd.DataFrame({name: table[name].map(formats[name].format) for name in table.columns})
    return shown.to_string(index_names=False, col_space=8)


def csv_of(table: pd.DataFrame) -> bytes:
    """The table as the content of a CSV file."""
    text = io.StringIO()
    write_rows(text, [[table.index.name, *table.columns], *table.itertuples()])
    return text.getvalue().encode()
