"""For step 8: local averages over the rows whose predictions are alike.

A band lies about a knot, and a row belongs to its two nearest bands in proportion to its nearness.
The knots are quantiles of the predictions, and crowd into the tails, where the heads look.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnest.auto import constants
from torchnest.models.linalg import TINY


def tail_knots(prediction: Tensor, tails: Sequence[float], least_rows: int) -> Tensor:
    """The median, and the quantiles that cut off each of the ``tails`` on either side.

    The first tail is always taken, and the others if they hold ``least_rows``.
    """
    n = len(prediction)
    kept = [tails[0], *(tail for tail in tails[1:] if tail * n >= least_rows)]
    levels = [*reversed(kept), 0.5, *(1 - tail for tail in kept)]
    return prediction.sort().values[[int(level * (n - 1)) for level in levels]]


def membership(knots: Tensor, prediction: Tensor) -> Tensor:
    """``(bands, predictions)``, so that ``values @ membership`` interpolates between the knots."""
    above = torch.searchsorted(knots, prediction.detach().contiguous()).clamp(1, len(knots) - 1)
    gap = (knots[above] - knots[above - 1]).clamp_min(TINY)
    nearness = ((prediction - knots[above - 1]) / gap).clamp(0, 1)
    shares = prediction.new_zeros(len(knots), len(prediction))
    return shares.scatter(0, torch.stack([above - 1, above]), torch.stack([1 - nearness, nearness]))


def local_weights(position: Tensor, ratios: Tensor) -> Tensor:
    """ω = w · mean(w) / mean(w²), for likelihood ratios w, with means over rows of like positions.

    An earlier fit chose the focused rows, so among like predictions they need not have the
    residuals of outer draws. Weighted by ω they do. It sums to the effective number of rows, and
    is 1 where the two fits agree.
    """
    order = position.argsort()
    w = ratios[order]
    return (w * running_mean(w) / running_mean(w.square()))[order.argsort()]


def running_mean(values: Tensor) -> Tensor:
    """The mean of each row's neighbours and itself, for positive ``values``."""
    n = len(values)
    reach = max(int(constants.WEIGHT_REACH * n), constants.NEIGHBOURS)
    rank = torch.arange(n, device=values.device)
    first = (rank - reach).clamp_min(0)
    last = (rank + reach + 1).clamp_max(n)
    sums = torch.cat([values.new_zeros(1), values.cumsum(0)])
    return ((sums[last] - sums[first]) / (last - first)).clamp_min(TINY)


@dataclass(frozen=True, eq=False)
class Bands:
    knots: Tensor  # (bands,)
    weights: Tensor  # (bands, n) of each row in each band's average

    @classmethod
    def of(cls, position: Tensor, leverage: Tensor, omega: Tensor | float = 1.0) -> Bands:
        knots = tail_knots(position, constants.BAND_TAILS, constants.BAND_LEAST_ROWS)
        # A row of high leverage has a huge residual, which says little of its neighbours'.
        weights = membership(knots, position) * (1 - leverage).square() * omega
        # Every row counts a little in every band, so that none is empty where knots coincide.
        weights += constants.BAND_POOLED_ROWS / len(position) * weights.sum(0)
        return cls(knots, weights / weights.sum(1, keepdim=True).clamp_min(TINY))

    def mean(self, values: Tensor) -> Tensor:
        """Each band's average of the rows' ``values``."""
        return self.weights @ values

    def pooled_variance(self, squares: Tensor, member: Tensor) -> Tensor:
        """Each band's mean of the ``squares``, drawn to that of all rows where it rests on few.

        With the kurtosis K, only one row in K is large. A band that happens to have none would
        look both low and certain, so it gets K rows' worth of the overall mean.
        """
        own = self.mean(squares).clamp_min(TINY)
        kurtosis = (squares / (own @ member)).square().mean().clamp_min(1)
        rows = 1 / self.weights.square().sum(1)
        return own.lerp(squares.mean(), kurtosis / (kurtosis + rows))
