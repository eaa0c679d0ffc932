"""The scenarios over which heads are applied: the fitted ones, a user's, or fresh ones."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchnest._data.inputs import as_scenarios, as_weights
from torchnest.models.linalg import TINY
from torchnest.samples import Samples, pooled

# Derived: with an outer error of a third of the fit's, the total is √(1 + 1/9), 5% above the fit's.
_OUTER_SHARE = 1 / 3
# Cost: the most fresh scenarios, since no number would be enough where the noise is slight. The
# limit is in proportion to the budget, so that the outer error too falls as its square root.
_SCENARIOS_PER_SAMPLE = 25
_ALWAYS_ALLOWED_SCENARIOS = 2**18
# Cost: a head that rests on a small tail is allowed this many scenarios in it, up to one batch.
_TAIL_SCENARIOS = 1000
_SMALL_TAIL = 0.005
# Cost: a like limit on the cells, where a cell is one input of one scenario.
_CELLS_PER_SAMPLE = 1000
_ALWAYS_ALLOWED_CELLS = 2**25
_BATCH = 2**20  # Cost: the most scenarios whose draws are in memory at once.


def new_scenarios(x: Any, fitted: Samples) -> Tensor:
    """A user's scenarios, checked, and with the columns and the device of the ``fitted`` ones."""
    like = fitted.y.new_empty(0, fitted.x.shape[1])  # the x of a fit may have only a shape
    return as_scenarios(x, like, fitted.names, fitted.categories)


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Scenarios in equal blocks, of which only the first is kept in memory.

    Attributes:
        first: The first block, or None for the fitted scenarios. A user's are all in this block.
        weights: Those of its scenarios, or None for equal ones.
        more: For fresh scenarios, a function that yields the blocks with the given numbers, the
            same ones at each call. The first block has the number 0.
        useless_error: A relative error that is too large to be of use. If a head's error would stay
            above it even with more blocks, they are not drawn.
        blocks: The numbers of the blocks that make up these scenarios.
        fitted_rows: For a fixed table, which the heads refer to and which so adds no outer error,
            each scenario's row in the fit's pooled samples. It is −1 if there is none.
    """

    first: Tensor | None = None
    weights: Tensor | None = None
    more: Callable[[range], Iterable[Tensor]] | None = None
    useless_error: float = math.inf
    blocks: range = range(1)
    fitted_rows: Tensor | None = None

    @classmethod
    def of(cls, samples: Samples, x: Any, weights: Any) -> Scenarios:
        """A user's scenarios and weights, checked. Either may be None for those of ``samples``."""
        x = None if x is None else new_scenarios(x, samples)
        if x is None and weights is None:
            weights = pooled(samples).weights
        else:
            weights = as_weights(weights, samples.y if x is None else x)
            if x is None and samples.focused is not None:  # the user has weighted only plain rows
                weights = torch.cat([weights, torch.zeros_like(samples.focused.counts)])
        if weights is not None and not weights.requires_grad and (weights == weights[0]).all():
            weights = None
        return cls(x, weights)

    @property
    def share_without_samples(self) -> float:
        """The share of a table that was not simulated, or else 1. Only it can hide a large loss."""
        return 1.0 if self.fitted_rows is None else (self.fitted_rows < 0).double().mean().item()

    def __iter__(self) -> Iterator[Tensor]:
        has_first = 0 in self.blocks
        if self.first is not None and has_first:
            yield self.first
        if self.more is not None:
            yield from self.more(self.blocks[has_first:])

    def leading(self, count: int) -> Tensor | None:
        """The first block, with as many fresh ones as it takes to come near ``count`` scenarios."""
        if self.first is None or self.more is None:
            return self.first
        return torch.cat(list(replace(self, blocks=range(max(count // len(self.first), 1)))))

    def batches(self, blocks: int) -> list[Scenarios]:
        """Equal batches that have about so many ``blocks`` in all, and that each fit in memory."""
        assert self.first is not None
        count = math.ceil(blocks / max(_BATCH // len(self.first), 1))
        size = blocks // count
        return [replace(self, blocks=range(k * size, (k + 1) * size)) for k in range(count)]

    def blocks_needed(
        self, heads: list[tuple[float, float, float]], budget: int, tail: float
    ) -> int:
        """How many blocks of fresh scenarios make the outer errors small beside the fit errors.

        Over k blocks an outer error falls by √k, so k = (outer error / (share · fit error))².

        Args:
            heads: Each head's value, fit error and outer error over the first block.
            budget: The inner samples that were fitted.
            tail: The probability of the smallest tail that decides a head.
        """
        assert self.first is not None
        size, d = self.first.shape
        for_the_tail = int(min(_TAIL_SCENARIOS / tail, _BATCH)) if tail < _SMALL_TAIL else 0
        most = min(
            max(_ALWAYS_ALLOWED_SCENARIOS, _SCENARIOS_PER_SAMPLE * budget, for_the_tail),
            max(_ALWAYS_ALLOWED_CELLS, _CELLS_PER_SAMPLE * budget) // d,
        )
        ratio = max(outer / max(fit, TINY) for _, fit, outer in heads)
        wanted = math.ceil(min(ratio / _OUTER_SHARE, most) ** 2)  # capped, or it could overflow
        blocks = max(min(wanted, most // size), 1)
        for value, fit, outer in heads:
            if math.hypot(fit, outer / blocks**0.5) > self.useless_error * abs(value):
                return 1
        return blocks
