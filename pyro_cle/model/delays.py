"""Delays as chains of stages. A chain of k, each left at the rate k / mean, takes a gamma time."""

import re
from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

from pyro_cle.model.parser import NAME, joined, split
from pyro_cle.model.reaction import Reaction, written_sides


class Chain(NamedTuple):
    reactions: list[Reaction]
    #: Each stage's initial amount.
    stages: dict[str, float | str]


def stem_of(reaction: Reaction, number: int, taken: Collection[str]) -> str:
    """What the names of a reaction's stages begin with. None of the `taken` names does."""
    base = split(reaction.name or "")[0]
    stem = f"{base if re.fullmatch(NAME, base) else f'reaction{number}'}_stage"
    while any(re.fullmatch(rf"{re.escape(stem)}[0-9]*", name) for name in taken):
        stem += "_"
    return stem


def chain_of(reaction: Reaction, stem: str, labels: Collection[str]) -> Chain:
    """The reaction's name passes to the last link, where it counts the arrivals."""
    assert reaction.stages is not None
    count, (reactants, products) = reaction.stages, written_sides(reaction)
    names = [joined(f"{stem}{k + 1}", list(labels)) for k in range(count)]
    undelayed: dict[str, Any] = {"name": None, "delay": None, "stages": None, "pending": None}
    links = [replace(reaction, equation=f"{reactants} -> {names[0]}", **undelayed)]
    rate = f"{count} / ({reaction.delay})"
    links += [Reaction(f"{one} -> {other}", rate) for one, other in pairwise(names)]
    links.append(Reaction(f"{names[-1]} -> {products}", rate, name=reaction.name))
    # As when they have been entering at a steady rate.
    pending = reaction.pending or 0.0
    share = f"({pending}) / {count}" if isinstance(pending, str) else pending / count
    return Chain(links, dict.fromkeys(names, share))
