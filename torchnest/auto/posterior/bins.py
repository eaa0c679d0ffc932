"""Local averages over the rows whose predictions are similar.

Each bin is centred on a knot, and a row is shared between its two nearest bins in proportion to how
near it is to each. The knots are quantiles of the predictions. They lie closest together in the
tails, since that is where the heads are most sensitive.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchnest.auto import constants
from torchnest.models.linalg import CACHE_FACTOR, TINY, by_rows, over_rows

_LEAST_OTHERS = 1e-9  # a smaller share of a row's own square is only rounding


def tail_knots(prediction: Tensor, tails: Sequence[float], least_rows: int) -> Tensor:
    """The median, and the quantiles that cut off each of the ``tails`` on either side.

    The first tail is always taken, and the others if they hold ``least_rows``.
    """
    n = len(prediction)
    kept = [tails[0], *(tail for tail in tails[1:] if tail * n >= least_rows)]
    levels = [*reversed(kept), 0.5, *(1 - tail for tail in kept)]
    return prediction.sort().values[[int(level * (n - 1)) for level in levels]]


def membership(knots: Tensor, prediction: Tensor) -> Tensor:
    """``(bins, predictions)``, so that ``values @ membership`` interpolates between the knots."""
    below, nearness = _between(knots, prediction)
    shares = prediction.new_zeros(len(knots), len(prediction))
    return shares.scatter_(
        0, torch.stack([below, below + 1]), torch.stack([1 - nearness, nearness])
    )


def interpolate(values: Tensor, knots: Tensor, prediction: Tensor) -> Tensor:
    """``values @ membership``, without making that matrix."""

    def of_chunk(each: Tensor) -> Tensor:
        below, nearness = _between(knots, each)
        return values[..., below].lerp(values[..., below + 1], nearness)

    return by_rows(of_chunk, prediction, width=CACHE_FACTOR)


def _between(knots: Tensor, prediction: Tensor) -> tuple[Tensor, Tensor]:
    """The knot below each prediction, and how far it lies towards the next one, from 0 to 1."""
    below = torch.searchsorted(knots[1:-1], prediction.detach().contiguous())
    gaps = knots.diff().clamp_min(TINY)
    return below, ((prediction - knots[below]) / gaps[below]).clamp(0, 1)


def local_weights(position: Tensor, ratios: Tensor) -> Tensor:
    """ω = w · mean(w) / mean(w²), for likelihood ratios w, with means over nearby positions.

    An earlier fit chose the focused rows. So even among rows with similar predictions, their
    residuals need not be distributed as those of plain scenarios are. Weighting by ω corrects that.
    ω sums to the effective number of rows, and is 1 where the two fits agree.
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
class Bins:
    """The weight of each row in each bin's average. They are computed a chunk at a time."""

    knots: Tensor  # (bins,)
    position: Tensor  # (n,)
    row_weights: Tensor  # (n,) a row's weight in all bins together
    totals: Tensor  # (bins,) by which the weights are divided, so that each bin's sum to 1

    @classmethod
    def of(cls, position: Tensor, leverage: Tensor, omega: Tensor) -> Bins:
        knots = tail_knots(position, constants.BIN_TAILS, constants.GROUP_ROWS)
        # A row of high leverage has a huge residual, which says little of its neighbours'.
        row_weights = (1 - leverage).square_().mul_(omega)
        bins = cls(knots, position, row_weights, torch.ones_like(knots))
        return replace(bins, totals=bins.sum(lambda weights: weights.sum(1)).clamp_min(TINY))

    def sum(self, term: Callable[..., Tensor], *columns: Tensor) -> Tensor:
        """``term(weights, *columns)``, a sum over the rows. The weights are ``(bins, rows)``."""
        # Each bin gets one row's worth of all rows, so that none is empty where knots coincide.
        pooled = 1 / len(self.position)

        def of_chunk(position: Tensor, row_weights: Tensor, *others: Tensor) -> Tensor:
            weights = membership(self.knots, position).add_(pooled).mul_(row_weights)
            return term(weights.div_(self.totals[:, None]), *others)

        return over_rows(of_chunk, self.position, self.row_weights, *columns)

    def mean(self, values: Tensor) -> Tensor:
        """Each bin's average of the rows' ``values``."""
        return self.sum(torch.matmul, values)

    @cached_property
    def rows(self) -> Tensor:
        """The effective number of rows in each bin."""
        return 1 / self.sum(lambda weights: weights.square().sum(1))

    def pooled_variance(self, squares: Tensor) -> Tensor:
        """Each bin's mean of the ``squares``, shrunk towards the mean over all rows.

        If the kurtosis is K, only about one row in K is large. A bin that happens to hold no large
        row would get both a low mean and a small variance. So each bin gets K rows' worth of the
        overall mean. To measure K, each square is compared with the *other* squares in its bin,
        because one rare loss may make up nearly all of that bin's mean.
        """
        own = self.mean(squares)

        def ratios(position: Tensor, row_weights: Tensor, squares: Tensor) -> Tensor:
            member = membership(self.knots, position)
            others = own @ member - row_weights * squares * (1 / self.totals @ member.square())
            return squares / others.clamp_min(_LEAST_OTHERS * squares + TINY)

        kurtosis = (
            by_rows(ratios, self.position, self.row_weights, squares).square_().mean().clamp_min(1)
        )
        return own.lerp(squares.mean(), kurtosis / (kurtosis + self.rows)).clamp_min(TINY)
