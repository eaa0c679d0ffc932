"""The scenarios over which heads are applied."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchnest._inputs import as_scenarios, as_weights
from torchnest.inference.estimates import Measurement
from torchnest.models.linalg import TINY
from torchnest.samples import Samples, pooled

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

    Attributes:
        first: The first block, or None for the fitted scenarios. A user's are all in it.
        weights: Those of its scenarios, or None for equal ones.
        more: For fresh scenarios: ``more(k)`` yields the k blocks that follow the first, the same
            ones at each call.
        useless_error: A share of a value. ``more`` is not drawn if an error would stay above it.
        blocks: How many there are in all.
        fitted_rows: For a table that the heads refer to, so that it adds no outer error: each
            scenario's row of the fit's pooled samples, or −1.
    """

    first: Tensor | None = None
    weights: Tensor | None = None
    more: Callable[[int], Iterable[Tensor]] | None = None
    useless_error: float = math.inf
    blocks: int = 1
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
        if self.first is not None:
            yield self.first
        if self.more is not None:
            yield from self.more(self.blocks - 1)


def blocks_needed(scenarios: Scenarios, measurements: Collection[Measurement], budget: int) -> int:
    """How many blocks like the first, which was measured, make the outer errors small.

    Over k blocks an outer error falls by √k, so k = (outer error / (share · fit error))².
    """
    assert scenarios.first is not None
    size, d = scenarios.first.shape
    most = min(
        max(_ALWAYS_ALLOWED_SCENARIOS, _SCENARIOS_PER_SAMPLE * budget),
        max(_ALWAYS_ALLOWED_CELLS, _CELLS_PER_SAMPLE * budget) // d,
        _MOST_SCENARIOS,
    )
    ratio = max(found.outer_error / max(found.fit_error, TINY) for found in measurements)
    wanted = math.ceil(min(ratio / _OUTER_SHARE, most) ** 2)  # capped, so that it cannot overflow
    blocks = max(min(wanted, most // size), 1)
    for found in measurements:
        error = math.hypot(found.fit_error, found.outer_error / blocks**0.5)
        if error > scenarios.useless_error * abs(found.value):
            return 1
    return blocks
