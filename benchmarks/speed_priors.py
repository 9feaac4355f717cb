"""CPU milliseconds for one call of a prior's density and coordinates, on 256 rows of 100 unknowns.

python benchmarks/speed_priors.py
"""

import time

import torch
from scipy import stats
from torch.distributions import ExpTransform, Gamma, Normal, TransformedDistribution, Uniform

from pyro_cle.formats.truncated import Truncated
from pyro_cle.inference.priors.kinds import as_prior

LOG_UNIFORM = TransformedDistribution(Uniform(-7.0, 7.0), ExpTransform())
LOG_NORMAL = TransformedDistribution(Truncated(stats.norm(0, 1), -7, 7), ExpTransform())
MIXES = {
    "log-uniform": [LOG_UNIFORM],
    "as in PEtab": [LOG_UNIFORM] * 3 + [LOG_NORMAL],
    "five families": [LOG_UNIFORM, LOG_NORMAL, Uniform(0, 1), Normal(0, 1), Gamma(2, 1)],
}


def milliseconds(function, points, calls=200):
    began = time.process_time()
    for _ in range(calls):
        function(points)
    return (time.process_time() - began) / calls * 1000


def main():
    torch.set_num_threads(1)
    for label, laws in MIXES.items():
        named = {f"p{i}": laws[i % len(laws)] for i in range(100)}
        prior = as_prior(named, list(named))
        points = prior.sample(256, seed=0)
        print(f"{label}: log_prob {milliseconds(prior.log_prob, points):.3f}")
        for kind in ("coordinates", "logarithms"):
            own = getattr(prior, kind)
            print(
                f"  {kind}: forward {milliseconds(own.forward, points):.3f},",
                f"inverse {milliseconds(own.inverse, own.forward(points)):.3f},",
                f"log_volume {milliseconds(own.log_volume, points):.3f}",
            )


if __name__ == "__main__":
    main()
