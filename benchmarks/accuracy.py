"""The integrators against exact answers, as a Markdown table. The exit status is 1 on a miss.

    python benchmarks/accuracy.py [--effort SHARE] [CHECK ...]

Errors of means and sds are in exact sd, the worst over times and species. A row passes if its
bound holds once 4 standard errors are allowed for; the figure shown has no such allowance.
"""

import argparse
import sys
import warnings
from typing import NamedTuple

import numpy as np
import torch
from exact_answers import (
    CHANCE,
    jump_moments,
    langevin_moments,
    large_count_moments,
    linear_moments,
    master_equation,
    moment_errors,
    sample_moments,
)
from problems import PROBLEMS

from pyro_cle import CLE, Reaction, models
from pyro_cle.plugins import EulerMaruyama, LieTrotter, Strang

#: Each scheme with the weak order of its means and of its sds.
SCHEMES = {
    "Strang": (Strang(), 2, 2),
    "Strang, Lamperti": (Strang("lamperti"), 2, 1),
    "Lie-Trotter": (LieTrotter(), 1, 1),
    "Lie-Trotter, Lamperti": (LieTrotter("lamperti"), 1, 1),
    "Euler-Maruyama": (EulerMaruyama(), 1, 1),
}
TIMES = [1, 2, 5, 10, 20, 50]
# The sum's sd shows whether two species share their noise as they should.
EACH_AND_SUM = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])


class Row(NamedTuple):
    case: str
    found: str
    bound: str
    passed: bool


def mass_action(species, rates):
    """`rates` maps equations to constants. They become parameters, so kernels are shared."""
    reactions = [Reaction(equation, rate=f"k{j}") for j, equation in enumerate(rates)]
    return CLE(species, {f"k{j}": k for j, k in enumerate(rates.values())}, reactions)


def exchange(total, forth, back):
    return mass_action({"A": total, "B": 0}, {"A -> B": forth, "B -> A": back})


def enzyme(substrate, enzymes, binding, release, catalysis):
    return mass_action(
        {"S": substrate, "E": enzymes, "ES": 0, "P": 0},
        {"S + E -> ES": binding, "ES -> S + E": release, "ES -> P + E": catalysis},
    )


def two_pool(start, decay, forth, back):
    rates = {"X1 ->": decay, "X2 ->": 2 * decay, "X1 -> X2": forth, "X2 -> X1": back}
    return mass_action({"X1": start[0], "X2": start[1]}, rates)


def lotka_volterra(start, birth, predation, death):
    rates = {"X -> 2 X": birth, "X + Y -> 2 Y": predation, "Y ->": death}
    return mass_action({"X": start[0], "Y": start[1]}, rates)


def sample(model, times, step, paths, integrator="strang", seed=0):
    options = {"num_paths": int(paths), "step": step, "integrator": integrator, "seed": seed}
    return model.simulate(times, **options).double().numpy()


def exactly(solver, model, *args, **options):
    answer = solver(model.double(), *args, **options)
    model.float()
    return answer


def moments_row(case, paths, exact, bound=0.05):
    found = "mean {:.3f}, sd {:.3f}".format(*moment_errors(paths, exact))
    passed = max(moment_errors(paths, exact, CHANCE)) <= bound
    return Row(case, found, f"{bound:g}" if bound else "sampling error", passed)


def totals_row(case, paths, weights, totals):
    drift = abs(paths @ np.transpose(weights) / totals - 1).max()
    return Row(f"{case}: totals", f"{drift:.0e}", "1e-4", drift <= 1e-4)


def linear(effort):
    """Linear networks at h = 0.1, against the moment equations"""
    cases = {
        "immigration-death from 0": mass_action({"X": 0}, {"-> X": 1, "X ->": 0.1}),
        "birth-death to extinction": mass_action({"X": 100}, {"X -> 2 X": 1, "X ->": 1.1}),
        "chain of three": mass_action(
            {"A": 100, "B": 0, "C": 0}, {"A -> B": 1, "B -> C": 0.5, "C ->": 0.2}
        ),
        "bursts of 10": mass_action({"X": 0}, {"-> 10 X": 1, "X ->": 1}),
    }
    for case, model in cases.items():
        exact = exactly(linear_moments, model, TIMES)
        yield moments_row(case, sample(model, TIMES, 0.1, 100_000 * effort), exact)
    model = two_pool((100, 0), 0.1, 0.2, 0.5)
    paths, exact = (
        sample(model, TIMES, 0.1, 100_000 * effort),
        exactly(linear_moments, model, TIMES),
    )
    yield moments_row("two-pool, to t = 20", paths[:, :-1], [moment[:-1] for moment in exact])
    # Fractions of a last molecule can be in both pools at once, which no whole one can.
    last = moments_row("two-pool at t = 50, 0.2 molecules left", paths, exact)
    yield last._replace(
        bound="0.05, mean only", passed=moment_errors(paths, exact, CHANCE)[0] <= 0.05
    )


