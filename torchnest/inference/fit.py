"""A finished fit, and the draws that it gives."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchnest._head import Heads
from torchnest._random import Stream
from torchnest.inference.draws import Draws
from torchnest.inference.scenarios import Scenarios
from torchnest.inference.surface import Surface
from torchnest.result import Diagnostics, Trial
from torchnest.samples import Averages, Samples

_THINNED_SCENARIOS = 2**13  # Cost: past this, copies add no scenarios to the perturbed draws.


@dataclass(frozen=True, eq=False)
class Solution:
    """What a method finds. With the samples and their diagnostics, it becomes a ``Fit``."""

    rows: Averages
    surfaces: tuple[Surface, ...]
    choice: dict[str, int]
    trace: tuple[Trial, ...] = ()
    order: Tensor | None = None  # None for all rows, as they came
    copies: Tensor | None = None
    warnings: tuple[str, ...] = ()  # about the tuning
    times: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Fit:
    """All that an estimator keeps, and all that a saved file holds of it.

    Attributes:
        samples: As they were given.
        order: The rows of ``samples`` that the surfaces hold, in their order.
        copies: How many equal rows each of those stands for, or None for one each.
        surfaces: The first has the best plain score. A head's own score may prefer another.
        choice: The index of each head's surface.
    """

    samples: Samples
    order: Tensor
    copies: Tensor | None
    surfaces: tuple[Surface, ...]
    choice: dict[str, int]
    method: str
    seed: int
    trace: tuple[Trial, ...]
    diagnostics: Diagnostics
    times: dict[str, float]

    def groups(self, heads: Heads) -> Iterator[tuple[Surface, Heads]]:
        """Each surface that a head chose, with the heads that chose it."""
        for k, surface in enumerate(self.surfaces):
            if group := {name: head for name, head in heads.items() if self.choice[name] == k}:
                yield surface, group

    def count(self, scenarios: Scenarios | None) -> int:
        return len(self.samples.x) if scenarios is None else scenarios.count

    def paired(self, surface: Surface, scenarios: Scenarios | None) -> Draws:
        """The draws that give a head its value, over ``scenarios`` or else the fitted ones."""
        z = surface.paired(scenarios, self.count(scenarios), self._gradient_carrier())
        return Draws(z[..., None, :], self.copies if scenarios is None else None, surface.random)

    def perturbed(self, surface: Surface, scenarios: Scenarios | None) -> Draws | None:
        """The draws that give a head its fit error, if the surface has any."""
        x = None
        if scenarios is not None:  # only the first rows are used, and a user's may be sorted
            x = scenarios.first
            x = x[Stream(self.seed, "scenarios", x.device).permutation(len(x))]
        z = surface.perturbed(x)
        if z is None:
            return None
        weights = None
        if scenarios is None and self.copies is not None:
            weights = _thinned(self.copies[: z.shape[-1]])
        return Draws(z[..., None, :], weights, surface.random)

    def _gradient_carrier(self) -> Tensor | None:
        """Zeros that have the gradient of ȳ, since the fit itself was made without one."""
        y = self.samples.y
        if not (y.requires_grad and torch.is_grad_enabled()):
            return None
        return ((y - y.detach()).sum(1) / self.samples.counts)[self.order]


def _thinned(copies: Tensor) -> Tensor:
    """Whole numbers in the same proportions, by systematic sampling, whose sum is bounded."""
    total = int(copies.sum())
    kept = min(total, max(len(copies), _THINNED_SCENARIOS))
    return (copies.cumsum(0) * kept // total).diff(prepend=copies.new_zeros(1))
