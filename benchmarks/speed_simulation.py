"""The speed of simulation beside other simulators, as Markdown tables.

    python benchmarks/speed_simulation.py [--quick] [--threads N]

Each row is the median of several runs after a warm-up, so no row counts compilation. The rows take
turns, so that a drift in the machine's speed does not enter their ratios.
"""

import argparse
import statistics
import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import peers_simulation as peers
from peers_networks import NETWORKS
from problems import PROBLEMS
from speed_report import (
    figure,
    print_hardware,
    print_table,
    threads,
    timed,
)

from pyro_cle.plugins import Strang

STEP = 0.01
NUM_PATHS = 20_000
TITLES = {"lotka_volterra": "Lotka-Volterra", "repressilator": "Repressilator"}
# Exact paths stop here: prey that outlive their predators would take billions of events.
FEW_TIMES = 10

EULER, STRANG = "pyro_cle, Euler", "pyro_cle, Strang (default)"
EAGER, TORCHSDE = "eager torch, Euler", "torchsde, Euler (f_and_g_prod)"
TORCHSDE_PLAIN = "torchsde, Euler (f and g)"
GILLESPIE = "pyro_cle, Gillespie"


class Entry(NamedTuple):
    name: str
    run: Callable
    threads: int
    num_paths: int = NUM_PATHS
    num_times: int | None = None
    repeats: int = 9


def ours(problem, integrator):
    return lambda times, num_paths: problem.model.simulate(
        times, num_paths=num_paths, integrator=integrator, step=STEP, seed=0
    )


def langevin_entries(problem, many):
    network, lamperti = NETWORKS[problem.name], ours(problem, Strang(flow="lamperti"))
    for count in dict.fromkeys((many, 1)):
        yield Entry(EULER, ours(problem, "euler_maruyama"), count)
        yield Entry(STRANG, ours(problem, "strang"), count)
    yield Entry("pyro_cle, Strang (Lamperti flow)", lamperti, many)
    for count in dict.fromkeys((many, 1)):
        yield Entry(EAGER, peers.eager_torch(network, STEP), count)
    yield Entry(
        "parallel numba loop, Euler", peers.numba_loop(network, STEP), many, 5000, repeats=3
    )
    yield Entry(TORCHSDE, peers.torchsde_euler(network, STEP), many, num_times=FEW_TIMES)
    plain = peers.torchsde_euler(network, STEP, fused=False)
    yield Entry(TORCHSDE_PLAIN, plain, many, num_times=FEW_TIMES)
    yield Entry("smfsb, Euler", peers.smfsb_cle(network, STEP), 1, 40, repeats=2)
    yield Entry("GillesPy2, CLE solver", peers.gillespy2_cle(network, STEP), 1, 10, repeats=2)


def exact_entries(problem, many):
    network = NETWORKS[problem.name]
    for count in dict.fromkeys((many, 1)):
        yield Entry(GILLESPIE, ours(problem, "gillespie"), count, num_times=FEW_TIMES, repeats=3)
    yield Entry("GillesPy2, C++ SSA", peers.gillespy2_ssa(network, STEP), 1, 4000, FEW_TIMES, 2)
    yield Entry("rebop", peers.rebop_ssa(network, STEP), 1, 4000, FEW_TIMES, 2)


def run_once(entry, problem, quick):
    """Path-steps a second, paths a second, and the cells that say what was run."""
    times = np.round(problem.data.times.double().numpy(), 6)
    times = times[: 2 if quick else entry.num_times].tolist()
    num_paths = max(2, entry.num_paths // 10) if quick and entry.threads == 1 else entry.num_paths
    with threads(entry.threads):
        entry.run(times, 2)
    # Set again, since numba's first parallel call resets the OpenMP count that torch shares.
    with threads(entry.threads):
        seconds, paths = timed(lambda: entry.run(times, num_paths))
    # Equal means show that every row solves the same problem.
    check = np.asarray(paths)[:, 1, 0].astype(float)
    mean = f"{check.mean():.1f} ± {check.std(ddof=1) / num_paths**0.5:.1f}"
    cells = [entry.name, entry.threads, f"{num_paths:,}", f"{times[-1]:g}", mean]
    return num_paths * times[-1] / STEP / seconds, num_paths / seconds, cells


def measure(entries, problem, quick):
    """The median result of each entry, by (name, threads)."""
    entries, results = list(entries), defaultdict(list)
    for turn in range(1 if quick else max(entry.repeats for entry in entries)):
        for entry in (entry for entry in entries if turn < entry.repeats):
            results[entry.name, entry.threads].append(run_once(entry, problem, quick))
    return {key: statistics.median_high(runs) for key, runs in results.items()}


def header(problem, speed):
    check = f"Mean {problem.model.species_names[0]} at t = {float(problem.data.times[1]):g}"
    return ["Simulator", "Threads", "Paths", "Until t", check, speed]


def report_langevin(problem, many, quick):
    """Prints the table, and returns the speeds by (name, threads)."""
    results = measure(langevin_entries(problem, many), problem, quick)
    rows = [[*cells, figure(speed / 1e6)] for speed, _, cells in results.values()]
    print(f"**{TITLES[problem.name]}, Langevin paths at h = {STEP}**\n")
    print_table(header(problem, "Million path-steps a second"), rows)
    return {key: result[0] for key, result in results.items()}


def report_exact(problem, many, quick):
    results = measure(exact_entries(problem, many), problem, quick)
    base = results[GILLESPIE, 1][1]
    rows = [[*cells, figure(speed), figure(speed / base)] for _, speed, cells in results.values()]
    print(f"**{TITLES[problem.name]}, exact paths**\n")
    print_table([*header(problem, "Paths a second"), "Over ours on one thread"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="only check that everything runs")
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".* paths exploded")
    print_hardware("numba", "torchsde", "smfsb", "gillespy2", "rebop", quick=options.quick)
    print(
        "smfsb, GillesPy2 and rebop are single-threaded. Slow simulators run fewer paths or "
        "stop sooner, as the tables say. GillesPy2's CLE solver picks its own steps, and is "
        f"credited with the steps of {STEP} that cover the same time. The fast rows are medians "
        "of 9 runs, taken in turns.\n"
    )
    for name in TITLES:
        report_langevin(PROBLEMS[name], options.threads, options.quick)
        report_exact(PROBLEMS[name], options.threads, options.quick)


if __name__ == "__main__":
    main()
