"""Seed the global generators of Python, NumPy and torch for a simulator, and restore them after.

They are seeded only where none of the caller's other code can be using them: in the main thread,
and in a worker process. The threads of a worker share the generators. So the first thread to enter
saves their states, and only the last to leave restores them. If each thread restored them, another
that was still running would draw the same numbers twice.

A simulator that takes no generator has no other source of randomness. For it they are seeded in
any thread, and the threads take turns, so that each has the generators to itself.
"""

from __future__ import annotations

import pickle
import random
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field

import numpy as np
import torch


@dataclass
class Loan:
    """What happened inside ``seeded_globals``. It is filled in when that context ends.

    Attributes:
        is_sole: Whether the generators were seeded, and no other thread entered meanwhile.
        was_drawn_from: Whether they have moved since they were last seeded, if that was watched.
    """

    is_sole: bool = False
    was_drawn_from: bool = False


@dataclass
class _Shared:
    """What the threads of this process know of the open contexts. ``_LOCK`` guards it."""

    threads: list[int] = field(default_factory=list)  # the thread of each open context
    overlaps: int = 0  # how often a thread has entered while another was inside
    seed: int = 0  # the latest, which is that of the innermost context
    restore: ExitStack = field(default_factory=ExitStack)


_SHARED = _Shared()
_LOCK = threading.RLock()
_TURN = threading.RLock()  # held for the whole of a context that takes turns


@contextmanager
def seeded_globals(
    seed: int,
    callers_dtype: torch.dtype | None = None,
    watches: bool = False,
    takes_turns: bool = False,
) -> Iterator[Loan]:
    """Seed the global generators within this context, if this thread may do so.

    Args:
        seed: The seed, from which each generator gets its own.
        callers_dtype: Given only in a worker process: torch's default dtype where the run began.
            It is set here too, since it decides which numbers torch draws.
        watches: Whether to find out if the generators are drawn from, which takes time.
        takes_turns: Whether to seed them in any thread, once no other such context is open.
    """
    threads = threading.main_thread().ident, *_SHARED.threads
    if takes_turns or callers_dtype or threading.get_ident() in threads:
        with _TURN if takes_turns else nullcontext():
            yield from _borrowed(seed, callers_dtype, watches)
    else:
        before = watches and _digest()
        yield (usage := Loan())
        usage.was_drawn_from = watches and _digest() != before


def _borrowed(seed: int, callers_dtype: torch.dtype | None, watches: bool) -> Iterator[Loan]:
    usage = Loan()
    thread = threading.get_ident()
    with _LOCK:
        if not _SHARED.threads:
            _save_states(_SHARED.restore)
        if callers_dtype and callers_dtype != torch.get_default_dtype():
            _SHARED.restore.callback(torch.set_default_dtype, torch.get_default_dtype())
            torch.set_default_dtype(callers_dtype)
        overlaps = _SHARED.overlaps
        _SHARED.threads.append(thread)
        _SHARED.overlaps += len(set(_SHARED.threads)) > 1
        _SHARED.seed = seed
        _seed_all(seed, is_worker=bool(callers_dtype))
    try:
        yield usage
    finally:
        with _LOCK:
            _SHARED.threads.remove(thread)
            usage.is_sole = _SHARED.overlaps == overlaps
            if not _SHARED.threads:
                usage.was_drawn_from = watches and _have_moved_since(_SHARED.seed)
                _SHARED.restore.close()


def torch_states() -> list[torch.Tensor]:
    """The states of torch's global generators. That of the CPU comes first."""
    return [generator.get_state() for generator in _torch_generators()]


def library_seeds(seed: int) -> list[int]:
    """The seeds of Python's, NumPy's and torch's generators within ``seeded_globals(seed)``.

    Each library gets a seed of its own, since NumPy and torch make the same stream from one seed.
    """
    return np.random.SeedSequence(seed).generate_state(3).tolist()


def _torch_generators() -> list[torch.Generator]:
    # A forked worker inherits its parent's CUDA generators, but cannot use them.
    on_gpus = torch.cuda.default_generators if torch.cuda.is_initialized() else ()
    return [torch.default_generator, *on_gpus]


def _save_states(restore: ExitStack) -> None:
    restore.callback(random.setstate, random.getstate())
    restore.callback(np.random.set_state, np.random.get_state(legacy=False))
    for generator in _torch_generators():
        restore.callback(generator.set_state, generator.get_state())


def _seed_all(seed: int, is_worker: bool = False) -> None:
    first, second, third = library_seeds(seed)
    random.seed(first)
    np.random.seed(second)
    for generator in _torch_generators():
        generator.manual_seed(third)
    if is_worker and not torch.cuda.is_initialized():
        torch.cuda.manual_seed_all(third)  # which takes effect once the simulator starts CUDA


def _have_moved_since(seed: int) -> bool:
    now = _digest()
    _seed_all(seed)
    return _digest() != now


def _digest() -> bytes:
    torches = [state.numpy().tobytes() for state in torch_states()]
    return pickle.dumps((random.getstate(), np.random.get_state(legacy=False), torches))
