"""The scenarios over which heads are applied: the fitted ones, a user's, or fresh ones."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnest._data.inputs import as_scenarios, as_weights
from torchnest._data.rows import first_rows
from torchnest._runtime.progress import progress
from torchnest.inference.fit import Fit
from torchnest.models.linalg import TINY
from torchnest.samples import Samples, pooled

# Chosen: the independent groups of fresh scenarios. More would measure the outer error better, but
# shorter Sobol sequences would make it larger.
GROUPS = 8

# Derived: with an outer error of a third of the fit's, the total is √(1 + 1/9), 5% above the fit's.
_OUTER_SHARE = 1 / 3
# Cost: the most fresh scenarios, since no number would be enough where the noise is slight. The
# limit is in proportion to the budget, so that the outer error too falls as its square root.
_SCENARIOS_PER_SAMPLE = 25
_ALWAYS_ALLOWED_SCENARIOS = 2**18
# Derived: quasi-random scenarios stop sooner, once they are worth that limit. They must plainly be
# better, by this factor in the error. Independent ones seem so once in 36 times, for eight groups.
_PLAINLY_BETTER = 2
# Cost: the fewest scenarios in a head's tail, and how many a small tail is allowed, up to a limit.
_TAIL_SCENARIOS = (100, 1000)
_SMALL_TAIL = 0.005
_MOST_FOR_A_TAIL = 2**20
# Cost: a like limit on the cells, where a cell is one input of one scenario.
_CELLS_PER_SAMPLE = 1000
_ALWAYS_ALLOWED_CELLS = 2**25
_MOST_SCENARIOS = 2**24  # Cost: their draws are all in memory, which then takes about 1.5 GiB.


class Measured(NamedTuple):
    """What the first block of fresh scenarios says of one head."""

    value: float
    fit_error: float
    outer_error: float
    deviation: float  # the outer error that one independent scenario would give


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
        more: For fresh scenarios, a function from a number to that block, the same one at each
            call. The first block has the number 0. Each is cut into ``GROUPS`` equal slices, and
            a group consists of the same slice of every block.
        useless_error: A relative error that is too large to be of use. If a head's error would stay
            above it even with more blocks, they are not drawn.
        blocks: The numbers of the blocks that make up these scenarios.
        fitted_rows: For a fixed table, which the heads refer to and which so adds no outer error,
            each scenario's row in the fit's surfaces. It is −1 if there is none.
    """

    first: Tensor | None = None
    weights: Tensor | None = None
    more: Callable[[int], Tensor] | None = None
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

    @classmethod
    def of_table(cls, table: Tensor, fit: Fit) -> Scenarios:
        """A run's fixed table, with the rows that the ``fit`` has of it.

        Where the rows of a call share noise, a scenario has a row for each time that it was drawn.
        The fit has shuffled them, so the first is a random one, and no single call has them all.
        """
        return cls(table, fitted_rows=first_rows(fit.surfaces[0].fitted().x, table))

    @property
    def share_without_samples(self) -> float:
        """The share of a table that was not simulated, or else 1. Only it can hide a large loss."""
        return 1.0 if self.fitted_rows is None else (self.fitted_rows < 0).double().mean().item()

    def __iter__(self) -> Iterator[Tensor]:
        if self.first is not None and 0 in self.blocks:
            yield self.first
        if self.more is not None:
            yield from map(self.more, progress([k for k in self.blocks if k], "estimating"))

    def most_blocks(self, budget: int, tail: float = 1.0) -> int:
        """The blocks that are allowed to a fit of so many inner samples, and to a head's tail."""
        assert self.first is not None
        size, d = self.first.shape
        for_the_tail = min(_TAIL_SCENARIOS[1] / tail, _MOST_FOR_A_TAIL) if tail < _SMALL_TAIL else 0
        most = min(
            max(_ALWAYS_ALLOWED_SCENARIOS, _SCENARIOS_PER_SAMPLE * budget, int(for_the_tail)),
            max(_ALWAYS_ALLOWED_CELLS, _CELLS_PER_SAMPLE * budget) // d,
            _MOST_SCENARIOS,
        )
        return max(most // size, 1)

    def blocks_needed(self, heads: list[Measured], budget: int, tail: float) -> tuple[int, int]:
        """How many blocks reach well into the ``tail``, and how many make the outer errors small.

        Over k blocks an outer error falls by √k, or faster if they are quasi-random. So

            k = (outer error / aim)²,    aim = max(share · fit error, deviation / √limit).

        The number is chosen once. To go on until an error looks small would favour errors that
        were measured too low.
        """
        assert self.first is not None
        size, most = len(self.first), self.most_blocks(budget, tail)
        for_the_tail = min(math.ceil(_TAIL_SCENARIOS[0] / tail / size), most)
        blocks = for_the_tail
        for head in heads:
            aim, independent = _OUTER_SHARE * head.fit_error, head.deviation / size**0.5
            if _PLAINLY_BETTER * head.outer_error < independent:
                aim = max(aim, independent / most**0.5)
            ratio = min(head.outer_error / max(aim, TINY), most)  # capped, or it could overflow
            blocks = max(blocks, min(round(ratio**2), most))
        for value, fit, outer, _ in heads:
            if math.hypot(fit, outer / blocks**0.5) > self.useless_error * abs(value):
                return 1, 1
        return for_the_tail, blocks
