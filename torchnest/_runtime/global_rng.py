"""The global generators of Python, NumPy and torch, which a simulator may draw from.

They are seeded only where nothing else of the caller's can be using them: in the main thread, and
in a worker process. Threads of one process share them, so the first to borrow them keeps their
states and the last puts them back. In between no state comes twice, and so no draw does.
"""

from __future__ import annotations

import pickle
import random
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

_States = tuple[Any, Any, list[tuple[torch.Generator, torch.Tensor]]]


@dataclass
class Loan:
    """What happened while the generators were borrowed, which is known at the end.

    Attributes:
        is_sole: Whether they were seeded, and no other thread borrowed them meanwhile.
        was_drawn_from: Whether they have moved since they were last seeded, if that was watched.
    """

    is_sole: bool = False
    was_drawn_from: bool = False


class _Lender:
    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._borrowers: Counter[int] = Counter()  # open loans, by thread
        self._meetings = 0  # how often a thread has come while another was here
        self._seed = 0
        self._kept: _States | None = None
        self._dtype: torch.dtype | None = None  # a worker's own default, while it has another

    @contextmanager
    def lend(self, seed: int, callers_dtype: torch.dtype | None, watches: bool) -> Iterator[Loan]:
        loan = Loan()
        thread = threading.get_ident()
        is_main = thread == threading.main_thread().ident
        if not (callers_dtype or self._borrowers[thread] or is_main):
            before = watches and _digest()
            yield loan
            loan.was_drawn_from = watches and _digest() != before
            return

        with self._lock:
            meetings = self._meetings
            self._kept = self._kept or _states()
            self._borrowers += Counter([thread])
            self._meetings += len(self._borrowers) > 1
            self._reseed(seed)
            if callers_dtype:  # which decides what torch draws
                self._dtype = self._dtype or torch.get_default_dtype()
                torch.set_default_dtype(callers_dtype)
        try:
            yield loan
        finally:
            with self._lock:
                self._borrowers -= Counter([thread])
                loan.is_sole = self._meetings == meetings
                if not self._borrowers:
                    loan.was_drawn_from = watches and self._has_moved()
                    self._give_back()

    def _has_moved(self) -> bool:
        after = _digest()
        self._reseed(self._seed)
        return _digest() != after

    def _reseed(self, seed: int) -> None:
        # Each gets a seed of its own, since NumPy and torch make the same stream of the same one.
        self._seed = seed
        first, second, third = np.random.SeedSequence(seed).generate_state(3).tolist()
        random.seed(first)
        np.random.seed(second)
        for generator in _torch_generators():
            generator.manual_seed(third)

    def _give_back(self) -> None:
        assert self._kept is not None
        python, numpy, torches = self._kept
        self._kept = None
        random.setstate(python)
        np.random.set_state(numpy)
        for generator, state in torches:
            generator.set_state(state)
        if self._dtype:
            torch.set_default_dtype(self._dtype)
            self._dtype = None


_LENDER = _Lender()


def seeded_globals(
    seed: int, callers_dtype: torch.dtype | None = None, watches: bool = False
) -> AbstractContextManager[Loan]:
    """A context that seeds the global generators, if it may, and gives a ``Loan``.

    Args:
        seed: For all of them.
        callers_dtype: In a worker process alone: torch's default where the run began.
        watches: Whether to find out if they are drawn from, which takes time.
    """
    return _LENDER.lend(seed, callers_dtype, watches)


def _torch_generators() -> list[torch.Generator]:
    return [torch.default_generator, *torch.cuda.default_generators]


def _states() -> _States:
    torches = [(generator, generator.get_state()) for generator in _torch_generators()]
    return random.getstate(), np.random.get_state(legacy=False), torches


def _digest() -> bytes:
    python, numpy, torches = _states()
    return pickle.dumps((python, numpy, [state.numpy().tobytes() for _, state in torches]))
