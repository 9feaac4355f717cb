"""Start-up times, a large network, and how a fit's time and memory grow, as Markdown tables.

python benchmarks/speed_scaling.py [--quick] [--parts PART ...]
"""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import torch
from problems import PROBLEMS
from speed_report import (
    at_least,
    at_most,
    best_of,
    figure,
    print_hardware,
    print_table,
    print_targets,
    timed,
)

from pyro_cle import ABCSMCDC, CLE, Reaction, Simulator

PROBLEM = PROBLEMS["lotka_volterra"]
# "About ten times" leaves a fifth for timing noise and caches.
TENFOLD = 12
NUM_SPECIES = 50


def seconds_in_new_process(setup, statement):
    script = (
        f"import time; {setup}; start = time.perf_counter(); {statement}; "
        "print(time.perf_counter() - start)"
    )
    return float(subprocess.check_output([sys.executable, "-c", script]))


def start_up(options):
    repeats, targets = 1 if options.quick else 3, []
    for statement in ("import pyro_cle", "from pyro_cle import ABCSMCDC, CLE, Simulator"):
        seconds = min(seconds_in_new_process("import torch", statement) for _ in range(repeats))
        targets.append(at_most(f"`{statement}`, after torch", seconds, 1, " s"))
    for name in ["lotka_volterra"] if options.quick else ["lotka_volterra", "repressilator"]:
        statement = f"from pyro_cle import models; models.{name}().simulate([1.0], seed=0)"
        first, cached = (seconds_in_new_process("import torch", statement) for _ in range(2))
        targets.append(at_most(f"{name}: import, build and simulate, first time", first, 15, " s"))
        targets.append(at_most(f"{name}: the same in a new process, cached", cached, 2, " s"))
    return targets


def large_network():
    """Births, deaths, conversions and bindings, as (reactants, products, constant)."""
    reactions = []
    for i in range(NUM_SPECIES):
        following, partner = (i + 1) % NUM_SPECIES, (i + 7) % NUM_SPECIES
        reactions.append(([i, partner], [following], 0.002) if i % 2 else ([i], [following], 0.5))
        reactions.append(([], [i], 60.0) if i % 2 else ([i], [], 0.2))
    return reactions


def large_model(reactions):
    def side(species):
        return " + ".join(f"X{i}" for i in species)

    return CLE(
        {f"X{i}": 100 for i in range(NUM_SPECIES)},
        {f"k{j}": constant for j, (_, _, constant) in enumerate(reactions)},
        [Reaction(f"{side(r[0])} -> {side(r[1])}", rate=f"k{j}") for j, r in enumerate(reactions)],
    )


def large_eager_torch(reactions, step):
    """All propensities at once, by gathering rows. An extra species that stays at 1 pads them."""
    from peers_simulation import torch_euler_paths

    rows = range(NUM_SPECIES + 1)
    changes = np.array([[r[1].count(i) - r[0].count(i) for i in rows] for r in reactions])
    first, second = torch.tensor([[*r[0], NUM_SPECIES, NUM_SPECIES][:2] for r in reactions]).T
    constants = torch.tensor([r[2] for r in reactions])[:, None]

    def propensities(x):
        return x.index_select(0, first).mul_(x.index_select(0, second)).mul_(constants)

    return partial(torch_euler_paths, propensities, changes, [100] * NUM_SPECIES + [1], step)


def large(options):
    reactions, step = large_network(), 0.01
    times, num_paths = ([0.5], 2000) if options.quick else ([1.0, 2.0], 20_000)
    model, title = large_model(reactions), f"{NUM_SPECIES} species, {len(reactions)} reactions"
    rows, targets = [], []

    def speed_of(name, run):
        seconds, paths = best_of(2, lambda: run(times, num_paths))
        speed = num_paths * times[-1] / step / seconds
        rows.append([name, f"{float(paths[:, -1, 0].mean()):.1f}", figure(speed / 1e6)])
        return speed

    def simulate(integrator, times, num_paths):
        return model.simulate(times, num_paths=num_paths, integrator=integrator, step=step, seed=0)

    eager = speed_of("eager torch, Euler", large_eager_torch(reactions, step))
    for label, integrator in (("Euler", "euler_maruyama"), ("Strang", "strang")):
        compiling, _ = timed(partial(simulate, integrator, times, 1))
        speed = speed_of(f"pyro_cle, {label}", partial(simulate, integrator))
        targets.append(at_most(f"{title}: compiling {label}", compiling, 60, " s"))
        targets.append(at_least(f"{title}: {label} over eager torch Euler", speed / eager, 1))
    print(f"**{title}: {num_paths:,} paths at h = {step}**\n")
    print_table(["Simulator", "Mean X0 at the end", "Million path-steps a second"], rows)
    return targets


