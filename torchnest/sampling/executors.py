"""Independent tasks, run here or by an executor."""

import os
import pickle
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import as_completed
from typing import Any, TypeVar

import torch

from torchnest._progress import progress

_T = TypeVar("_T")
_IMPORTED_IN = os.getpid()


def run_tasks(
    function: Callable[..., _T], tasks: Sequence[tuple[Any, ...]], executor: Any, what: str
) -> Generator[tuple[int, _T], None, None]:
    """Each task's number and ``function(*task)``, as they finish.

    After a failure, tasks that have begun are still yielded before the error is raised.
    """
    if executor is None:
        for k, task in enumerate(progress(tasks, what)):
            yield k, function(*task)
        return
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a Dask Client or a concurrent.futures executor, got {executor!r}"
        )
    futures = {executor.submit(_remote, function, task): k for k, task in enumerate(tasks)}
    try:
        for future in progress(as_completed(list(futures)), what, len(futures)):
            k = futures.pop(future)
            if future.cancelled() or future.exception() is not None:
                for begun in [other for other in futures if not other.cancel()]:
                    if begun.exception() is None:
                        yield futures[begun], pickle.loads(begun.result())
            yield k, pickle.loads(future.result())
    finally:
        for future in futures:
            future.cancel()


def _remote(function: Callable[..., Any], task: tuple[Any, ...]) -> bytes:
    if os.getpid() != _IMPORTED_IN:  # a forked worker would hang on its parent's OpenMP threads
        torch.set_num_threads(1)
    # As bytes, since a process pool would hold a file descriptor open for every tensor.
    return pickle.dumps(function(*task))
