"""Runs independent tasks that share one large argument, in this process or on an executor."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor, as_completed, wait
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import torch

from torchnest._runtime.threads import callers_threads, one_thread
from torchnest.sampling.payload import ByValue, Payload

_SLOW_SECONDS = 0.5  # Cost: the operations of a quicker task are too small to gain from threads.
_IMPORTED_IN = os.getpid()

Keep = Callable[[int, Any], None]  # takes the number of a task and its result
Tasks = Sequence[tuple[Any, ...]]


class Workers:
    """A context in which ``function(shared, *task)`` can be called for many tasks.

    Args:
        executor: A Dask client, a ``concurrent.futures`` executor, or None for this thread.
        shared: What all tasks need. Each thread of another process gets one copy, and keeps it.
    """

    def __init__(self, executor: Any, shared: Any) -> None:
        client = getattr(executor, "_client", executor)  # Dask's executor has a client behind it
        self._client = client if hasattr(client, "register_plugin") else None
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                f"executor must be a Dask Client or a concurrent.futures executor, got {executor!r}"
            )
        self._executor = executor
        self._payload = Payload(shared, executor, self._client)
        self._is_slow = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: Any) -> None:
        self._payload.cleanup.close()

    @cached_property
    def copies(self) -> int:
        """About how many copies of the shared argument the workers will have."""
        if self._client:
            return sum(self._client.nthreads().values())
        if self._executor is None or isinstance(self._executor, ThreadPoolExecutor):
            return 0
        return getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1

    @property
    def threads(self) -> int:
        """How many threads may use the caller's own shared argument at once."""
        is_pool = isinstance(self._executor, ThreadPoolExecutor)
        return getattr(self._executor, "_max_workers", 1) if is_pool else 1

    def run(self, function: Callable[..., Any], tasks: Tasks, keep: Keep) -> None:
        """Run the tasks, and pass each result to ``keep`` as soon as it is ready.

        If a task or ``keep`` raises, no other task begins. Those that have begun are still kept.
        """
        if self._executor is None:
            for k, task in enumerate(tasks):
                started = time.perf_counter()
                with callers_threads() if self._is_slow else one_thread():
                    result = function(self._payload.open(), *task)
                self._is_slow |= time.perf_counter() - started > _SLOW_SECONDS
                keep(k, result)
            return

        if tasks and (self._client or isinstance(self._executor, ProcessPoolExecutor)):
            # These two pickle on a thread of their own, where an error would not reach the caller.
            _ = self._payload.source
        futures: dict[Future[ByValue], int] = {}
        try:
            for k, task in enumerate(tasks):
                futures[self._executor.submit(_call, self._payload, ByValue((function, task)))] = k
            for future in as_completed(list(futures)):
                keep(futures.pop(future), future.result().value)
        except BaseException as error:
            self._stop(futures, keep, waits=isinstance(error, Exception))
            raise

    def map(self, function: Callable[..., Any], tasks: Tasks) -> list[Any]:
        """The results of the tasks, in order."""
        results: dict[int, Any] = {}
        self.run(function, tasks, results.__setitem__)
        return [results[k] for k in range(len(tasks))]

    def _stop(self, futures: dict[Future[ByValue], int], keep: Keep, waits: bool) -> None:
        """Cancel the tasks that have not begun, and keep the results of the others."""
        begun = list(futures)
        try:
            # A Dask future never says that it is running, and cancelling one loses its result. So
            # the payload is withdrawn instead, and a task that has not begun then fails at once.
            if self._client:
                self._payload.cleanup.close()
            else:
                begun = [future for future in futures if not future.cancel()]
            if waits:
                wait(begun)
        finally:
            for future in begun:
                if future.done() or not future.cancel():
                    with suppress(Exception):  # the first error is the one to raise
                        keep(futures[future], future.result(timeout=0).value)


def _call(payload: Payload, work: ByValue) -> ByValue:
    """What an executor runs."""
    if os.getpid() != _IMPORTED_IN:  # a forked worker would hang on its parent's OpenMP threads
        torch.set_num_threads(1)
    function, task = work.value
    return ByValue(function(payload.open(), *task))
