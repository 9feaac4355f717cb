"""The reference networks written out again, as a user of another simulator would write them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Network(NamedTuple):
    initial: dict
    parameters: dict
    #: (reactants, products, law): a mass-action constant, or a propensity as text.
    reactions: list
    #: From amounts and parameters, both by position, to a tuple of propensities.
    propensities: Callable

    @property
    def amounts(self):
        return np.array(list(self.initial.values()), float)

    @property
    def theta(self):
        return tuple(float(value) for value in self.parameters.values())

    def counts(self, side):
        """`(reaction, species)`, of reactants (0) or products (1)."""
        return np.array([[r[side].count(name) for name in self.initial] for r in self.reactions])

    @property
    def changes(self):
        return (self.counts(1) - self.counts(0)).astype(float)


def _lotka_volterra(x, k):
    return k[0] * x[0], k[1] * x[0] * x[1], k[2] * x[1]


def _repressilator(x, k):
    leak, alpha, n, beta = k[0], k[1], k[2], k[3]
    return (
        leak + alpha / (1 + (x[5] / 20) ** n), beta * x[0], beta * x[1], x[0],
        leak + alpha / (1 + (x[1] / 20) ** n), beta * x[2], beta * x[3], x[2],
        leak + alpha / (1 + (x[3] / 20) ** n), beta * x[4], beta * x[5], x[4],
    )  # fmt: skip


def _two_pool(x, k):
    return k[0] * x[0], k[1] * x[1], k[2] * x[0], k[3] * x[1]


def _influenza(x, k):
    return k[0] / 763 * x[0] * x[1], k[1] * x[1]


def _gene(mrna, protein, repressor):
    return [
        ([], [mrna], f"1 + 1000 / (1 + {repressor} * {repressor} / 400.0)"),
        ([mrna], [mrna, protein], 5.0),
        ([protein], [], 5.0),
        ([mrna], [], 1.0),
    ]


NETWORKS = {
    "lotka_volterra": Network(
        {"prey": 100, "predator": 100},
        {"theta1": 0.5, "theta2": 0.0025, "theta3": 0.3},
        [
            (["prey"], ["prey", "prey"], 0.5),
            (["prey", "predator"], ["predator", "predator"], 0.0025),
            (["predator"], [], 0.3),
        ],
        _lotka_volterra,
    ),
    "repressilator": Network(
        {"M1": 0, "P1": 40, "M2": 0, "P2": 20, "M3": 0, "P3": 60},
        {"alpha0": 1, "alpha": 1000, "n": 2, "beta": 5},
        [*_gene("M1", "P1", "P3"), *_gene("M2", "P2", "P1"), *_gene("M3", "P3", "P2")],
        _repressilator,
    ),
    "two_pool": Network(
        {"X1": 100, "X2": 0},
        {"theta1": 0.1, "theta2": 0.2, "theta3": 0.2, "theta4": 0.5},
        [(["X1"], [], 0.1), (["X2"], [], 0.2), (["X1"], ["X2"], 0.2), (["X2"], ["X1"], 0.5)],
        _two_pool,
    ),
    "influenza": Network(
        {"S": 762, "I": 1},
        {"beta": 1.5, "gamma": 0.5},
        [(["S", "I"], ["I", "I"], 1.5 / 763), (["I"], [], 0.5)],
        _influenza,
    ),
}
