"""Reading the group `deviations`, and what may explain them."""

from typing import Any

import numpy as np

from pyro_cle.results.file import group_names, group_of


def shrinkage_of(idata: Any) -> dict[str, float]:
    """Of the effects that have a spread."""
    if "deviations" not in group_names(idata):
        return {}
    shares = group_of(idata, "deviations")["shrinkage"].to_series().dropna()
    return {str(name): float(share) for name, share in shares.items()}


def covariates_of(idata: Any) -> dict[str, np.ndarray]:
    """The numbers that differ between the series of a fit with random effects."""
    groups, found = group_names(idata), dict[str, np.ndarray]()
    for group, variable in (("constant_data", "covariates"), ("deviations", "conditions")):
        if {group, "deviations"} <= set(groups) and variable in (table := group_of(idata, group)):
            found |= dict(zip(table["covariate"].values, table[variable].values.T, strict=True))
    return {str(k): v for k, v in found.items() if len(np.unique(v[np.isfinite(v)])) > 1}
