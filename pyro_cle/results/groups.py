"""From weighted particles to arviz data, and back."""

import json
import math
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_cle import registry
from pyro_cle.diagnostics.residuals import one_step_ahead
from pyro_cle.formats.tables.data import Data
from pyro_cle.inference.priors.base import Prior
from pyro_cle.inference.weights import Particles, systematic_resample
from pyro_cle.likelihood.protocol import Hidden, ModelLikelihood
from pyro_cle.model.description import describe_model
from pyro_cle.results.curves import curves_of
from pyro_cle.results.deviations_group import deviations_of
from pyro_cle.results.dimensions import attributes_of
from pyro_cle.results.file import (
    FORMAT_VERSION,
    label_series,
    load_result,
    save_result,
    with_attributes,
    wrap,
)
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.snapshots import with_shared_limits
from pyro_cle.simulation.streams import derive_seed, generator_for

__all__ = [
    "FORMAT_VERSION",
    "build_result",
    "load_result",
    "named_values",
    "particles_of",
    "save_result",
    "variable_name",
    "wrap",
]

_DIMENSIONS = ("chain", "draw", "series", "time")
_MOST_PATH_NUMBERS, _MOST_PATH_WORK, _LEAST_PATHS = 2**23, 1e9, 100


def variable_name(name: str) -> str:
    """A name that netCDF can hold and that is no dimension's."""
    return f"{name}_" if name in _DIMENSIONS else name.replace("/", "\N{DIVISION SLASH}")


def named_values(prior: Prior, unknowns: Sequence[str], points: Tensor) -> dict[str, Tensor]:
    """The unknowns, then whatever else the prior draws, each `(batch,)`."""
    own = dict(zip(prior.names, points.T, strict=True))
    return dict(zip(unknowns, prior.theta(points).T, strict=True)) | own


class Weighted(NamedTuple):
    """What one chain's particles were weighted by, from which their paths can be made again."""

    likelihood: ModelLikelihood
    streams: Tensor

    def hidden(self, theta: Tensor, picks: Tensor, threads: int) -> Hidden:
        """For `theta` of the particles `picks`, which are in order."""
        distinct, which, counts = picks.unique_consecutive(return_inverse=True, return_counts=True)
        firsts = counts.cumsum(0) - counts
        numbers, paths = self.likelihood.hidden(theta[firsts], self.streams[distinct], threads)
        return Hidden({name: values[which] for name, values in numbers.items()}, paths[which])


