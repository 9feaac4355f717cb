"""The summaries of a fit, ours or the user's, and their training."""

import copy
import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from pyro_cle.inference.priors.base import seeded
from pyro_cle.inference.summaries.network import (
    SummaryNetwork,
    compress,
    hidden_matrices,
    summarise_with,
    typical_size,
)
from pyro_cle.inference.summaries.windows import pool_compiled
from pyro_cle.simd.crew import Crew
from pyro_cle.simulation.experiment import Experiment

#: Rows of data, few enough for a network's activations to stay in the processor's cache.
_ROWS_AT_ONCE = {"cpu": 2**13, "cuda": 2**21}
#: The compiled network keeps no activations, so it gains from fewer calls.
_COMPILED_ROWS_AT_ONCE = 2**17
_ROWS_A_BATCH = 6400
_BATCH_SIZES = (48, 256)
#: Longer training merges steps into larger batches, which reach the same loss for less overhead.
_ENOUGH_STEPS, _MOST_MERGED = 900, 4
_CALIBRATION_PATHS = 4096
_NEAR_SHARE, _FAR_SHARE = 0.35, 0.2
#: A change of 25% in a posterior sd is as far as a change of one sd in its mean.
_WIDTH_WEIGHT = 4.0


class Summariser(nn.Module):
    """From data `(batch, series, time, column)` to summaries `(batch, summary)`.

    Learned summaries estimate each unknown's posterior mean, and then each one's log sd. The means
    alone would not do: a path that says nothing, such as an outbreak that never starts, has the
    proposal's mean for its estimate, and late in a fit so do the data.
    """

    present: Tensor

    def __init__(
        self,
        experiment: Experiment,
        data: Tensor,
        summary: Callable[[Tensor], Tensor] | None,
        seed: int,
    ) -> None:
        super().__init__()
        self.register_buffer("present", ~data.isnan(), persistent=False)
        self.num_unknowns = len(experiment.unknowns)
        self.learned = summary is None or (
            isinstance(summary, nn.Module) and any(p.requires_grad for p in summary.parameters())
        )
        self.head: nn.Module = nn.Identity()
        with seeded(seed):
            if summary is None:
                kinds = [experiment.conditions.index(c) for c in experiment.conditions]
                groups = [sorted(set(kinds)).index(kind) for kind in kinds]
                self.body: Callable[[Tensor], Tensor] = SummaryNetwork(
                    data, 2 * self.num_unknowns, times=experiment.times, groups=groups
                )
                self.eval()
                return
            # A copy, so that training leaves the user's network as it was.
            self.body = copy.deepcopy(summary) if isinstance(summary, nn.Module) else summary
            self.to(data.device)
            self.eval()
            width = self._check(data)
            if self.learned:
                self.head = nn.Linear(width, 2 * self.num_unknowns)

    @torch.no_grad()
    def _check(self, data: Tensor) -> int:
        output = self._outputs(data.expand(2, *data.shape))
        if not output.isfinite().all():
            raise ValueError(
                "The summary of x_o is not finite. A summary function sees missing values as NaN: "
                "use torch.nanmean and its like."
            )
        return output.shape[1]

    def _outputs(self, x: Tensor, crew: Crew | None = None) -> Tensor:
        if not isinstance(self.body, SummaryNetwork):
            x = torch.where(self.present, x, 0.0 if self.learned else torch.nan).squeeze(1)
        # A subclass may have a `forward` of its own.
        if type(self.body) is SummaryNetwork:
            output = summarise_with(self.body, x, partial(pool_compiled, crew=crew))
        else:
            output = self.body(x)
        output = torch.as_tensor(output, dtype=torch.float32, device=x.device)
        if output.shape[:1] != x.shape[:1]:
            raise ValueError(
                f"The summary turned data {tuple(x.shape)} into {tuple(output.shape)}. "
                "It must keep the batch axis: (batch, time, observed) to (batch, summary)."
            )
        return self.head(output.reshape(len(x), -1))

    def complete(self, x: Tensor) -> Tensor:
        """Which simulations `(...)` of `x` `(..., series, time, column)` did not fail."""
        return torch.where(self.present, x, 0.0).sum((-3, -2, -1)).isfinite()

    @torch.no_grad()
    def forward(self, x: Tensor) -> Tensor:
        """Summaries `(..., summary)` of `x` `(..., series, time, column)`, NaN where it failed."""
        parts = []
        for part in x.flatten(0, -4).split(self._paths_at_once(x)):
            output = self._outputs(part.nan_to_num(0.0))
            parts.append(torch.where(self.complete(part)[:, None], output, torch.nan))
        return torch.cat(parts).unflatten(0, x.shape[:-3])

    @property
    def locations(self) -> slice:
        """All summaries but the log sds among learned ones."""
        return slice(self.num_unknowns if self.learned else None)

    def means(self, x: Tensor) -> Tensor:
        return self(x)[..., self.locations]

    def metric(self, observed: Tensor) -> Tensor:
        """For learned summaries: means count in sds of the posterior given the `observed` ones."""
        log_sd = observed[self.num_unknowns :]
        return torch.diag(torch.cat([(-log_sd).exp(), torch.full_like(log_sd, _WIDTH_WEIGHT)]))

    def focus(self, x: Tensor, data: Tensor, generator: torch.Generator) -> Tensor:
        """Which paths to train on: all that look most like the data, and some of the rest.

        A choice that looks at the paths alone leaves the posterior given each as it was.
        """
        scale = (self.present, typical_size(data))
        target = compress(data, *scale)
        parts = (compress(part, *scale) - target for part in x.split(self._paths_at_once(x)))
        gaps = torch.cat([part.square().sum((1, 2, 3)) for part in parts]).cpu()
        near = gaps <= gaps.kthvalue(math.ceil(_NEAR_SHARE * len(gaps))).values
        return near | (torch.rand(len(gaps), generator=generator) < _FAR_SHARE)

    def _paths_at_once(self, x: Tensor) -> int:
        series, times, _ = self.present.shape
        rows = _ROWS_AT_ONCE.get(x.device.type, _ROWS_AT_ONCE["cpu"])
        if x.device.type == "cpu" and type(self.body) is SummaryNetwork:
            rows = _COMPILED_ROWS_AT_ONCE
        return max(4, rows // (series * times))

    def learn(
        self,
        x: Tensor,
        targets: Tensor,
        steps: int,
        seed: int,
        go_on: Callable[[], bool],
        threads: int = 1,
    ) -> None:
        """Train, warm, on complete simulations, for `steps` or while `go_on()`."""
        # Deferred, to keep LLVM out of the package's import time.
        from pyro_cle.inference.summaries.optimiser import Optimiser

        matrices = []
        if isinstance(self.body, SummaryNetwork):
            self.body.calibrate(x[:_CALIBRATION_PATHS])
            matrices = hidden_matrices(self.body)
        optimiser = Optimiser(self, matrices)
        rows = int(self.present.any(2).sum())
        size = min(max(_ROWS_A_BATCH // rows, _BATCH_SIZES[0]), _BATCH_SIZES[1])
        merged = min(max(steps / _ENOUGH_STEPS, 1), _MOST_MERGED)
        size, steps = round(size * merged), round(steps / merged)
        order = torch.empty(0, dtype=torch.int64)
        self.train()
        with seeded(seed), torch.enable_grad(), Crew(threads) as crew:
            for step in range(steps):
                if not go_on():
                    break
                if len(order) < size:
                    order = torch.randperm(len(x), device=x.device)
                batch, order = order[:size], order[size:]
                mean, log_sd = self._outputs(x.index_select(0, batch), crew).chunk(2, 1)
                log_sd = log_sd.clamp(-7, 7)
                loss = (0.5 * ((mean - targets[batch]) / log_sd.exp()) ** 2 + log_sd).mean()
                # The pace ends at zero: what noise is left in the weights shifts the posterior.
                optimiser.descend(loss, min((step + 1) / 20, 1, 1.2 * (1 - step / steps)))
        self.eval()
