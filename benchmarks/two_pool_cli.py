"""Does `pyro-cle fit` recover two-pool's parameters from gappy data, and from 10 replicates?

The data come from `pyro-cle simulate` with the exact jump process. A case passes if every true
value lies within 3 posterior sd of the mean, and the parameters that X1 determines have under half
their prior's sd. The replicates must also narrow the posterior.

    python benchmarks/two_pool_cli.py [--out DIR] [--seed N] [--refine] [--fit "max_rounds = 3"]
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

TRUTH = pd.Series({"theta1": 0.1, "theta2": 0.2, "theta3": 0.2, "theta4": 0.5, "sigma": 2.0})
MISSING_SHARE = 0.2
MAX_SHIFT = 3.0
#: The prior itself would cover the truth, so the fit has to have learnt these too.
PRIOR_SD = pd.Series({"theta1": 1, "theta3": 5, "sigma": 5}) / 12**0.5


def pyro_cle(*arguments):
    subprocess.run([sys.executable, "-m", "pyro_cle", *map(str, arguments)], check=True)


def write_problem(folder, times, replicates, arguments):
    pyro_cle("example", "two_pool", "--out", folder, "--overwrite")
    problem, data = folder / "two_pool.toml", folder / "two_pool.csv"
    # The example ends with its [fit] table.
    problem.write_text("\n".join([problem.read_text(), *arguments.fit, ""]))
    pyro_cle(
        *("simulate", problem, "--observed", "--integrator", "gillespie"),
        *(f"--set={name}={value}" for name, value in TRUTH.items()),
        *("--times", ",".join(f"{t:g}" for t in times), "--num-paths", replicates),
        *("--seed", arguments.seed, "--out", data, "--overwrite"),
    )
    return problem, data


def blank_out(data, random):
    table = pd.read_csv(data)
    gaps = random.choice(len(table), round(MISSING_SHARE * len(table)), replace=False)
    table.loc[gaps, "X1"] = np.nan
    table.to_csv(data, index=False)


def fit(problem, arguments):
    out, start = problem.parent / "result", time.perf_counter()
    options = ["--seed", arguments.seed, "--overwrite", "--quiet", *["--refine"] * arguments.refine]
    pyro_cle("fit", problem, "--out", out, *options)
    table = pd.read_csv(out / "summary.csv", index_col="parameter").assign(truth=TRUTH)
    table["shift"] = (table["mean"] - table["truth"]) / table["sd"]
    print(f"\n{problem.parent.name}, {time.perf_counter() - start:.0f} s")
    print(table[["truth", "mean", "sd", "q05", "q95", "shift", "ess"]].round(3), flush=True)
    return table


def recovers(table):
    has_learnt = (table.loc[PRIOR_SD.index, "sd"] < PRIOR_SD / 2).all()
    return has_learnt and table["shift"].abs().max() <= MAX_SHIFT


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results" / "two_pool")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--refine", action="store_true")
    parser.add_argument("--fit", action="append", default=[], help="a line for the [fit] table")
    arguments = parser.parse_args()
    random = np.random.default_rng(arguments.seed)

    irregular = np.sort(random.choice(np.arange(1, 1001), 50, replace=False)) / 100
    problem, data = write_problem(arguments.out / "gappy", irregular, 1, arguments)
    blank_out(data, random)
    gappy = fit(problem, arguments)
    problem, _ = write_problem(arguments.out / "replicates", np.arange(1, 51) / 5, 10, arguments)
    replicates = fit(problem, arguments)

    narrowing = np.exp(np.log(replicates["sd"] / gappy["sd"]).mean())
    checks = {
        "gappy data recover the parameters": recovers(gappy),
        "replicates recover the parameters": recovers(replicates),
        f"replicates narrow the posterior (to {narrowing:.2f} of the sd)": narrowing < 1,
    }
    for claim, holds in checks.items():
        print("pass" if holds else "FAIL", claim)
    return 0 if all(checks.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
