"""Where a round's simulations run: on this process's threads, or on a Dask cluster."""

import pickle
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from functools import lru_cache, partial
from queue import Empty, SimpleQueue
from typing import Any, TypeVar
from uuid import uuid4

import torch

R = TypeVar("R")

_POLL_SECONDS, _POLLS_BEFORE_WARNING, _IDLE_SECONDS = 1.0, 30, 10
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@contextmanager
def plain_torch() -> Iterator[None]:
    """Sets aside the caller's default dtype, default device and inference mode."""
    dtype = torch.get_default_dtype()
    # Even the CPU as the default device costs every operation a call into Python.
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    torch.set_default_dtype(torch.float32)
    try:
        with on_cpu, torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        torch.set_default_dtype(dtype)


@contextmanager
def one_thread_an_operation() -> Iterator[int]:
    """Yields the number of threads that torch had, for whole tasks to use instead.

    A fit's operations are too small to gain from torch's threads, which spin while they wait:
    beside the kernel's threads or another program, they made rounds ten times slower.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield threads
    finally:
        torch.set_num_threads(threads)


def run_tasks(
    job: Callable[..., R],
    tasks: Iterable[tuple[Any, ...]],
    workers: Any,
    while_stalled: Callable[[], None] = lambda: None,
    in_order: bool = True,
) -> Generator[R, None, None]:
    """`job(*task)` for each task, on a number of threads or a `distributed.Client`.

    A task carries its seed, so neither its worker nor a second try changes its result.
    `while_stalled` is called every so often while a cluster has no worker, and may raise.
    """
    if workers == 1:
        yield from (job(*task) for task in tasks)
    elif isinstance(workers, int):
        with ThreadPoolExecutor(workers) as pool:
            collect = _in_order if in_order else _as_finished
            yield from collect(partial(pool.submit, job), tasks, 2 * workers, Future.result)
    else:
        import cloudpickle

        # The job travels with each task, so that no worker holds anything whose loss would matter.
        packed = cloudpickle.dumps(job)

        def submit(*task: Any) -> Any:
            sealed = cloudpickle.dumps(_Sealed(packed, task))
            return workers.submit(pickle.loads, sealed, key=f"pyro_cle-{uuid4().hex}")

        ahead = 2 * max(1, sum(workers.nthreads().values()))
        fetch = partial(_fetch, workers, while_stalled)
        if in_order:
            yield from _in_order(submit, tasks, ahead, fetch)
        else:
            yield from _as_finished(submit, tasks, ahead, fetch, lambda: not workers.nthreads())


def run_in_processes(
    job: Callable[..., R], tasks: Iterable[tuple[Any, ...]], count: int
) -> Generator[R, None, None]:
    """As they finish. For tasks that are mostly Python, which threads can only take in turns.

    Unlike those of `multiprocessing`, these processes do not run the user's script again.
    """
    import cloudpickle
    from joblib.externals.loky import ProcessPoolExecutor

    packed, env = cloudpickle.dumps(job), dict.fromkeys(_THREAD_VARIABLES, "1")
    # The timeout ends them if this process is killed.
    pool = ProcessPoolExecutor(count, timeout=_IDLE_SECONDS, env=env)

    def submit(*task: Any) -> Any:
        return pool.submit(pickle.loads, cloudpickle.dumps(_Sealed(packed, task)))

    try:
        yield from _as_finished(submit, tasks, 2 * count, Future.result)
    finally:
        pool.shutdown(kill_workers=True)


class _Sealed:
    """A task that runs as it is unpickled. The scheduler sees only bytes, so needs only Dask."""

    def __init__(self, packed: bytes, task: tuple[Any, ...]) -> None:
        self._arguments = (packed, *task)

    def __reduce__(self) -> tuple[Any, ...]:
        return _run_packed, self._arguments


def _fetch(client: Any, while_stalled: Callable[[], None], future: Any) -> Any:
    stalled_polls = 0
    while not future.done():
        with suppress(TimeoutError):
            # It waits without fetching, so the timeout cannot cut a transfer short.
            future.exception(timeout=_POLL_SECONDS)
        if not future.done() and not client.nthreads():
            while_stalled()
            stalled_polls += 1
            if stalled_polls == _POLLS_BEFORE_WARNING:
                warnings.warn(
                    "The Dask cluster has no worker, so the fit waits. Start one, or stop the fit.",
                    RuntimeWarning,
                    stacklevel=2,
                )
    try:
        return future.result()
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"A Dask worker cannot import {error.name or error}. Install pyro_cle on every worker, "
            "with the plugins and the modules of your own that the fit uses.",
            name=error.name,
        ) from error


def _in_order(
    submit: Callable[..., Any], tasks: Iterable[tuple], ahead: int, fetch: Callable[[Any], Any]
) -> Iterator[Any]:
    pending: deque[Any] = deque()
    try:
        for task in tasks:
            pending.append(submit(*task))
            if len(pending) > ahead:
                yield fetch(pending[0])
                pending.popleft()
        while pending:
            yield fetch(pending[0])
            pending.popleft()
    finally:
        for future in pending:
            future.cancel()


def _as_finished(
    submit: Callable[..., Any],
    tasks: Iterable[tuple],
    ahead: int,
    fetch: Callable[[Any], Any],
    is_stalled: Callable[[], bool] = lambda: False,
) -> Iterator[Any]:
    """No task waits for a slower one that began before it."""
    pending: list[Any] = []
    signals: SimpleQueue[None] = SimpleQueue()

    def take() -> Any:
        while not (ready := [f for f in pending if f.done()] or pending * is_stalled()):
            with suppress(Empty):
                signals.get(timeout=_POLL_SECONDS)
        found = fetch(ready[0])
        pending.remove(ready[0])
        return found

    try:
        for task in tasks:
            pending.append(submit(*task))
            pending[-1].add_done_callback(lambda _: signals.put(None))
            if len(pending) > ahead:
                yield take()
        while pending:
            yield take()
    finally:
        for future in pending:
            future.cancel()


def _run_packed(packed: bytes, *task: Any) -> Any:
    # The worker's own threads run tasks side by side.
    torch.set_num_threads(1)
    return _unpack(packed)(*task)


_unpack = lru_cache(maxsize=2)(pickle.loads)
