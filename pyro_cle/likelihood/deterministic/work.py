"""What the solver's kernel counts as work, from its operations and a recent processor's rates."""

from pyro_cle.likelihood.deterministic.equations import Equations
from pyro_cle.likelihood.deterministic.lanes import Setting
from pyro_cle.likelihood.deterministic.rosenbrock import STAGES
from pyro_cle.simd.operations import COSTLY, cost_of
from pyro_cle.simd.program import Program
from pyro_cle.simd.terms import needed_nodes


def _cost(*programs: Program | None) -> float:
    """In additions."""
    nodes = (p.nodes[k] for p in programs if p for k in needed_nodes(p, p.outputs))
    return sum(cost_of(op) * (1 + (op in COSTLY) + (op == "pow")) for op, args, _ in nodes if args)


def works(e: Equations, lanes: int, unknowns: int | None) -> dict[Setting, float]:
    """For a kernel of values, or with `unknowns` for that of derivatives."""
    rates, factors = e.rates, e.rates.elimination
    stage = _cost(rates.flow) + len(factors.others) + 12 * rates.size
    step = 200 + STAGES * stage + _cost(rates.slopes) + len(factors.targets) + 40 * rates.size
    # The more there is, the further from the processor it lies.
    step *= max(1.0, step / 1500) ** 0.3
    datum = _cost(e.observe, e.terms) / e.num_columns
    stop = 300 + _cost(e.coefficients, e.settle, e.arrive) + 0.1 * _cost(e.horizon)
    stop += datum * min(e.num_columns, 4)
    if unknowns is None:
        return {
            Setting.TRY_WORK: 0.02 * step,
            Setting.STOP_WORK: 15 + 0.02 * stop + e.datum_size,
            Setting.PATIENCE: lanes * stop / step,
        }
    return {
        Setting.TRY_WORK: 0.14 * step,
        Setting.STOP_WORK: 20 + 0.2 * stop,
        Setting.TANGENT_WORK: 0.015 * step,
        Setting.SCORE_WORK: 50 + 0.5 * datum + 5 * unknowns,
    }
