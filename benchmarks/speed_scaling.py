"""Start-up times and a large network, as Markdown tables.

python benchmarks/speed_scaling.py [--quick] [--parts PART ...]
"""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import torch
from speed_report import best_of, figure, print_hardware, print_table, timed

from pyro_cle import CLE, Reaction

NUM_SPECIES = 50


def seconds_in_new_process(setup, statement):
    script = (
        f"import time; {setup}; start = time.perf_counter(); {statement}; "
        "print(time.perf_counter() - start)"
    )
    return float(subprocess.check_output([sys.executable, "-c", script]))


def start_up(options):
    repeats, figures = 1 if options.quick else 3, []
    for statement in ("import pyro_cle", "from pyro_cle import ABCSMCDC, CLE, Simulator"):
        seconds = min(seconds_in_new_process("import torch", statement) for _ in range(repeats))
        figures.append((f"`{statement}`, after torch (s)", seconds))
    for name in ["lotka_volterra"] if options.quick else ["lotka_volterra", "repressilator"]:
        statement = f"from pyro_cle import models; models.{name}().simulate([1.0], seed=0)"
        first, cached = (seconds_in_new_process("import torch", statement) for _ in range(2))
        figures.append((f"{name}: import, build and simulate, first time (s)", first))
        figures.append((f"{name}: the same in a new process, cached (s)", cached))
    return figures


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
    rows, figures = [], []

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
        figures.append((f"{title}: compiling {label} (s)", compiling))
        figures.append((f"{title}: {label} over eager torch Euler", speed / eager))
    print(f"**{title}: {num_paths:,} paths at h = {step}**\n")
    print_table(["Simulator", "Mean X0 at the end", "Million path-steps a second"], rows)
    return figures


# Start-up needs the cache empty.
PARTS = {part.__name__: part for part in (start_up, large)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="only check that everything runs")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    print_hardware(quick=options.quick)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["PYRO_CLE_CACHE_DIR"] = cache
        chosen = [part for name, part in PARTS.items() if name in options.parts]
        figures = [target for part in chosen for target in part(options)]
    print_table(["Measure", "Found"], [[name, figure(value)] for name, value in figures])


if __name__ == "__main__":
    main()
