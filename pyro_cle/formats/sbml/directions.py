"""A net rate as two propensities. One net propensity has the right mean and too little noise."""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property

import torch
from torch import Tensor

from pyro_cle.formats.sbml.notes import Notes
from pyro_cle.formats.sbml.trees import call, negative, plus, terms_of, times
from pyro_cle.model.evaluation import evaluate_at
from pyro_cle.model.expression import (
    TIME,
    ZERO,
    Call,
    Expression,
    Number,
    Symbol,
    factors_of,
    names_in,
    walk,
)

_PROBES = 2048
_SIGNED = ("neg", "log", "log10", "sin", "cos", "tan", "tanh", "asin", "atan")
_CLAMPED = (
    "{} has a rate that is negative in some states. With noise it is taken as 0 there, and "
    "without noise as it is written. To make it 0 in both, write max(0, ...)."
)

#: Forward and backward: the rate is their difference.
Directions = tuple[Expression, Expression]


class RateSigns:
    """The signs of a rate and of its parts, tried at whole counts and the file's parameters.

    Form alone cannot tell `k * A * (A - 1)`, which is one-way, from `k * (A - B)`.

    Args:
        typical: The size and sign of each variable.
        at_start: The value of a part of the rate in the initial state.
    """

    def __init__(
        self,
        rate: Expression,
        parameters: Mapping[str, float],
        typical: Mapping[str, float],
        scale: float,
        at_start: Callable[[Expression], float],
    ) -> None:
        self.rate = rate
        self._parameters, self._typical, self._at_start = parameters, typical, at_start
        self._largest_count = 1e9 * max(scale, 1.0)

    def can_be_negative(self, tree: Expression) -> bool:
        return any(map(self._is_signed, walk(tree))) and bool((self._values(tree) < 0).any())

    def starts_negative(self, tree: Expression) -> bool:
        return any(map(self._is_signed, walk(tree))) and self._at_start(tree) < 0

    def is_negative(self, tree: Expression) -> bool:
        return self.can_be_negative(tree) and not (self._values(tree) > 0).any()

    def needs_any(self, tree: Expression, species: Collection[str]) -> bool:
        """Whether the lack of one of these species is enough to make `tree` zero."""
        present = names_in(tree) & set(species)
        return any(not (self._values(tree, name).abs() > 0).any() for name in present)

    def _is_signed(self, node: Expression) -> bool:
        if isinstance(node, Call):
            return node.op in _SIGNED
        if isinstance(node, Number):
            return node.value < 0
        return self._parameters.get(node.name, self._typical.get(node.name, 0)) < 0

    def _values(self, tree: Expression, absent: str | None = None) -> Tensor:
        values = {**self._probes, absent: 0.0} if absent else self._probes
        return evaluate_at(tree, values, self._probes[TIME.name])

    @cached_property
    def _probes(self) -> dict[str, Tensor]:
        generator = torch.Generator().manual_seed(0)

        def uniform() -> Tensor:
            return torch.rand(_PROBES, generator=generator, dtype=torch.float64)

        probes = {}
        landmarks = [0.0, *(node.value for node in walk(self.rate) if isinstance(node, Number))]
        for name in sorted(names_in(self.rate) - {TIME.name}):
            if name in self._parameters:
                value = self._parameters[name]
                landmarks.append(value)
                # A backward constant of 0 in the file may be inferred later.
                probes[name] = torch.full_like(uniform(), value) if value else 1e-6 * uniform()
            elif name in self._typical:
                sizes = (abs(self._typical[name]) or 1.0) * 10 ** (6 * uniform() - 3)
                flipped = (uniform() < 0.5) & (self._typical[name] < 0)
                probes[name] = torch.where(flipped, -sizes, sizes)
            else:
                counts = torch.floor(self._largest_count ** (uniform() ** 2))
                probes[name] = torch.where(uniform() < 0.25, 0.0, counts)
        # Times just after each number in the rate reach into short windows.
        marks = torch.tensor(landmarks, dtype=torch.float64).abs() * (1 + 1e-9)
        chosen = marks[(uniform() * len(marks)).long()]
        probes[TIME.name] = torch.where(uniform() < 0.5, chosen, 10 ** (9 * uniform() - 3))
        return probes


def directions(
    signs: RateSigns,
    name: str,
    reversible: bool,
    used: Collection[str],
    made: Collection[str],
    notes: Notes,
) -> Directions | None:
    """The two directions of a reaction's rate, or None if the rate is one-way as it stands.

    Their difference is always the rate itself, so the rate equations are those of the file.
    """
    if signs.starts_negative(signs.rate) and not signs.can_be_negative(signs.rate):
        return _by_sign(signs.rate, name, notes)
    if not signs.can_be_negative(signs.rate):
        return _split_growth(signs, name, made, notes) if reversible else None
    parts = _split(signs.rate, signs)
    if parts and all(
        (part == ZERO or not sources or signs.needs_any(part, sources))
        and not signs.starts_negative(part)
        for part, sources in zip(parts, (used, made), strict=True)
    ):
        if reversible:
            if any(map(signs.can_be_negative, parts)):
                notes.add(f"One direction of reaction {_CLAMPED}", name)
            return parts
        # Without this evidence, `k * (total - X)` is likelier a one-way rate than a net one.
        if used and made and not signs.needs_any(parts[1], used):
            notes.add(
                "Reaction {} is marked irreversible, but its rate is a net rate. "
                "It was split into its two directions. Mark it reversible.",
                name,
            )
            return parts
    if reversible or signs.starts_negative(signs.rate):
        return _by_sign(signs.rate, name, notes)
    notes.add(
        f"The irreversible reaction {_CLAMPED} If it is a net rate, mark it reversible.", name
    )
    return None


