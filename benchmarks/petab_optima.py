"""`maximum_likelihood` on problems of the PEtab benchmark collection, beside pyPESTO.

    python benchmarks/petab_optima.py FOLDER Boehm Crauste --seeds 0 1 2
    python benchmarks/petab_optima.py FOLDER Boehm --peer  # needs pypesto, fides and libroadrunner

FOLDER holds a folder NAME for each problem, with NAME.yaml. A start succeeds if it ends within 2 of
the log likelihood at the nominal values, or above it. Neither search sees those values. Times and
limits are CPU seconds, after compiling. The peer makes starts with fides until its time is up,
with gradients by forward differences, which is all that libroadrunner allows.
"""

import argparse
import logging
import sys
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np

LIMITS = {
    **dict.fromkeys(["Rahman", "Boehm", "Bruno", "Crauste"], 5),
    **dict.fromkeys(["Zheng", "Brannmark", "Fujita", "Elowitz"], 60),
    **dict.fromkeys(["Bachmann", "Isensee"], 600),
}


def ours(path):
    """The nominal log likelihood, and a search that gives each start's."""
    from pyro_cle import load_problem, maximum_likelihood
    from pyro_cle.inference import budget

    # So that other programs on the machine do not eat into the limit.
    budget.time = SimpleNamespace(monotonic=time.process_time)
    problem = load_problem(path)
    given = problem.simulator, problem.prior, problem.data

    def search(seed, seconds):
        found = maximum_likelihood(*given, seed=seed, max_seconds=seconds, show_progress_bars=False)
        heights = np.repeat(found.optima["log_likelihood"], found.optima["starts"])
        failed = np.full(found.num_starts - len(heights), -np.inf)
        return np.concatenate([heights, failed]), f", {len(found.warnings)} warnings"

    search(0, 0.01)
    return problem.log_likelihood(), search


def peer(path):
    import fides
    import petab.v1
    from pypesto import FD, Objective, Problem, optimize
    from pypesto.petab import PetabImporter

    logging.disable(logging.CRITICAL)
    tables = petab.v1.Problem.from_yaml(path)
    full = PetabImporter(tables, simulator_type="roadrunner").create_problem()
    nominal = -full.objective(np.array(tables.x_nominal_free_scaled))

    def search(seed, seconds):
        np.random.seed(seed)
        until, heights = time.process_time() + seconds, []

        def cost(x):
            if time.process_time() > until:
                raise TimeoutError
            try:
                value = full.objective(x)
            except RuntimeError:
                return np.inf
            heights[-1] = max(heights[-1], -value)
            return value

        objective = FD(Objective(fun=cost), method="forward", delta_fun=1e-5)
        problem = Problem(objective, full.lb, full.ub)
        while time.process_time() < until:
            heights.append(-np.inf)
            method = optimize.FidesOptimizer(fides.BFGS(), verbose=logging.CRITICAL)
            optimize.minimize(problem, method, n_starts=1, progress_bar=False)
        return np.array(heights), ""

    return nominal, search


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("problems", nargs="*", default=list(LIMITS), metavar="AUTHOR")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--seconds", type=float, help="in place of each problem's limit")
    parser.add_argument("--peer", action="store_true")
    arguments, misses = parser.parse_args(), 0
    warnings.simplefilter("ignore")
    for name in arguments.problems:
        (folder,) = arguments.folder.glob(f"{name}_*")
        prepare = peer if arguments.peer else ours
        nominal, search = prepare(folder / f"{folder.name}.yaml")
        for seed in arguments.seeds:
            began = time.process_time()
            heights, note = search(seed, arguments.seconds or LIMITS[name])
            seconds, good = time.process_time() - began, int((heights > nominal - 2).sum())
            misses += not good
            each = f"{seconds / good:.3g} s each" if good else "MISSED"
            print(
                f"{name}, seed {seed}: {heights.max():.2f} (nominal {nominal:.2f}) in "
                f"{seconds:.1f} s; {good} of {len(heights)} starts succeed, {each}{note}",
                flush=True,
            )
    return 1 if misses else 0


if __name__ == "__main__":
    sys.exit(main())
