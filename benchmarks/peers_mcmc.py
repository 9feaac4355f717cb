"""Particle MCMC in jsmfsb and in particles. speed_mcmc.py runs this in each one's environment.

It reads one job as JSON, and prints the chain and its seconds, without compilation, as JSON.
"""

import json
import sys
import time

import numpy as np

#: The variance of the log likelihood at which particle MCMC is fastest (Sherlock and others 2015).
VARIANCE = 2.0
START = {"lotka_volterra": [100.0, 100.0], "influenza": [762.0, 1.0]}
CHANGES = {"lotka_volterra": [[1, 0], [-1, 1], [0, -1]], "influenza": [[-1, 1], [0, -1]]}


def hazards(name, x, y, theta):
    if name == "influenza":
        return [theta[0] * x * y / 763, theta[1] * y]
    return [theta[0] * x, theta[1] * x * y, theta[2] * y]


def observed(name, states, theta):
    """The signal, and the noise's sd."""
    return (states[..., 1:], theta[2]) if name == "influenza" else (states, 10.0)


def jsmfsb_sampler(job):
    import jax
    import jax.numpy as jnp
    import jsmfsb

    name, changes = job["name"], np.array(CHANGES[job["name"]])
    table, upper = jnp.array(np.c_[job["times"], job["data"]]), jnp.array(job["upper"])
    factor = jnp.array(np.linalg.cholesky(job["covariance"]))

    def step(key, x, t, length, theta):
        def rates(x, _):
            return jnp.array(hazards(name, *x, theta))

        network = jsmfsb.Spn([], [], 0 * changes, changes, rates, START[name])
        # Its clock is float32, and must not take one step too many.
        return network.step_cle(job["step"])(key, x, 0.0, length - job["step"] / 2)

    def density(x, t, y, theta):
        return jax.scipy.stats.norm.logpdf(y, *observed(name, x, theta)).sum()

    def with_particles(count):
        start = jnp.array(START[name])
        likelihood = jsmfsb.pf_marginal_ll(count, lambda *_: start, 0.0, step, density, table)

        def chain(length):
            def run(key):
                return jsmfsb.metropolis_hastings(
                    key,
                    jnp.array(job["mode"]),
                    likelihood,
                    lambda k, x: x + factor @ jax.random.normal(k, x.shape),
                    ldprior=lambda x: jnp.where(((x > 0) & (x < upper)).all(), 0.0, -jnp.inf),
                    iters=length,
                    thin=1,
                    verb=False,
                )

            compiled = jax.jit(run).lower(jax.random.key(0)).compile()
            return lambda: np.array(compiled(jax.random.key(1)))

        mode = jnp.array(job["mode"])
        return lambda seed: float(likelihood(jax.random.key(seed), mode)), chain

    return with_particles


def particles_sampler(job):
    import particles
    from particles import distributions, mcmc, state_space_models

    name, changes = job["name"], np.array(CHANGES[job["name"]], float)
    names, random = [f"p{i}" for i in range(len(job["mode"]))], np.random.default_rng(0)
    data, h = np.array(job["data"]), job["step"]
    steps = round(job["times"][0] / h)

    class Euler(distributions.ProbDist):
        def __init__(self, states, theta):
            self.states, self.theta = states, theta

        def rvs(self, size=None):
            x = np.broadcast_to(self.states, (size, 2)).T
            for normals in random.standard_normal((steps, len(changes), size)):
                events = h * np.array(hazards(name, *x, self.theta))
                x = abs(x + changes.T @ (events + np.sqrt(events) * normals))
            return x.T

    class Noise(distributions.ProbDist):
        def __init__(self, signal, sd):
            self.signal, self.sd = signal, sd

        def logpdf(self, y):
            return -(0.5 * ((y - self.signal) / self.sd) ** 2 + np.log(self.sd)).sum(1)

    class Model(state_space_models.StateSpaceModel):
        def theta(self):
            return [getattr(self, key) for key in names]

        def PX0(self):
            return Euler(np.array(START[name]), self.theta())

        def PX(self, t, xp):
            return Euler(xp, self.theta())

        def PY(self, t, xp, x):
            return Noise(*observed(name, x, self.theta()))

    laws = {
        key: distributions.Uniform(0, upper) for key, upper in zip(names, job["upper"], strict=True)
    }
    prior = distributions.StructDist(laws)

    def with_particles(count):
        def estimate(seed):
            model = Model(**dict(zip(names, job["mode"], strict=True)))
            run = particles.SMC(fk=state_space_models.Bootstrap(ssm=model, data=data), N=count)
            run.run()
            return run.logLt

        def chain(length):
            def run():
                sampler = mcmc.PMMH(
                    ssm_cls=Model,
                    prior=prior,
                    data=data,
                    Nx=count,
                    niter=length,
                    theta0=np.array([tuple(job["mode"])], prior.dtype),
                    adaptive=False,
                    rw_cov=np.array(job["covariance"]),
                )
                sampler.run()
                return sampler.arr

            return run

        return estimate, chain

    return with_particles


def timed(run):
    start = time.perf_counter()
    return run(), time.perf_counter() - start


def main():
    job = json.load(sys.stdin)
    with_particles = {"jsmfsb": jsmfsb_sampler, "particles": particles_sampler}[job["peer"]](job)
    estimate, _ = with_particles(400)
    count = max(16, round(400 * np.var([estimate(seed) for seed in range(60)]) / VARIANCE))
    _, chain = with_particles(count)
    length = int(30 * job["seconds"] / timed(chain(30))[1])
    draws, seconds = timed(chain(length))
    json.dump({"particles": count, "seconds": seconds, "draws": draws.tolist()}, sys.stdout)


if __name__ == "__main__":
    main()
