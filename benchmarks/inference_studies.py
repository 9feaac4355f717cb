"""The samplers against reference posteriors, and the paper's inference studies.

    python benchmarks/inference_studies.py --reference FOLDER [--studies NAME ...] [--paper-sizes]

accuracy     the defaults, three seeds a problem; exits with 1 if one misses its bounds
rough_fit    the defaults on eight seeds of the influenza counts, which SIR fits only roughly
other_data   the defaults against refine, on new data from other parameters
samplers     posteriors by round, with run times, for each sampler and weighting
inflation    what the data-conditional paths carry, by the paper's C
integrators  Euler against Strang on the Repressilator, by the number of sub-steps

Each fit has one thread, and --jobs of them run side by side. Fits are kept in --results, and
one that is there is not run again.
"""

import argparse
import json
import multiprocessing
import sys
import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from problems import PROBLEMS, distance, is_close, moments
from torch.distributions import Uniform

from pyro_cle import ABCSMC, ABCSMCDC, Simulator, load_result, models, refine
from pyro_cle.plugins import Exact

PAPER_PROBLEMS = ("lotka_volterra", "two_pool", "repressilator")
SAMPLERS = {
    "mixture": ABCSMCDC,
    "mixture throughout": ABCSMCDC,
    "forward": ABCSMC,
    "paper": partial(ABCSMCDC, weighting="paper"),
    "paper, forward": partial(ABCSMC, weighting="paper"),
}
INFLATIONS = (1, 20, 400)
SUB_STEPS = (4, 8, 32, 64)
INTEGRATORS = ("euler_maruyama", "strang")
TRUTH = {"alpha0": 1.0, "alpha": 1000.0, "n": 2.0, "beta": 5.0}
LEAST_ESS = 500


@dataclass(frozen=True)
class Job:
    problem: str
    sampler: str = "mixture"
    seed: int = 0
    inflation: float | None = None
    #: For the study of integrators.
    scheme: tuple[str, int] | None = None
    #: The seed of new data, in place of the problem's own.
    data: int | None = None

    def path(self, options):
        parts = [self.problem, self.sampler, self.seed, self.inflation, *(self.scheme or ())]
        parts += [] if self.data is None else ["data", self.data]
        name = "-".join(str(part) for part in parts if part is not None).replace(" ", "_")
        return (
            options.results / ("paper-sizes" if options.paper_sizes else "default") / f"{name}.nc"
        )


def fully_observed_repressilator(integrator, sub_steps):
    model, times = models.repressilator(), 2.0 * torch.arange(1, 51)
    x_o = model.simulate(times, integrator="gillespie", seed=0)[0]
    bounds = {"alpha0": (0, 10), "alpha": (500, 2500), "n": (0, 10), "beta": (0, 20)}
    prior = {name: Uniform(float(low), float(high)) for name, (low, high) in bounds.items()}
    observation = Exact(model.species_names)
    return Simulator(model, times, observation, list(prior), integrator, 2 / sub_steps), prior, x_o


def new_data(problem, seed):
    """From the jump process, with each of the model's rates moved by up to 30%."""
    numbers = dict(zip(problem.model.parameter_names, problem.model.parameter_values, strict=True))
    centre = torch.tensor([float(numbers.get(name, 2.0)) for name in problem.upper_bounds])
    draws = torch.rand(len(centre), generator=torch.Generator().manual_seed(seed))
    return problem.simulator(integrator="gillespie")(centre * (0.7 + 0.6 * draws), seed)


def fit(options, job):
    torch.set_num_threads(1)
    problem, build, call = PROBLEMS[job.problem], {}, {}
    as_printed = job.sampler.startswith("paper")
    simulator = problem.simulator(step=problem.paper_step if options.paper_sizes else None)
    prior, x_o = problem.prior, problem.data.values
    if job.data is not None:
        x_o = new_data(problem, job.data)
    if job.scheme:
        simulator, prior, x_o = fully_observed_repressilator(*job.scheme)
        call = {"num_particles": 300}
    if job.inflation or job.sampler == "mixture throughout":
        build = {"paths_per_particle": max(16, 4 * len(prior))}
    if job.inflation:
        build["inflation"], call = job.inflation, {"num_particles": 250}
    if job.sampler == "paper":
        build = {"inflation": problem.paper_inflation}
    if as_printed:
        call = {"max_rounds": 20, "max_seconds": options.cap}
    if options.paper_sizes:
        call = {"num_particles": 10_000, "num_initial_pop": 50_000, "max_rounds": 20}
    sampler = SAMPLERS[job.sampler](simulator, prior, show_progress_bars=False, **build)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        idata = sampler(x_o, seed=job.seed, **call)
    idata["posterior"].attrs["call_seconds"] = time.perf_counter() - start
    if job.data is not None:
        exact = refine(
            simulator, prior, x_o, idata, job.seed, target_ess=300, show_progress_bars=False
        )
        idata["posterior"].attrs["from_exact"] = distance(moments(idata), moments(exact))
        idata["posterior"].attrs["exact_ess"] = exact.attrs["weights_ess"]
    job.path(options).parent.mkdir(parents=True, exist_ok=True)
    idata.to_netcdf(str(job.path(options)), engine="h5netcdf")


