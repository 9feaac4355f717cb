"""Whether a result can be trusted, and if not, what to do."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from pyro_cle.results.dimensions import layout_of, weights_among
from pyro_cle.results.file import group_of, stored_json
from pyro_cle.results.report.determination import Combination, Draws, combinations, undetermined
from pyro_cle.results.summary import effective_size

#: Fewer independent draws than this show ties by chance.
_LEAST_FOR_TIES = 30
#: With fewer, the ends of a 90% interval are off by a fifth of an sd or more.
_LEAST_DRAWS = 100


@dataclass(frozen=True)
class Verdict:
    level: Literal["sound", "partial", "doubtful"]
    headline: str
    #: What is wrong, each with what to do about it.
    faults: list[str]
    #: What the data leave open, likewise.
    gaps: list[str]
    is_exact: bool
    undetermined: list[str]
    combinations: list[Combination]
    #: Worth knowing, and no reason to doubt the fit.
    notes: list[str]


def verdict_on(idata: Any) -> Verdict:
    faults = stored_json(idata, "warnings", [])
    if not faults and (size := idata.attrs.get("weights_ess", _LEAST_DRAWS)) < _LEAST_DRAWS:
        faults.append(f"It rests on the equal of only {size:.0f} draws. Raise num_particles.")
    posterior, prior = draws_of(idata, "posterior"), draws_of(idata, "prior")
    weights = weights_among(posterior, layout_of(idata.attrs))
    posterior = {name: draws for name, draws in posterior.items() if name not in weights}
    tied = combinations(posterior, prior) if effective_size(idata) >= _LEAST_FOR_TIES else []
    loose = [combination for combination in tied if combination.is_loose]
    untouched = undetermined(posterior, prior)
    gaps = [
        f"The data determine {listed(tie.names)} only together"
        f"{f', as {tie.formula}' if tie.formula else ''}. To tell them apart, fix one at a known "
        "value, or measure another species or condition."
        for tie in loose
    ]
    if alone := [name for name in untouched if not any(name in tie.names for tie in loose)]:
        gaps.append(
            f"The data add little to the prior of {listed(alone)}, so do not quote "
            f"{'it as a finding' if len(alone) == 1 else 'them as findings'}. More data, or data "
            "at other times, may help."
        )
    is_exact = "log_evidence" in idata.attrs and idata.attrs.get("method") != "summaries"
    level: Any = "doubtful" if faults else "partial" if gaps else "sound"
    headline = {
        "doubtful": "Do not rely on this fit yet.",
        "partial": "This fit passed its checks, but the data leave some unknowns open.",
        "sound": "This fit passed its checks" + ("." if is_exact else ", but it is approximate."),
    }[level]
    notes = [d["text"] for d in stored_json(idata, "diagnostics", []) if d["severity"] == "note"]
    return Verdict(level, headline, faults, gaps, is_exact, untouched, tied, notes)


def draws_of(idata: Any, group: str) -> Draws:
    return {str(name): v.values.ravel() for name, v in group_of(idata, group).data_vars.items()}


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
