"""A simulator of antithetic pairs, seen as one of independent samples: the pairs' averages."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchnest._checks import integer
from torchnest.samples import pair_up
from torchnest.sampling.blocks import inner_samples
from torchnest.simulators import Simulator


def in_pairs(budget: int, inner: int | None) -> tuple[int, int | None]:
    """The budget and m, counted in pairs."""
    if inner is not None and integer("inner", inner) % 2:
        raise ValueError(f"inner must be even for antithetic pairs, got {inner}")
    return budget // 2, None if inner is None else inner // 2


@dataclass(frozen=True)
class Pairs:
    """It asks for one pair at a time, so that it need not know how more would be laid out."""

    simulator: Simulator

    def outer(self, n: int, generator: torch.Generator) -> Any:
        return self.simulator.outer(n, generator)

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        pairs = inner_samples(self.simulator, x.repeat_interleave(m, 0), 2, False, generator)
        return pair_up(pairs).y.view(len(x), m)

    def inner_with_controls(
        self, x: Tensor, m: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        pairs = inner_samples(self.simulator, x.repeat_interleave(m, 0), 2, True, generator)
        averages = pair_up(pairs)
        assert averages.controls is not None
        return averages.y.view(len(x), m), averages.controls.view(len(x), m, -1)