def results_of(jobs, options):
    missing = [job for job in jobs if not job.path(options).exists()]
    if missing:
        with multiprocessing.get_context("spawn").Pool(options.jobs) as pool:
            pool.map(partial(fit, options), missing, chunksize=1)
            pool.close()
            pool.join()
    return {job: load_result(job.path(options)) for job in jobs}


def table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def verdict(job, idata, options):
    shift, least, most = distance(
        moments(idata), PROBLEMS[job.problem].reference(options.reference)
    )
    return [f"{shift:.2f}", f"{least:.2f} to {most:.2f}", f"{idata.attrs['weights_ess']:.0f}"]


def accuracy(options):
    jobs = [Job(name, seed=seed) for name in reversed(PAPER_PROBLEMS) for seed in range(3)]
    rows, met = [], True
    for job, idata in results_of([*jobs, Job("influenza")], options).items():
        facts = idata.attrs
        met &= is_close(moments(idata), PROBLEMS[job.problem].reference(options.reference))
        met &= facts["weights_ess"] >= LEAST_ESS
        effort = [idata["history"].sizes["round"], f"{facts['call_seconds']:.0f}"]
        doubts = len(json.loads(facts["warnings"]))
        rows.append([job.problem, job.seed, *verdict(job, idata, options), *effort, doubts])
    header = ["Problem", "Seed", "Worst mean (sd)", "sd ratios", "ESS", "Rounds", "Seconds"]
    table([*header, "Warnings"], rows)
    return met


def rough_fit(options):
    problem, rows = PROBLEMS["influenza"], []
    exact_mean, exact_sd = problem.reference(options.reference)
    for job, idata in results_of([Job(problem.name, seed=s) for s in range(8)], options).items():
        mean, sd = moments(idata)
        pairs = zip((mean - exact_mean) / exact_sd, sd / exact_sd, strict=True)
        cells = [f"{shift:+.2f}, {ratio:.2f}" for shift, ratio in pairs]
        rows.append([job.seed, *cells, len(json.loads(idata.attrs["warnings"]))])
    names = [f"{name}: shift (sd), sd ratio" for name in problem.upper_bounds]
    table(["Seed", *names, "Warnings"], rows)


def other_data(options):
    jobs = [Job(name, data=seed) for seed in options.data_seeds for name in PAPER_PROBLEMS]
    rows = []
    for job, idata in results_of(jobs, options).items():
        facts = idata.attrs
        shift, least, most = facts["from_exact"]
        found = [f"{shift:.2f}", f"{least:.2f} to {most:.2f}", f"{facts['exact_ess']:.0f}"]
        rows.append([job.problem, job.data, *found, len(json.loads(facts["warnings"]))])
    table(["Problem", "Data", "Worst mean (sd)", "sd ratios", "ESS of refine", "Warnings"], rows)


def first_close(history, reference):
    """The first round within the bounds whose weights have not collapsed."""
    for number in history["round"].values:
        row = history.sel(round=number)
        if row["ess"] >= 100 and is_close((row["mean"].values, row["sd"].values), reference):
            return f"{float(row['seconds']):.0f} s, round {number}"
    return "never"


