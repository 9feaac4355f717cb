"""The design of most Fisher information, by exchanging one row at a time."""

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from pyro_cle.analysis.design.belief import Quantities
from pyro_cle.analysis.design.fisher import NUDGE, Moments, nudged
from pyro_cle.analysis.design.rows import Design, Row, part_of
from pyro_cle.simulation.snapshots import pooled

_MOST_SWEEPS = 8


class Screen:
    """Scores designs within `times` by the Laplace approximation, at `points` of the belief."""

    def __init__(
        self, quantities: Quantities, points: Tensor, times: set[int], most: int, seed: int
    ) -> None:
        """`most` is the rows that one series may have."""
        whole, self._most = quantities.experiment, most
        has_own_errors = any(len(array) > 1 for array in whole.measurement.per_datum.values())
        # Replicates are simulated once.
        self._kinds = [*range(whole.shape[0])] if has_own_errors else pooled(whole)[1]
        part = part_of(whole, map(self._kinds.index, set(self._kinds)), times)
        moments = Moments(part, quantities.belief, points, seed)
        self._given = lru_cache(4 * whole.shape[0])(moments.given)
        self.times, self._places = part.times, {time: k for k, time in enumerate(part.times)}
        self._is_spare = torch.tensor([time not in times for time in part.times])
        up, down = quantities(nudged(points))
        #: `(draw, name, size)`.
        self.slopes = ((up - down) / (2 * NUDGE)).permute(1, 2, 0).nan_to_num(0.0, 0.0, 0.0)
        self._identity = torch.eye(points.shape[1], dtype=points.dtype)
        self._nuisance = None
        if quantities.targets:
            aims = torch.nn.functional.normalize(self.slopes[:, quantities.target_places], dim=-1)
            self._nuisance = self._identity - torch.linalg.pinv(aims, rtol=1e-3) @ aims

    def _keys(self, design: Sequence[Row]) -> list[tuple[int, tuple[int, ...]]]:
        own: list[list[int]] = [[] for _ in self._kinds]
        for row in sorted(design):
            own[row.series].append(self._places[row.time])
        return list(zip(self._kinds, map(tuple, own), strict=True))

    def information(self, design: Sequence[Row]) -> Tensor:
        parts = (self._given(*key).information for key in self._keys(design) if key[1])
        return sum(parts, self.slopes.new_zeros(len(self.slopes), *self._identity.shape))

    def covariance(self, design: Design) -> Tensor:
        return torch.linalg.inv(self._identity + self.information(design))

    def gain(self, design: Design) -> Tensor:
        """`(draw,)` in nats. For targets: all of it, less what is left once they are known."""
        information = self.information(design)
        gain = torch.logdet(self._identity + information)
        if (rest := self._nuisance) is not None:
            gain = gain - torch.logdet(self._identity + rest @ information @ rest)
        return gain / 2

    def further_gains(self, design: Sequence[Row]) -> Tensor:
        """`(series, time)`: what one more row would add. Minus infinity where none may be."""
        information, keys = self.information(design), self._keys(design)
        spreads = [torch.linalg.inv(self._identity + information)]
        if (rest := self._nuisance) is not None:
            spreads.append(
                rest @ torch.linalg.inv(self._identity + rest @ information @ rest) @ rest
            )
        found = {}
        for key in set(keys):
            slopes = self._given(*key).slopes
            unit = torch.eye(slopes.shape[-2], dtype=slopes.dtype)
            logs = [torch.logdet(unit + slopes @ own[:, None] @ slopes.mT) for own in spreads]
            gains = (logs[0] - sum(logs[1:])).nan_to_num(0.0, 0.0, 0.0).mean(0) / 2
            gains[list(key[1])] = -math.inf
            found[key] = gains.masked_fill(self._is_spare | (len(key[1]) >= self._most), -math.inf)
        return torch.stack([found[key] for key in keys])

    def improved(self, design: Sequence[Row], count: int) -> Design:
        """Filled up to `count` rows, and then exchanged until no row has a better place."""
        rows = list(design)
        while len(rows) < count:
            rows.append(self._best_of(self.further_gains(rows)))
        for _ in range(_MOST_SWEEPS):
            before = list(rows)
            for k, row in enumerate(before):
                gains = self.further_gains(rows[:k] + rows[k + 1 :])
                if gains.max() > gains[row.series, self._places[row.time]] + 1e-9:
                    rows[k] = self._best_of(gains)
            if rows == before:
                break
        return tuple(sorted(rows))

    def _best_of(self, gains: Tensor) -> Row:
        series, place = divmod(int(gains.argmax()), len(self.times))
        return Row(series, self.times[place])
