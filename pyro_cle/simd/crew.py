"""Threads for kernels, which run without the interpreter lock."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Self


class Crew:
    """The calling thread and its helpers. Unlike torch's threads, helpers sleep while they wait."""

    def __init__(self, threads: int = 1) -> None:
        self._helpers = threads - 1
        self._pool = ThreadPoolExecutor(max(self._helpers, 1))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown()

    def run(self, task: Callable[[int], None], count: int) -> None:
        """`task(0)` to `task(count - 1)`, in any order."""
        waiting = iter(range(count))

        def work() -> None:
            for number in waiting:
                task(number)

        helpers = [self._pool.submit(work) for _ in range(min(self._helpers, count - 1))]
        try:
            work()
        finally:
            # After Ctrl-C, leave the helpers nothing more to take.
            list(waiting)
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
