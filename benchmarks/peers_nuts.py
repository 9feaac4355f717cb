"""NumPyro's NUTS on the lynx and hare model, for `nuts.py`. It needs no pyro_cle.

It reads the counts, the seed and the numbers of draws as JSON, and prints draws and CPU seconds.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.experimental.ode import odeint
from numpyro.infer import MCMC, NUTS, init_to_value

numpyro.enable_x64()
job = json.load(sys.stdin)
counts = jnp.array(job["counts"])


def model():
    def positive(name, mean, sd):
        return numpyro.sample(name, dist.TruncatedNormal(mean, sd, low=0.0))

    def pair(names, median):
        return jnp.stack([numpyro.sample(name, dist.LogNormal(median, 1.0)) for name in names])

    def flow(x, t, alpha, beta, gamma, delta):
        return x * jnp.stack([alpha - beta * x[1], delta * x[0] - gamma])

    rates = [positive(name, *law) for name, law in job["rates"].items()]
    start, sigma = pair(["hare", "lynx"], jnp.log(10.0)), pair(["sigma_hare", "sigma_lynx"], -1.0)
    times = jnp.arange(len(counts), dtype=float)
    path = odeint(flow, start, times, *rates, rtol=1e-6, atol=1e-6, mxstep=1000)
    numpyro.sample("counts", dist.LogNormal(jnp.log(path), sigma), obs=counts)


kernel = NUTS(model, dense_mass=True, init_strategy=init_to_value(values=job["start"]))
mcmc = MCMC(kernel, num_warmup=job["warmup"], num_samples=job["draws"], progress_bar=False)
began = time.process_time()
mcmc.run(jax.random.PRNGKey(job["seed"]))
draws = {name: values.tolist() for name, values in mcmc.get_samples().items()}
print(json.dumps({"draws": draws, "seconds": time.process_time() - began}))
