"""What the solver's kernel counts as work, from its operations and a recent processor's rates."""

from pyro_cle.likelihood.deterministic.equations import Equations
from pyro_cle.likelihood.deterministic.lanes import Setting
from pyro_cle.likelihood.deterministic.rosenbrock import STAGES
from pyro_cle.simd.operations import COSTLY, cost_of
from pyro_cle.simd.program import Program
from pyro_cle.simd.terms import needed_nodes

#: Of a call itself.
CALL = 3e4


def _cost(*programs: Program | None) -> float:
    """In additions."""
    nodes = (p.nodes[k] for p in programs if p for k in needed_nodes(p, p.outputs))
    return sum(cost_of(op) * (1 + (op in COSTLY) + (op == "pow")) for op, args, _ in nodes if args)


def _step(e: Equations) -> float:
    rates, factors = e.rates, e.rates.elimination
    stage = _cost(rates.flow) + len(factors.others) + 12 * rates.size
    step = 200 + STAGES * stage + _cost(rates.slopes) + len(factors.targets) + 40 * rates.size
    # The more there is, the further from the processor it lies.
    return step * max(1.0, step / 1500) ** 0.3


def _datum(e: Equations) -> float:
    return _cost(e.observe, e.terms) / e.num_columns


def _stop(e: Equations) -> float:
    events = _cost(e.coefficients, e.settle, e.arrive) + 0.1 * _cost(e.horizon)
    return 300 + events + _datum(e) * min(e.num_columns, 4)


def patience(e: Equations) -> float:
    """The tries that cost as much as serving the lanes does."""
    return _stop(e) / _step(e)


def of_values(e: Equations) -> dict[Setting, float]:
    return {
        Setting.TRY_WORK: 0.02 * _step(e),
        Setting.STOP_WORK: 15 + 0.02 * _stop(e) + e.datum_size,
    }


def of_tangents(e: Equations, unknowns: int) -> dict[Setting, float]:
    return {
        Setting.TRY_WORK: 0.14 * _step(e),
        Setting.STOP_WORK: 20 + 0.2 * _stop(e),
        Setting.TANGENT_WORK: 0.015 * _step(e),
        Setting.SCORE_WORK: 50 + 0.5 * _datum(e) + 5 * unknowns,
    }


def of_adjoint(e: Equations) -> dict[Setting, float]:
    return {name: 4 * value for name, value in of_values(e).items()}


def adjoint_pays(e: Equations, tasks: int, directions: int) -> bool:
    """Whether it costs less than tangents, for so many courses in all."""
    tangents, adjoint = of_tangents(e, 0), of_adjoint(e)
    forward = tangents[Setting.TRY_WORK] + tangents[Setting.TANGENT_WORK] * -(-directions // 8) * 8
    return -(-tasks // 8) * 8 * adjoint[Setting.TRY_WORK] < tasks * forward
