"""The time that a whole fit takes to reach a reference posterior, beside sbi's SMCABC and pyABC.

    python benchmarks/speed_fit.py --reference FOLDER [--problems NAME ...] [--cap SECONDS]

No clock counts imports or compilation.
"""

import argparse
import contextlib
import math
import signal
import time
import warnings
from collections import defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np
import peers_fit
import torch
from problems import PROBLEMS, distance, is_close
from speed_report import figure, print_hardware, print_table, timed

from pyro_cle import ABCSMCDC

PEERS = ("sbi", "pyabc", "pyabc-learned")


class Population(NamedTuple):
    seconds: float
    moments: tuple


class Finished(BaseException):
    """Not an Exception, so that no handler inside a peer swallows it."""


def _finish(*_):
    raise Finished


def run_peer(peer, reference, cap, seed):
    """Populations by label, until the first that is close or the cap."""
    populations, start = defaultdict(list), math.nan

    def ready():
        nonlocal start
        start = time.perf_counter()
        signal.setitimer(signal.ITIMER_REAL, cap)

    def record(label, particles, weights):
        values, weights = (torch.tensor(np.array(x)).double() for x in (particles, weights))
        mean = weights @ values / weights.sum()
        moments = mean, (weights @ (values - mean) ** 2 / weights.sum()).sqrt()
        populations[label].append(Population(time.perf_counter() - start, moments))
        if is_close(moments, reference):
            raise Finished

    signal.signal(signal.SIGALRM, _finish)
    torch.manual_seed(seed)
    np.random.seed(seed)
    try:
        with contextlib.suppress(Finished):
            peer(ready, record)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    return populations, time.perf_counter() - start


def run_ours(problem, seed, **options):
    """Populations, the whole call's seconds, and the last step size."""
    sampler = ABCSMCDC(problem.simulator(), problem.prior, show_progress_bars=False)
    seconds, idata = timed(lambda: sampler(problem.data.values, seed=seed, **options))
    columns = [idata["history"][name].values[0] for name in ("seconds", "mean", "sd")]
    populations = [Population(at, (mean, sd)) for at, mean, sd in zip(*columns, strict=True)]
    return populations, seconds, float(idata["history"]["step"].values[0, -1])


def first_close(populations, reference):
    return next((p.seconds for p in populations if is_close(p.moments, reference)), math.inf)


def row(label, populations, seconds, reference, described=slice(None)):
    """The last two cells are for the best of the `described` populations."""

    def badness(found):
        shift, narrowest, widest = found
        worst = max(shift, widest - 1, 1 / narrowest - 1) if narrowest > 0 else math.inf
        return worst if math.isfinite(worst) else math.inf

    reached = first_close(populations, reference)
    cells = [label, figure(reached) if reached < math.inf else "never", figure(seconds)]
    if not populations:
        return [*cells, 0, "", ""]
    shift, narrowest, widest = min(
        (distance(p.moments, reference) for p in populations[described]), key=badness
    )
    return [*cells, len(populations), f"{shift:.2f}", f"{narrowest:.2f} to {widest:.2f}"]


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--reference", required=True, help="the folder of reference posteriors")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=["lotka_volterra"])
    parser.add_argument("--cap", type=float, help="seconds for each run (300, or 4 if quick)")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    parser.add_argument("--peer-particles", type=int, default=500)
    parser.add_argument("--seeds", type=int, default=3, help="pyABC stops at one that hits the cap")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--quick", action="store_true", help="only check that everything runs")
    options = parser.parse_args()
    options.cap = options.cap or (4 if options.quick else 300)
    return options


def compare(problem, options):
    cap, size = options.cap, options.peer_particles
    reference = problem.reference(options.reference)
    run_ours(problem, 0, num_particles=50)
    rows = []
    seeds = range(1 if options.quick else options.seeds)
    for seed in seeds:
        populations, seconds, step = run_ours(problem, seed)
        label = f"pyro_cle ABCSMCDC, seed {seed}"
        rows.append(row(label, populations, seconds, reference, described=slice(-1, None)))

    peers = {
        "sbi": partial(peers_fit.sbi_smcabc, problem, step, size),
        "pyabc": partial(peers_fit.pyabc_smc, problem, False, size),
        "pyabc-learned": partial(peers_fit.pyabc_smc, problem, True, size),
    }
    for name in options.peers:
        reached = []
        for seed in seeds:
            found, seconds = run_peer(peers[name], reference, cap, seed)
            for label, populations in (found or {name: []}).items():
                rows.append(row(f"{label}, seed {seed}", populations, seconds, reference))
            reached.append(min([cap, *(first_close(p, reference) for p in found.values())]))
            # sbi's time varies severalfold with the seed; pyABC ends far off.
            if name != "sbi" and reached == [cap]:
                break

    print(f"**{problem.name}, capped at {cap:g} s; sbi simulates at h = {step:.2g}**\n")
    header = ["Sampler", "Close after (s)", "Whole run (s)", "Rounds"]
    print_table([*header, "Worst shift of a mean (sd)", "Ratios of sds"], rows)


def main():
    options = parse_options()
    torch.set_num_threads(options.threads)
    warnings.simplefilter("ignore")
    print_hardware("sbi", "pyabc", "numba", quick=options.quick)
    print(
        "Close means every mean within 0.5 reference sd, and every sd 0.7 to 1.5 times the "
        f"reference's. ABCSMCDC runs at its defaults on {options.threads} threads, to its own end. "
        f"The peers have {options.peer_particles} particles and median tolerances, and are stopped "
        "once close. sbi uses pyro_cle's batched Strang simulator on the same threads, at the step "
        "that ABCSMCDC ended on; pyABC uses a numba Euler loop in as many processes. The last two "
        "columns describe our last round, and a peer's best.\n"
    )
    for name in options.problems:
        compare(PROBLEMS[name], options)


if __name__ == "__main__":
    main()
