"""Other ways to simulate a network.

Each peer takes a network and a step, does its set-up, and returns a function from evenly spaced
times and a number of paths to amounts `(path, time, species)`.
"""

import math
import os
import sysconfig
from collections import Counter
from functools import cache

import numba
import numpy as np
import torch


def _steps_between(times, step):
    return round(times[0] / step)


@torch.inference_mode()
def torch_euler_paths(propensities, changes, amounts, step, times, num_paths):
    """In float32, a row a species, and in place wherever that saves an allocation."""
    changes = torch.tensor(changes.T, dtype=torch.float32).contiguous()
    x = torch.tensor(amounts, dtype=torch.float32)[:, None].repeat(1, num_paths)
    noise = torch.empty(changes.shape[1], num_paths)
    out = torch.empty(len(times), *x.shape)
    for report in out:
        for _ in range(_steps_between(times, step)):
            means = propensities(x).mul_(step)
            x.addmm_(changes, means.addcmul_(means.sqrt(), noise.normal_())).relu_()
        report.copy_(x)
    return out.permute(2, 0, 1)


def eager_torch(network, step):
    theta = network.theta

    def propensities(x):
        return torch.stack(network.propensities(x.unbind(), theta))

    return lambda times, num_paths: torch_euler_paths(
        propensities, network.changes, network.amounts, step, times, num_paths
    )


def numba_path(network, step):
    """One Euler path: (theta, steps between reports, out `(time, species)`)."""
    propensities = numba.njit(network.propensities, fastmath=True, error_model="numpy")
    amounts, changes = network.amounts, network.changes

    @numba.njit(fastmath=True, error_model="numpy")
    def fill(theta, steps, out):
        x = amounts.copy()
        for report in range(len(out)):
            for _ in range(steps):
                rates = propensities(x, theta)
                for j in range(changes.shape[0]):
                    mean = rates[j] * step
                    events = mean + math.sqrt(mean) * np.random.standard_normal()
                    for i in range(changes.shape[1]):
                        x[i] += changes[j, i] * events
                for i in range(changes.shape[1]):
                    x[i] = min(max(x[i], 0.0), 1e30)
            out[report] = x

    return fill


def numba_loop(network, step):
    fill = numba_path(network, step)

    @numba.njit(parallel=True)
    def fill_all(theta, steps, out):
        for path in numba.prange(len(out)):
            fill(theta, steps, out[path])

    def run(times, num_paths):
        numba.set_num_threads(min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS))
        out = np.empty((num_paths, len(times), len(network.initial)))
        fill_all(network.theta, _steps_between(times, step), out)
        return out

    return run


def torchsde_euler(network, step, fused=True):
    """With a drift and a diffusion matrix, or `fused`, in the fastest form that it takes."""
    import torchsde

    changes, theta = torch.tensor(network.changes, dtype=torch.float32), network.theta

    def rates_at(y):
        return torch.stack(network.propensities(y.relu().unbind(1), theta), 1)

    class Plain:
        noise_type, sde_type = "general", "ito"

        def f(self, t, y):
            return rates_at(y) @ changes

        def g(self, t, y):
            return rates_at(y).sqrt()[:, None] * changes.T

    class Fused:
        noise_type, sde_type = "general", "ito"

        def f_and_g_prod(self, t, y, increments):
            rates = rates_at(y)
            return rates @ changes, (rates.sqrt() * increments) @ changes

    equation = Fused() if fused else Plain()

    @torch.no_grad()
    def run(times, num_paths):
        start = torch.tensor(network.amounts, dtype=torch.float32).repeat(num_paths, 1)
        grid = torch.tensor([0.0, *times])
        motion = torchsde.BrownianInterval(
            0.0, float(grid[-1]), (num_paths, len(changes)), torch.float32, dt=step
        )
        return torchsde.sdeint(equation, start, grid, motion, "euler", step)[1:].transpose(0, 1)

    return run


def smfsb_cle(network, step):
    import smfsb

    theta, rng = network.theta, np.random.default_rng(0)
    advance = smfsb.Spn(
        list(network.initial),
        [f"r{j}" for j in range(len(network.reactions))],
        network.counts(0),
        network.counts(1),
        lambda x, t: np.array(network.propensities(x, theta)),
        network.amounts,
    ).step_cle(step)
    return lambda times, num_paths: np.array(
        [smfsb.sim_times(rng, network.amounts, 0.0, times, advance) for _ in range(num_paths)]
    )


def _gillespy2(network, solver_name):
    import gillespy2

    # GillesPy2 looks for its build tool on the path, which an inactive environment is not on.
    os.environ["PATH"] += os.pathsep + sysconfig.get_path("scripts")
    model = gillespy2.Model()
    model.add_species([gillespy2.Species(name, x) for name, x in network.initial.items()])
    for j, (reactants, products, law) in enumerate(network.reactions):
        if isinstance(law, str):
            options = {"propensity_function": law}
        else:
            options = {"rate": model.add_parameter(gillespy2.Parameter(f"k{j}", law))}
        sides = {"reactants": dict(Counter(reactants)), "products": dict(Counter(products))}
        model.add_reaction(gillespy2.Reaction(name=f"r{j}", **sides, **options))

    @cache
    def solver_for(*times):
        model.timespan(np.linspace(0, times[-1], len(times) + 1))
        return getattr(gillespy2, solver_name)(model=model)

    def run(times, num_paths):
        paths = solver_for(*times).run(number_of_trajectories=num_paths)
        return np.array([[path[name][1:] for name in network.initial] for path in paths]).mT

    return run


def gillespy2_cle(network, step):
    return _gillespy2(network, "CLESolver")


def gillespy2_ssa(network, step):
    return _gillespy2(network, "SSACSolver")


def rebop_ssa(network, step):
    import rebop

    system = rebop.Gillespie()
    for reactants, products, law in network.reactions:
        system.add_reaction(law, reactants, products)

    def run(times, num_paths):
        # The solver behind `run`, which would spend most of its time building an xarray a path.
        solver = system.gillespie
        solver.set_init(network.initial)
        paths = [solver.run(times[-1], len(times), {}, seed=seed)[1] for seed in range(num_paths)]
        return np.array([[path[name][1:] for name in network.initial] for path in paths]).mT

    return run
