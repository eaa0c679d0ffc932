"""The scenarios over which heads are applied."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchnest._data.inputs import as_scenarios, as_weights
from torchnest.inference.estimates import Measurement
from torchnest.models.linalg import TINY
from torchnest.samples import Samples, pooled

# Derived: with an outer error of a third of the fit's, the total is √(1 + 1/9), 5% above the fit's.
_OUTER_SHARE = 1 / 3
# Cost: where the noise is slight no number would do. The limit is in proportion to the budget, so
# that the outer error too falls as its square root.
_SCENARIOS_PER_SAMPLE = 25
_ALWAYS_ALLOWED_SCENARIOS = 2**18
# A head that rests on a small tail is always allowed this many scenarios there, up to one batch.
_TAIL_SCENARIOS = 1000
_SMALL_TAIL = 0.005
_CELLS_PER_SAMPLE = 1000  # a cell is one input of one scenario
_ALWAYS_ALLOWED_CELLS = 2**25
_BATCH = 2**20  # Cost: the most scenarios whose draws are in memory at once.


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Equal blocks of scenarios, of which only the first is kept in memory.

    Attributes:
        first: The first block, or None for the fitted scenarios. A user's are all in it.
        weights: Those of its scenarios, or None for equal ones.
        more: For fresh scenarios: ``more(numbers)`` yields those blocks, the same ones at each
            call. The first is number 0.
        useless_error: A share of a value. ``more`` is not drawn if an error would stay above it.
        blocks: The numbers of the blocks that these scenarios are.
        fitted_rows: For a table that the heads refer to, so that it adds no outer error: each
            scenario's row of the fit's pooled samples, or −1.
    """

    first: Tensor | None = None
    weights: Tensor | None = None
    more: Callable[[range], Iterable[Tensor]] | None = None
    useless_error: float = math.inf
    blocks: range = range(1)
    fitted_rows: Tensor | None = None

    @classmethod
    def of(cls, samples: Samples, x: Any, weights: Any) -> Scenarios:
        """A user's scenarios and weights. Either may be None for those of the ``samples``.

        Weights of the fitted scenarios are those of ``samples.x``, so focused rows then get none.
        """
        if x is None and weights is None:
            weights = pooled(samples).weights
        elif x is None:
            weights = as_weights(weights, samples.x)
            if samples.focused is not None:
                weights = torch.cat([weights, torch.zeros_like(samples.focused.counts)])
        else:
            x = as_scenarios(x, samples.x, samples.names, samples.categories)
            weights = as_weights(weights, x)
        if weights is not None and not weights.requires_grad and (weights == weights[0]).all():
            weights = None
        return cls(x, weights)

    def __iter__(self) -> Iterator[Tensor]:
        has_first = 0 in self.blocks
        if self.first is not None and has_first:
            yield self.first
        if self.more is not None:
            yield from self.more(self.blocks[has_first:])

    def leading(self, count: int) -> Tensor | None:
        """The first block, with as many fresh ones as it takes to come near ``count``."""
        if self.first is None or self.more is None:
            return self.first
        return torch.cat(list(replace(self, blocks=range(max(count // len(self.first), 1)))))

    def batches(self, blocks: int) -> list[Scenarios]:
        """Equal batches that have about so many ``blocks`` in all, and each fit in memory."""
        assert self.first is not None
        count = math.ceil(blocks / max(_BATCH // len(self.first), 1))
        size = blocks // count
        return [replace(self, blocks=range(k * size, (k + 1) * size)) for k in range(count)]


def blocks_needed(
    scenarios: Scenarios, measurements: Collection[Measurement], budget: int, tail: float
) -> int:
    """How many blocks like the first, which was measured, make the outer errors small.

    Over k blocks an outer error falls by √k, so k = (outer error / (share · fit error))². The
    ``tail`` is the least that decides a head.
    """
    assert scenarios.first is not None
    size, d = scenarios.first.shape
    for_the_tail = int(min(_TAIL_SCENARIOS / tail, _BATCH)) if tail < _SMALL_TAIL else 0
    most = min(
        max(_ALWAYS_ALLOWED_SCENARIOS, _SCENARIOS_PER_SAMPLE * budget, for_the_tail),
        max(_ALWAYS_ALLOWED_CELLS, _CELLS_PER_SAMPLE * budget) // d,
    )
    ratio = max(found.outer_error / max(found.fit_error, TINY) for found in measurements)
    wanted = math.ceil(min(ratio / _OUTER_SHARE, most) ** 2)  # capped, so that it cannot overflow
    blocks = max(min(wanted, most // size), 1)
    for found in measurements:
        error = math.hypot(found.fit_error, found.outer_error / blocks**0.5)
        if error > scenarios.useless_error * abs(found.value):
            return 1
    return blocks
