"""From weighted particles to arviz data, and back."""

import json
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_cle import registry
from pyro_cle.inference.priors.base import Prior
from pyro_cle.inference.weights import Particles, systematic_resample
from pyro_cle.results.file import FORMAT_VERSION, load_result, save_result, wrap
from pyro_cle.simulation.experiment import Experiment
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


def variable_name(name: str) -> str:
    """A name that netCDF can hold and that is no dimension's."""
    return f"{name}_" if name in _DIMENSIONS else name.replace("/", "\N{DIVISION SLASH}")


def named_values(prior: Prior, unknowns: Sequence[str], points: Tensor) -> dict[str, Tensor]:
    """The unknowns, then whatever else the prior draws, each `(batch,)`."""
    own = dict(zip(prior.names, points.T, strict=True))
    return dict(zip(unknowns, prior.theta(points).T, strict=True)) | own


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
    smoother: Callable[[Tensor], Tensor] | None = None,
) -> Any:
    """Arviz data from one weighted sample a chain, for `data` `(series, time, column)`.

    `smoother` maps unknowns `(draw, unknown)` to paths `(draw, series, time, species)` given the
    data. Without one, the `species` group holds the paths behind the posterior predictive.
    """
    generator = generator_for(seed, "resample")
    # Repeats stay side by side, where arviz's effective sample size can see them.
    picks = [systematic_resample(chain.weights, num_samples, generator) for chain in chains]
    points = torch.cat([chain.points[pick] for chain, pick in zip(chains, picks, strict=True)])
    theta = prior.theta(points).to(data.device)
    numbers, predictive_seed = experiment.numbers(theta), derive_seed(seed, "predictive")
    with torch.no_grad():
        states = experiment.states(numbers, experiment.grid(step), predictive_seed)
        predicted = experiment.measure(numbers, states, predictive_seed)[:, :, 0]
    paths = smoother(theta) if smoother else states[:, :, 0]

    def by_draw(values: Mapping[str, Tensor], num_chains: int = len(chains)) -> xr.Dataset:
        shaped = {name: v.unflatten(0, (num_chains, -1)) for name, v in values.items()}
        return _dataset(shaped, _DIMENSIONS, experiment.times)

    def columns(names: Sequence[str], values: Tensor) -> dict[str, Tensor]:
        labels = [n if names.count(n) == 1 else f"{n} ({i + 1})" for i, n in enumerate(names)]
        return dict(zip(labels, values.unbind(-1), strict=True))

    observed = list(experiment.observation.observed)
    prior_points = prior.sample(num_samples, derive_seed(seed, "prior"))
    groups = {
        "posterior": by_draw(named_values(prior, experiment.unknowns, points)),
        "prior": by_draw(named_values(prior, experiment.unknowns, prior_points), 1),
        "observed_data": _dataset(columns(observed, data), _DIMENSIONS[2:], experiment.times),
        "posterior_predictive": by_draw(columns(observed, predicted)),
        "species": by_draw(columns(experiment.network.species, paths)),
        "sample_stats": by_draw(
            {
                "particle": torch.cat(picks),
                "weights_ess": torch.tensor([c.ess for c in chains]).repeat_interleave(num_samples),
            }
        ),
        "particles": _particles(prior, experiment.unknowns, chains),
        "history": history,
    }
    groups["species"].attrs["given"] = "data" if smoother else "parameters"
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
            "weights_ess": sum(chain.ess for chain in chains),
            **{
                k: v if type(v) in (str, int, float) else json.dumps(v)
                for k, v in attributes.items()
            },
        },
    )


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
    return Particles(points[:, [stored.index(name) for name in names]], weights / weights.sum())
