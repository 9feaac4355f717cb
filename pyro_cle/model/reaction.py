"""Reactions and events, as a user writes them."""

import math
import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

from pyro_cle.model.expression import ZERO, Call, Expression, Number, Symbol, product
from pyro_cle.model.parser import ENTRY, joined, parse, split

MAX_ORDER = 20
MAX_STAGES = 200

_TERM = re.compile(rf"(?:([0-9]+(?:\.[0-9]*)?)\s*\*?\s*)?({ENTRY})")
# Not one inside brackets, as in `S[75+]`.
_PLUS = re.compile(r"\+(?![^\[\]]*\])")
_NOTHING = ("", "0", "∅", "Ø")


@dataclass(frozen=True)
class Reaction:
    """One reaction, such as `Reaction("2 A + B -> C", rate="k")`.

    Args:
        equation: Reactants, `->`, products. A side may be empty.
        rate: A mass-action constant: a number, a parameter or an expression. The propensity
            is the rate times a binomial coefficient for each reactant: `k * A*(A-1)/2 * B`.
        propensity: In place of `rate`, the whole propensity in events per unit time.
        name: What messages call the reaction. `change(name)` observes how often it fires.
        rate_noise: White noise on the rate, as a number or an expression `s`. Over a step `h` the
            reaction acts for a gamma time of mean `h` and variance `s^2 h`.
        delay: The mean of a gamma time after which the products come. The reactants go at once,
            and `name` counts the arrivals.
        stages: That time's shape, a whole number. Its sd is `delay / sqrt(stages)`.
        pending: How many are on their way at the start, spread evenly over the stages.
    """

    equation: str
    rate: str | float | None = None
    propensity: str | float | None = None
    name: str | None = field(default=None, kw_only=True)
    rate_noise: str | float | None = field(default=None, kw_only=True)
    delay: str | float | None = field(default=None, kw_only=True)
    stages: int | None = field(default=None, kw_only=True)
    pending: str | float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for argument in ("rate", "propensity", "rate_noise", "delay", "pending"):
            if callable(given := getattr(self, argument)):
                raise TypeError(
                    f"The {argument} of reaction {label_of(self)} must be a number or an "
                    f"expression in quotes, not a {type(given).__name__}. Give a torch module to "
                    f"the model, as functions={{'f': module}}, and write {argument}='f(A)'."
                )
            if isinstance(given, list | tuple | dict):
                raise TypeError(
                    f"The {argument} of reaction {label_of(self)} must be one number or "
                    "expression. For a value a label, give the model a parameter such as 'k[a]'."
                )
        _check_delay(self)
        if (self.rate is None) == (self.propensity is None):
            raise ValueError(
                f"Reaction {label_of(self)} needs exactly one of rate= (mass action) "
                "and propensity= (any expression)."
            )
        law = law_of(self)
        constant = parse(self.rate) if self.rate is not None else law
        if isinstance(constant, Number) and not 0 <= constant.value < math.inf:
            raise ValueError(
                f"Reaction {label_of(self)} has the rate {constant.value:g}. "
                "A rate must be finite and not negative."
            )
        noise = noise_of(self)
        if isinstance(noise, Number) and not 0 <= noise.value < math.inf:
            raise ValueError(
                f"Reaction {label_of(self)} has rate_noise={noise.value:g}. It is a standard "
                "deviation, so it must be finite and not negative."
            )


def _check_delay(reaction: Reaction) -> None:
    stages, label = reaction.stages, label_of(reaction)
    if reaction.delay is None:
        if stages is not None or reaction.pending is not None:
            raise ValueError(f"Reaction {label} has stages= or pending=, but no delay=. Add it.")
        return
    if stages is None or isinstance(stages, bool) or stages not in range(1, MAX_STAGES + 1):
        raise ValueError(
            f"The delay of reaction {label} needs stages=, a whole number from 1 to {MAX_STAGES}, "
            f"not {stages!r}. Its sd is its mean over the root of that number."
        )
    object.__setattr__(reaction, "stages", int(stages))
    mean, pending = parse(reaction.delay), parse(reaction.pending or 0)
    if isinstance(mean, Number) and not 0 < mean.value < math.inf:
        raise ValueError(f"The delay of reaction {label} must be positive, not {mean.value:g}.")
    if isinstance(pending, Number) and not 0 <= pending.value < math.inf:
        raise ValueError(f"Reaction {label} has pending={pending.value:g}. Give 0 or more.")


