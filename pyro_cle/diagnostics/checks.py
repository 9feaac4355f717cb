"""The one list of checks."""

import math
from collections.abc import Iterator, Sequence

import torch

from pyro_cle.diagnostics import effects, misfit, model, replicates, sampling, snapshots, summaries
from pyro_cle.diagnostics.base import Check, Diagnostic, Review, warning
from pyro_cle.inference.budget import INTERRUPTED
from pyro_cle.inference.state import ChainState

#: Causes come before what they cause. Each passes over a fit that it does not apply to.
CHECKS: tuple[Check, ...] = (
    sampling.about_the_stop,
    summaries.about_the_stop,
    sampling.about_the_search,
    model.about_the_prior,
    summaries.about_the_last_round,
    replicates.about_replicates,
    effects.about_links,
    model.about_predictions,
    summaries.about_predictions,
    snapshots.about_snapshots,
    sampling.about_other_modes,
    sampling.about_the_weights,
    sampling.about_the_likelihood,
    misfit.about_residuals,
)
#: A model cannot be blamed for missing the data at values that are not its best.
_UNFINISHED = ("search.unconfirmed", "search.unfinished")


@torch.no_grad()
def diagnose(reviews: Sequence[Review], num_chains: int) -> list[Diagnostic]:
    """Of all chains. Several may find the same, of which the first is kept."""
    found = [each for review in reviews for check in CHECKS for each in check(review)]
    found += disagreement(reviews[0].fit.experiment.unknowns, [r.state for r in reviews])
    if len(reviews) < num_chains:
        text = f"The result holds only {len(reviews)} of {num_chains} chains: {INTERRUPTED}."
        found.insert(0, warning("stop.chains", f"{text} Resume if there is a checkpoint."))
    if any(each.code in _UNFINISHED and each.severity == "warning" for each in found):
        found = [each for each in found if not each.code.startswith("misfit.")]
    firsts: dict[tuple[str, ...], Diagnostic] = {}
    for each in found:
        words = (word for word in each.text.split() if not word.lstrip("-")[:1].isdigit())
        firsts.setdefault((each.code, *words), each)
    return list(firsts.values())


def disagreement(names: Sequence[str], states: Sequence[ChainState]) -> Iterator[Diagnostic]:
    if len(states) < 2:
        return
    statistics = torch.tensor([state.history[-1].statistics for state in states])
    means, sds = statistics[..., 0], statistics[..., 1]
    gaps = ((means.amax(0) - means.amin(0)) / sds.mean(0)).nan_to_num(0.0, math.inf)
    if gaps.max() > 1:
        yield warning(
            "sampling.chains",
            f"The chains disagree: their means of {names[int(gaps.argmax())]} differ by "
            f"{float(gaps.max()):.1f} sd. Raise num_particles, or use refine.",
            gaps.max(),
        )
