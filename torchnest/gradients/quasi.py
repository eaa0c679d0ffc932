"""Scrambled Sobol points in place of the continuous draws of ``inner``.

The derivative of one sample is often as noisy as it is large. Any stretch of a Sobol sequence is
spread evenly, and neighbouring rows have nearly the same weight, since they are in the order of
their losses. So much of that noise cancels. Each row keeps its law, and calls stay independent.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from torchnest.gradients import calls
from torchnest.sampling.simulation import Simulation
from torchnest.shocks.quasi import Design, Intercept, find_design

DESIGN_CALLS = 3  # the most calls of ``inner`` that it takes to find a design, and to test it
_EDGE = 0.5**SobolEngine.MAXBIT  # a point at 0 or 1 would have an infinite score


class _OrderedDesign(Design):
    """A design whose points come in the order of their sequence."""

    def scores(self, seed: int, block: int, device: torch.device) -> Tensor:
        points = SobolEngine(self.dimensions, True, seed).draw(self.n, dtype=torch.float64)
        return torch.special.ndtri(points.clamp(_EDGE, 1 - _EDGE)).to(device, self.dtype)


@torch.no_grad()
def ordered_design(simulation: Simulation, x: Tensor, seed: int) -> tuple[Design | None, int]:
    """The design for calls of as many rows as x, a power of 2, or None; and the calls it took."""
    made = 0

    def samples(n: int, seed: int, intercept: Intercept) -> Tensor:
        nonlocal made
        made += 1
        return calls.inner(simulation, x, seed, intercept)

    trial = find_design(samples, len(x), seed)
    return trial and _OrderedDesign(**vars(trial.design)), made
