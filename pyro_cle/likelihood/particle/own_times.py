"""Series that are measured at different times, in groups that each skip the others' times."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cle.simulation.experiment import Experiment

#: Each group is a call of the kernel, so with more series some share their times.
_MOST_GROUPS = 24
#: Groups are made only if they leave at most this share of the rows.
_WORTH_IT = 1 / 3


class Group(NamedTuple):
    """Positions among the experiment's series, and among its times."""

    series: Tensor
    times: Tensor


def groups_of(experiment: Experiment, data: Tensor) -> list[Group]:
    """Empty where all should run together, as they must if a count runs from row to row."""
    if len(data) != experiment.shape[0] or experiment.process.tally.row_names:
        return []
    present = ~data.isnan().all(-1).cpu()
    present[:, -1] |= ~present.any(1)
    order = present.unique(dim=0, return_inverse=True)[1].argsort(stable=True)
    groups = [
        Group(series, present[series].any(0).nonzero()[:, 0])
        for series in order.tensor_split(min(len(order), _MOST_GROUPS))
    ]
    rows = sum(len(group.series) * len(group.times) for group in groups)
    return groups if rows < _WORTH_IT * present.numel() else []


def joined(groups: list[Group], parts: list[dict[str, Tensor]], times: int) -> dict[str, Tensor]:
    """The filter's outputs `(batch, series, ...)`, with 0 at the times that a series lacks."""
    count, whole = sum(len(group.series) for group in groups), {}
    for name, first in parts[0].items():
        by_time = name in ("increments", "predictions") and all(
            part[name].shape[2] == len(group.times)
            for group, part in zip(groups, parts, strict=True)
        )
        shape = (len(first), count, times if by_time else first.shape[2], *first.shape[3:])
        whole[name] = torch.zeros(shape, dtype=first.dtype)
        for group, part in zip(groups, parts, strict=True):
            place = (group.series[:, None], group.times) if by_time else (group.series,)
            whole[name][:, *place] = part[name]
    return whole
