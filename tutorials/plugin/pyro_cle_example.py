"""A plugin of pyro_cle: one integrator and one observation model."""

import torch

from pyro_cle.hookspecs import hookimpl


class TamedEuler:
    """Euler-Maruyama, slowed where the drift of one step is large against the amounts."""

    def step(self, system, state, t, h, noise):
        means = [propensity * h for propensity in system.propensities(state, t)]
        taming = 1 + sum(dx.abs() for dx in system.changes(means)) / (1 + sum(state))
        events = [mean / taming + torch.sqrt(mean / taming) * noise.normal() for mean in means]
        return [torch.relu(x + dx) for x, dx in zip(state, system.changes(events), strict=True)]


class StudentT:
    """Heavy-tailed noise on `(..., column)`. `scale` is a number or a parameter's name."""

    def __init__(self, observed, scale, df=4.0):
        self.observed = [observed] if isinstance(observed, str) else list(observed)
        self.scale, self.df = scale, df
        self.parameters = [scale] if isinstance(scale, str) else []

    def _scale(self, signal, parameters):
        scale = parameters[self.scale] if self.parameters else signal.new_tensor(self.scale)
        return torch.where(scale > 0, scale, torch.nan)

    def sample(self, signal, parameters, generator):
        # The polar method, since torch.distributions cannot draw from a given generator.
        u, v = signal.new_empty(2, *signal.shape).uniform_(generator=generator)
        radius = torch.sqrt(self.df * ((1 - u) ** (-2 / self.df) - 1))
        return signal + self._scale(signal, parameters) * radius * torch.cos(2 * torch.pi * v)

    def log_prob(self, data, signal, parameters):
        scale = self._scale(signal, parameters)
        law = torch.distributions.StudentT(self.df, signal, scale, validate_args=False)
        return law.log_prob(data)


@hookimpl
def pyro_cle_integrators():
    return {"tamed_euler": TamedEuler}


@hookimpl
def pyro_cle_observation_models():
    return {"student_t": StudentT}