def label_of(reaction: Reaction) -> str:
    return f"{reaction.name} ({reaction.equation!r})" if reaction.name else repr(reaction.equation)


def written_sides(reaction: Reaction) -> list[str]:
    if re.search(r"<[-=]+>|[⇌↔]", reaction.equation):
        raise ValueError(
            f"Reaction {label_of(reaction)} is reversible. Write it as two reactions, "
            "one for each direction: each has noise of its own."
        )
    sides = re.split(r"--?>|→", reaction.equation)
    if len(sides) != 2:
        raise ValueError(f"Reaction {label_of(reaction)} needs one arrow, as in 'A + B -> 2 C'.")
    return [side.strip() for side in sides]


def sides_of(reaction: Reaction) -> tuple[dict[str, float], dict[str, float]]:
    reactants, products = (_amounts(reaction, side) for side in written_sides(reaction))
    if not reactants and not products:
        raise ValueError(f"Reaction {label_of(reaction)} names no species. Write e.g. '-> A'.")
    return reactants, products


def _amounts(reaction: Reaction, side: str) -> dict[str, float]:
    amounts: dict[str, float] = {}
    for term in [] if side in _NOTHING else _PLUS.split(side):
        if not (match := _TERM.fullmatch(term.strip())):
            raise ValueError(
                f"Cannot read {term.strip()!r} in reaction {label_of(reaction)}. "
                "Write species with optional counts, joined by '+', as in 'A + B -> 2 C'."
            )
        name = joined(*split(match[2]))
        amounts[name] = amounts.get(name, 0.0) + float(match[1] or 1)
    return amounts


def law_of(reaction: Reaction) -> Expression:
    reactants, _ = sides_of(reaction)
    if reaction.rate is None:
        assert reaction.propensity is not None
        return parse(reaction.propensity)
    factors = [parse(reaction.rate)]
    for name, order in reactants.items():
        if not order.is_integer() or order > MAX_ORDER:
            raise ValueError(
                f"Mass action needs whole reactant counts up to {MAX_ORDER}, but reaction "
                f"{label_of(reaction)} has {order:g} {name}. Give its propensity= instead."
            )
        factors += _binomial(Symbol(name), int(order))
    return product(*factors)


def noise_of(reaction: Reaction) -> Expression:
    return ZERO if reaction.rate_noise is None else parse(reaction.rate_noise)


def _binomial(amount: Symbol, order: int) -> list[Expression]:
    # Each falling factor stops at zero, or a continuous amount below the order would flip signs.
    falling = [Call("max", (Call("add", (amount, Number(-k))), ZERO)) for k in range(1, order)]
    return [Number(1 / math.factorial(order)), amount, *falling] if order else []


@dataclass(frozen=True)
class Event:
    """A sudden change: `Event(12, {"D": "D + 100"})`, or `Event("V >= 2", {"V": "V / 2"})`.

    Args:
        time: A number, an expression of parameters, or a condition, which fires on turning true.
        assignments: The new value of each species or variable named, from the values just
            before. They may draw `binomial(n, p)`. A state reported at the event's own time is
            the one after it.
        every: Repeat at this interval, from `time` on.
        delay: The wait between the time or the condition and the change.
        priority: Of events at one instant the highest goes first, and equals in random order.
            Without priorities they go in the order given.
        persistent: False calls a waiting change off when its condition turns false.
        fires_at_start: Whether a condition that holds at the start fires.
        values_at_trigger: Work out the new values when the condition turns true, not after the
            wait.
        max_pending: A path on which more delayed changes wait at once counts as exploded.
    """

    time: str | float
    assignments: Mapping[str, str | float]
    _: KW_ONLY
    every: str | float | None = None
    delay: str | float = 0
    priority: str | float | None = None
    persistent: bool = True
    fires_at_start: bool = False
    values_at_trigger: bool = False
    max_pending: int = 8
