"""Limits on simulations and on time."""

import math
import time
from collections.abc import Callable

#: The one reason for stopping early that is no limit.
INTERRUPTED = "interrupted by the user"


class LimitReached(Exception):
    """Its text is the reason for stopping."""


class Budget:
    """A simulation is one forward path of every series. Spending carries over a resume."""

    def __init__(
        self, max_simulations: float, max_seconds: float, simulations: int, seconds: float
    ) -> None:
        self.max_simulations, self.max_seconds = max_simulations, max_seconds
        self.simulations = simulations
        self._origin = time.monotonic() - seconds
        #: Whether `pulse` gives up the round under way, once the time is up.
        self.abandons_rounds = False
        #: Shows how a long round is getting on.
        self.report: Callable[[str], None] = lambda _: None

    @property
    def room(self) -> float:
        return self.max_simulations - self.simulations

    def pulse(self) -> None:
        if self.abandons_rounds:
            self.check_time()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._origin

    def has_time(self, share: float = 1.0) -> bool:
        return self.seconds < share * self.max_seconds

    def check_time(self) -> None:
        if not self.has_time():
            raise LimitReached("reached the limit on time (max_seconds)")

    def check_room(self, simulations: float) -> None:
        if self.simulations + simulations > self.max_simulations:
            raise LimitReached("reached the limit on simulations (num_simulations)")

    def spend(self, simulations: int) -> None:
        self.check_room(simulations)
        self.simulations += simulations

    def affordable(self, simulations: float, rounds: int) -> float:
        """The factor, at most 1, that lets `rounds` rounds of this size fit the whole limit."""
        if math.isinf(self.max_simulations):
            return 1.0
        return min(1.0, self.max_simulations / (rounds * simulations))
