"""pypomp's particle filter on its own measles model. `measles.py` runs this in pypomp's Python.

It reads a town, its parameters, the particles and the repeats as JSON, and prints the estimates
and the CPU seconds of one. Compilation is left out.
"""

import json
import sys
import time

import jax
import numpy as np
import pypomp
from pypomp.models.measles import model_001
from pypomp.models.measles.uk_measles import UKMeasles

town, published, particles, repeats = json.load(sys.stdin)
theta = pypomp.PompParameters({name: float(published[name]) for name in model_001.param_names})
model = UKMeasles.pomp(town, theta, model="001")


def estimate(seed):
    model.pfilter(J=particles, key=jax.random.key(seed))
    return float(np.asarray(model.results_history[-1].logLiks).item())


estimate(repeats)
began = time.process_time()
logs = [estimate(seed) for seed in range(repeats)]
print(json.dumps([logs, (time.process_time() - began) / repeats]))
