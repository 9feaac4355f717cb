"""Sets of states, each an array `(coordinate, state)`, and the states that reactions lead to."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np


class OutOfReach(Exception):
    """The master equation cannot serve this experiment. The text says why."""


class Bounds(NamedTuple):
    """No move may raise a total `slopes @ state` above its limit."""

    slopes: np.ndarray
    limits: np.ndarray

    def room(self, states: np.ndarray, change: np.ndarray) -> np.ndarray:
        """`(bound, state)`: how often `change` can be made."""
        rise, room = self.slopes @ change, np.full((len(self.limits), states.shape[1]), np.inf)
        binds = (rise > 0) & (self.limits < np.inf)
        left = self.limits[binds, None] - self.slopes[binds] @ states
        room[binds] = np.floor(left / rise[binds, None] + 1e-6).clip(0)
        return room

    def joined(self, other: "Bounds") -> "Bounds":
        return Bounds(*map(np.concatenate, zip(self, other, strict=True)))


@cache
def _multipliers(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**62, size=count) * 2 + 1


def keys_of(states: np.ndarray) -> np.ndarray:
    """A hash of 64 bits. Whole numbers differ in their high bytes, which are therefore put last."""
    return _multipliers(len(states)) @ (states + 0.0).byteswap().view(np.int64)


def distinct(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different columns, and each column's position among them."""
    _, first, position = np.unique(keys_of(states), return_index=True, return_inverse=True)
    return states[:, first], position


def in_order(states: np.ndarray) -> np.ndarray:
    """Sorted, so that neighbours lie close together in memory."""
    varying = states[(states != states[:, :1]).any(1)]
    return states[:, np.lexsort(varying)] if len(varying) else states


def finder(states: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """It gives the positions of others among `states`, and -1 for those that are not there."""
    keys = keys_of(states)
    order = np.argsort(keys)
    keys = keys[order]

    def positions(others: np.ndarray) -> np.ndarray:
        wanted = keys_of(others)
        at = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        return np.where(keys[at] == wanted, order[at], -1)

    return positions


def check_size(size: float, most: int) -> None:
    if size > most:
        raise OutOfReach(f"it needs more than {most:,} states at one time")


def closure(states: np.ndarray, changes: np.ndarray, bounds: Bounds, most: int) -> np.ndarray:
    """All that `changes` `(reaction, coordinate)` lead to, a whole line of repeats at a time."""
    idle, turn = 0, 0
    while idle < len(changes):
        change, turn = changes[turn % len(changes)], turn + 1
        if not change.any():
            idle += 1
            continue
        room = bounds.room(states, change).min(0)
        check_size(room.max(), most)
        tips, line = distinct(states + change[:, None] * room)
        lengths = np.zeros(tips.shape[1])
        np.maximum.at(lengths, line, room + 1)
        check_size(size := lengths.sum(), most)
        if size == states.shape[1]:
            idle += 1
            continue
        counts, idle = lengths.astype(int), 1
        back = np.arange(size) - np.repeat(np.cumsum(lengths) - lengths, counts)
        states = np.repeat(tips, counts, 1) - change[:, None] * back
    return states


def explored(
    states: np.ndarray, successors: Callable[[np.ndarray], np.ndarray], most: int
) -> np.ndarray:
    """All that `successors` lead to, one move at a time."""
    found, seen = [states], set(keys_of(states).tolist())
    while found[-1].shape[1]:
        new = distinct(successors(found[-1]))[0]
        keys = keys_of(new).tolist()
        found.append(new[:, np.array([key not in seen for key in keys], bool)])
        seen.update(keys)
        check_size(len(seen), most)
    return np.concatenate(found, 1)


def unbounded(changes: np.ndarray, capped: np.ndarray) -> np.ndarray:
    """A mask of the coordinates that reactions can raise without end, while the `capped` are held.

    Such growth is a mix of reactions that lowers no coordinate, and a linear program finds it.
    """
    from scipy.optimize import linprog

    reactions, size = changes.shape
    gains = np.hstack([-changes.T, np.eye(size)])
    held = np.hstack([changes.T, np.zeros((size, size))])[capped]
    rows = np.vstack([gains, held])
    ranges = [(0, None)] * reactions + [(0, 1)] * size
    found = linprog([0] * reactions + [-1] * size, rows, np.zeros(len(rows)), bounds=ranges)
    return found.x[reactions:] > 0.5
