"""Conformance with the PEtab test suite: log likelihoods and log priors at the nominal values.

    python benchmarks/petab_suite.py FOLDER

FOLDER holds v1.0.0/ and v2.0.0/, each with a folder a case.
The exit status is 0 if at least 45 in 51 agree and the others are refused by name.
"""

import sys

import torch
import yaml
from suites import parse_arguments, run_cases

from pyro_cle.problems.petab import load_petab


def check(folder):
    solution = yaml.safe_load((folder / f"_{folder.name}_solution.yaml").read_text())
    problem = load_petab(folder / f"_{folder.name}.yaml")
    got = problem.log_likelihood()
    agrees = abs(got - solution["llh"]) <= solution["tol_llh"]
    for name, right in solution.get("log_prior", {}).items():
        nominal = torch.tensor(problem._values[name], dtype=torch.float64)
        # Just inside, since torch's uniform leaves out its upper end.
        agrees &= abs(float(problem.prior[name].log_prob(nominal * (1 - 1e-12))) - right) < 1e-9
    return agrees, f"{got:.5f}, stated {solution['llh']:.5f}"


def main():
    arguments = parse_arguments(__doc__, "v1.0.0")
    names = sorted(f"{case.parent.name}/{case.name}" for case in arguments.folder.glob("v*/[0-9]*"))
    verdicts, _ = run_cases(names, arguments, lambda name: check(arguments.folder / name))
    sound = verdicts["agrees"] + verdicts["refused"] == verdicts.total()
    return 0 if sound and 51 * verdicts["agrees"] >= 45 * verdicts.total() else 1


if __name__ == "__main__":
    sys.exit(main())