def fit(simulator, x_o, paths_per_particle=None, **settings):
    """Seconds, rounds and simulations."""
    sampler = ABCSMCDC(
        simulator, PROBLEM.prior, paths_per_particle=paths_per_particle, show_progress_bars=False
    )
    with warnings.catch_warnings(action="ignore"):
        seconds, idata = timed(lambda: sampler(x_o, seed=0, **settings))
    simulations = idata["history"]["simulations"].values[0]
    return seconds, len(simulations), int(simulations[-1])


def growth(options):
    particles, points, rounds = (20, 5, 1) if options.quick else (500, 50, 30)

    def cost(num_particles, num_points):
        # The series grows longer at the same spacing and step, so simulation grows with it.
        times = torch.arange(1, num_points + 1).double() / 10
        names = list(PROBLEM.upper_bounds)
        simulator = Simulator(PROBLEM.model, times, PROBLEM.observation, names, step=0.05)
        x_o = simulator(PROBLEM.model.parameter_values.detach(), seed=0)
        return fit(simulator, x_o, num_particles=num_particles, max_rounds=rounds)

    cost(10, 5)
    sizes = [(particles, points), (10 * particles, points), (particles, 10 * points)]
    costs = [cost(*size) for size in sizes]
    print("**Lotka-Volterra observed every 0.1: whole fits**\n")
    print_table(
        ["Particles", "Time points", "Rounds", "Simulations", "Seconds"],
        [[*size, c[1], f"{c[2]:,}", figure(c[0])] for size, c in zip(sizes, costs, strict=True)],
    )
    return [
        at_most(f"Time for ten times the {name}", larger[0] / costs[0][0], TENFOLD, " times")
        for name, larger in zip(("particles", "time points"), costs[1:], strict=True)
    ]


def fit_and_peak(num_threads, step, settings):
    torch.set_num_threads(num_threads)
    cost = fit(PROBLEM.simulator(step=step), PROBLEM.data.values, **settings)
    unit = 1 if sys.platform == "darwin" else 1024
    return *cost, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def memory(options):
    paper = {"num_particles": 10_000, "num_initial_pop": 50_000, "paths_per_particle": 30}
    runs = {
        "The defaults": (None, {}),
        "100,000 particles, first round": (None, {"num_particles": 100_000, "max_rounds": 1}),
        "The paper's sizes": (PROBLEM.paper_step, paper),
    }
    rows = []
    for name, (step, settings) in runs.items():
        settings = {"num_particles": 50, "max_rounds": 1} if options.quick else settings
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            job = pool.submit(fit_and_peak, options.threads, step, settings)
            seconds, rounds, simulations, peak = job.result()
        rows.append([name, rounds, f"{simulations:,}", figure(seconds), figure(peak)])
    print(
        "**Memory of Lotka-Volterra fits**\n\nThe paper's sizes are 10,000 particles, 30 paths "
        "each, 50,000 prior simulations and h = 0.01.\n"
    )
    print_table(["Fit", "Rounds", "Simulations", "Seconds", "Peak of the process (GB)"], rows)
    return [at_most("Peak memory at the paper's sizes", peak, 4, " GB")]


# Start-up needs the cache empty, and a child process inherits its parent's peak memory.
PARTS = {part.__name__: part for part in (start_up, memory, large, growth)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="only check that everything runs")
    parser.add_argument("--to-end", action="store_true", help="always so; kept for old commands")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    print_hardware(quick=options.quick)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["PYRO_CLE_CACHE_DIR"] = cache
        chosen = [part for name, part in PARTS.items() if name in options.parts]
        targets = [target for part in chosen for target in part(options)]
    print(f"**Targets, on {options.threads} threads**\n")
    print_targets(targets)


if __name__ == "__main__":
    main()
