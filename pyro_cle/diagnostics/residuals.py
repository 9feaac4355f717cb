"""Each datum's place in its law given the rows before, as a normal score (Dunn and Smyth 1996)."""

import math

import torch
from torch import Tensor

from pyro_cle.likelihood.protocol import ModelLikelihood
from pyro_cle.simulation.experiment import Experiment, Numbers
from pyro_cle.simulation.measurement import Values
from pyro_cle.simulation.streams import derive_seed, generator_for

#: Simulated for each datum, if memory allows.
_PREDICTIONS, _LEAST_PREDICTIONS = 1000, 64
_MOST_NUMBERS = 2**22
#: Of the predictions: those that show how a tail falls off.
_TAIL_SHARE = 0.03
_TAIL_SIGNALS = 100


def one_step_ahead(
    likelihood: ModelLikelihood,
    experiment: Experiment,
    data: Tensor,
    numbers: Numbers,
    seed: int,
    threads: int = 1,
) -> tuple[Tensor, Tensor]:
    """Each row of data as predicted under each of the posterior's `numbers`, and the scores."""
    size = data[..., 0].numel() * max(data.shape[-1], len(experiment.process.state_names))
    total = int(max(_LEAST_PREDICTIONS, min(_PREDICTIONS, _MOST_NUMBERS / size)))
    draws, seed = len(next(iter(numbers.values()))), derive_seed(seed, "one step")
    repeats = 1 if experiment.random_effects else -(-total // draws)
    states = likelihood.predicted(numbers, repeats, seed, threads)
    ahead = experiment.measure(numbers, states[:, :, :1], seed)[:, :, 0]
    rows = torch.arange(0, draws, max(1, draws // total))
    numbers, states = {name: values[rows] for name, values in numbers.items()}, states[rows]
    if experiment.random_effects:
        # A cell's own values follow its few data, so that only one draw leaves standard scores.
        # Not the first: the draws may be in the order of their weights, and it then lies in a tail.
        row = int(torch.randint(len(rows), (), generator=generator_for(seed, "draw")))
        numbers = {name: v[row].expand(_LEAST_PREDICTIONS, -1) for name, v in numbers.items()}
        states = likelihood.predicted(numbers, total // _LEAST_PREDICTIONS, seed, threads)
    return ahead, _normal_scores(experiment, data.double().cpu(), numbers, states.double(), seed)


def _normal_scores(
    experiment: Experiment, data: Tensor, numbers: Numbers, states: Tensor, seed: int
) -> Tensor:
    """`(series, time, column)`: standard and independent if the model is right."""
    generator = generator_for(seed, "residuals")
    values = experiment.values(numbers, states, experiment.times)
    signal, alive = (
        experiment.measurement.signal(values, states.shape[:-1]),
        states[..., 0].isfinite(),
    )
    drawn = experiment.measurement.sample(values, alive, generator, signal=signal)
    present = ~data.isnan()
    drawn, seen = drawn.transpose(1, 2).flatten(0, 1)[:, present], data[present]

    below, ties, count = (drawn < seen).sum(0), (drawn == seen).sum(0), drawn.isfinite().sum(0)
    # Counts tie, and a random place among the ties keeps the ranks uniform.
    place = torch.rand(seen.shape, generator=generator, dtype=torch.float64).clamp(0.1, 0.9)
    scores = torch.special.ndtri((below + place * (ties + 1)) / (count + 1))
    for sign, is_beyond in ((1, below == count), (-1, below + ties == 0)):
        if (is_beyond := is_beyond & (count > 0)).any():
            log_tail = _extrapolated(sign * drawn[:, is_beyond], sign * seen[is_beyond])
            exact = _noise_tails(experiment, values, data, signal, sign)
            if exact is not None:
                terms = exact.transpose(1, 2).flatten(0, 1)[:, present][:, is_beyond]
                mixed = terms.logsumexp(0) - math.log(len(terms))
                # Where a few signals make up the tail, the process's own tail is not seen.
                is_sure = terms.softmax(0).square().sum(0) < 0.1
                log_tail = torch.where(is_sure, mixed, mixed.maximum(log_tail))
            scores[is_beyond] = sign * _score_of(log_tail)
    return data.masked_scatter(present, scores)


def _extrapolated(drawn: Tensor, seen: Tensor) -> Tensor:
    """The log chance beyond `seen`, were the tail exponential."""
    size = max(8, round(_TAIL_SHARE * len(drawn)))
    top = drawn.nan_to_num(-math.inf).topk(size + 1, 0).values
    scale = (top[:-1] - top[-1]).mean(0)
    # For whole numbers it is geometric. Where most tie, an exponential would fall far too fast.
    scale = torch.where((top.frac() == 0).all(0), 1 / (1 / scale).log1p(), scale)
    beyond = ((seen - top[0]) / scale).nan_to_num(0.0, 0.0, 0.0)
    return -math.log(len(drawn) + 1) - beyond


def _noise_tails(
    experiment: Experiment, values: Values, data: Tensor, signal: Tensor, sign: int
) -> Tensor | None:
    """For each signal, the log chance of the datum or beyond, if the observation model knows."""
    measurement, observation = experiment.measurement, experiment.observation
    if (tail := getattr(observation, "log_survival" if sign > 0 else "log_cdf", None)) is None:
        return None
    some = (slice(None, None, -(-len(signal) // _TAIL_SIGNALS)), slice(None), slice(1))
    signal = signal[some]
    values = {name: v[some] if v.ndim == signal.ndim - 1 else v for name, v in values.items()}
    datum = data[:, None].nan_to_num(1.0) - (sign > 0) * getattr(
        observation, "whole_numbers", False
    )
    found = tail(datum, signal, measurement.parameters(values, signal))
    return found.nan_to_num(*[-math.inf] * 3).expand(signal.shape)


def _score_of(log_tail: Tensor) -> Tensor:
    """Beyond where a chance underflows, the leading term will do."""
    score = -torch.special.ndtri(log_tail.exp())
    return torch.where(score.isfinite(), score, (-2 * log_tail).clamp(max=1e12).sqrt())
