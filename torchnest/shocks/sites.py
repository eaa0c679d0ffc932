"""A site is one place in a simulator's code that draws random numbers."""

from __future__ import annotations

import math

import numpy as np

from torchnest.shocks.laws import COUNTS, Shocks, standardize
from torchnest.shocks.layout import Shape

_BATCH = 2**12  # Cost: small calls are standardised together, this many draws at a time.


class Site:
    """The draws that one site made for one block.

    Args:
        law: The name of their distribution in ``scipy.stats``.
        rng: The source of the random numbers that ``standardize`` needs.

    Attributes:
        shapes: The shape of each call's draws.
        merged: How many calls each of the ``shapes`` stands for, once ``merge`` has summed some.
        size: The number of draws that are held.
    """

    def __init__(self, law: str, rng: np.random.Generator) -> None:
        self.law = law
        self.shapes: list[Shape] = []
        self.merged: list[int] = []
        self.size = 0
        self._rng = rng
        self._waiting: list[list[np.ndarray]] = []
        self._waiting_size = 0
        self._done: list[Shocks] = []
        self._counts: list[np.ndarray] = []

    def add(self, values: np.ndarray, arguments: list[np.ndarray]) -> None:
        """Add the draws of one call. The arrays are kept, so the caller must not change them."""
        self.shapes.append(values.shape)
        self.merged.append(1)
        self.size += values.size
        self._waiting.append([values, *arguments])
        self._waiting_size += values.size
        if self._waiting_size >= _BATCH:
            self._standardize()

    def merge(self) -> bool:
        """Save memory by summing the two neighbouring calls that stand for the fewest.

        Returns:
            False if that cannot be done, because the calls are small or not all alike.
        """
        calls = len(self.shapes)
        if calls < 2 or len(self._done) < calls or self.shapes.count(self.shapes[0]) < calls:
            return False
        k = min(range(calls - 1), key=lambda k: self.merged[k] + self.merged[k + 1])
        for kept, dropped in zip(self._done[k], self._done[k + 1], strict=True):
            if kept is not None:
                kept += dropped
        self.size -= self._done.pop(k + 1).scores.size
        self.merged[k] += self.merged.pop(k + 1)
        self.shapes.pop()
        self._counts.clear()
        return True

    def draws(self) -> Shocks:
        """The draws of all calls, end to end."""
        self._standardize()
        if len(self._done) > 1:
            scores, innovations = zip(*self._done, strict=True)
            joined = None if innovations[0] is None else np.concatenate(innovations)
            self._done = [Shocks(np.concatenate(scores), joined)]
        return self._done[0]

    def counts(self) -> np.ndarray | None:
        """The raw draws if they are counts, which may say how many draws another site makes."""
        self._standardize()
        is_whole = self._counts and max(self.merged) == 1
        return np.concatenate(self._counts) if is_whole else None

    def _standardize(self) -> None:
        if not self._waiting:
            return
        shapes = [call[0].shape for call in self._waiting]
        draws, *given = zip(*self._waiting, strict=True)
        values = np.concatenate(draws, axis=None) if len(draws) > 1 else draws[0].reshape(-1)
        arguments = [_join(each, shapes) for each in given]
        self._done.append(standardize(self.law, values, arguments, self._rng))
        if self.law in COUNTS:
            self._counts.append(values.astype(np.int64))
        self._waiting = []
        self._waiting_size = 0


def _join(arrays: tuple[np.ndarray, ...], shapes: list[Shape]) -> np.ndarray:
    """One argument of several calls, with an entry for each draw, or one entry if all agree."""
    if len(arrays) == 1 and arrays[0].shape in ((), shapes[0]):
        return arrays[0].reshape(-1) if arrays[0].ndim else arrays[0]
    if not any(array.ndim for array in arrays):
        each = np.array(arrays)
        is_constant = (each == each[0]).all()
        return arrays[0] if is_constant else each.repeat([math.prod(shape) for shape in shapes])
    pairs = zip(arrays, shapes, strict=True)
    return np.concatenate([a if a.shape == s else np.full(s, a) for a, s in pairs], axis=None)
