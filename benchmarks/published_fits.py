"""Problem files for real data, beside the published figures. Prints Markdown tables.

python benchmarks/published_fits.py --data FOLDER [--studies NAME ...] [--seed N]

FOLDER has one folder a study, with its tables and figures, which may not be redistributed:
ebola, lynx_hare, consett_measles and london_measles. It exits with 1 if a check fails.
"""

import argparse
import json
import shutil
import sys
import tempfile
import time
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.interpolate import make_smoothing_spline
from scipy.special import logsumexp

from pyro_cle import ABCSMCDC, load_problem, profile_likelihood

PROBLEMS = Path(__file__).parent / "published"
EXAMPLES = files("pyro_cle") / "examples"
REPEATS = 5


def fit(problem, seed):
    """The draws by name, and a note on the cost."""
    began = time.process_time()
    sampler = ABCSMCDC(problem.simulator, problem.prior, show_progress_bars=False)
    result = sampler(problem.data, seed=seed)
    warnings = json.loads(result.attrs["warnings"])
    seconds = time.process_time() - began
    note = f"{result.attrs['method']}, {seconds:.0f} s of CPU, {len(warnings)} warnings"
    return {name: result.posterior[name].values.ravel() for name in problem.prior}, note


def likelihood(problem, seed):
    """The log of the mean of several estimates, and the text for it."""
    began = time.process_time()
    logs = [problem.log_likelihood(seed=REPEATS * seed + n) for n in range(REPEATS)]
    mean, seconds = logsumexp(logs) - np.log(REPEATS), (time.process_time() - began) / REPEATS
    return mean, f"{mean:.2f} (sd {np.std(logs, ddof=1):.2f}, {seconds:.1f} s of CPU each)"


def interval(draws, digits=3):
    low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975])
    return f"{middle:.{digits}g} ({low:.{digits}g}, {high:.{digits}g})"


def ebola(source, work, seed):
    for country, published in json.loads((source / "published.json").read_text()).items():
        table = pd.read_csv(source / f"{country}.csv", usecols=["date", "cases"])
        table.round().to_csv(work / f"{country}.csv", index=False)
        problem = load_problem(work / f"ebola_{country}.toml")
        ours, text = likelihood(problem, seed)
        theirs = published["loglik"]
        yield f"{country}: log likelihood", text, f"{theirs:.2f}", abs(ours - theirs) <= 0.5
        draws, note = fit(problem, seed)
        for name, (low, high) in published["profile_95"].items():
            theirs = f"{published['parameters'][name]:.3g} ({low:.3g}, {high:.3g})"
            agrees = low < np.median(draws[name]) < high
            yield f"{country}: {name} (95%)", interval(draws[name]), theirs, agrees
        yield f"{country}: fit", note, "", True


def ebola_profiles(source, work, seed):
    for country, published in json.loads((source / "published.json").read_text()).items():
        table = pd.read_csv(source / f"{country}.csv", usecols=["date", "cases"])
        table.round().to_csv(work / f"{country}.csv", index=False)
        problem, began = load_problem(work / f"ebola_{country}.toml"), time.process_time()
        given = problem.simulator, problem.prior, problem.data, list(published["profile_95"])
        found = profile_likelihood(*given, seed=seed, show_progress_bars=False)
        best, theirs = found.best, published["loglik"]
        text = f"{best.log_likelihood:.2f} +/- {best.log_likelihood_error:.2f}"
        yield f"{country}: maximum", text, f"{theirs:.2f}", best.log_likelihood > theirs - 0.5
        for name, ends in published["profile_95"].items():
            gap = np.abs(np.subtract(found.intervals[name], ends)).max() / (ends[1] - ends[0])
            texts = ("({:.3g}, {:.3g})".format(*each) for each in (found.intervals[name], ends))
            yield f"{country}: {name}, {gap:.2f} widths apart", *texts, gap <= 0.2
        note = f"{time.process_time() - began:.0f} s of CPU, {len(found.warnings)} warnings"
        yield f"{country}: profiles", note, "", True


def lynx_hare(source, work, seed):
    reference = json.loads((source / "reference.json").read_text())["parameters"]
    draws, note = fit(load_problem(EXAMPLES / "lynx_hare.toml"), seed)
    for name, theirs in reference.items():
        ours = draws[name.removesuffix("0")]
        shift, ratio = (ours.mean() - theirs["mean"]) / theirs["sd"], ours.std() / theirs["sd"]
        text = f"{ours.mean():.4g} ({shift:+.2f} sd), sd ratio {ratio:.2f}"
        yield name, text, f"{theirs['mean']:.4g}", abs(shift) <= 0.12 and abs(ratio - 1) <= 0.1
    yield "fit", note, "", True


def consett_measles(source, work, seed):
    published = json.loads((source / "published.json").read_text())
    table = pd.read_csv(source / "consett.csv")
    table[table["week"] <= published["weeks_fitted"][1]].to_csv(work / "consett.csv", index=False)
    problem, theirs = load_problem(work / "consett.toml"), published["parameters"]
    yield "log likelihood, continuous time", likelihood(problem, seed)[1], "", True
    jumps = load_problem(work / "consett.toml", integrator="gillespie")
    yield "log likelihood, continuous time, Gillespie", likelihood(jumps, seed)[1], "", True
    daily, text = likelihood(load_problem(work / "consett_daily.toml"), seed)
    agrees = abs(daily - published["loglik"]) <= 0.5
    yield "log likelihood, daily steps", text, f"{published['loglik']:.2f}", agrees
    draws, note = fit(problem, seed)
    for name in ("Beta", "rho"):
        ours, ridge = draws[name] * draws["eta"], theirs[name] * theirs["eta"]
        agrees = 0.025 < (ours < ridge).mean() < 0.975
        yield f"{name} * eta (95%)", interval(ours), f"{ridge:.3g}", agrees
    yield "fit", note, "", True


def london_measles(source, work, seed):
    shutil.copy(source / "cases.csv", work)
    years, people, births = pd.read_csv(source / "demography.csv").to_numpy(float).T
    months = np.arange(1949 * 12, 1964 * 12 + 1) / 12
    covariates = {
        "time": months - 1950,
        "population": make_smoothing_spline(years, people)(months),
        "births": make_smoothing_spline(years + 0.5, births)(months - 4),
    }
    pd.DataFrame(covariates).to_csv(work / "covariates.csv", index=False)
    ours, text = likelihood(load_problem(work / "london.toml"), seed)
    yield "log likelihood", text, "-3804.9", abs(ours + 3804.9) <= 5


STUDIES = {
    study.__name__: study
    for study in (ebola, ebola_profiles, lynx_hare, consett_measles, london_measles)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--seed", type=int, default=0)
    arguments, passed = parser.parse_args(), True
    with tempfile.TemporaryDirectory() as folder:
        work = shutil.copytree(PROBLEMS, Path(folder) / "problems")
        for name in arguments.studies:
            print(f"\n| {name} | pyro_cle | Published |\n|---|---|---|")
            for what, ours, theirs, agrees in STUDIES[name](
                arguments.data / name.removesuffix("_profiles"), work, arguments.seed
            ):
                print(
                    f"| {what} | {ours}{'' if agrees else ' **differs**'} | {theirs} |", flush=True
                )
                passed &= bool(agrees)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