def conserved(effort):
    """Conserved totals and extinction at h = 0.1"""
    count = 50_000 * effort
    for case, model, weights, totals in (
        ("A <-> B", exchange(100, 1, 0.5), [[1, 1]], 100),
        ("Michaelis-Menten", models.michaelis_menten(), [[0, 1, 1, 0], [1, 0, 1, 1]], [120, 301]),
    ):
        paths = sample(model, TIMES, 0.1, count)
        jumps = sample(model, TIMES, None, 4 * count, "gillespie", seed=1)
        yield totals_row(case, paths, weights, totals)
        yield moments_row(f"{case}: against Gillespie", paths, sample_moments(jumps))
    model = mass_action({"X": 100}, {"X -> 2 X": 1, "X ->": 1.1})
    extinct = sample(model, np.arange(1, 51), 0.1, count)[..., 0] == 0
    revived = int((extinct[:, :-1] & ~extinct[:, 1:]).sum())
    found = f"{revived} of {extinct[:, -1].sum()}"
    yield Row("extinct paths that come back", found, "0", revived == 0 and extinct.any())


def few_copies(effort):
    """Totals of a few molecules at h = 0.1, against the jump process"""
    gene = mass_action(
        {"Off": 1, "On": 0, "M": 0},
        {"Off -> On": 0.2, "On -> Off": 0.5, "On -> On + M": 20, "M ->": 1},
    )
    cases = {
        "A <-> B, 1 molecule": (exchange(1, 1, 0.5), linear_moments),
        "A <-> B, 3 molecules": (exchange(3, 1, 0.5), linear_moments),
        "A <-> B, 10 molecules, nearly all B": (exchange(10, 1, 0.02), linear_moments),
        "one gene that switches": (gene, linear_moments),
        "dimerisation, 6 molecules": (
            mass_action({"P": 6, "D": 0}, {"2 P -> D": 0.2, "D -> 2 P": 0.5}),
            jump_moments,
        ),
        "10 enzymes": (enzyme(40, 10, 0.02, 0.5, 0.5), jump_moments),
    }
    for case, (model, solver) in cases.items():
        exact = exactly(solver, model, TIMES[:-1])
        yield moments_row(case, sample(model, TIMES[:-1], 0.1, 50_000 * effort), exact)


def bistable(effort):
    """Schlögl's network at h = 0.1, t = 20"""
    model, count = models.schlogl(), 50_000 * effort
    states, probabilities = exactly(master_equation, model, [20], largest=800)
    paths = sample(model, [20], 0.1, count).ravel()
    for case, low, high in (("low mode", 0, 200), ("between", 200, 400), ("high mode", 400, 801)):
        exact = probabilities[0] @ ((low <= states) & (states < high))[:, 0]
        found = ((low <= paths) & (paths < high)).mean()
        shown = f"{found:.3f} for an exact {exact:.3f}"
        yield Row(f"mass, {case}", shown, "0.03", abs(found - exact) <= 0.03)


def weak_order(effort):
    """Weak order, from halving the step at large counts"""
    cases = {
        "two-pool": (two_pool((1e6, 1e5), 0.1, 1, 0.5), 2, 0.25),
        "Lotka-Volterra": (lotka_volterra((1e6, 1e6), 0.5, 2.5e-7, 0.3), 4, 0.5),
    }
    for case, (model, end, step) in cases.items():
        exact = large_count_moments(model.double(), [end], EACH_AND_SUM)
        for name, (scheme, *orders) in SCHEMES.items():
            found, passed = [], True
            # An sd's error needs longer steps than a mean's to stand out from sampling error.
            longer = step * orders[1] ** 2
            for moment, coarse, count in ((0, step / 2, 2_000), (1, longer, 1_000_000 * effort)):
                errors, margins = [], []
                for h in (coarse, coarse / 2):
                    moments = sample_moments(
                        sample(model, [end], h, count, scheme) @ EACH_AND_SUM.T
                    )
                    errors.append((abs(moments[moment] - exact[moment]) / exact[1]).max())
                    margins.append(CHANCE * (moments[moment + 2] / exact[1]).max())
                found.append(np.log2(errors[0] / errors[1]))
                least_fall = 2 ** (orders[moment] - 0.25)
                passed &= errors[0] + margins[0] >= least_fall * (errors[1] - margins[1])
            shown = "mean {:.2f}, sd {:.2f}".format(*found)
            yield Row(f"{case}, {name}", shown, "{}, {}, less 0.25".format(*orders), passed)


