"""Scenarios for any decision, where the law of X depends on it.

To ask the simulator of every candidate would cost too many calls of ``make``, and give no gradient.
So each tried decision keeps the quantiles Q(a) of each of its inputs, and a kernel ridge regression
gives those of any other. A scenario that was drawn for the decision c then moves by

    x(a) = x + Q(a) − Q(c),    with each input's Q taken at that input's own rank.

This keeps the inputs' copula at c, which follows the search from round to round.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchnest.inference.influence import level_probits
from torchnest.models.kernel import correlation

_LENGTHSCALES = (0.1, 0.3, 1.0, 3.0)  # Chosen: for a range of 1 in each entry, and times √d.
_RIDGES = (1e-9, 1e-7, 1e-5, 1e-3, 1e-1)  # Chosen: leave-one-out error picks among these too.
_NU = 2.5


def quantiles(x: Tensor) -> Tensor:
    """Those of each input, ``(levels, inputs)``, at levels that reach far into both tails."""
    return x.quantile(torch.special.ndtr(level_probits(x)), 0)


def nearest_levels(x: Tensor) -> Tensor:
    """For each input of each scenario, the level of ``quantiles`` that is nearest to its rank."""
    probits = level_probits(x)
    ranks = (x.argsort(0).argsort(0) + 0.5) / len(x)
    return torch.bucketize(torch.special.ndtri(ranks), (probits[1:] + probits[:-1]) / 2)


class QuantileRegression:
    """Maps decisions ``(k, d)`` to Q less a constant, ``(k, levels, inputs)``.

    Args:
        decisions: The tried ones.
        tables: The ``quantiles`` of each.
        scale: The range of each entry of a decision.
    """

    def __init__(self, decisions: Tensor, tables: Tensor, scale: Tensor) -> None:
        self._decisions = decisions
        self._shape = tables.shape[1:]
        y = (tables - tables.mean(0)).flatten(1)
        units = tables.std((0, 1)).expand(self._shape).flatten()
        least = math.inf
        for lengthscale in _LENGTHSCALES:
            metric = 1 / (lengthscale * scale * len(scale) ** 0.5)
            values, vectors = torch.linalg.eigh(self._kernel(decisions, metric))
            for ridge in _RIDGES:
                # With α = (K + λI)⁻¹ y, a leave-one-out residual is α_i / (K + λI)⁻¹_ii.
                inverse = vectors / (values.clamp_min(0) + ridge) @ vectors.T
                alpha = inverse @ y
                error = (alpha / inverse.diagonal()[:, None] / units).nan_to_num(0, 0, 0).norm()
                if error < least:
                    least, self._metric, self._alpha = error.item(), metric, alpha

    def __call__(self, decisions: Tensor) -> Tensor:
        return (self._kernel(decisions, self._metric) @ self._alpha).unflatten(1, self._shape)

    def _kernel(self, decisions: Tensor, metric: Tensor) -> Tensor:
        centre = self._decisions[0]
        return correlation((decisions - centre) * metric, (self._decisions - centre) * metric, _NU)
