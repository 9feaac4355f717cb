"""The log likelihood as an operation of torch, which it can differentiate where that is smooth."""

import inspect
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from pyro_cle.likelihood.choice import filter_for
from pyro_cle.likelihood.estimate import estimated
from pyro_cle.likelihood.given import AtValues, Found, smooth_likelihood
from pyro_cle.model.module import stored_numbers
from pyro_cle.simulation.experiment import Experiment
from pyro_cle.simulation.streams import resolve_seed

PARTICLES = 512
_KEPT = 8
_NO_GRADIENT = (
    "This likelihood is a particle filter's random estimate and has no gradient. Set "
    "approximate=True for the Kalman likelihood, which has one, and let pyro_cle.refine make the "
    "result exact. Or sample without gradients, as pyro.infer.RandomWalkKernel does."
)
_NONE_IN_THE_DATA = (
    "The likelihood has no gradient in the data, only in the unknowns. Observe the site, with "
    "NaN for missing values, or detach the data."
)


class _Prepared(NamedTuple):
    #: It is held so that its id, which is in the key, stays its own.
    given: Experiment
    experiment: Experiment
    data: Tensor
    smooth: AtValues | None


# A sampler asks thousands of times about the same data.
_prepared: OrderedDict[tuple[Any, ...], _Prepared] = OrderedDict()
_preparing = threading.Lock()


def log_likelihood_of(
    given: Experiment,
    experiment: Experiment,
    data: Tensor,
    theta: Tensor,
    *,
    approximate: bool = False,
    seed: int | None = None,
    particles: int = PARTICLES,
) -> Tensor:
    """`(batch,)` in float64. `experiment` is the simulator's `given` one, as bound to the data.

    `data` is `(series, time, column)`, or one such data set for each row of `theta`. The gradient
    also reaches those of the model's own numbers and weights that require one.
    """
    if not isinstance(approximate, bool):
        raise TypeError(f"approximate must be True or False, not {approximate!r}.")
    trained = _trained(experiment)
    if trained:
        own = torch.stack(list(trained.values())).to(theta.device).expand(len(theta), -1)
        theta = torch.cat([theta.double(), own], 1)

    def evaluate(theta: Tensor, data: Tensor, with_gradient: bool) -> Found:
        _, experiment_, data, smooth = _prepare(given, experiment, data, list(trained), approximate)
        if not len(theta):
            return Found(theta.new_zeros(0), theta)
        if found := smooth and smooth(theta, torch.get_num_threads(), with_gradient):
            return found
        series = filter_for(experiment_, data.to(experiment.model.parameter_values.device))
        return Found(estimated(series, theta, particles, resolve_seed(seed)), None)

    return _LogLikelihood.apply(theta, data, evaluate, torch.is_grad_enabled())


def _trained(experiment: Experiment) -> dict[str, Tensor]:
    """The model's own numbers that require a gradient, and that nothing stands in for."""
    model = experiment.model
    if not (torch.is_grad_enabled() and any(x.requires_grad for x in model.parameters())):
        return {}
    return {
        name: value
        for name, value in stored_numbers(model, "cpu").items()
        if value.requires_grad
        and name not in experiment.unknowns
        and not all(name in condition for condition in experiment.conditions)
    }


def _prepare(
    given: Experiment,
    experiment: Experiment,
    data: Tensor,
    trained: Sequence[str],
    approximate: bool,
) -> _Prepared:
    if trained:
        numbers = stored_numbers(experiment.model, "cpu")
        fixed = [x.item() for name, x in numbers.items() if name not in {*trained, *given.unknowns}]
        model: object = tuple(fixed)
    else:
        model = b"".join(_bytes(x) for x in experiment.model.parameters())
    described = () if experiment is given else _described(experiment)
    key = (id(given), described, model, tuple(trained), data.shape, _bytes(data), approximate)
    with _preparing:
        if key not in _prepared:
            if trained:
                experiment = experiment.replaced(unknowns=(*experiment.unknowns, *trained))
            data = data.detach().cpu().clone()
            smooth = smooth_likelihood(experiment, data, approximate)
            _prepared[key] = _Prepared(given, experiment, data, smooth)
        _prepared.move_to_end(key)
        if len(_prepared) > _KEPT:
            _prepared.popitem(last=False)
        return _prepared[key]


def _described(experiment: Experiment) -> tuple[str, ...]:
    """But for the model's numbers, which may be in training."""
    return tuple(text for name, text in experiment.describe().items() if name != "fixed values")


def _bytes(tensor: Tensor) -> bytes:
    return tensor.detach().cpu().double().numpy().tobytes()


class _LogLikelihood(torch.autograd.Function):
    """Where there is no gradient it refuses: a silent 0 would leave a sampler to the prior."""

    @staticmethod
    def forward(
        ctx: Any, theta: Tensor, data: Tensor, evaluate: Callable[..., Found], is_tracked: bool
    ) -> Tensor:
        wanted = is_tracked and ctx.needs_input_grad[0]
        value, gradient = evaluate(theta.detach().double().cpu(), data, wanted)
        ctx.gradient = None if gradient is None else gradient.to(theta.device)
        ctx.zeros = None
        is_lacking = is_tracked and (ctx.needs_input_grad[1] or (wanted and gradient is None))
        if is_lacking and _seeking_a_start():
            ctx.zeros = torch.zeros_like(theta), torch.zeros_like(data)
        return value.to(theta.device, copy=True)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        if ctx.zeros is not None:
            return *ctx.zeros, None, None
        if ctx.gradient is None and ctx.needs_input_grad[0]:
            raise RuntimeError(_NO_GRADIENT)
        if ctx.needs_input_grad[1]:
            raise RuntimeError(_NONE_IN_THE_DATA)
        return slope[:, None] * ctx.gradient, None, None, None


def _seeking_a_start() -> bool:
    """Pyro asks for a finite gradient at a chain's start, even for a kernel that uses none."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name != "_find_valid_initial_params":
        frame = frame.f_back
    return frame is not None
