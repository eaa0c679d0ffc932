"""A site is one place in a simulator's code that draws random numbers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnest._runtime import seeding
from torchnest.shocks.laws import COUNTS, Shocks, standardize
from torchnest.shocks.layout import Shape

_LARGE_CALL = 2**12  # Cost: a call of so many draws is standardised alone, and can be merged.
_BATCH = 2**16  # Cost: smaller calls are standardised together, this many draws at a time.


class Site:
    """The draws that one site made for one block. They stay on the device that they came from.

    Args:
        law: The name of their distribution in ``scipy.stats``.
        seed: The seed of the random numbers that ``standardize`` needs.

    Attributes:
        shapes: The shape of each call's draws.
        merged: How many calls each of the ``shapes`` stands for, once ``merge`` has summed some.
        size: The number of draws that are held.
    """

    def __init__(self, law: str, seed: int) -> None:
        self.law = law
        self.shapes: list[Shape] = []
        self.merged: list[int] = []
        self.size = 0
        self._seed = seed
        self._generator: torch.Generator | None = None
        self._waiting: list[tuple[Any, ...]] = []
        self._waiting_size = 0
        self._done: list[Shocks] = []
        self._counts: list[Tensor] = []

    def add(self, values: Any, arguments: list[Any]) -> None:
        """Add the draws of one call. The arrays are kept, so the caller must not change them."""
        shape = tuple(getattr(values, "shape", ()))
        size = math.prod(shape)
        self.shapes.append(shape)
        self.merged.append(1)
        self.size += size
        self._waiting.append((values, *arguments))
        self._waiting_size += size
        if size >= _LARGE_CALL or self._waiting_size >= _BATCH:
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
            if kept is not None and dropped is not None:
                kept += dropped
        self.size -= len(self._done.pop(k + 1).scores)
        self.merged[k] += self.merged.pop(k + 1)
        self.shapes.pop()
        self._counts.clear()
        return True

    def draws(self) -> Shocks:
        """The draws of all calls, end to end."""
        self._standardize()
        if len(self._done) > 1:
            scores, innovations = zip(*self._done, strict=True)
            joined = None if innovations[0] is None else torch.cat(innovations)
            self._done = [Shocks(torch.cat(scores), joined)]
        return self._done[0]

    def counts(self) -> Tensor | None:
        """The raw draws if they are counts, which may say how many draws another site makes."""
        self._standardize()
        is_whole = self._counts and max(self.merged) == 1
        return torch.cat(self._counts) if is_whole else None

    def _standardize(self) -> None:
        if not self._waiting:
            return
        shapes = self.shapes[-len(self._waiting) :]
        draws, *given = zip(*self._waiting, strict=True)
        if isinstance(draws[0], Tensor):
            values = _joined(draws, shapes)
        else:
            values = torch.from_numpy(np.concatenate(draws, axis=None))
        arguments = [_joined(each, shapes) for each in given]
        self._generator = self._generator or seeding.generator(self._seed, values.device)
        self._done.append(standardize(self.law, values, arguments, self._generator))
        if self.law in COUNTS:
            self._counts.append(values.long())
        self._waiting = []
        self._waiting_size = 0


def _joined(arrays: tuple[Any, ...], shapes: list[Shape]) -> Any:
    """One argument of several calls: a tensor with an entry for each draw, or a single number."""
    pairs = zip(arrays, shapes, strict=True)
    if tensors := [each for each in arrays if isinstance(each, Tensor)]:
        flat = [torch.as_tensor(a, device=tensors[0].device).expand(s).flatten() for a, s in pairs]
        return torch.cat(flat) if len(flat) > 1 else flat[0]
    if not any(getattr(array, "ndim", 0) for array in arrays):
        each = np.array(arrays, float)
        if (each == each[0]).all():
            return float(each[0])
        return torch.from_numpy(each.repeat(list(map(math.prod, shapes))))
    whole = [a if getattr(a, "shape", ()) == s else np.full(s, a) for a, s in pairs]
    return torch.from_numpy(np.concatenate(whole, axis=None, dtype=float))
