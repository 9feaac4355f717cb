"""The master equation within given caps, solved for values of the unknowns."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_cle.likelihood.master.building import build
from pyro_cle.likelihood.master.chain import Stage, restricted
from pyro_cle.likelihood.master.densities import Densities
from pyro_cle.likelihood.master.formulas import Formulas
from pyro_cle.likelihood.master.kernel import Propagation
from pyro_cle.likelihood.master.layout import Layout
from pyro_cle.likelihood.master.solver import Solved, Solver
from pyro_cle.simulation.experiment import Numbers

_WIDEST = 8
#: The numbers that one call of the kernel may take or give.
MOST_NUMBERS = 2**22
#: Random effects are integrated out to so many sds.
_REACH = 5.0
#: Nodes with this much weight together may be given up.
_NEGLIGIBLE = 1e-5


class Solution(NamedTuple):
    #: `(batch, reading)`: log chances, and the log of the most that the lost mass could add.
    terms: Tensor
    slack: Tensor
    #: `(batch, cap)`: the mass that passed each.
    lost: Tensor
    #: `(batch,)`: the steps of the costliest lane, and whether they were too few for the result.
    steps: Tensor
    gave_up: Tensor
    work: float

    @property
    def errors(self) -> Tensor:
        """The most by which `terms` are too low."""
        return torch.nn.functional.softplus((self.slack - self.terms).nan_to_num(-math.inf))


class Nodes(NamedTuple):
    """The trapezoidal rule, which is exponentially accurate against a normal density."""

    #: `(node, effect)`.
    z: Tensor
    log_weights: Tensor

    @classmethod
    def of(cls, effects: Sequence[bool], spacing: float) -> "Nodes":
        half = math.floor(_REACH / spacing)
        axes = [spacing * np.arange(-half, half + 1) if varies else [0.0] for varies in effects]
        z = torch.from_numpy(np.array(list(itertools.product(*axes)), float))
        z = z[z.square().sum(1) <= _REACH**2]
        return cls(z, (-0.5 * z.square().sum(1)).log_softmax(0))


class Equation:
    """`caps` has a number for each coordinate, infinite where it needs none."""

    def __init__(self, layout: Layout, caps: np.ndarray) -> None:
        self.layout, self.caps, self.experiment = layout, caps, layout.experiment
        self.coefficients = Formulas(layout.free)
        self.densities = densities = Densities(self.experiment.measurement, Formulas(layout.free))
        self.stages = build(layout, caps, self.coefficients, densities)
        self._algorithm = Propagation(
            min(max(map(_most_incoming, self.stages)), _WIDEST),
            self.experiment.snapshots,
            self.experiment.times[-1] == math.inf,
            densities.columns if densities.routine else 0,
            densities.routine,
            densities.varying if densities.routine else (),
        )
        #: On all states within the caps. It alone knows what is lost past them.
        self.wide = Solver(self._algorithm, self.stages, int((caps < math.inf).sum()))

    def solver(self, stages: Sequence[Stage], stride: int = 1) -> Solver:
        return Solver(self._algorithm, stages, 0, stride)

    @cached_property
    def pruned(self) -> Solver:
        """It gives the same likelihood as `wide`."""
        return self.wide if self.experiment.snapshots else self.solver(restricted(self.stages))

    @cached_property
    def _moves_rates(self) -> list[bool]:
        """For each random effect. The others need no solution of their own at each node."""
        effects = len(self.experiment.random_effects)
        z = torch.from_numpy(np.eye(effects + 1, effects))
        theta = self.layout.example.expand(len(z), -1)
        table = self.coefficients(self.numbers(theta, z))
        moves = (table[:, :-1] != table[:, -1:]).any(0).tolist()
        # Through a correlation, which may be 0 here, one effect's normal moves another effect.
        linked = {name for pair in self.experiment.correlations for name in pair}
        names = self.experiment.random_effects
        return [own or name in linked for name, own in zip(names, moves, strict=True)]

    def nodes(self, spacing: float) -> tuple[Nodes, Nodes]:
        """Those of the random effects on rates, and those of the effects on the measurement."""
        moves = self._moves_rates if self.experiment.random_effects else []
        return Nodes.of(moves, spacing), Nodes.of([not each for each in moves], spacing)

    def numbers(self, theta: Tensor, z: Tensor) -> Numbers:
        series = len(self.experiment.conditions)
        return self.experiment.numbers(theta, z[:, None].expand(-1, series, -1))

    def inputs(self, numbers: Numbers, copies: int = 1) -> tuple[Tensor, Tensor]:
        """The coefficients and the settings, from numbers in the order (copy, lane)."""
        settings = self.densities.formulas(numbers).unflatten(1, (copies, -1)).transpose(0, 1)
        lanes = {name: values[: settings.shape[-1]] for name, values in numbers.items()}
        coefficients = self.coefficients(lanes)
        is_unsound = torch.stack(list(self.experiment.out_of_range(lanes).values())).any(0).any(1)
        return torch.where(is_unsound, math.nan, coefficients), settings

    def chunks(self, rows: int, each: int) -> Iterator[slice]:
        """Of rows that take `each` numbers, besides their coefficients."""
        size = max(1, MOST_NUMBERS // (each + self.coefficients.size))
        return (slice(first, first + size) for first in range(0, rows, size))

    def at_nodes(
        self, theta: Tensor, solver: Solver, most_steps: float, spacing: float, threads: int = 1
    ) -> Iterator[tuple[slice, Solved]]:
        """For some rows at a time. A copy is a node of the measurement; lanes are (row, node)."""
        rates, readings = self.nodes(spacing)
        z = rates.z + readings.z[:, None]
        each = len(z) * (self.densities.formulas.size + 4 * len(self.layout.repeats))
        for rows in self.chunks(len(theta), len(rates.z) * (each + self.coefficients.size)):
            shape = (len(z), len(theta[rows]), len(rates.z), -1)
            both = (x.expand(shape).flatten(0, 2) for x in (theta[rows, None], z[:, None]))
            yield rows, solver(*self.inputs(self.numbers(*both), len(z)), most_steps, threads)

    def solve(
        self, theta: Tensor, solver: Solver, most_steps: float, spacing: float, threads: int = 1
    ) -> Solution:
        rates, readings = self.nodes(spacing)
        weights = readings.log_weights[:, None, None, None] + rates.log_weights
        shares, parts, work = rates.log_weights.exp(), [], 0.0

        def mixed(logs: Tensor) -> Tensor:
            if weights.numel() == 1:
                return logs[0].T
            return (logs.unflatten(-1, (-1, len(shares))) + weights).logsumexp((0, 3)).T

        def mean(values: Tensor) -> Tensor:
            return values.unflatten(-1, (values.shape[-1] // len(shares), len(shares))) @ shares

        for _, found in self.at_nodes(theta, solver, most_steps, spacing, threads):
            lost, steps = found.lost.nan_to_num(1.0), found.steps.view(-1, len(shares))
            columns = mixed(found.terms), mixed(found.slack), mean(lost).T, steps.amax(1)
            parts.append((*columns, mean(found.gave_up.double()) > _NEGLIGIBLE))
            work += found.work
        terms, slack, lost, steps, gave_up = map(torch.cat, zip(*parts, strict=True))
        return Solution(terms, slack, lost, steps, gave_up, work)

    def total(self, terms: Tensor) -> Tensor:
        """`(batch,)`, from a number for each reading."""
        return (terms.contiguous() * self.layout.repeats).sum(1)


def _most_incoming(stage: Stage) -> int:
    flows = 0 < stage.duration < math.inf
    return int(np.bincount(stage.moves.inside().target).max(initial=1)) if flows else 1