def samplers(options):
    results = results_of([Job(p, s) for p in reversed(PAPER_PROBLEMS) for s in SAMPLERS], options)
    figure = Figure(figsize=(13, 7), layout="constrained")
    panels = dict(zip(PAPER_PROBLEMS, figure.subplots(3, 5), strict=True))
    rows = []
    for job, idata in results.items():
        reference = PROBLEMS[job.problem].reference(options.reference)
        history = idata["history"].sel(chain=0)
        spent = [
            f"{float(history['seconds'][-1]):.0f}",
            f"{idata.attrs['num_simulations'] / 1e6:.2f}",
        ]
        close = first_close(history, reference)
        rows.append([job.problem, job.sampler, close, *verdict(job, idata, options), *spent])
        colour = f"C{list(SAMPLERS).index(job.sampler)}"
        for i, (axes, name) in enumerate(
            zip(panels[job.problem], history["parameter"].values, strict=False)
        ):
            bands = history["quantile"].sel(parameter=name, level=[0.05, 0.95]).values
            scores = (bands - float(reference[0][i])) / float(reference[1][i])
            lines = axes.plot(history["seconds"], scores, ".-", color=colour, lw=1, ms=3)
            lines[0].set_label(job.sampler)
            if job.sampler == "mixture":
                axes.axhspan(-1.645, 1.645, color="0.88", zorder=0)
            axes.set(title=f"{job.problem}: {name}", yscale="symlog", xlabel="seconds")
    for row in panels.values():
        row[0].set_ylabel("5% and 95%, in reference sd")
        for axes in row:
            axes.set_visible(axes.has_data())
    figure.legend(*panels["two_pool"][0].get_legend_handles_labels(), loc="upper right")
    figure.savefig(options.figures / "posteriors_by_round.png", dpi=80)
    header = ["Problem", "Sampler", "First close", "Worst mean (sd)", "sd ratios", "ESS"]
    table([*header, "Seconds", "Million paths"], rows)


def inflation(options):
    jobs = [Job(name, inflation=c) for name in ("influenza", "two_pool") for c in INFLATIONS]
    rows = []
    for job, idata in results_of(jobs, options).items():
        shares = idata["history"]["conditional_share"].values
        carried = f"{shares.mean():.1%} (at most {shares.max():.1%})"
        rows.append([job.problem, job.inflation, carried, *verdict(job, idata, options)])
    table(["Problem", "C", "Weight carried, by round", "Worst mean (sd)", "sd ratios", "ESS"], rows)


def integrators(options):
    schemes = [(name, count) for count in reversed(SUB_STEPS) for name in INTEGRATORS]
    results = results_of([Job("repressilator", "forward", scheme=s) for s in schemes], options)
    figure = Figure(figsize=(10, 6), layout="constrained")
    panels = dict(zip(SUB_STEPS, figure.subplots(4, 4, sharex="col"), strict=True))
    rows = []
    for job, idata in results.items():
        name, count = job.scheme
        cells = [f"{mean:.4g} ± {sd:.2g}" for mean, sd in zip(*moments(idata), strict=True)]
        rows.append([count, name, *cells, len(json.loads(idata.attrs["warnings"]))])
        for axes, (parameter, truth) in zip(panels[count], TRUTH.items(), strict=True):
            draws = np.ravel(idata["posterior"][parameter])
            axes.hist(draws, 20, density=True, histtype="step", label=name)
            axes.axvline(truth, color="black", lw=0.8)
            axes.set(yticks=[], xlabel=parameter if count == SUB_STEPS[-1] else "")
        panels[count][0].set_ylabel(f"{count} sub-steps")
    figure.legend(*panels[4][0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.savefig(options.figures / "euler_against_strang.png", dpi=80)
    truths = [f"{name} ({value:g})" for name, value in TRUTH.items()]
    table(["Sub-steps", "Integrator", *truths, "Warnings"], rows)


def main():
    studies = {
        study.__name__: study
        for study in (accuracy, rough_fit, other_data, samplers, inflation, integrators)
    }
    here = Path(__file__).parent
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--reference", type=Path, required=True, help="a folder of NAME.json")
    parser.add_argument("--studies", nargs="+", choices=studies, default=list(studies))
    parser.add_argument("--paper-sizes", action="store_true", help="10,000 particles, 50,000 paths")
    parser.add_argument("--cap", type=float, default=45, help="seconds, for the paper's weighting")
    parser.add_argument("--data-seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--results", type=Path, default=here / "results")
    parser.add_argument("--figures", type=Path, default=here.parent / "docs" / "figures")
    options = parser.parse_args()
    outcomes = [studies[name](options) for name in options.studies]
    return int(False in outcomes)


if __name__ == "__main__":
    sys.exit(main())
