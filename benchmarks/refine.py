"""ABCSMCDC, then refine, on the four reference problems. Prints a Markdown table.

python benchmarks/refine.py --reference FOLDER [--problems NAME ...] [--seed N]

It exits with 1 if a mean is over 0.2 reference sd off, or an sd over 20%.
"""

import argparse
import json
import sys
import time
from pathlib import Path

from problems import PROBLEMS, distance, moments

from pyro_cle import ABCSMCDC, load_result, refine

#: Where inference_studies.py keeps the same default fits.
KEPT_FITS = Path(__file__).parent / "results" / "default"
COLUMNS = (
    "Problem",
    "ABC: worst mean (sd)",
    "ABC: sd ratios",
    "Refined: worst mean (sd)",
    "Refined: sd ratios",
    "Log evidence",
    "ESS",
    "Pareto k",
    "Filter particles",
    "Warnings",
    "refine (s)",
)


def measure(problem, folder, seed):
    """A row of the table, and whether the refined posterior is close to the reference."""
    simulator, reference = problem.simulator(), problem.reference(folder)
    kept = KEPT_FITS / f"{problem.name}-mixture-{seed}.nc"
    if kept.exists():
        approximate = load_result(kept)
    else:
        approximate = ABCSMCDC(simulator, problem.prior)(problem.data, seed=seed)
    began = time.perf_counter()
    exact = refine(simulator, problem.prior, problem.data, approximate, seed=seed)
    seconds, facts, row = time.perf_counter() - began, exact.attrs, [problem.name]
    for result in (approximate, exact):
        shift, narrowest, widest = distance(moments(result), reference)
        row += [f"{shift:.2f}", f"{narrowest:.2f} to {widest:.2f}"]
    row += [
        f"{facts['log_evidence']:.2f} ± {facts['log_evidence_error']:.2f}",
        f"{facts['weights_ess']:.0f}",
        f"{facts['pareto_k']:.2f}",
        str(facts["num_filter_particles"]),
        str(len(json.loads(facts["warnings"]))),
        f"{seconds:.0f}",
    ]
    return row, shift <= 0.2 and narrowest >= 0.8 and widest <= 1.2


def print_row(cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--reference", required=True, metavar="FOLDER", help="holds NAME.json")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print_row(COLUMNS)
    print_row(["---"] * len(COLUMNS))
    verdicts = []
    for name in arguments.problems:
        row, close = measure(PROBLEMS[name], arguments.reference, arguments.seed)
        print_row(row)
        verdicts.append(close)
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
