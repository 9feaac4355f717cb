"""The default fit: its accuracy, its speed, what its guide buys, and how it grows.

    python benchmarks/exact_route.py --reference FOLDER [--parts PART ...]

accuracy   every reference problem on three seeds; exits with 1 if one misses its bounds
summaries  the whole call beside exact=False, and the command line
guide      guided against forward paths, at the same tolerance on the data
growth     ten times the times, and ten times the series

No clock counts imports or compilation, but that of the command line counts imports.
"""

import argparse
import json
import math
import resource
import statistics
import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace
from functools import partial

import torch
from problems import HARDER, PROBLEMS, distance, moments
from speed_report import figure, print_hardware, print_table, timed

from pyro_cle import ABCSMCDC, Simulator
from pyro_cle.likelihood.choice import filter_for
from pyro_cle.likelihood.kalman.likelihood import first_settings
from pyro_cle.likelihood.particle.likelihood import ParticleLikelihood
from pyro_cle.likelihood.particle.step import with_step
from pyro_cle.plugins import Gaussian
from pyro_cle.simulation.simulator import bind

PAPER_PROBLEMS = ("two_pool", "lotka_volterra", "repressilator")


def fit(simulator, prior, data, seed, **build):
    sampler = ABCSMCDC(simulator, prior, show_progress_bars=False, **build)
    return timed(lambda: sampler(data, seed=seed))


def warmed(simulator, prior, data, **build):
    sampler = ABCSMCDC(simulator, prior, show_progress_bars=False, **build)
    sampler(data, 10, num_simulations=3000, num_samples=10, seed=0)
    return simulator


def accuracy(options):
    rows, met = [], True
    for name in options.problems:
        problem = (PROBLEMS | HARDER)[name]
        simulator = warmed(problem.simulator(), problem.prior, problem.data)
        seconds, fits = zip(
            *(fit(simulator, problem.prior, problem.data, s) for s in range(3)), strict=True
        )
        reference = problem.reference(options.reference)
        shifts, narrowest, widest = zip(
            *(distance(moments(f), reference) for f in fits), strict=True
        )
        # The Repressilator's reference is rougher.
        shift, width = (0.25, 0.15) if name == "repressilator" else (0.12, 0.1)
        met &= max(shifts) <= shift and min(narrowest) >= 1 - width and max(widest) <= 1 + width
        evidences = [f.attrs["log_evidence"] for f in fits]
        rows.append(
            [
                name,
                len(problem.prior),
                f"{max(shifts):.2f}",
                f"{min(narrowest):.2f} to {max(widest):.2f}",
                figure(min(f.attrs["weights_ess"] for f in fits)),
                f"{statistics.mean(evidences):.2f}",
                f"{statistics.stdev(evidences):.3f}",
                f"{statistics.mean(f.attrs['log_evidence_error'] for f in fits):.3f}",
                sum(len(json.loads(f.attrs["warnings"])) for f in fits),
                f"{statistics.median(seconds):.1f}",
            ]
        )
    header = ["Problem", "Unknowns", "Worst mean (sd)", "sd ratios", "Least ESS", "Log evidence"]
    print_table([*header, "Its sd over seeds", "Its stated error", "Warnings", "Seconds"], rows)
    print(f"The process peaked at {peak():.2f} GB.\n")
    return met


def summaries(options):
    rows = []
    for name, problem in PROBLEMS.items():
        cells, times = [], []
        for exact in (True, False):
            simulator = warmed(problem.simulator(), problem.prior, problem.data, exact=exact)
            seconds, idata = fit(simulator, problem.prior, problem.data, 0, exact=exact)
            shift, *ratios = distance(moments(idata), problem.reference(options.reference))
            times.append(seconds)
            cells += [f"{seconds:.1f}"]
        rows.append(
            [
                name,
                *cells,
                f"{times[1] / times[0]:.0f}",
                f"{shift:.2f}",
                "{:.2f} to {:.2f}".format(*ratios),
            ]
        )
    header = ["Problem", "Default (s)", "`exact=False` (s)", "Ratio"]
    print_table([*header, "Its worst mean (sd)", "Its sd ratios"], rows)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "pyro_cle", "fit", "--example", "influenza", "--quiet"]
        command += ["--out", folder, "--overwrite"]
        seconds = min(timed(lambda: subprocess.run(command, check=True))[0] for _ in range(2))
    print(f"`pyro-cle fit --example influenza` takes {seconds:.1f} s.\n")


def guide(options):
    rows = []
    for name in PAPER_PROBLEMS:
        problem = PROBLEMS[name]
        series = filter_for(*bind(problem.simulator(), problem.data))
        theta = problem.reference(options.reference)[0].repeat(256, 1)
        plan = with_step(series.experiment, first_settings(series), theta)
        plans = replace(plan, span=plan.span / 2, sweeps=2), replace(plan, sweeps=0)
        (few, quick), (many, slow) = (needed(series, theta, p) for p in plans)
        rows.append([name, *map(figure, (few, many, many / few, 1e3 * quick, 1e3 * slow))])
    header = ["Problem", "Guided paths", "Forward paths", "Ratio"]
    print_table([*header, "Guided (ms)", "Forward (ms)"], rows)


def needed(series, theta, plan):
    """The particles that leave the log likelihood a variance of 1, and the seconds of a run."""
    while True:
        rows = theta[: 256 if plan.particles < 1000 else 64]
        streams, threads = torch.arange(len(rows)), torch.get_num_threads()
        variance = float(ParticleLikelihood(series, plan)(rows, streams, threads)[0].var())
        # Only near or below 1 does the variance fall as one over the particles.
        if variance < 2:
            count = variance * plan.particles
            enough = ParticleLikelihood(series, replace(plan, particles=math.ceil(count)))
            return count, timed(partial(enough, rows, streams))[0] / len(rows)
        plan = replace(plan, particles=2 * plan.particles)


def growth(options):
    problem, rows = HARDER["long_expression"], []
    truth = problem.reference(options.reference)[0]
    for series, times in ((1, 100), (1, 1000), (10, 100)):
        simulator = Simulator(
            problem.model,
            0.5 * torch.arange(1, times + 1),
            Gaussian("P", "sigma"),
            list(problem.prior),
        )
        data = simulator(truth.repeat(series, 1), seed=0)
        warmed(simulator, problem.prior, data)
        rows.append([series, times, fit(simulator, problem.prior, data, 0)[0]])
    rows = [[*row[:2], f"{row[2]:.1f}", f"{row[2] / rows[0][2]:.1f}"] for row in rows]
    print_table(["Series", "Times", "Seconds", "Over the first"], rows)


def peak():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def main():
    parts = {part.__name__: part for part in (accuracy, summaries, guide, growth)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--reference", required=True, metavar="FOLDER", help="holds NAME.json")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    names = list(PROBLEMS | HARDER)
    parser.add_argument("--problems", nargs="+", choices=names, default=names, help="for accuracy")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print_hardware()
    return int(False in [parts[name](options) for name in options.parts])


if __name__ == "__main__":
    sys.exit(main())