def _by_sign(rate: Expression, name: str, notes: Notes) -> Directions:
    notes.add(
        "The net rate of reaction {} does not split into a forward and a backward term. It runs "
        "forward where the rate is positive and backward where it is negative: exact without "
        "noise, but too little noise near balance. Write one reaction for each direction.",
        name,
    )
    return call("max", ZERO, rate), call("max", ZERO, negative(rate))


def _split_growth(
    signs: RateSigns, name: str, made: Collection[str], notes: Notes
) -> Directions | None:
    """`X -> 2 X` at `b * X - d * X` is a net rate although, with b > d, it is never negative."""
    factors = factors_of(signs.rate)
    for position, factor in enumerate(factors):
        gain, loss = _added_and_subtracted(factor)
        others = (*factors[:position], *factors[position + 1 :])
        if ZERO in (gain, loss) or not signs.needs_any(times(*others, loss), made):
            continue
        if signs.needs_any(loss, made):
            return times(*others, gain), times(*others, loss)
        if names_in(factor).isdisjoint(made):
            notes.add(
                "The reversible reaction {} has a difference in its rate, and was read as "
                "one-way. Mark it irreversible, or write one reaction for each direction.",
                name,
            )
    return None


def _added_and_subtracted(tree: Expression) -> Directions:
    terms = terms_of(plus(*terms_of(tree)))
    subtracted = [term for term in terms if isinstance(term, Call) and term.op == "neg"]
    return plus(*(t for t in terms if t not in subtracted)), plus(*map(negative, subtracted))


def _split(tree: Expression, signs: RateSigns) -> Directions | None:
    if not signs.can_be_negative(tree):
        return tree, ZERO
    match tree:
        case Call("neg", (inner,)):
            parts = _split(inner, signs)
            return parts and (parts[1], parts[0])
        case _ if signs.is_negative(tree) and not isinstance(tree, Call):
            return ZERO, negative(tree)
        case Call("add", _):
            return _split_sum(tree, signs)
        case Call("mul", factors):
            return _split_product(factors, signs)
        case Call("where", (condition, then, otherwise)):
            first, second = _split(then, signs), _split(otherwise, signs)
            if first and second:
                forward, backward = (
                    ZERO if pair == (ZERO, ZERO) else call("where", condition, *pair)
                    for pair in zip(first, second, strict=True)
                )
                return forward, backward
    return (ZERO, negative(tree)) if signs.is_negative(tree) else None


def _split_sum(tree: Expression, signs: RateSigns) -> Directions | None:
    gain, loss = _added_and_subtracted(tree)
    if ZERO not in (gain, loss) and not any(map(signs.is_negative, terms_of(gain))):
        # The outermost difference is the one that is meant: `on * (total - X) - off * X`.
        return gain, loss
    terms = terms_of(tree)
    parts = [part for term in terms if (part := _split(term, signs))]
    if len(parts) < len(terms):
        return None
    return plus(*(forward for forward, _ in parts)), plus(*(backward for _, backward in parts))


def _split_product(factors: tuple[Expression, ...], signs: RateSigns) -> Directions | None:
    common: list[Expression] = []
    mixed: list[Expression] = []
    flipped = False
    for factor in factors:
        if signs.is_negative(factor):
            common.append(negative(factor))
            flipped = not flipped
        else:
            (mixed if signs.can_be_negative(factor) else common).append(factor)
    if len(mixed) > 1 or not (parts := _split(times(*mixed), signs)):
        return None
    forward, backward = (ZERO if p == ZERO else _cancelled(times(*common, p)) for p in parts)
    return (backward, forward) if flipped else (forward, backward)


def _cancelled(tree: Expression) -> Expression:
    """The backward term of `A * (1 - B / (K * A))` has to stay finite when A runs out."""
    above = [f for f in factors_of(tree) if not (isinstance(f, Call) and f.op == "inv")]
    below = []
    for divisor in (f for f in factors_of(tree) if isinstance(f, Call) and f.op == "inv"):
        kept = []
        for factor in factors_of(divisor.args[0]):
            if isinstance(factor, Symbol) and factor in above:
                above.remove(factor)
            else:
                kept.append(factor)
        if kept:
            below.append(call("inv", times(*kept)))
    return times(*above, *below)
