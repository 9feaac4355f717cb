"""Checkpoints: a zip of plain arrays and one JSON header, with no pickle."""

import hashlib
import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_cle.disk.writing import check_writable, write_atomically
from pyro_cle.inference.priors.base import seeded
from pyro_cle.inference.state import ChainState, Fit, Record
from pyro_cle.inference.summaries.summariser import Summariser
from pyro_cle.inference.weights import Particles

#: Version 1 knew only the route by summaries. Version 2 says which route it is on. Version 3 names
#: the likelihood, and holds the exact route's memory as plain arrays.
FORMAT_VERSION = 3


@dataclass(frozen=True)
class Checkpoint:
    seed: int
    chains: list[ChainState]
    exact: bool
    #: Its name. None if there is none, or if any will do.
    likelihood: str | None


def _fingerprint(fit: Fit) -> dict[str, str]:
    parts = fit.experiment.describe() | {
        "data": repr(fit.data.tolist()),
        "prior": repr(fit.prior.names),
        "summary": "built in" if fit.summary is None else "given",
        **{name: repr(value) for name, value in asdict(fit.settings).items()},
    }
    # Any round can follow any other, with clouds or without.
    del parts["clouds_throughout"]
    return {name: hashlib.sha256(text.encode()).hexdigest() for name, text in parts.items()}


def _prior_at(fit: Fit, points: Tensor) -> Tensor:
    """Two priors are the same if they agree at some stored points, however they are written."""
    return torch.cat([fit.prior.log_prob(points)[:, None], fit.prior.theta(points)], 1)


def _summary_at(fit: Fit, network: dict[str, Tensor]) -> Tensor:
    """Likewise for summaries, on variations of the data. Trained weights come from `network`."""
    if fit.settings.exact:
        return torch.empty(0)
    x = fit.data.nan_to_num(0.0)
    ramp = torch.arange(x.numel(), device=x.device).view(x.shape)
    probes = torch.stack([x, 2 * x, x + 1, x + ramp, x * (ramp % 3), x.flip(1)])
    with seeded(0):
        summariser = Summariser(fit.experiment, fit.data, fit.summary, seed=0).to(fit.device)
        if summariser.learned:
            try:
                summariser.load_state_dict(network)
            except RuntimeError:
                return torch.empty(0)
        return summariser(probes).nan_to_num(0.0, 0.0, 0.0).cpu()


def _agree(ours: Tensor, stored: Tensor, tolerance: float) -> bool:
    """Up to the rounding of another processor, on the scale of each column."""
    if ours.shape != stored.shape:
        return False
    if not stored.numel():
        return True
    size = stored.nan_to_num(0.0, 0.0, 0.0).abs().amax(0)
    return bool(((ours == stored) | ((ours - stored).abs() <= tolerance * size)).all())


def check_checkpoint_path(path: Path) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"The checkpoint {path} is a folder. Give the name of a file.")
    remedy = f"The checkpoint {path.name} cannot be written there: choose another path."
    check_writable(path.parent, remedy)


def save_checkpoint(path: Path, fit: Fit, seed: int, chains: Sequence[ChainState]) -> None:
    probes = fit.prior.sample(64, seed=0)
    arrays = {
        "probes": probes,
        "prior": _prior_at(fit, probes),
        "summary": _summary_at(fit, chains[0].network),
    }
    header: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "seed": seed,
        "exact": fit.settings.exact,
        "likelihood": getattr(fit.likelihood, "name", None),
        "fingerprint": _fingerprint(fit),
        "chains": [],
    }
    for number, chain in enumerate(chains):
        population = {
            name: torch.as_tensor(value, dtype=torch.float64)
            for name, value in (vars(chain.population) if chain.population else {}).items()
        }
        groups = {"population": population, "network": chain.network, "memory": chain.memory}
        for group, tensors in groups.items():
            arrays |= {f"{number}/{group}/{name}": value for name, value in tensors.items()}
        history = [asdict(record) for record in chain.history]
        header["chains"].append(
            {
                "history": history,
                "finishing": chain.finishing,
                "verdict": chain.verdict,
                "unrecorded": chain.unrecorded,
            }
        )
    stored: dict[str, Any] = {name: value.cpu().numpy() for name, value in arrays.items()}
    header["digest"] = _digest(stored)
    with write_atomically(path) as draft, draft.open("wb") as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **stored)


def _digest(arrays: Mapping[str, np.ndarray]) -> str:
    """A zip's own checksums miss an entry that is lost, or read only in part."""
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def _read(path: Path) -> tuple[Checkpoint, dict[str, str], list[Tensor]]:
    """The checkpoint, its fingerprint, and its probes with the prior and the summary there."""
    content = io.BytesIO(path.read_bytes())
    try:
        with np.load(content, allow_pickle=False) as stored:
            header = json.loads(stored["header"].tobytes())
            if (version := header["format_version"]) <= FORMAT_VERSION:
                found = {name: array for name, array in stored.items() if name != "header"}
                if _digest(found) != header["digest"]:
                    raise ValueError("The arrays are not those that were written.")
                arrays = {name: torch.from_numpy(array) for name, array in found.items()}
                chains = [_chain(i, chain, arrays) for i, chain in enumerate(header["chains"])]
                probed = [arrays[name] for name in ("probes", "prior", "summary")]
                exact = header.get("exact", False)
                if exact and version < 3:
                    # Its particles become the reference of a new bridge.
                    chains = [replace(chain, memory={}, verdict="") for chain in chains]
                return (
                    Checkpoint(header["seed"], chains, exact, header.get("likelihood")),
                    header["fingerprint"],
                    probed,
                )
    # The readers of zip and npy raise a dozen kinds of error on damaged bytes.
    except Exception as error:
        raise ValueError(
            f"The checkpoint {path} is damaged, or is no checkpoint ({type(error).__name__}). "
            "Delete it to start again."
        ) from error
    raise ValueError(
        f"The checkpoint {path} has format version {version}, and this pyro_cle reads up to "
        f"{FORMAT_VERSION}. Upgrade pyro_cle."
    )


def read_checkpoint(path: Path) -> Checkpoint:
    return _read(path)[0]


def load_checkpoint(path: Path, fit: Fit) -> Checkpoint:
    checkpoint, theirs, (probes, prior, summary) = _read(path)
    if checkpoint.exact != fit.settings.exact:
        raise ValueError(
            f"The checkpoint {path} was made with exact={checkpoint.exact}, and goes on only on "
            "that route. Give the options that it began with, or start a new checkpoint."
        )
    ours = _fingerprint(fit)
    changed = [name for name in theirs if theirs[name] != ours.get(name)]
    if not changed:
        if not _agree(_prior_at(fit, probes), prior, 1e-5):
            changed.append("prior")
        if not _agree(_summary_at(fit, checkpoint.chains[0].network), summary, 1e-3):
            changed.append("summary")
    if changed:
        raise ValueError(
            f"The checkpoint {path} belongs to another problem: it differs in "
            f"{', '.join(changed)}. Undo the change, or start a new checkpoint."
        )
    return checkpoint


def _chain(number: int, header: dict[str, Any], arrays: dict[str, Tensor]) -> ChainState:
    def group(name: str) -> dict[str, Tensor]:
        prefix = f"{number}/{name}/"
        return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

    population = group("population")
    dependence = float(population.pop("dependence", 0.0))
    return ChainState(
        population=Particles(**population, dependence=dependence) if header["history"] else None,
        history=tuple(Record(**record) for record in header["history"]),
        network=group("network"),
        memory=group("memory"),
        finishing=header["finishing"],
        verdict=header["verdict"],
        unrecorded=header["unrecorded"],
    )
