"""Ready-made networks. Each function returns a new `CLE`."""

from pyro_cle.cle import CLE
from pyro_cle.model.reaction import Reaction

__all__ = ["lotka_volterra", "michaelis_menten", "repressilator", "schlogl", "sir", "two_pool"]


def lotka_volterra() -> CLE:
    """`prey` breed at `theta1` and are eaten at `theta2`; a `predator` dies at `theta3`."""
    return CLE(
        species={"prey": 100, "predator": 100},
        parameters={"theta1": 0.5, "theta2": 0.0025, "theta3": 0.3},
        reactions=[
            Reaction("prey -> 2 prey", rate="theta1"),
            Reaction("prey + predator -> 2 predator", rate="theta2"),
            Reaction("predator ->", rate="theta3"),
        ],
    )


def repressilator() -> CLE:
    """Three genes in a ring (Elowitz and Leibler 2000): mRNAs `M1`..`M3`, proteins `P1`..`P3`."""
    reactions = []
    for gene, repressor in ((1, 3), (2, 1), (3, 2)):
        reactions += [
            Reaction(f"-> M{gene}", propensity=f"alpha0 + alpha / (1 + (P{repressor} / K)^n)"),
            Reaction(f"M{gene} -> M{gene} + P{gene}", rate="beta"),
            Reaction(f"P{gene} ->", rate="beta"),
            Reaction(f"M{gene} ->", rate=1),
        ]
    return CLE(
        species={"M1": 0, "P1": 40, "M2": 0, "P2": 20, "M3": 0, "P3": 60},
        parameters={"alpha0": 1, "alpha": 1000, "n": 2, "beta": 5, "K": 20},
        reactions=reactions,
    )


def two_pool() -> CLE:
    """`X1` and `X2` decay at `theta1` and `theta2`, and exchange at `theta3` and `theta4`."""
    return CLE(
        species={"X1": 100, "X2": 0},
        parameters={"theta1": 0.1, "theta2": 0.2, "theta3": 0.2, "theta4": 0.5},
        reactions=[
            Reaction("X1 ->", rate="theta1"),
            Reaction("X2 ->", rate="theta2"),
            Reaction("X1 -> X2", rate="theta3"),
            Reaction("X2 -> X1", rate="theta4"),
        ],
    )


def sir() -> CLE:
    """An outbreak among `N` = 763: `S` are infected at `beta`, and `I` recover at `gamma`."""
    return CLE(
        species={"S": 762, "I": 1},
        parameters={"beta": 1.5, "gamma": 0.5, "N": 763},
        reactions=[
            Reaction("S + I -> 2 I", propensity="beta * S * I / N"),
            Reaction("I ->", rate="gamma"),
        ],
    )


def michaelis_menten() -> CLE:
    """Enzyme `E` binds substrate `S` at `k1`; `ES` lets go at `k2`, or yields `P` at `k3`."""
    return CLE(
        species={"S": 301, "E": 120, "ES": 0, "P": 0},
        parameters={"k1": 0.00166, "k2": 0.0001, "k3": 0.1},
        reactions=[
            Reaction("S + E -> ES", rate="k1"),
            Reaction("ES -> S + E", rate="k2"),
            Reaction("ES -> P + E", rate="k3"),
        ],
    )


def schlogl() -> CLE:
    """Schlögl's bistable network: `X` starts between its modes, near 85 and 565."""
    return CLE(
        species={"X": 250},
        parameters={"k1": 0.03, "k2": 0.0001, "k3": 200, "k4": 3.5},
        reactions=[
            Reaction("2 X -> 3 X", rate="k1"),
            Reaction("3 X -> 2 X", rate="k2"),
            Reaction("-> X", rate="k3"),
            Reaction("X ->", rate="k4"),
        ],
    )
