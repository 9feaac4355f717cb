"""The paper's inference studies, at its own sizes.

    python benchmarks/paper_studies.py --reference FOLDER [--studies NAME ...] [--cap SECONDS]

samplers     its three problems with 10,000 particles, 50,000 pretraining paths and its steps, by
             its algorithm, by its forward baseline, and by our default
integrators  Euler against Strang on the Repressilator, by the number of sub-steps

Each fit has one thread, and --jobs of them run side by side. Fits are kept in --results, and
one that is there is not run again.
"""

import argparse
import json
import multiprocessing
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from problems import PROBLEMS, distance, is_close, moments
from speed_report import print_table
from torch.distributions import Uniform

from pyro_cle import ABCSMC, ABCSMCDC, Simulator, load_result, models
from pyro_cle.plugins import Exact

PAPER_PROBLEMS = ("lotka_volterra", "two_pool", "repressilator")
SAMPLERS = {
    "default": ABCSMCDC,
    "paper": partial(ABCSMCDC, weighting="paper"),
    "paper, forward": partial(ABCSMC, weighting="paper"),
}
SUB_STEPS = (4, 8, 32, 64)
INTEGRATORS = ("euler_maruyama", "strang")
TRUTH = {"alpha0": 1.0, "alpha": 1000.0, "n": 2.0, "beta": 5.0}


@dataclass(frozen=True)
class Job:
    problem: str
    sampler: str
    #: For the study of integrators.
    scheme: tuple[str, int] | None = None

    def path(self, options):
        name = "-".join(map(str, [self.problem, self.sampler, *(self.scheme or ())]))
        return options.results / f"{name.replace(' ', '_')}.nc"


def fully_observed_repressilator(integrator, sub_steps):
    model, times = models.repressilator(), 2.0 * torch.arange(1, 51)
    x_o = model.simulate(times, integrator="gillespie", seed=0)[0]
    bounds = {"alpha0": (0, 10), "alpha": (500, 2500), "n": (0, 10), "beta": (0, 20)}
    prior = {name: Uniform(float(low), float(high)) for name, (low, high) in bounds.items()}
    observation = Exact(model.species_names)
    return Simulator(model, times, observation, list(prior), integrator, 2 / sub_steps), prior, x_o


def fit(options, job):
    torch.set_num_threads(1)
    problem, kind, build = PROBLEMS[job.problem], SAMPLERS.get(job.sampler, ABCSMC), {}
    simulator, prior, x_o = problem.simulator(step=problem.paper_step), problem.prior, problem.data
    call = {"num_particles": 10_000, "max_rounds": 20}
    if job.sampler.startswith("paper"):
        call |= {"num_initial_pop": 50_000, "max_seconds": options.cap}
    if job.sampler == "paper":
        build = {"inflation": problem.paper_inflation}
    if job.scheme:
        simulator, prior, x_o = fully_observed_repressilator(*job.scheme)
        call = {"num_particles": 300}
    with warnings.catch_warnings(action="ignore"):
        idata = kind(simulator, prior, show_progress_bars=False, **build)(x_o, seed=0, **call)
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


def verdict(job, idata, options):
    shift, least, most = distance(
        moments(idata), PROBLEMS[job.problem].reference(options.reference)
    )
    return [f"{shift:.2f}", f"{least:.2f} to {most:.2f}", f"{idata.attrs['weights_ess']:.0f}"]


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
            history.sizes["round"],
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
            if job.sampler == "default":
                axes.axhspan(-1.645, 1.645, color="0.88", zorder=0)
            axes.set(title=f"{job.problem}: {name}", yscale="symlog", xlabel="seconds")
    for row in panels.values():
        row[0].set_ylabel("5% and 95%, in reference sd")
        for axes in row:
            axes.set_visible(axes.has_data())
    figure.legend(*panels["two_pool"][0].get_legend_handles_labels(), loc="upper right")
    figure.savefig(options.figures / "posteriors_by_round.png", dpi=80)
    header = ["Problem", "Sampler", "First close", "Worst mean (sd)", "sd ratios", "ESS"]
    print_table([*header, "Rounds", "Seconds", "Million paths"], rows)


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
    print_table(["Sub-steps", "Integrator", *truths, "Warnings"], rows)


def main():
    studies = {study.__name__: study for study in (samplers, integrators)}
    here = Path(__file__).parent
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--reference", type=Path, required=True, help="a folder of NAME.json")
    parser.add_argument("--studies", nargs="+", choices=studies, default=list(studies))
    parser.add_argument("--cap", type=float, help="seconds for each run of its own algorithms")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--results", type=Path, default=here / "results" / "paper")
    parser.add_argument("--figures", type=Path, default=here.parent / "docs" / "figures")
    options = parser.parse_args()
    for name in options.studies:
        studies[name](options)


if __name__ == "__main__":
    main()
