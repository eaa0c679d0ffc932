"""A fit of E[Y | X] that follows the parameters as they are trained.

Where a hedge cancels most of a loss, the samples of one step say little of what is left. So the fit
remembers many steps, and uses common random numbers in two ways.

*Couples.* Two scenarios get the same inner random numbers. Most of the noise then cancels in the
difference of their averages. Differences and sums are separate rows of the regression, and each
kind has a precision of its own. The noise that is left comes mostly from that of the slopes ∂ȳ/∂x.
So the slopes, less their regression on the features, are a control variate, right or wrong.

*Replays.* Some rows of the last step are simulated again at the new parameters. Their changes have
little noise, and a regression on them moves all the remembered samples up to date. That leaves an
error, so those samples then count for less, as in a Kalman filter:

    1 / N ← 1 / N + s² / (k σ²),

where N is the number of couples that they are worth, s² the residual variance of the k changes, and
σ² the noise of the more precise kind of row.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchnest.auto import constants
from torchnest.auto.additive import fit_additive
from torchnest.auto.search import search_matern
from torchnest.auto.sweep import lowest
from torchnest.models.evidence import LEAST_NOISE, Moments, Variances, maximize_evidence
from torchnest.models.kernel import Features, Nystrom
from torchnest.models.linalg import TINY, batched, gram, inverse_root, over_rows
from torchnest.models.splines import Splines
from torchnest.models.warp import Warp
from torchnest.samples import Averages

_STEPS = (4, 48)  # Chosen: the fewest and the most steps that may be remembered.
_COUPLES = 2**14  # Cost: within those limits, the most couples.
_TUNING_ROWS = 2**11  # Cost: the latest rows, on which the kernel is tuned.
_RANK = 64  # Cost: the centres of the Matérn part, and the splines that the inputs share.
_CHANGE_STEPS = 4  # Cost: the steps of the evidence for the regression of the changes.
_RIDGE = 1e-4  # keeps the regression of the slopes regular, where the rows are few
_LEAST_RATIO = 1e-3  # Chosen: the noise of one kind of row is at least this share of the other's.


@dataclass(eq=False)
class TrackingFit:
    """A Bayesian regression on the default method's features. Its fields are all of its state.

    Attributes:
        x: The remembered couples of scenarios, the latest first, ``(k, 2, d)``.
        y: Their averages, less the ``drift`` at the time that they were drawn, ``(k, 2)``.
        weights: How much each couple still counts, ``(k,)``.
        features: The features φ.
        unit: The centre and the scale of ȳ. The regression and y are in these units.
        products: [Φ y]ᵀ[Φ y] of the sums, and that of the differences, each divided by √2.
        count: N, the weight of all couples in the ``products``.
        drift: The coefficients of all that f has changed by since the last tuning.
        variances: The prior variances of the coefficients, and the noise.
        coefficients: Those of the fit.
    """

    x: Tensor
    y: Tensor
    weights: Tensor
    features: Features
    unit: Tensor
    products: Tensor
    count: Tensor
    drift: Tensor
    variances: Variances
    coefficients: Tensor

    @classmethod
    def of(cls, x: Tensor, y: Tensor, weights: Tensor, clean: Tensor, seed: int) -> TrackingFit:
        """Tune a fit to these couples. ``clean`` has the first y of each, with less noise."""
        n = min(len(x), _TUNING_ROWS)
        additive = fit_additive(
            Averages(x[:n, 0], clean[:n], torch.ones_like(y[:n, 0]), None, None)
        )
        candidates = search_matern(additive, len(constants.FIRST_TRIALS), seed)
        # A Matérn part is always kept, as it may be needed later. Until then the evidence mutes it.
        kernel = lowest(candidates[1:] or candidates)
        splines = Splines.of(x[:n, 0], _RANK, additive.data.splines.warp)
        centres = splines.standardize(x[:_RANK, 0])
        features = Features(
            splines, Nystrom.of(centres, kernel.metric / kernel.lengthscale, kernel.nu)
        )
        unit = torch.stack([additive.data.centre, y.std().clamp_min(additive.data.scale)])
        zeros = y.new_zeros(features.width)
        products = y.new_zeros(2, features.width + 1, features.width + 1)
        variances = Variances.initial(splines)
        empty = x[:0], y[:0], weights[:0]
        fit = cls(*empty, features, unit, products, y.new_zeros(()), zeros, variances, zeros)
        fit.add(x, y, weights)
        for _ in range(2):  # the precisions and the fit depend on each other
            fit.solve(None)
        return fit

    def tuned(self, seed: int) -> TrackingFit:
        """A fit with new features, to the couples that this one remembers."""
        centre, scale = self.unit
        both = torch.stack([self.drift, self.coefficients])
        drift, fitted = self.features.combine(self.x.flatten(0, 1), both).view(2, -1, 2)
        y = self.y + drift
        clean = y[:, 0] - self.correlation() * (y - fitted)[:, 1]
        return self.of(self.x, centre + scale * y, self.weights, centre + scale * clean, seed)

    def predict(self, x: Tensor) -> Tensor:
        """The fitted f."""
        return self.unit[0] + self.unit[1] * self.features.combine(x, self.coefficients[None])[0]

    def controlled(self, x: Tensor, y: Tensor, slopes: Tensor) -> Tensor:
        """The averages of some couples, less the noise that their ``slopes`` reveal."""
        design, slopes = self.features(x.flatten(0, 1)), slopes.flatten(0, 1)
        root = inverse_root(gram(design) + _RIDGE * design.new_ones(design.shape[1]).diag())
        noise = (slopes - design @ (root @ (root.T @ (design.T @ slopes)))).view_as(x)
        control = (noise.mean(1) * x.diff(dim=1)[:, 0]).sum(1)  # by the trapezoid rule
        fitted = self.unit[1] * (design @ self.coefficients).view_as(y)
        share = (y - fitted).diff()[:, 0] @ control / (control @ control).clamp_min(TINY)
        return y + share.clamp(0, 1) * torch.stack([control, -control], 1) / 2

    def add(self, x: Tensor, y: Tensor, weights: Tensor) -> None:
        """Remember more couples. The fit does not change until ``solve``."""

        def products(x: Tensor, y: Tensor, weights: Tensor) -> Tensor:
            table = torch.cat([batched(self.features, x), y[..., None]], 2)
            a, b = (table * (weights / 2).sqrt()[:, None, None]).unbind(1)
            return torch.stack([gram(a + b), gram(a - b)])

        drift = self.features.combine(x.flatten(0, 1), self.drift[None]).view_as(y)
        y = (y - self.unit[0]) / self.unit[1] - drift
        self.products = self.products + over_rows(products, x, y, weights, width=len(self.drift))
        self.count = self.count + weights.sum()
        most = max(_memory(len(x)), len(self.x))
        self.x = torch.cat([x, self.x])[:most]
        self.y = torch.cat([y, self.y])[:most]
        self.weights = torch.cat([weights, self.weights])[:most]

    def follow(self, x: Tensor, change: Tensor) -> None:
        """Bring the remembered samples up to date, given the ``change`` of f at some scenarios."""
        size = change.square().mean().sqrt().clamp_min(TINY)
        table = gram(torch.column_stack([self.features(x), change / size]))
        start = Variances.initial(self.features.splines)
        variances, coefficients = self._regression(table, len(x), start, _CHANGE_STEPS)
        size = size / self.unit[1]
        self.drift = self.drift + size * coefficients
        self.coefficients = self.coefficients + size * coefficients
        error = variances.noise * size.square() / (len(x) * self._noises().min())
        kept = (1 / (1 + self.count * error)).clamp_max(1 - len(x) / _memory(len(x)))
        self.products, self.count = kept * self.products, kept * self.count
        self.weights = kept * self.weights

    def solve(self, steps: int | None = 2) -> None:
        """Fit all that is remembered, after at most so many more ``steps`` of the evidence."""
        noises = self._noises()
        table = (self.products * (noises.min() / noises)[:, None, None]).sum(0)
        # The remembered y lack the drift, so [Φ y] is multiplied by the matrix that adds it.
        update = torch.eye(len(table), dtype=table.dtype, device=table.device)
        update[:-1, -1] = self.drift
        rows = 2 * self.count.item()
        found = self._regression(update.T @ table @ update, rows, self.variances, steps)
        self.variances, self.coefficients = found

    def correlation(self) -> Tensor:
        """That of the residuals of a couple."""
        of_sums, of_differences = self._noises()
        return (of_sums - of_differences) / (of_sums + of_differences)

    @classmethod
    def from_fields(cls, state: dict[str, Any]) -> TrackingFit:
        """The fit that ``dataclasses.asdict`` made this of."""
        splines, nystrom = state["features"]["splines"], state["features"]["nystrom"]
        warp = splines["warp"] and Warp(**splines["warp"])
        features = Features(Splines(**splines | {"warp": warp}), Nystrom(**nystrom))
        state = state | {"features": features, "variances": Variances(**state["variances"])}
        return cls(**state)

    def _noises(self) -> Tensor:
        """The residual variance of the sums, and that of the differences."""
        residual = torch.cat([self.drift - self.coefficients, self.drift.new_ones(1)])
        noises = (self.products @ residual @ residual / self.count).clamp_min(LEAST_NOISE)
        return noises.clamp_min(_LEAST_RATIO * noises.max())

    def _regression(
        self, table: Tensor, rows: float, start: Variances, steps: int | None
    ) -> tuple[Variances, Tensor]:
        """The variances and the coefficients of a regression with the products [Φ y]ᵀ[Φ y]."""
        moments = Moments.of(table, rows)
        layout = self.features.splines.layout(self.features.rank)
        variances = maximize_evidence(moments, layout, start, steps)
        return variances, moments.solve(variances.prior(layout), variances.noise)[0]


def _memory(couples: int) -> int:
    """The most couples to remember, if a step has this many."""
    return min(max(_COUPLES, _STEPS[0] * couples), _STEPS[1] * couples)
