"""The folder of many fits: a result for each, and one line for each in a journal.

The journal's first line says what is being fitted. A fit's line is added once its file is whole,
so a run that is killed loses only the fits that were under way.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import torch

from pyro_cle.analysis.each.job import FAILED, Job, Outcome
from pyro_cle.disk.writing import remove_drafts, write_atomically
from pyro_cle.formats.tables.data import Data
from pyro_cle.inference.priors.kinds import as_prior
from pyro_cle.results.file import group_names, group_of
from pyro_cle.simulation.simulator import experiment_of
from pyro_cle.simulation.streams import resolve_seed

JOURNAL, TABLE = "journal.jsonl", "summary.csv"
FORMAT_VERSION = 1

_LONGEST_STEM, _PROBES = 100, 16
#: Windows has no files of these names, and flies have such genes.
_DEVICES = ("con", "prn", "aux", "nul", *(f"{k}{n}" for k in ("com", "lpt") for n in range(10)))


class Journal:
    """Opens the folder's, or begins one. The caller holds the folder's lock."""

    def __init__(self, folder: Path, job: Job, seed: int | None) -> None:
        self.folder, self.path = folder, folder / JOURNAL
        self._entries: dict[str, dict[str, Any]] = {}
        self._taken = {f"{name}.nc" for name in _DEVICES}
        self._taken |= {path.name.casefold() for path in folder.glob("*.nc")}
        header = {"format_version": FORMAT_VERSION, **_problem_of(job)}
        if self.path.exists():
            self.seed = self._read(header, seed)
            remove_drafts(folder / "*.nc")
            return
        if (folder / TABLE).exists():
            raise FileExistsError(f"{folder} holds another fit's {TABLE}. Choose another folder.")
        self.seed = resolve_seed(seed)
        with write_atomically(self.path) as draft:
            draft.write_text(json.dumps(header | {"seed": self.seed}) + "\n")

    def _read(self, ours: Mapping[str, Any], seed: int | None) -> int:
        whole, _, torn = self.path.read_bytes().rpartition(b"\n")
        try:
            theirs, *entries = map(json.loads, whole.split(b"\n"))
            if theirs["format_version"] > FORMAT_VERSION:
                raise ImportError(f"{self.path} is from a newer pyro_cle. Upgrade pyro_cle.")
            for entry in entries:
                self._entries[entry["label"]] = self._entries.get(entry["label"], {}) | entry
            changed = [k for k, v in ours["parts"].items() if theirs["parts"].get(k) != v]
            probed = np.array(ours["prior"]), np.array(theirs["prior"])
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{self.path} is damaged ({error!r}). Choose another folder to start again."
            ) from None
        if probed[0].shape != probed[1].shape or not np.allclose(*probed, 1e-5, 1e-8, True):
            changed.append("prior")
        if seed not in (None, theirs["seed"]):
            changed.append(f"seed (it has {theirs['seed']})")
        if changed:
            raise ValueError(
                f"{self.folder} holds fits of another problem: it differs in {', '.join(changed)}. "
                "Undo the change, or choose another folder."
            )
        if torn:
            os.truncate(self.path, len(whole) + 1)
        return int(theirs["seed"])

    def finished(self, label: str, digest: str) -> Outcome | None:
        """A fit that failed, or whose file was deleted, is made again."""
        entry = self._entries.get(label, {})
        if entry.get("verdict", FAILED) == FAILED or not (self.folder / entry["file"]).is_file():
            return None
        if entry["data"] != digest:
            raise ValueError(
                f"{self.folder / entry['file']} is a fit of other data than those now given for "
                f"{label!r}. Delete that file to fit them, or choose another folder."
            )
        return Outcome(*(entry[name] for name in Outcome._fields))

    def record(self, label: str, digest: str, outcome: Outcome, content: bytes | None) -> None:
        if content is not None:
            if "file" not in self._entries.get(label, {}):
                # The name is claimed first, so that a kill leaves no file that belongs to nobody.
                self._add({"label": label, "file": self._free_name(label)})
            with write_atomically(self.folder / self._entries[label]["file"]) as draft:
                draft.write_bytes(content)
        self._add({"label": label, "data": digest, **outcome._asdict()})

    def _add(self, entry: dict[str, Any]) -> None:
        with self.path.open("a", encoding="ascii") as file:
            file.write(json.dumps(entry) + "\n")
            file.flush()
            os.fsync(file.fileno())
        self._entries[entry["label"]] = self._entries.get(entry["label"], {}) | entry

    def _free_name(self, label: str) -> str:
        """Some disks do not tell `Mt2` from `MT2`."""
        stem = quote(label, safe=" +,=()[]")[:_LONGEST_STEM] or "_"
        claimed = {entry.get("file", "").casefold() for entry in self._entries.values()}
        name, number = f"{stem}.nc", 1
        while name.casefold() in self._taken or name.casefold() in claimed:
            number += 1
            name = f"{stem}~{number}.nc"
        return name


def _problem_of(job: Job) -> dict[str, Any]:
    """Two priors are the same if a seed draws the same from them, however they are written."""
    experiment, options = experiment_of(job.simulator), {**job.sampler_options, **job.run_options}
    if (start := options.get("start")) is not None and "particles" in group_names(start):
        options["start"] = group_of(start, "particles")["value"].values.tolist()
    if options.get("summary") is not None:
        options["summary"] = "given"
    options = {k: v for k, v in options.items() if k not in ("max_seconds", "device")}
    texts = experiment.describe() | {
        "sampler": job.sampler.__name__,
        "derived quantities": repr(job.expressions),
        "options": repr(sorted(options.items())),
    }
    prior = as_prior(job.prior, experiment.unknowns)
    points = prior.sample(_PROBES, 0)
    return {
        "parts": {name: hashlib.sha256(text.encode()).hexdigest() for name, text in texts.items()},
        "prior": torch.cat([prior.theta(points), prior.log_prob(points)[:, None]], 1).tolist(),
    }


def digest_of(x_o: Any) -> str:
    parts = [x_o, [str(name) for name in getattr(x_o, "columns", ())]]
    if isinstance(x_o, Data):
        parts = [
            (f.name, _plain(v)) for f in fields(x_o) if (v := getattr(x_o, f.name)) is not None
        ]
    return hashlib.sha256(repr([*map(_plain, parts)]).encode()).hexdigest()


def _plain(value: Any) -> Any:
    """With every digit, which the text of an array leaves out."""
    if isinstance(value, Mapping):
        return {key: _plain(own) for key, own in value.items()}
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    return value.tolist() if hasattr(value, "tolist") else value
