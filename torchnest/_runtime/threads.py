"""How the package uses the CPU's cores.

Torch's threads spin while they wait for each other. Where another job holds a core, each small
operation then costs a time slice, and a fit takes ten times as long. So ours run on one thread, and
passes over many rows share out whole chunks, on threads that sleep. The caller's thread count is
the most that is ever used.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

import torch

_T = TypeVar("_T")
_R = TypeVar("_R")

_MOST_THREADS = 8  # Cost: each holds a chunk, and more would wait for Python's lock.
_LARGE_WORK = 1e10  # Cost: the multiplications in an operation that outlasts many time slices.


class _State(threading.local):
    held_back = 0  # the caller's thread count, while torch is held to one


_STATE = _State()


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold torch to one thread, as for our own work. That work also needs autocast to be off."""
    with ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield from _threads(is_single=True)


@contextmanager
def callers_threads() -> Iterator[None]:
    """Give torch the caller's threads back, as for a user's slow simulator."""
    yield from _threads(is_single=False)


@contextmanager
def threads_for(work: float) -> Iterator[None]:
    """Use the caller's threads only if a single operation has this much ``work``, in products."""
    yield from _threads(is_single=work < _LARGE_WORK)


def _threads(is_single: bool) -> Iterator[None]:
    held_back = _STATE.held_back
    allowed = held_back or torch.get_num_threads()
    # Only OpenMP's count belongs to a thread, and can be changed again.
    if is_single == bool(held_back) or allowed == 1 or not torch.backends.openmp.is_available():
        yield
        return
    _hold_back(allowed, is_single)
    try:
        yield
    finally:
        _hold_back(allowed, not is_single)


def _hold_back(allowed: int, is_single: bool) -> None:
    _STATE.held_back = allowed if is_single else 0
    torch.set_num_threads(1 if is_single else allowed)
    if is_single:
        # That call also set the count with which new threads start. Setting it from a thread that
        # ends at once restores it, and leaves this thread's own count at one.
        other = threading.Thread(target=torch.set_num_threads, args=(allowed,))
        other.start()
        other.join()


def in_parallel(
    function: Callable[[_T], _R], chunks: Sequence[_T], device: torch.device
) -> Iterator[_R]:
    """Map over chunks on the threads that ``one_thread`` held back. The results are the same."""
    allowed = _STATE.held_back
    count = min(allowed, len(chunks), _MOST_THREADS)
    if count < 2 or device.type != "cpu" or torch.is_grad_enabled():
        yield from map(function, chunks)
        return

    def start() -> None:
        torch.get_num_threads()  # the first use takes the default, and would undo our setting
        torch.set_grad_enabled(False)
        _hold_back(allowed, is_single=True)

    pool = ThreadPoolExecutor(count, initializer=start)
    try:
        yield from pool.map(function, chunks)
    finally:
        pool.shutdown(cancel_futures=True)