@torch.no_grad()
def build_result(
    experiment: Experiment,
    data: Tensor,
    prior: Prior,
    chains: Sequence[Particles],
    *,
    step: float,
    seed: int,
    num_samples: int,
    attributes: Mapping[str, Any],
    history: xr.Dataset,
    weighted: Sequence[Weighted] = (),
    likelihood: ModelLikelihood | None = None,
    threads: int = 1,
    is_lean: bool = False,
) -> Any:
    """Arviz data from one weighted sample a chain, for `data` `(series, time, column)`.

    Without `weighted`, the `species` group holds the paths behind the posterior predictive. A lean
    result lacks the groups that only judge the fit.
    """
    generator = generator_for(seed, "resample")
    # Repeats stay side by side, where arviz's effective sample size can see them.
    picks = [systematic_resample(chain.weights, num_samples, generator) for chain in chains]
    points = torch.cat([chain.points[pick] for chain, pick in zip(chains, picks, strict=True)])
    size = (
        len(points)
        * data[..., 0].numel()
        * max(len(experiment.process.state_names), data.shape[-1])
    )
    # Where whole paths for every draw would be too large or too slow, only some draws have them.
    stride = max(1, min(-(-size // _MOST_PATH_NUMBERS), 2 * num_samples // _LEAST_PATHS))
    likelihood = weighted[0].likelihood if weighted else likelihood
    if weighted:
        # The master equation goes over its states several times for these groups.
        passes = 8 if weighted[0].likelihood.name == "master equation" else 1
        work = len(points) * passes * weighted[0].likelihood.cost.work
        stride = max(stride, min(int(work / _MOST_PATH_WORK), num_samples // _LEAST_PATHS))
    if experiment.snapshots:
        stride = max(stride, num_samples // _LEAST_PATHS)
    by_chain = prior.theta(points).unflatten(0, (len(chains), -1))[:, ::stride]
    theta = by_chain.flatten(0, 1)
    predictive_seed = derive_seed(seed, "predictive")
    numbers = experiment.drawn_numbers(theta.to(data.device), predictive_seed)
    if likelihood is not None and experiment.times[-1] == math.inf:
        states = likelihood.predicted(numbers, 1, predictive_seed, threads)
    else:
        states = experiment.states(numbers, experiment.grid(step), predictive_seed)
    measuring = with_shared_limits(experiment, data)[0] if experiment.snapshots else experiment
    predicted, paths = measuring.measure(numbers, states, predictive_seed)[:, :, 0], states[:, :, 0]

    def by_draw(values: Mapping[str, Tensor], num_chains: int = len(chains)) -> xr.Dataset:
        shaped = {name: v.unflatten(0, (num_chains, -1)) for name, v in values.items()}
        dataset = _dataset(shaped, _DIMENSIONS, experiment.times)
        is_thinned = dataset.sizes["draw"] < num_samples
        return dataset.assign_coords(draw=dataset["draw"] * stride) if is_thinned else dataset

    def columns(names: Sequence[str], values: Tensor) -> dict[str, Tensor]:
        labels = [n if names.count(n) == 1 else f"{n} ({i + 1})" for i, n in enumerate(names)]
        return dict(zip(labels, values.unbind(-1), strict=True))

    observed, shown = list(experiment.observation.observed), experiment.network.shown_names
    given_data = {}
    if weighted:
        parts = [
            each.hidden(own, pick[::stride], threads)
            for each, own, pick in zip(weighted, by_chain, picks, strict=True)
        ]
        numbers = {k: torch.cat([part.numbers[k] for part in parts]) for k in parts[0].numbers}
        paths = torch.cat([part.paths for part in parts])
        given_data["last_state"] = _last_states(
            paths.unflatten(0, (len(chains), -1)), experiment, stride
        )
        if effects := dict(experiment.random_effects):
            own = {name: numbers[name].detach() for name in effects}
            spreads = {
                variable_name(name): variable_name(v) if isinstance(v, str) else float(v)
                for name, v in effects.items()
            }
            links = {variable_name(name): link for name, link in experiment.links.items()}
            given_data["random_effects"] = by_draw(own).assign_attrs(
                spreads=json.dumps(spreads), links=json.dumps(links)
            )
            given_data["deviations"] = deviations_of(experiment, theta, own, list(spreads))
    if weighted and likelihood is not None and not is_lean:
        fitted = experiment.measure(numbers, paths[:, :, None], derive_seed(seed, "fitted"))
        terms = likelihood.log_densities(numbers, derive_seed(seed, "terms"), threads)
        ahead, scores = one_step_ahead(likelihood, experiment, data, numbers, seed, threads)
        given_data |= {
            "one_step_predictive": by_draw(columns(observed, ahead)),
            "fitted": by_draw(columns(observed, fitted[:, :, 0])),
            "residuals": _dataset(columns(observed, scores), _DIMENSIONS[2:], experiment.times),
            "log_likelihood": _by_row(by_draw({"data": terms.float()}), data),
        }
    before = {}
    if not is_lean:
        prior_points = prior.sample(num_samples, derive_seed(seed, "prior"))
        before["prior"] = by_draw(named_values(prior, experiment.unknowns, prior_points), 1)
    groups = {
        "posterior": by_draw(named_values(prior, experiment.unknowns, points)),
        **before,
        "observed_data": _dataset(columns(observed, data), _DIMENSIONS[2:], experiment.times),
        "posterior_predictive": by_draw(columns(observed, predicted)),
        "species": by_draw(columns(shown, paths[..., experiment.network.shown_positions].float())),
        "sample_stats": by_draw(
            {
                "particle": torch.cat(picks),
                "weights_ess": torch.tensor([c.ess for c in chains]).repeat_interleave(num_samples),
            }
        ),
        "particles": _particles(prior, experiment.unknowns, chains),
        "history": history,
        **given_data,
    }
    groups["species"].attrs["given"] = "data" if weighted else "parameters"
    groups |= curves_of(experiment, numbers, paths, groups["species"])
    described = experiment.describe()
    return wrap(
        groups,
        {
            "format_version": FORMAT_VERSION,
            "inference_library": "pyro_cle",
            "inference_library_version": version("pyro-cle"),
            "torch_version": str(torch.__version__),
            "seed": seed,
            "step": step,
            "integrator": described["integrator"],
            "observation_model": registry.describe(experiment.observation),
            "model": json.dumps(describe_model(experiment.model) | {"priors": prior.describe()}),
            **attributes_of(experiment.network.indices),
            "weights_ess": sum(chain.ess for chain in chains),
            **as_attributes({"warnings": [], **attributes}),
        },
    )


def as_attributes(values: Mapping[str, Any]) -> dict[str, Any]:
    """What netCDF cannot hold becomes JSON."""
    return {k: v if type(v) in (str, int, float) else json.dumps(v) for k, v in values.items()}


def labelled_as(idata: Any, x_o: Any) -> Any:
    """With the series' labels and the calendar of `x_o`, if it is a table that has them."""
    if not isinstance(x_o, Data):
        return idata
    calendar = {name: getattr(x_o, name, None) for name in ("time_origin", "time_unit")}
    idata = with_attributes(idata, {name: value for name, value in calendar.items() if value})
    return label_series(idata, x_o.series)


def _by_row(terms: xr.Dataset, data: Tensor) -> xr.Dataset:
    """One axis, of the rows that hold a value. arviz would count an empty row as a datum."""
    if "series" not in terms.dims:
        return terms.isel(time=(~data[0].isnan().all(-1)).cpu().numpy())
    series, times = (
        xr.DataArray(x.cpu().numpy(), dims="row") for x in (~data.isnan().all(-1)).nonzero().T
    )
    return terms.isel(series=series, time=times).rename(series="series_number", time="row_time")


def _last_states(paths: Tensor, experiment: Experiment, stride: int) -> xr.Dataset:
    """Where a forecast goes on from. `paths` is `(chain, draw, series, time, state)`."""
    last = paths[:, :, :, -1].double().numpy()
    coords = {
        "chain": np.arange(len(last)),
        "draw": stride * np.arange(last.shape[1]),
        "state": list(experiment.process.state_names),
    }
    return xr.Dataset({"value": (("chain", "draw", "series", "state"), last)}, coords=coords)


def _dataset(values: Mapping[str, Tensor], dims: Sequence[str], times: list[float]) -> xr.Dataset:
    dataset = xr.Dataset(
        {variable_name(name): (dims[: v.ndim], v.cpu().numpy()) for name, v in values.items()}
    )
    coords = {dim: times if dim == "time" else np.arange(n) for dim, n in dataset.sizes.items()}
    dataset = dataset.assign_coords(coords)
    return dataset.squeeze("series", drop=True) if dataset.sizes.get("series") == 1 else dataset


def _particles(prior: Prior, unknowns: Sequence[str], chains: Sequence[Particles]) -> xr.Dataset:
    """Shorter chains are padded with copies of weight zero."""
    size = max(len(chain.weights) for chain in chains)
    values, weights = [], []
    for chain in chains:
        named = named_values(prior, unknowns, chain.points[torch.arange(size) % len(chain.points)])
        values.append(torch.stack(list(named.values()), 1).numpy())
        weights.append(np.pad(chain.weights.numpy(), (0, size - len(chain.weights))))
    return xr.Dataset(
        {
            "value": (("chain", "particle", "parameter"), np.stack(values)),
            "weight": (("chain", "particle"), np.stack(weights)),
        },
        coords={"chain": np.arange(len(chains)), "parameter": list(named)},
    )


def particles_of(idata: Any, names: Sequence[str]) -> Particles:
    """The weighted particles of all chains, pooled, in the coordinates `names`."""
    group = idata["particles"]
    stored = [str(name) for name in group["parameter"].values]
    if missing := [name for name in names if name not in stored]:
        raise ValueError(
            f"The result has no parameter {', '.join(missing)}, only {', '.join(stored)}. "
            "It belongs to another problem."
        )
    points = torch.tensor(group["value"].values).flatten(0, 1)
    weights = torch.tensor(group["weight"].values).flatten()
    found = Particles(points[:, [stored.index(name) for name in names]], weights / weights.sum())
    dependence = max(0.0, 1 / idata.attrs.get("weights_ess", found.ess) - 1 / found.ess)
    return Particles(found.points, found.weights, dependence)


def earlier_particles(idata: Any, names: Sequence[str]) -> Particles:
    """`particles_of`, for a result that a user gave."""
    try:
        idata["particles"]["parameter"]
    except (KeyError, TypeError, IndexError):
        raise TypeError(
            f"{type(idata).__name__} is not a pyro_cle result. Give what ABCSMCDC or load_result "
            "returned."
        ) from None
    return particles_of(idata, names)
