"""Results of known content, made without a fit: a decay from 100, measured with noise of sd 3."""

import json

import numpy as np
import pytest
import xarray as xr

DRAWS, NOISE = 400, 3.0
MODEL = {
    "reactions": [{"name": "decay", "equation": "A ->", "rate": "k * A"}],
    "species": {"A": 100},
    "parameters": {"k": 0.2, "c": 1.0},
    "priors": {"k": "Uniform(0, 2)", "c": "Uniform(0, 5)"},
}


def made_up(cells=1, unknowns=None, priors=None, residuals=None, times=None, **attributes):
    """`unknowns` and `priors` are draws by name. Several `cells` each have their own rate."""
    rng = np.random.default_rng(0)
    times = np.arange(1.0, 21) if times is None else times
    unknowns = unknowns or {"k": rng.normal(0.2, 0.01, DRAWS), "c": rng.normal(1, 0.05, DRAWS)}
    priors = priors or {name: rng.uniform(0, 5, DRAWS) for name in unknowns}
    spread = 0.3 * (cells > 1)
    rates = 0.2 * np.exp(spread * rng.normal(size=cells))
    own = rates * np.exp(rng.normal(0, 0.04, (DRAWS, cells)))
    fresh = 0.2 * np.exp(rng.normal(0, spread or 0.2, (DRAWS, cells)))

    def course(rates, noise=NOISE):
        paths = 100 * np.exp(-rates[..., None] * times)
        return paths + rng.normal(0, noise, paths.shape)

    def group(dims, **values):
        arrays = {
            k: (("chain", *dims), v[None]) if "draw" in dims else (dims, v)
            for k, v in values.items()
        }
        coords = {"time": times, "series": [f"cell {n}" for n in range(cells)]}
        dataset = xr.Dataset(arrays, {dim: coords[dim] for dim in dims if dim in coords})
        return dataset.squeeze("series", drop=True) if cells == 1 and "series" in dims else dataset

    data, paths = course(rates), ("draw", "series", "time")
    scores = (data - course(rates, 0)) / NOISE if residuals is None else residuals[None]
    values = np.stack(list(unknowns.values()), 1)[None]
    groups = {
        "posterior": group(("draw",), **unknowns),
        "prior": group(("draw",), **priors),
        "observed_data": group(paths[1:], A=data),
        "residuals": group(paths[1:], A=scores),
        "posterior_predictive": group(paths, A=course(fresh)),
        "fitted": group(paths, A=course(own)),
        "species": group(paths, A=course(own, 0)).assign_attrs(given="data"),
        "particles": xr.Dataset(
            {
                "value": (("chain", "particle", "parameter"), values),
                "weight": (("chain", "particle"), np.ones(values.shape[:2])),
            },
            {"parameter": list(unknowns)},
        ),
    }
    if cells > 1:
        effects = group(paths[:2], k=own)
        groups["random_effects"] = effects.assign_attrs(spreads=json.dumps({"k": spread}))
    attributes = {
        **{"format_version": 1, "method": "exact", "sampler": "ABCSMCDC", "seed": 7},
        **{"log_evidence": -50.0, "log_evidence_error": 0.1, "weights_ess": 1000.0},
        **{"warnings": "[]", "model": json.dumps(MODEL), **attributes},
    }
    groups["posterior"].attrs = attributes
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})


@pytest.fixture
def censored():
    """Its last datum was written as `<x`."""
    result = made_up()
    sides = np.zeros((1, 20, 1), np.int8)
    sides[0, -1] = -1
    cells = {"censored": (("series", "time", "column"), sides)}
    result["constant_data"] = xr.Dataset(cells, {"column": ["count"]})
    return result


@pytest.fixture(scope="session", name="made_up")
def made_up_fixture():
    return made_up
