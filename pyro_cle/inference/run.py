"""One call of a sampler: its chains, checkpoints and progress bar."""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from tqdm.auto import tqdm

from pyro_cle.inference.budget import INTERRUPTED, Budget, LimitReached
from pyro_cle.inference.checkpoint import check_checkpoint_path, load_checkpoint, save_checkpoint
from pyro_cle.inference.loop import Limits, budget_for, run_rounds
from pyro_cle.inference.state import ChainState, Fit
from pyro_cle.simulation.streams import derive_seed, resolve_seed

#: Simulations in each of the two samples that the closing checks use.
CHECK_SIZE = 2_000


class Ending(NamedTuple):
    state: ChainState
    stop_reason: str
    budget: Budget
    seed: int


class Run:
    def __init__(
        self,
        fit: Fit,
        limits: Limits,
        num_chains: int,
        seed: int | None,
        checkpoint: Path | None,
        resume: bool,
    ) -> None:
        self.fit, self.limits, self.checkpoint = fit, limits, checkpoint
        self.chains = [ChainState() for _ in range(num_chains)]
        self.budgets: dict[int, Budget] = {}
        self.reasons: dict[int, str] = {}
        if resume and checkpoint is None:
            raise ValueError("resume=True needs the checkpoint= to resume from.")
        if checkpoint is not None:
            check_checkpoint_path(checkpoint)
        if checkpoint is not None and checkpoint.exists():
            if not resume:
                raise FileExistsError(
                    f"The checkpoint {checkpoint} exists. Pass resume=True, or choose another path."
                )
            stored = load_checkpoint(checkpoint, fit)
            if seed not in (None, stored.seed) or len(stored.chains) != num_chains:
                raise ValueError(
                    f"The checkpoint {checkpoint} was made with seed={stored.seed} and "
                    f"num_chains={len(stored.chains)}. Give the same."
                )
            seed, self.chains = stored.seed, stored.chains
        self.seed = resolve_seed(seed)

    def _seed_of(self, chain: int) -> int:
        return derive_seed(self.seed, "chain", chain)

    def advance(
        self, show_progress: bool, after_a_round: Callable[[ChainState], None] = lambda _: None
    ) -> None:
        try:
            for chain in range(len(self.chains)):
                self._advance_chain(chain, show_progress, after_a_round)
        except KeyboardInterrupt:
            if not any(state.history for state in self.chains):
                raise

    def _advance_chain(
        self, chain: int, show_progress: bool, after_a_round: Callable[[ChainState], None]
    ) -> None:
        # The closing checks simulate too, and some of the limit is kept back for them.
        spare = min(2 * CHECK_SIZE, self.limits.simulations / 20)
        limits = replace(self.limits, simulations=self.limits.simulations - spare)
        state = self.chains[chain]
        budget = self.budgets[chain] = budget_for(state, limits)
        with tqdm(
            desc=f"chain {chain + 1}" if len(self.chains) > 1 else "fit",
            initial=len(state.history),
            bar_format="{desc}: round {n} [{elapsed}{postfix}]",
            mininterval=0,
            disable=not show_progress,
        ) as bar:
            budget.report = lambda text: _show_now_and_then(bar, text)
            try:
                for after in run_rounds(
                    self.fit, state, budget, limits.rounds, self._seed_of(chain)
                ):
                    self.chains[chain], last = after, after.history[-1]
                    self._save()
                    after_a_round(after)
                    note = ", now at full size" if after.finishing and not after.verdict else ""
                    bar.set_postfix_str(
                        f"tolerance {last.tolerance:.3g}, ESS {last.ess:.0f}{note}", refresh=False
                    )
                    bar.update(len(after.history) - bar.n)
            except LimitReached as limit:
                if not self.chains[chain].history:
                    raise ValueError(
                        f"The fit {limit} before its first round ended. Raise the limit."
                    ) from None
                self.reasons[chain] = str(limit)

    def _save(self) -> None:
        if self.checkpoint is None:
            return
        try:
            save_checkpoint(self.checkpoint, self.fit, self.seed, self.chains)
        except OSError as error:
            # A full disk must not cost the fit that is still in memory.
            warnings.warn(
                f"The checkpoint {self.checkpoint} was not updated ({error.strerror}). "
                "The fit goes on.",
                RuntimeWarning,
                stacklevel=6,
            )

    def discard(self) -> None:
        """Its checkpoint, which a fit by another likelihood could not go on from."""
        if self.checkpoint is not None:
            self.checkpoint.unlink(missing_ok=True)

    def endings(self) -> list[Ending]:
        """Of the chains that finished a round."""
        found = []
        for i, state in enumerate(self.chains):
            if state.history:
                budget = self.budgets.get(i) or budget_for(state, self.limits)
                budget.max_simulations, budget.abandons_rounds = self.limits.simulations, False
                found.append(Ending(state, self._reason_of(i), budget, self._seed_of(i)))
        return found

    def _reason_of(self, chain: int) -> str:
        return self.chains[chain].verdict or self.reasons.get(chain, INTERRUPTED)

    @property
    def stop_reason(self) -> str:
        reasons = {self._reason_of(i) for i in range(len(self.chains))}
        return "; ".join(sorted(reasons, key=lambda reason: (reason != INTERRUPTED, reason)))


def _show_now_and_then(bar: tqdm, text: str) -> None:
    if not bar.disable and time.time() - bar.last_print_t > 1:
        bar.set_postfix_str(text)
