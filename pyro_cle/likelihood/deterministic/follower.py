"""What goes along with the paths in the solver's kernel. By itself, it finds only their density."""

from collections.abc import Iterator

from pyro_cle.likelihood.deterministic.lanes import Lanes
from pyro_cle.likelihood.deterministic.rosenbrock import Rosenbrock
from pyro_cle.simd.memory import Cells
from pyro_cle.simd.program import Program
from pyro_cle.simd.vector import Vector
from pyro_cle.simd.writer import Input, reading


class Follower:
    """It hears of each change to the states before that is made. `taped` is as for `Rosenbrock`."""

    def __init__(self, lanes: Lanes, taped: tuple[Program, Program] | None = None) -> None:
        self.w, self.e, self.lanes = lanes.w, lanes.equations, lanes
        self.method = Rosenbrock(lanes.w, self.e.rates, lanes.width, taped)

    def runs(self) -> Iterator[None]:
        """Once for each run of the lanes, which it readies."""
        self.lanes.clear(self.w.count("first_task"), self.w.count("last_task"))
        yield

    def begin_course(self) -> None:
        """The states have been set."""

    def begin_piece(self) -> None:
        """The coefficients have been set."""

    def begin_trunk(self, same: Vector) -> Vector:
        """1 where the last trunk may be taken over, given where the states begin the `same`."""
        return same

    def record_trunk(self) -> None:
        """At the end of a piece of it."""

    def settle(self, moved: Cells, changed: Vector) -> None:
        """At a piece's end, where the states are about to become `moved`."""

    def arrive(self, where: Vector) -> None:
        """At a segment's end."""

    def step(self, t: Vector, h: Vector, accepted: Vector) -> None:
        """After the try that `method` has just made."""

    def weigh(self, wanted: Vector, extra: Vector) -> Vector:
        """As `Equations.density`."""
        return self.w.call(self.e.density(), self._of_density(wanted, extra), self.lanes.width)[0]

    def _of_density(self, wanted: Vector, extra: Vector) -> list[Input]:
        return [*self.lanes.inputs(extra), *reading(self.lanes.datum, self.e.datum_size), wanted]
