"""Scenarios for any decision, where the law of X depends on it.

To ask the simulator of every candidate would cost too many calls of ``make``, and give no gradient.
So each tried decision keeps the quantiles Q(a) of each of its inputs, and a kernel ridge regression
gives those of any other. A scenario that was drawn for the decision c then moves by

    x(a) = x + Q(a) − Q(c),    with each input's Q taken at that input's own rank.

This keeps the inputs' copula at c, which follows the search from round to round.

An input with atoms, such as the indicator of a flood, takes x(a) = Q(a) instead. Its Q jumps, and
never at quite the rank where the scenarios do, so a shift would leave floods that no decision ends.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchnest._runtime.seeding import Stream
from torchnest.inference.influence import level_probits
from torchnest.models.kernel import correlation

_LENGTHSCALES = (0.1, 0.3, 1.0, 3.0)  # Chosen: for a range of 1 in each entry, and times √d.
_RIDGES = (1e-9, 1e-7, 1e-5, 1e-3, 1e-1)  # Chosen: leave-one-out error picks among these too.
_NU = 2.5
_TIES = 0.1  # Chosen: an input has atoms if this share of its values repeat another.


def quantiles(x: Tensor) -> Tensor:
    """Those of each input, ``(levels, inputs)``, at levels that reach far into both tails.

    An input with atoms has its mean about each level, which changes smoothly with an atom's chance.
    """
    table = x.quantile(torch.special.ndtr(level_probits(x)), 0)
    levels = _levels_of_ranks(x)[:, None].expand_as(x)
    means = table.scatter_reduce(0, levels, x.sort(0).values, "mean", include_self=False)
    return means.where(has_atoms(x), table)


def has_atoms(x: Tensor) -> Tensor:
    """Whether each input often takes the very same value, as an indicator or a count does."""
    return (x.sort(0).values.diff(dim=0) == 0).sum(0) > _TIES * len(x)


def _levels_of_ranks(x: Tensor) -> Tensor:
    """For each rank among the scenarios ``x``, the nearest level of ``quantiles``."""
    probits = level_probits(x)
    ranks = (torch.arange(len(x), device=x.device) + 0.5) / len(x)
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
        self._constant = tables.mean(0)
        self._moves = (tables != tables[0]).any(0).any(0)
        y = (tables - self._constant).flatten(1)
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

    def split(self, x: Tensor, drawn_for: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        """The part of the scenarios ``x`` that all decisions share, and the level of each entry."""
        # Each input breaks its ties at random, or else two rivers would start to flood together.
        shuffle = stream.normal(*x.shape).argsort(0)
        order = shuffle.gather(0, x.gather(0, shuffle).argsort(dim=0, stable=True))
        levels = _levels_of_ranks(x)[order.argsort(0)]
        shifted = x - self(drawn_for[None])[0].gather(0, levels)
        is_replaced = self._moves & has_atoms(x)
        return self._constant.gather(0, levels).where(is_replaced, shifted), levels

    def _kernel(self, decisions: Tensor, metric: Tensor) -> Tensor:
        centre = self._decisions[0]
        return correlation((decisions - centre) * metric, (self._decisions - centre) * metric, _NU)
