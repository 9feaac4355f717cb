"""The language that the filter is written in.

A value is one float64 number a lane, and a lane is one series under one parameter vector. Python's
`for` stands for every loop and branch: the compiler goes through its body once, and torch as often
as it runs. So only arrays may carry values out of a loop, or from one turn to the next.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

from pyro_cle.simd.program import Program

#: With arithmetic, `<` and `>`; the results of those have `&`, `|` and `~`.
Value = Any
#: A whole number that is the same in every lane, with `+`, `-`, `*`, `<` and `>`.
Index = Any


class Array(Protocol):
    def __getitem__(self, place: Any) -> Value: ...
    def __setitem__(self, place: Any, value: Value) -> None: ...

    def take(self, particle: Value, *place: Index) -> Value:
        """Of an array whose first axis is the particles', each lane's own choice of particle."""


class Declared(NamedTuple):
    """An array that the caller provides, or gets back. A name in its shape is one of the counts."""

    #: "whole" and "shared" are the same in every lane, and "series" has one copy a series.
    kind: Literal["whole", "shared", "series", "input", "output", "scratch"]
    shape: tuple[int | str, ...]


@dataclass(frozen=True)
class Routine:
    """An elementwise function. Only torch can run one that has no program."""

    program: Program | None
    function: Callable[[list[Any], Any], Sequence[Any]] | None = field(default=None, repr=False)


class Draws(Protocol):
    def normal(self) -> Value: ...
    def uniform(self) -> Value: ...


class Machine(Protocol):
    counts: Mapping[str, Index]
    arrays: Mapping[str, Array]

    def local(self, *shape: int) -> Array:
        """A small array, with nothing in it yet."""

    def table(self, numbers: Sequence[int]) -> Any:
        """An array of these indices."""

    def number(self, value: Any) -> Value:
        """A number or an index, in every lane."""

    def apply(self, op: str, *args: Any) -> Value:
        """One of `simd.operations`, of which the first argument is a value."""

    def where(self, condition: Value, then: Any, otherwise: Any) -> Value: ...

    def call(self, routine: Routine, inputs: Sequence[Value], draws: Any = None) -> list[Value]: ...

    def partial(self, routine: Routine, inputs: Sequence[Value]) -> Callable[..., list[Value]]:
        """A function of the inputs that are None, and of `draws=`. The rest is done now."""

    def draws(self, purpose: int, particle: Index, step: Index, piece: Index = 0) -> Draws:
        """A function of these, the seed and the lane's number alone."""

    def range(self, stop: Index, start: Index = 0) -> Iterable[Index]: ...

    def sum(self, stop: Index, term: Callable[[Index], Value], start: Index = 0) -> Value: ...

    def when(self, condition: Any) -> Iterable[None]:
        """Once if a comparison of indices holds, or one of values does in any lane."""

    def repeat(self, most: Index, condition: Callable[[], Value]) -> Iterable[Index]:
        """While the condition holds in any lane."""

    def particles(self) -> Iterable[Index]:
        """In any order, or all at once."""

    def accumulate(self, op: Literal["add", "maximum"], array: Array) -> Value:
        """Replaces one number a particle by its running sum or maximum, and returns the last."""


def is_finite(m: Machine, value: Value) -> Value:
    return m.apply("abs", value) < float("inf")
