"""Answers that need no simulation, and the distance of a sample from them.

Models should be in float64.
"""

import numpy as np
import torch
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

from pyro_cle.model.module import network_of

#: Standard errors that count as sampling error. Chance exceeds 4 once in 16,000 looks.
CHANCE = 4.0


def _rates(model, states):
    return model.propensities(np.asarray(states, float)).numpy()


def _start(model):
    return model.simulate([0], integrator="ode", step=1, driver="torch")[0, 0].double().numpy()


def _moments(means, covariances, weights):
    weights = np.eye(means.shape[1]) if weights is None else np.asarray(weights, float)
    variances = np.einsum("wi,tik,wk->tw", weights, covariances, weights)
    return means @ weights.T, np.sqrt(variances.clip(min=0))


def linear_moments(model, times, weights=None):
    """Means and sds `(time, species)` of a network whose propensities are affine.

    The jump process and its Langevin equation share these closed moment equations. With
    `weights`, they are those of one combination of the species a row.
    """
    changes = np.array(network_of(model).stoichiometry)
    n = changes.shape[1]
    rates = _rates(model, np.vstack([np.zeros(n), np.eye(n)]))
    # Each propensity as a row that multiplies (1, x).
    affine = np.column_stack([rates[0], (rates[1:] - rates[0]).T])
    drift = changes.T @ affine
    slope, identity = drift[:, 1:], np.eye(n)
    # The unknowns are (1, mean, covariance).
    system = np.zeros((1 + n + n * n,) * 2)
    system[1 : n + 1, : n + 1] = drift
    system[n + 1 :, : n + 1] = np.einsum("ji,jk,jl->ikl", changes, changes, affine).reshape(
        n * n, -1
    )
    system[n + 1 :, n + 1 :] = np.kron(slope, identity) + np.kron(identity, slope)
    start = np.concatenate([[1], _start(model), np.zeros(n * n)])
    solved = np.array([expm(system * t) @ start for t in times])
    return _moments(solved[:, 1 : n + 1], solved[:, n + 1 :].reshape(-1, n, n), weights)


def large_count_moments(model, times, weights=None):
    """The same from the linear noise approximation, which is exact as counts grow."""
    changes = np.array(network_of(model).stoichiometry)
    n = changes.shape[1]

    def slope(t, unknowns):
        x, covariance = unknowns[:n], unknowns[n:].reshape(n, n)
        rates = _rates(model, np.vstack([x, x + np.eye(n)]))
        pull = changes.T @ (rates[1:] - rates[0]).T @ covariance
        return [*rates[0] @ changes, *(pull + pull.T + changes.T * rates[0] @ changes).flat]

    start = [*_start(model), *np.zeros(n * n)]
    solved = solve_ivp(slope, (0, times[-1]), start, "DOP853", times, rtol=1e-9, atol=1e-3).y.T
    return _moments(solved[:, :n], solved[:, n:].reshape(-1, n, n), weights)


def langevin_moments(model, times, weights=None, degree=12):
    """The same for the Langevin equation of two species, with propensities linear in each.

    Its generator acts on polynomials in the distance from the start, cut off at `degree`.
    That converges over short times, and away from zero.
    """
    start, size = _start(model), degree + 1
    identity = np.eye(size)
    (u, v), (du, dv) = (
        (np.kron(operator, identity), np.kron(identity, operator))
        for operator in (np.eye(size, k=-1), np.diag(np.arange(1.0, size), 1))
    )
    corners = _rates(model, start + np.array([[0, 0], [1, 0], [0, 1], [1, 1]])).T
    generator, one = 0, np.eye(size * size)
    for change, (a00, a10, a01, a11) in zip(network_of(model).stoichiometry, corners, strict=True):
        rate = a00 * (one - u) @ (one - v) + a10 * u @ (one - v) + a01 * (one - u) @ v + a11 * u @ v
        along = change[0] * du + change[1] * dv
        generator += rate @ (along + along @ along / 2)
    raw = np.array([expm(generator * t)[0].reshape(size, size) for t in times])
    shift, second = raw[:, [1, 0], [0, 1]], raw[:, [[2, 1], [1, 0]], [[0, 1], [1, 2]]]
    return _moments(start + shift, second - shift[:, :, None] * shift[:, None], weights)


def master_equation(model, times, largest=np.inf):
    """The jump process's states `(state, species)` and their probabilities `(time, state)`.

    States with an amount over `largest` are left out.
    """
    changes = np.array(network_of(model).stoichiometry)
    frontier = [tuple(_start(model))]
    position, flows = {frontier[0]: 0}, []
    while frontier:
        sources, frontier = frontier, []
        for source, rates in zip(sources, _rates(model, sources), strict=True):
            for target, rate in zip(map(tuple, source + changes), rates, strict=True):
                if rate > 0 and max(target) <= largest:
                    if target not in position:
                        position[target] = len(position)
                        frontier.append(target)
                    flows.append((rate, position[target], position[source]))
    values, rows, columns = zip(*flows, strict=True)
    inflow = sparse.csc_array((values, (rows, columns)), shape=(len(position),) * 2)
    generator = inflow - sparse.diags_array(inflow.sum(0))
    solved = [np.eye(1, len(position))[0]]
    for length in np.diff([0, *times]):
        if len(position) <= 1000:
            solved.append(expm(generator.toarray() * length) @ solved[-1])
        else:
            solved.append(expm_multiply(generator * length, solved[-1]))
    return np.array(list(position)), np.array(solved[1:])


def jump_moments(model, times, weights=None):
    """Means and sds `(time, species)` from the master equation."""
    states, probabilities = master_equation(model, times)
    states = states if weights is None else states @ np.transpose(weights)
    mean = probabilities @ states
    return mean, np.sqrt((probabilities @ states**2 - mean**2).clip(min=0))


def sample_moments(paths):
    """Means, sds and the standard error of each. That of an sd allows for heavy tails."""
    values = paths.double().numpy() if isinstance(paths, torch.Tensor) else paths
    mean = values.mean(0)
    squares = (values - mean) ** 2
    sd, root_n = np.sqrt(squares.mean(0)), np.sqrt(len(values))
    return mean, sd, sd / root_n, squares.std(0) / (2 * sd.clip(min=1e-300) * root_n)


def moment_errors(paths, exact, allowance=0.0):
    """The worst errors of a mean and of an sd, in exact sd, less `allowance` standard errors.

    Points whose sd is under 0.1 molecule are left out: they rest on a handful of paths.
    """
    mean, sd, mean_error, sd_error = sample_moments(paths)
    random = exact[1] > 0.1
    gaps = (
        abs(mean - exact[0]) - allowance * mean_error,
        abs(sd - exact[1]) - allowance * sd_error,
    )
    return tuple(float((gap[random] / exact[1][random]).clip(min=0).max()) for gap in gaps)
