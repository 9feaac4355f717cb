"""Small random networks at default settings: each must match Gillespie, or get a warning.

python benchmarks/random_networks.py --count 300
"""

import argparse
import math
import random
import re
import warnings
from collections import Counter

import torch

from pyro_cle import CLE, Event, Reaction

TIMES = [1, 2.5, 4, 7, 10]
#: In sd, beyond 4 standard errors. An sd counts as at least half a molecule.
BOUND, LEAST_SD = 0.2, 0.5
CAUSES = re.compile("too few molecules|too coarse|stiff")


def draw_network(seed):
    """Births and deaths, with some of: a switch, a dose, a stiff pair, binding and a gene."""
    rng = random.Random(seed)
    size = rng.choice([2, 10, 50, 300])

    def between(low, high):
        return round(math.exp(rng.uniform(math.log(low), math.log(high))), 4)

    species = {name: rng.randint(0, size) for name in "ABC"}
    inflow = f"{between(0.1, 1) * size}"
    if rng.random() < 0.5:
        on = between(0.5, 6)
        inflow += rng.choice([f" * where(t > {on}, 3, 0.2)", f" * where(mod(t, {on}) < 0.2, 8, 0)"])
    reactions = [
        Reaction("-> A", propensity=inflow),
        Reaction("A -> B", rate=between(0.1, 2)),
        Reaction("B ->", rate=between(0.05, 1)),
        Reaction("C ->", rate=between(0.05, 1)),
    ]
    if rng.random() < 0.4:
        fast = between(20, 500) / max(size / 30, 1)
        reactions += [
            Reaction("B -> C", rate=fast),
            Reaction("C -> B", rate=fast * between(0.3, 3)),
        ]
    coupling = rng.choice(["A + B -> C", "2 A -> C", "A + C -> 2 C", "B -> B + C", "repression"])
    if coupling == "repression":
        reactions.append(Reaction("-> C", propensity=f"{size} / (1 + (B / {size / 2})^2)"))
    else:
        reactions.append(
            Reaction(coupling, rate=between(0.2, 2) / (1 if coupling[0] == "B" else size))
        )
    if rng.random() < 0.3:
        species |= {"G": rng.choice([1, 1, 2, 5]), "H": 0}
        reactions += [
            Reaction("G -> G + C", rate=between(0.3, 3) * size),
            Reaction("G + C -> H", rate=between(0.3, 10) / size),
            Reaction("H -> G + C", rate=between(0.2, 2)),
        ]
    dosed = rng.choice("ABC")
    doses = [Event(between(0.5, 9), {dosed: f"{dosed} + {2 * size}"})] * (rng.random() < 0.5)
    return CLE(species, {}, reactions, events=doses)


def error_of(paths, exact):
    """The worst error of a mean or an sd, in sd, beyond 4 standard errors."""
    moments, variances = [], []
    for sample in (paths.double(), exact.double()):
        variance, mean = torch.var_mean(sample, 0)
        of_sd = ((sample - mean) ** 2).var(0) / (4 * variance).clamp(min=1e-12)
        moments.append(torch.stack([mean, variance.sqrt()]))
        variances.append(torch.stack([variance, of_sd]) / len(sample))
    excess = (moments[0] - moments[1]).abs() - 4 * (variances[0] + variances[1]).sqrt()
    return float((excess / moments[1][1].clamp(min=LEAST_SD)).nan_to_num(math.inf).max())


def outcome(seed, num_paths):
    """One of "matched", "warned" and "silently wrong", with the error and the warnings."""
    model = draw_network(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        paths = model.simulate(TIMES, num_paths=num_paths, seed=seed)
    exact = model.simulate(TIMES, num_paths=num_paths, integrator="gillespie", seed=seed + 1)
    error = error_of(paths, exact)
    said = [str(warning.message) for warning in caught if CAUSES.search(str(warning.message))]
    return "warned" if said else "matched" if error <= BOUND else "silently wrong", error, said


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--first", type=int, default=0, help="the first network's seed")
    parser.add_argument("--paths", type=int, default=1000)
    options = parser.parse_args()
    counts = Counter()
    for seed in range(options.first, options.first + options.count):
        verdict, error, said = outcome(seed, options.paths)
        counts[verdict + " (within the bound)" * (verdict == "warned" and error <= BOUND)] += 1
        print(f"{seed}: {verdict}, {max(error, 0):.2f} sd.", *said, flush=True)
    for verdict, count in counts.most_common():
        print(f"{verdict}: {count} ({count / options.count:.0%})")


if __name__ == "__main__":
    main()
