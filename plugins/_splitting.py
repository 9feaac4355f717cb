"""One step of a splitting scheme: species move in turn, then conserved totals are restored."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from pyro_cle.hookspecs import Noise, System, combine

from ._exchanges import Exchange
from ._flows import FLOWS, Source, SubStep, mean_flow, moment_flow
from ._splitting_plan import Term, plan_for
from ._totals import Law, restore_totals

#: The part of the step that a sub-step covers, as fractions of it.
Span = tuple[float, float]
_FIRST_HALF, _SECOND_HALF, _WHOLE = (0.0, 0.5), (0.5, 1.0), (0.0, 1.0)
# A species has half its share in mending a total when its square is this many step variances.
_CLEARANCE = 10.0
# Beyond this amount, float64 starts to round small flows away.
_HUGE = 1e12
# An exchange is fast beside a total if it has this many times the events that change the total.
_FAST = 8.0


@dataclass(frozen=True)
class SplittingScheme:
    flow: str = "moment"

    def __post_init__(self) -> None:
        if self.flow not in FLOWS:
            raise ValueError(f"flow must be one of {', '.join(FLOWS)}, not {self.flow!r}.")


class Sweep:
    """With no `noise`, the flow is the deterministic one."""

    def __init__(
        self,
        system: System,
        state: Sequence[Tensor],
        t: Tensor,
        h: Tensor,
        noise: Noise | None = None,
        flow: str = "moment",
    ) -> None:
        self.system, self.start, self.t, self.h, self.noise = system, state, t, h, noise
        self.flow = FLOWS[flow] if noise else mean_flow
        # The Lamperti flow treats a reaction's noise by whether it vanishes with the species.
        self.plan = plan_for(system.structure, merge_motions=flow == "moment")
        self.state = list(state)
        self.normals: dict[tuple[int, Span], Tensor] = {}

    def in_turn(self) -> list[Tensor]:
        return self._run([(block, _WHOLE) for block in self.plan.blocks])

    def out_and_back(self) -> list[Tensor]:
        outer, middle = self.plan.blocks[:-1], self.plan.blocks[-1:]
        return self._run(
            [(block, _FIRST_HALF) for block in outer]
            + [(block, _WHOLE) for block in middle]
            + [(block, _SECOND_HALF) for block in reversed(outer)]
        )

    def _run(self, schedule: list[tuple[list[int], Span]]) -> list[Tensor]:
        halved = (i for block, span in schedule if span != _WHOLE for i in block)
        self.halved_motions = {term.motion for i in halved for term in self.plan.terms[i]}
        for block, span in schedule:
            for i in block:
                self.state[i] = self._reined_in(i, self.flow(self._sub_step(i, span)))
        for laws in self.plan.laws:
            weights = {i: self._freedom(i) for i in sorted({i for law in laws for i in law})}
            for i, amount in restore_totals(laws, self.start, self.state, weights).items():
                self.state[i] = amount
        for exchange in self.plan.exchanges if self.flow is moment_flow else ():
            self._settle(exchange)
        return self.state

    def _settle(self, exchange: Exchange) -> None:
        """Where an exchange is fast, its totals are drawn in their own right; species follow."""
        rates = self.system.propensities(self._foreseen, self.t + 0.5 * self.h)
        traffic = combine(((1 / _FAST, rates[j]) for j in exchange.reactions), self.h)
        laws, start, moved, fast = list(exchange.laws), list(self.start), list(self.state), []
        for law, changes in exchange.totals:
            slow = combine(((change**2, rates[j]) for j, change in changes.items()), self.h)
            fast.append(traffic > slow)
            # The total joins as one more species, which has no freedom to be moved.
            laws.append({**law, len(start): -1.0})
            start.append(self._total(law, self.start))
            drawn = moment_flow(self._total_step(law, changes, rates))
            moved.append(torch.where(fast[-1], drawn, self._total(law, self.state)))
        members = sorted({i for law in laws for i in law if i < len(self.state)})
        weights = {i: self._freedom(i) + 1e-6 * self._foreseen[i] for i in members}
        weights |= dict.fromkeys(range(len(self.state), len(start)), torch.zeros_like(self.h))
        settled, is_fast = restore_totals(laws, start, moved, weights), reduce(operator.or_, fast)
        for i in members:
            self.state[i] = torch.where(is_fast, settled[i], self.state[i])

    def _total(self, law: Law, state: Sequence[Tensor]) -> Tensor:
        return combine(((value, state[i]) for i, value in law.items()), self.h)

    def _total_step(self, law: Law, changes: dict[int, float], rates: Sequence[Tensor]) -> SubStep:
        """A total as a species: what takes from it does so by the molecule."""
        per_molecule = 1 / self._total(law, self._foreseen).clamp(min=1e-12)
        terms, own = [], []
        for j, change in changes.items():
            motion, lead = self.plan.motions[j]
            rate = self.system.structure.rate(j)
            terms.append(Term(change, rate, change < 0, motion, math.copysign(1, change * lead)))
            own.append(rates[j] * per_molecule if change < 0 else rates[j])
        a, b = self._drift(terms, own)
        sources = self._sources(terms, own, _WHOLE)
        return SubStep(self._total(law, self.start), self.h, a, b, sources, a)

    def _reined_in(self, i: int, amount: Tensor) -> Tensor:
        """Cut a stiff step's overshoot of a total, with room to spare for ordinary noise."""
        for law in self.plan.bounds:
            if i in law:
                total = combine(((value, self.start[k]) for k, value in law.items()), amount)
                amount = torch.minimum(amount, total * (2 / law[i]) + 10)
        return amount

    def _rates(self, i: int, own: Tensor, others: Sequence[Tensor], t: Tensor) -> list[Tensor]:
        state = [*others[:i], own, *others[i + 1 :]]
        return [self.system.evaluate(term.rate, state, t) for term in self.plan.terms[i]]

    def _drift(self, terms: Sequence[Term], rates: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """(a, b) of the drift a - bX."""
        pairs = list(zip(terms, rates, strict=True))
        a = combine(((term.change, rate) for term, rate in pairs if not term.per_molecule), self.h)
        b = combine(((-term.change, rate) for term, rate in pairs if term.per_molecule), self.h)
        return a, b

    def _halfway(self, i: int, x: Tensor, rates: Sequence[Tensor], h: Tensor) -> Tensor:
        """The amount expected half way through `h`: stable and positive at any step."""
        a, b = self._drift(self.plan.terms[i], rates)
        half = 0.5 * h
        return torch.relu(x + half * (a + torch.relu(-b) * x)) / (1 + half * torch.relu(b))

    @cached_property
    def _foreseen(self) -> list[Tensor]:
        """The state expected mid-step, which holds none of this step's Brownian increments."""
        t = self.t + 0.5 * self.h
        return [
            self._halfway(i, x, self._rates(i, x, self.start, t), self.h)
            if i in self.plan.terms
            else x
            for i, x in enumerate(self.start)
        ]

    def _sub_step(self, i: int, span: Span) -> SubStep:
        x, h = self.state[i], (span[1] - span[0]) * self.h
        t = self.t + (span[0] + span[1]) / 2 * self.h
        own, rates = x, self._rates(i, x, self.state, t)
        if i in self.plan.nonlinear:
            own = self._halfway(i, x, rates, h)
            rates = self._rates(i, own, self.state, t)
        a, b = self._drift(self.plan.terms[i], rates)
        if self.noise is None:
            return SubStep(x, h, a, b, (), a)
        # A neighbour's latest amount holds the very increment about to be applied here. Noise
        # that grew with it would have a mean: a false drift that no step size removes.
        others = self._foreseen if i in self.plan.sharing else self.state
        if i in self.plan.sharing:
            rates = self._rates(i, own, others, t)
        foreseen_a = self._drift(self.plan.terms[i], rates)[0]
        if i in self.plan.nonlinear:
            damping = self._damping(i, own, rates, others, t, h)
            rates = [rate * damping for rate in rates]
        return SubStep(
            x, h, a, b, self._sources(self.plan.terms[i], rates, span), foreseen_a, self._ceiling(i)
        )

    def _ceiling(self, i: int) -> Tensor | None:
        if i not in self.plan.supplies:
            return None
        yields = (
            reduce(torch.minimum, (ratio * self.start[k] for k, ratio in reactants))
            for reactants in self.plan.supplies[i]
        )
        return self.start[i] + reduce(torch.maximum, yields)

    def _damping(
        self,
        i: int,
        own: Tensor,
        rates: Sequence[Tensor],
        others: Sequence[Tensor],
        t: Tensor,
        h: Tensor,
    ) -> Tensor:
        """The variance lost to the slope of a and b, which freezing them would miss."""
        nudge = 0.01 * own + 1
        a, b = self._drift(self.plan.terms[i], rates)
        next_a, next_b = self._drift(self.plan.terms[i], self._rates(i, own + nudge, others, t))
        slope = ((next_b - b) * own - (next_a - a)) / nudge
        return torch.exp(-(slope * h).clamp(-1.0, 1.0))

    def _sources(self, terms: Sequence[Term], rates: Sequence[Tensor], span: Span) -> list[Source]:
        grouped: dict[tuple[int, float], tuple[list, list]] = {}
        for term, rate in zip(terms, rates, strict=True):
            parts = grouped.setdefault((term.motion, term.sign), ([], []))
            parts[term.per_molecule].append((term.change**2, rate))
        return [
            Source(
                sign,
                combine(s0, self.h) if s0 else None,
                combine(s1, self.h) if s1 else None,
                self._normal(motion, span),
            )
            for (motion, sign), (s0, s1) in grouped.items()
        ]

    def _normal(self, motion: int, span: Span) -> Tensor:
        assert self.noise is not None
        if span == _WHOLE and motion in self.halved_motions:
            halves = self._normal(motion, _FIRST_HALF) + self._normal(motion, _SECOND_HALF)
            return halves * math.sqrt(0.5)
        if (motion, span) not in self.normals:
            self.normals[motion, span] = self.noise.normal()
        return self.normals[motion, span]

    def _freedom(self, i: int) -> Tensor:
        """A species' share in mending a total: its traffic in this step, at most its amount.

        The traffic is the foreseen one: a share that grew with the step's own noise would have
        a mean. Within a few sd of zero the share fades, since only the species' own draw has the
        right shape there. The small terms let any species that moved be moved back, and a pool
        too large to register its flow take the blame for it.
        """
        start, moved, own = self.start[i], self.state[i], self._foreseen[i]
        rates = self._rates(i, own, self._foreseen, self.t + 0.5 * self.h)
        traffic = combine(
            (
                (term.change**2, rate * own if term.per_molecule else rate)
                for term, rate in zip(self.plan.terms[i], rates, strict=True)
            ),
            start,
        )
        variance = traffic * self.h
        nearness = (_CLEARANCE * variance / (own * own).clamp(min=1e-12)).clamp(max=100.0)
        share = (variance + 1e-4 * (moved - start).abs()) / (1 + nearness * nearness)
        share = share + torch.relu(start / _HUGE - 1) ** 2
        return torch.minimum(share, moved + 1e-3 * torch.minimum(start, share))