def limit(effort, schemes=SCHEMES):
    """The limit of small steps, where species share noise: h = 0.002"""
    cases = {
        "two-pool": (two_pool((60, 40), 0.1, 1, 1), linear_moments),
        "Lotka-Volterra": (lotka_volterra((30, 30), 1, 0.035, 1), langevin_moments),
    }
    for case, (model, solver) in cases.items():
        exact = exactly(solver, model, [1], EACH_AND_SUM)
        for name, (scheme, *_) in schemes.items():
            paths = sample(model, [1], 0.002, 200_000 * effort, scheme) @ EACH_AND_SUM.T
            yield moments_row(f"{case}, {name}", paths, exact, bound=0)


def priors(effort):
    """Draws from the paper's priors, at its steps"""
    count, generator = int(100_000 * effort), torch.Generator().manual_seed(0)
    for name in ("lotka_volterra", "two_pool", "repressilator"):
        problem = PROBLEMS[name]
        draws = {
            parameter: upper * torch.rand(count, generator=generator)
            for parameter, upper in problem.upper_bounds.items()
            if parameter in problem.model.parameter_names
        }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* paths exploded")
            paths = problem.model.simulate(
                problem.data.times, draws, step=problem.paper_step, seed=0
            )
        bad, exploded = int((~(paths >= 0)).sum()), int(paths[:, -1, 0].isinf().sum())
        found = f"{bad}; {exploded} of {count} paths exploded"
        yield Row(f"{name}: negative or NaN states", found, "0", bad == 0)


def rounding(effort):
    """Rounding, in models left at float32"""
    for case, start, step, end, count in (
        ("counts of 1e7", 1e7, 0.01, 10, 20_000),
        ("counts of 1e9, which a step hardly changes", 1e9, 1e-6, 0.01, 2_000),
        ("counts of 1e5, 30,000 steps", 1e5, 1e-3, 30, 2_000),
        ("counts of 1e5, 1e6 steps", 1e5, 1e-5, 10, 320),
    ):
        model = exchange(start, 0.01, 0.005)
        paths = sample(model, [end], step, max(32, count * effort))
        yield totals_row(case, paths, [[1, 1]], start)
        yield moments_row(case, paths, exactly(linear_moments, model, [end]), bound=0)
    model = mass_action({"X": 1e5}, {"X ->": 1e-3})
    error = abs(sample(model, [10], 1e-5, 1, "ode").item() / (1e5 * np.exp(-0.01)) - 1)
    yield Row("decay by 1% in 1e6 steps, ode", f"{error:.0e}", "1e-7", error <= 1e-7)


def weak_spots(effort):
    """Known weak spots, measured without a bound"""
    from_zero = mass_action({"X": 0}, {"-> X": 1, "X ->": 0.1})
    fast = mass_action({"A": 1000, "B": 0}, {"A -> B": 100, "B ->": 0.1})
    single = enzyme(100, 1, 0.1, 0.1, 1)
    for case, model, solver, steps, scheme in (
        ("from 0, Euler-Maruyama", from_zero, linear_moments, [0.01], "euler_maruyama"),
        ("from 0, Lamperti", from_zero, linear_moments, [0.01], Strang("lamperti")),
        ("one saturated enzyme", single, jump_moments, [0.1, 0.01], "strang"),
        ("A -> B at rate 100, B decays", fast, linear_moments, [0.02, 0.002, 0.0005], "strang"),
    ):
        exact = exactly(solver, model, TIMES[:3])
        for h in steps:
            paths = sample(model, TIMES[:3], h, 10_000 * effort, scheme)
            yield moments_row(f"{case}, h = {h}", paths, exact)._replace(bound="none", passed=True)


_BOUNDED = (linear, conserved, few_copies, bistable, weak_order, limit, priors, rounding)
CHECKS = {check.__name__: check for check in (*_BOUNDED, weak_spots)}


def main():
    warnings.filterwarnings("ignore", ".*(too coarse|too few molecules)")
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checks", nargs="*", metavar="CHECK", help=f"any of {', '.join(CHECKS)}")
    parser.add_argument("--effort", type=float, default=1.0, help="a share of the full paths")
    arguments = parser.parse_args()
    for name in set(arguments.checks) - CHECKS.keys():
        parser.error(f"there is no check {name!r}")
    print("| Case | Found | Bound |\n|---|---|---|")
    misses = 0
    for name in arguments.checks or CHECKS:
        print(f"| **{CHECKS[name].__doc__}** | | |")
        for case, found, bound, passed in CHECKS[name](arguments.effort):
            print(f"| {case} | {found} | {bound}{'' if passed else ' **MISSED**'} |", flush=True)
            misses += not passed
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())
