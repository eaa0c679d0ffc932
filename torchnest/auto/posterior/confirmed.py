"""How confirmed surprises enter the draws of Z.

The fit is too smooth to follow them, so they bypass it. At a fitted scenario, Z is the row's own
observed mean. Among new scenarios, each surprise stands for a share of those with similar
predictions, and these take its residual in full.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchnest._data.weights import probabilities
from torchnest.auto.posterior.bins import interpolate, membership
from torchnest.inference.surface import Surprises
from torchnest.models.linalg import TINY, over_rows

_GOLDEN = (5**0.5 - 1) / 2  # Derived: its multiples spread evenly over [0, 1).


@dataclass(frozen=True, eq=False)
class Confirmed:
    """The surprises of a fit, of which only the confirmed ones change a draw."""

    surprises: Surprises
    knots: Tensor  # of the bins
    held_out: Tensor  # the leave-one-out prediction of every fitted row
    ratios: Tensor | None  # the likelihood ratios of the fitted rows

    def at_fitted(self, z: Tensor, rows: Tensor | slice, dy: Tensor | None = None) -> None:
        """Write the observed means into draws ``z`` at some fitted ``rows``.

        ``dy`` is zero, and carries the gradient of ȳ.
        """
        confirmed = self.surprises.rows[self.surprises.is_confirmed]
        observed = self.surprises.observed[self.surprises.is_confirmed]
        values = torch.full_like(self.held_out, torch.nan)
        values[confirmed] = observed if dy is None else observed + dy[confirmed]
        is_confirmed = values[rows].isfinite()
        z[..., is_confirmed] = values[rows][is_confirmed]

    def at_new(
        self, z: Tensor, prediction: Tensor, calibrated: Tensor, block: int, change: Tensor | None
    ) -> None:
        """Give the surprises' residuals to some of the new scenarios in draws ``z``.

        Args:
            z: Draws over one block of new scenarios, ``(..., scenarios)``.
            prediction: f̂ of those scenarios.
            calibrated: f̂ + g(f̂).
            block: The number of the block. Each rounds the shares differently, so that the
                rounding errors cancel.
            change: Zero for each fitted row. It carries the gradient of the row's residual.
        """
        shares = self.shares_among(prediction.detach(), None)
        offset = (0.5 + block * _GOLDEN) % 1
        scenarios, k = recipients(self.surprises, calibrated.detach(), shares, offset)
        residuals = self.surprises.observed - self.surprises.expected
        if change is not None:
            residuals = residuals + change[self.surprises.rows]
        z[..., scenarios] = calibrated[scenarios] + residuals[k]

    def shares_among(self, prediction: Tensor, weights: Tensor | None) -> Tensor:
        """The probability that each surprise stands for among scenarios with this ``prediction``.

        A surprise has the same share of its bin there as it has among the fitted scenarios.
        """
        fitted = self._bin_probabilities(self.held_out, self.ratios).clamp_min(TINY)
        growth = self._bin_probabilities(prediction, weights) / fitted
        own = self.held_out[self.surprises.rows]
        return self.surprises.share * interpolate(growth, self.knots, own)

    def _bin_probabilities(self, prediction: Tensor, weights: Tensor | None) -> Tensor:
        shares = probabilities(prediction, weights)
        return over_rows(lambda t, each: membership(self.knots, t) @ each, prediction, shares)


def recipients(
    surprises: Surprises, expected: Tensor, shares: Tensor, offset: float
) -> tuple[Tensor, Tensor]:
    """The new scenarios that take a confirmed residual, and the surprise whose residual it is.

    Args:
        surprises: The surprises of the fit.
        expected: The calibrated prediction of each new scenario.
        shares: The share of the new scenarios that each surprise stands for.
        offset: The start, in [0, 1), of the systematic sample that turns shares into whole numbers.
    """
    k = len(expected)
    rising = surprises.expected.argsort()
    reached = ((shares * surprises.is_confirmed)[rising].cumsum(0) * k + offset).clamp_max(k).long()
    surprise = rising.repeat_interleave(reached.diff(prepend=reached.new_zeros(1)))
    # Each surprise takes the scenarios whose predictions are nearest, and none is taken twice.
    ordered, order = expected.sort()
    turn = torch.arange(len(surprise), device=expected.device)
    wanted = torch.searchsorted(ordered, surprises.expected[surprise]) - turn
    lowest, highest = wanted.cummax(0).values, wanted.flip(0).cummin(0).values.flip(0)
    places = ((lowest + highest) // 2).clamp(0, k - len(turn)) + turn
    return order[places], surprise
