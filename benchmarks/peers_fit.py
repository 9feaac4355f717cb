"""sbi's SMCABC and pyABC on a reference problem.

Each calls `record(label, particles, weights)` with every population, and runs until that or
a timer raises. `ready()` starts the clock, once imports and compilation are done.
"""

import logging
import multiprocessing
import os
import tempfile
from pathlib import Path

import numba
import numpy as np
import torch
from peers_networks import NETWORKS
from peers_simulation import numba_path
from torch.distributions import Independent, Uniform

# Exploded paths are cut off here, which keeps distances and regressions finite.
CEILING = 1e5
SBI, SBI_ADJUSTED = "sbi SMCABC", "sbi SMCABC, regression-adjusted"


def sbi_smcabc(problem, step, num_particles, ready, record):
    """On this package's own simulator, whose kernel uses every thread."""
    from sbi.inference import SMCABC

    simulator = problem.simulator(step=step, flat=True)
    x_o = problem.data.values.float().reshape(1, -1)
    upper = torch.tensor(list(problem.upper_bounds.values()), dtype=torch.float32)
    prior = Independent(Uniform(torch.zeros_like(upper), upper, validate_args=False), 1)

    def simulate(theta):
        return simulator(theta).nan_to_num(CEILING).clamp(max=CEILING)

    class Watched(SMCABC):
        def _sample_next_population(self, *args, **options):
            population = super()._sample_next_population(*args, **options)
            particles, weights, x = population[0], population[1].exp(), population[3]
            record(SBI, particles, weights)
            # What `lra=True` would return if the budget ended here.
            adjusted = self._run_lra(particles.clone(), x, x_o, sample_weight=weights)
            inside = prior.support.check(adjusted)
            record(SBI_ADJUSTED, adjusted[inside], weights[inside])
            return population

    simulate(prior.sample((1000,)))
    sampler = Watched(simulate, prior, simulation_batch_size=10**6, show_progress_bars=False)
    ready()
    sampler(x_o, num_particles, 20 * num_particles, 10**12, 0.5, distance_based_decay=True)


@numba.njit
def _seed_numba(seed):
    np.random.seed(seed)


class _Model:
    """A numba Euler path and its noise, as pyABC wants them."""

    __name__ = "langevin"

    def __init__(self, problem):
        network, times = NETWORKS[problem.name], problem.data.times
        step = problem.paper_step or 0.02
        self.fill, self.steps = numba_path(network, step), round(float(times[0]) / step)
        self.names, self.process = list(network.parameters), None
        self.path = np.empty((len(times), len(network.initial)))
        self.columns = [list(network.initial).index(x) for x in problem.observation.observed]
        self.sigma = problem.observation.sigma[0]

    def __call__(self, parameters):
        if self.process != os.getpid():
            # Forked workers would otherwise all repeat their parent's draws.
            self.process = os.getpid()
            _seed_numba(np.random.randint(2**31))
        self.fill(np.array([parameters[name] for name in self.names]), self.steps, self.path)
        amounts = np.minimum(self.path[:, self.columns], CEILING).ravel()
        sigma = parameters[self.sigma] if isinstance(self.sigma, str) else self.sigma
        return {"x": amounts + sigma * np.random.standard_normal(amounts.shape)}


def pyabc_smc(problem, learn_summaries, num_particles, ready, record):
    """With the adaptive L1 distance, on the data or on summaries learned by linear regression."""
    import pyabc
    from pyabc.predictor import LinearPredictor
    from pyabc.sumstat import PredictorSumstat

    logging.getLogger("ABC").setLevel(logging.ERROR)
    label = "pyABC, " + ("learned summaries" if learn_summaries else "adaptive distance")
    names, model = list(problem.upper_bounds), _Model(problem)
    prior = pyabc.Distribution(
        **{name: pyabc.RV("uniform", 0, upper) for name, upper in problem.upper_bounds.items()}
    )
    # The first populations are too wide for a linear fit.
    summaries = PredictorSumstat(LinearPredictor(), set(range(6, 100, 2)), all_particles=False)
    distance = pyabc.AdaptivePNormDistance(
        p=1, scale_function=pyabc.distance.mad, sumstat=summaries if learn_summaries else None
    )

    class Watched(pyabc.ABCSMC):
        def run_generation(self, t):
            outcome = super().run_generation(t)
            particles, weights = self.history.get_distribution(t=t)
            record(label, particles[names].to_numpy(), weights)
            return outcome

    model(prior.rvs())
    workers = pyabc.MulticoreEvalParallelSampler(n_procs=torch.get_num_threads())
    sampler = Watched(model, prior, distance, num_particles, sampler=workers)
    with tempfile.TemporaryDirectory() as folder:
        x_o = {"x": problem.data.values.double().numpy().ravel()}
        sampler.new(f"sqlite:///{Path(folder) / 'run.db'}", x_o)
        sampler.history.stores_sum_stats = False
        ready()
        try:
            sampler.run()
        finally:
            for worker in multiprocessing.active_children():
                worker.terminate()
