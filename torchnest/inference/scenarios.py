"""The scenarios over which heads are applied, where they are not the fitted ones."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from torch import Tensor

from torchnest.inference.estimates import Measurement

# Derived: with an outer error of a third of the fit's, the total is √(1 + 1/9), 5% above the fit's.
_OUTER_SHARE = 1 / 3
# Cost: where the noise is slight no number would do, so the time stays near that of the fit.
_SCENARIOS_PER_SAMPLE = 10
_ALWAYS_ALLOWED_SCENARIOS = 2**18
_MOST_SCENARIOS = 2**20
_CELLS_PER_SAMPLE = 1000  # a cell is one input of one scenario
_ALWAYS_ALLOWED_CELLS = 2**25


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Equal blocks of scenarios, of which only the first is kept in memory.

    A user's scenarios are one block. Fresh ones also have ``more``, where ``more(k)`` yields the
    k blocks that follow the first, the same ones at each call.
    """

    first: Tensor
    more: Callable[[int], Iterable[Tensor]] | None = None
    blocks: int = 1

    @property
    def count(self) -> int:
        return self.blocks * len(self.first)

    def __iter__(self) -> Iterator[Tensor]:
        yield self.first
        if self.more is not None:
            yield from self.more(self.blocks - 1)


def blocks_needed(first: Tensor, measurements: Iterable[Measurement], budget: int) -> int:
    """How many blocks like the ``first``, which was measured, make the outer errors small.

    Over k blocks an outer error falls by √k, so k = (outer error / (share · fit error))².
    """
    size, d = first.shape
    most = min(
        max(_ALWAYS_ALLOWED_SCENARIOS, _SCENARIOS_PER_SAMPLE * budget),
        max(_ALWAYS_ALLOWED_CELLS, _CELLS_PER_SAMPLE * budget) // d,
        _MOST_SCENARIOS,
    )
    ratio = max(found.outer_error / (found.fit_error or math.inf) for found in measurements)
    wanted = math.ceil(min(ratio / _OUTER_SHARE, most) ** 2)  # capped, so that it cannot overflow
    return max(min(wanted, most // size), 1)
