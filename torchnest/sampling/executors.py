"""Independent tasks that share one large argument, run here or by an executor."""

from __future__ import annotations

import os
import secrets
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor, as_completed, wait
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from torchnest._runtime.threads import callers_threads, one_thread
from torchnest.sampling import parcels

_INLINE_BYTES = 2**18  # Cost: local processes read a larger argument from a file.
_SLOW_SECONDS = 0.5  # Cost: the operations of a quicker task are too small to gain from threads.


class Workers:
    """A context that calls ``function(shared, *task)``. ``shared`` is pickled once at the most.

    Args:
        executor: A Dask client, a ``concurrent.futures`` executor, or None.
        shared: What all tasks need. Each thread of another process gets a copy, and keeps it.
    """

    def __init__(self, executor: Any, shared: Any) -> None:
        # A Dask client, or the one behind its executor.
        client = getattr(executor, "_client", executor)
        self._client = client if hasattr(client, "register_plugin") else None
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                f"executor must be a Dask Client or a concurrent.futures executor, got {executor!r}"
            )
        self._executor = executor
        self._shared = shared
        self._sent: parcels.Parcel | None = None
        self._is_slow = False
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: Any) -> None:
        self._cleanup.close()

    @cached_property
    def copies(self) -> int:
        """About how many copies of ``shared`` there will be."""
        if self._client:
            return sum(self._client.nthreads().values())
        if self._executor is None or isinstance(self._executor, ThreadPoolExecutor):
            return 0
        return getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1

    def run(
        self,
        function: Callable[..., Any],
        tasks: Sequence[tuple[Any, ...]],
        keep: Callable[[int, Any], None],
    ) -> None:
        """Pass each task's number and result to ``keep``, as they finish.

        If a task or ``keep`` raises, no other begins, and those that have begun are still kept.
        """
        if self._executor is None:
            for k, task in enumerate(tasks):
                keep(k, self._here(function, task))
            return

        if tasks and (self._client or isinstance(self._executor, ProcessPoolExecutor)):
            self._parcel()  # now, since they would pickle a task on a thread of their own
        futures: dict[Future[Any], int] = {}
        try:
            for k, task in enumerate(tasks):
                call = parcels.Call(function, self._shared, task, self._parcel)
                futures[self._executor.submit(parcels.make, call)] = k
            for future in as_completed(list(futures)):
                k = futures.pop(future)
                keep(k, parcels.result_of(future.result()))
        except BaseException as error:
            self._drain(futures, keep, waits=isinstance(error, Exception))
            raise

    def map(self, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]) -> list[Any]:
        """The results, in order."""
        found: dict[int, Any] = {}
        self.run(function, tasks, found.__setitem__)
        return [found[k] for k in range(len(tasks))]

    def _here(self, function: Callable[..., Any], task: tuple[Any, ...]) -> Any:
        started = time.perf_counter()
        with callers_threads() if self._is_slow else one_thread():
            result = function(self._shared, *task)
        self._is_slow |= time.perf_counter() - started > _SLOW_SECONDS
        return result

    def _drain(
        self, futures: dict[Future[Any], int], keep: Callable[[int, Any], None], waits: bool
    ) -> None:
        begun = list(futures)
        try:
            # Dask's futures never say that they are running, and one that is cancelled is lost. So
            # its workers lose the parcel, without which a task that has not begun ends at once.
            if self._client:
                self._sent = None
                self._cleanup.close()
            else:
                begun = [future for future in futures if not future.cancel()]
            if waits:
                wait(begun)
        finally:
            for future in begun:
                if future.done() or not future.cancel():
                    with suppress(Exception):  # the first error is the one to raise
                        keep(futures[future], parcels.result_of(future.result(timeout=0)))

    def _parcel(self) -> parcels.Parcel:
        if self._sent is None:
            name = f"torchnest-{secrets.token_hex(8)}"
            self._sent = name, self._send(name)
        return self._sent

    def _send(self, name: str) -> bytes | Path | None:
        # A pool imports a script again, with the globals that its initializer sets. It cannot
        # import a notebook.
        is_pool = isinstance(self._executor, ProcessPoolExecutor)
        is_script = hasattr(sys.modules["__main__"], "__file__")
        data = parcels.pickled(self._shared, by_name=is_pool and is_script)
        if self._client:
            self._client.register_plugin(parcels.dask_plugin(name, data), name=name)
            self._cleanup.callback(_unregister, self._client, name)
            return None
        if is_pool and len(data) > _INLINE_BYTES:
            path = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory()), name)
            path.write_bytes(data)
            return path
        return data


def _unregister(client: Any, name: str) -> None:
    with suppress(Exception):  # a cluster that has gone must not cost a finished run its result
        client.unregister_worker_plugin(name)
