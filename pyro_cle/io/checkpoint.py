"""Checkpoints: a zip of plain arrays and one JSON header, with no pickle."""

import hashlib
import json
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_cle.files import write_atomically
from pyro_cle.inference.state import ChainState, Fit, Record
from pyro_cle.inference.weights import Particles

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    seed: int
    chains: list[ChainState]


def _fingerprint(fit: Fit) -> dict[str, str]:
    summary = getattr(fit.summary, "__qualname__", type(fit.summary).__qualname__)
    parts = fit.experiment.describe() | {
        "data": repr(fit.data.tolist()),
        "prior": repr(fit.prior.names),
        "summary": summary,
        **{name: repr(value) for name, value in asdict(fit.settings).items()},
    }
    return {name: hashlib.sha256(text.encode()).hexdigest() for name, text in parts.items()}


def _prior_at(fit: Fit, points: Tensor) -> Tensor:
    """Two priors are the same if they agree at some stored points, however they are written."""
    return torch.cat([fit.prior.log_prob(points)[:, None], fit.prior.theta(points)], 1)


def save_checkpoint(path: Path, fit: Fit, seed: int, chains: Sequence[ChainState]) -> None:
    probes = fit.prior.sample(64, seed=0)
    arrays = {"probes": probes, "prior": _prior_at(fit, probes)}
    header: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "seed": seed,
        "fingerprint": _fingerprint(fit),
        "chains": [],
    }
    for number, chain in enumerate(chains):
        population = vars(chain.population) if chain.population else {}
        groups = {"population": population, "network": chain.network, "memory": chain.memory}
        for group, tensors in groups.items():
            arrays |= {f"{number}/{group}/{name}": value for name, value in tensors.items()}
        history = [asdict(record) for record in chain.history]
        header["chains"].append(
            {"history": history, "finishing": chain.finishing, "verdict": chain.verdict}
        )
    stored: dict[str, Any] = {name: value.numpy() for name, value in arrays.items()}
    with write_atomically(path) as draft, draft.open("wb") as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **stored)


def load_checkpoint(path: Path, fit: Fit) -> Checkpoint:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            header = json.loads(stored["header"].tobytes())
            version = header["format_version"]
            if version <= FORMAT_VERSION:
                arrays = {k: torch.from_numpy(v) for k, v in stored.items() if k != "header"}
                chains = [_chain(i, chain, arrays) for i, chain in enumerate(header["chains"])]
                probes, prior, theirs = arrays["probes"], arrays["prior"], header["fingerprint"]
    except (OSError, EOFError, ValueError, KeyError, TypeError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"The checkpoint {path} is damaged, or is no checkpoint ({type(error).__name__}). "
            "Delete it to start again."
        ) from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The checkpoint {path} has format version {version}, and this pyro_cle reads up to "
            f"{FORMAT_VERSION}. Upgrade pyro_cle."
        )
    ours = _fingerprint(fit)
    changed = [name for name in theirs if theirs[name] != ours.get(name)]
    if not changed and not torch.allclose(_prior_at(fit, probes), prior, rtol=1e-5, atol=1e-5):
        changed = ["prior"]
    if changed:
        raise ValueError(
            f"The checkpoint {path} belongs to another problem: it differs in "
            f"{', '.join(changed)}. Undo the change, or start a new checkpoint."
        )
    return Checkpoint(header["seed"], chains)


def _chain(number: int, header: dict[str, Any], arrays: dict[str, Tensor]) -> ChainState:
    def group(name: str) -> dict[str, Tensor]:
        prefix = f"{number}/{name}/"
        return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

    return ChainState(
        population=Particles(**group("population")) if header["history"] else None,
        history=tuple(Record(**record) for record in header["history"]),
        network=group("network"),
        memory=group("memory"),
        finishing=header["finishing"],
        verdict=header["verdict"],
    )
