"""Reading a user's `x_o` as the data of an experiment, or saying why it is not."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_cle.model.expression import names_in
from pyro_cle.simulation.experiment import Experiment


def checked_data(x_o: Any, experiment: Experiment, has_series: bool) -> Tensor:
    """A float32 copy `(series, time, column)` on the CPU. `has_series` fixes the series' number."""
    data, observed = _values(x_o, experiment), experiment.observation.observed
    series, times, columns = experiment.shape
    size = series * times * columns
    # sbi puts a batch axis of one in front of the data.
    shape = data.shape[1:] if data.ndim == 4 and len(data) == 1 else data.shape
    is_flat = shape in ((size,), (1, size))
    is_table = shape[-2:] == (times, columns) and len(shape) <= 3 and data.numel() > 0
    if not (is_flat or (is_table and (data.numel() == size or not has_series))):
        raise ValueError(
            f"x_o has shape {tuple(data.shape)}, but the simulator gives "
            f"{experiment.shape[not has_series :]}: {times} times by {', '.join(observed)}. "
            "Pick the columns with read_data(..., columns=), and use the data's own times."
        )
    data = data.reshape(-1, times, columns)
    if data.isinf().any():
        raise ValueError("x_o holds an infinite value. Mark a missing value with NaN.")
    for name, column in zip(observed, data.unbind(-1), strict=True):
        if column.isnan().all():
            raise ValueError(f"x_o has no value of {name}. Leave it out of what is observed.")
    return experiment.measurement.checked(data)


def _values(x_o: Any, experiment: Experiment) -> Tensor:
    if hasattr(x_o, "names") and hasattr(x_o, "times"):
        given, times = np.asarray(x_o.times), experiment.times
        if given.shape != (len(times),) or not np.allclose(given, times, rtol=1e-6, atol=0):
            raise ValueError("The data's times are not the simulator's. Build it on data.times.")
        return _numbers(x_o.values)[..., _column_order(list(x_o.names), experiment)]
    if hasattr(x_o, "to_frame"):
        x_o = x_o.to_frame()
    if hasattr(x_o, "columns"):
        names = [str(name) for name in x_o.columns]
        # A spare column may hold times or labels, which only read_data would heed.
        if len(names) > len(experiment.signals):
            raise ValueError(
                f"x_o has the columns {', '.join(names)}, more than are observed. "
                "Pass read_data(x_o), which finds the times and the series."
            )
        return _numbers(x_o.astype(float))[:, _column_order(names, experiment)]
    return _numbers(x_o)


def _numbers(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().to("cpu", torch.float32, copy=True)
    try:
        filled: np.ndarray = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"x_o must be an array of numbers, or what read_data returned ({error})."
        ) from None
    return torch.from_numpy(np.array(filled)).float()


def _column_order(names: Sequence[str], experiment: Experiment) -> list[int]:
    """By name if each observed has its column; else by position, unless a name speaks against."""
    observed = list(experiment.observation.observed)
    for spelling in (str, _loosely):
        have, wanted = [spelling(n) for n in names], [spelling(n) for n in observed]
        if len(set(wanted)) == len(wanted) and all(have.count(name) == 1 for name in wanted):
            order = [have.index(name) for name in wanted]
            if not any(_is_another(names[i], k, experiment) for k, i in enumerate(order)):
                return order
    if len(names) != len(observed):
        raise ValueError(
            f"x_o has the columns {', '.join(names)}, but the simulator observes "
            f"{', '.join(observed)}. Pick the columns with read_data(..., columns=)."
        )
    for position, name in enumerate(names):
        if _is_another(name, position, experiment):
            raise ValueError(
                f"The column {name!r} of x_o would be read as {observed[position]!r}. Pick and "
                "order the columns with read_data(..., columns=), or pass the bare values."
            )
    return list(range(len(names)))


def _is_another(name: str, position: int, experiment: Experiment) -> bool:
    """Whether a column's name means something else than what is observed at `position`."""
    observed, species = experiment.observation.observed, experiment.network.species
    inside = names_in(experiment.signals[position])
    for spelling in (str, _loosely):
        for meanings, agrees in (
            ([observed[position]], True),
            (observed, False),
            (inside, True),
            (species, False),
        ):
            if spelling(name) in map(spelling, meanings):
                return not agrees
    return False


def _loosely(name: str) -> str:
    """Without letter case, spaces, or a unit in brackets at the end."""
    return re.sub(r"(?<=\w)\s*(\[[^]]*\]|\s\([^)]*\))$|\s", "", name).casefold()
