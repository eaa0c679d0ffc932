"""Fit a trend g to the rows' slopes s_i = ∂ȳ_i/∂u, and to nothing else.

    γ minimises  Σ_i p_i (s_i − ∇g(u_i))ᵀ W (s_i − ∇g(u_i)) / σ² + γᵀV⁻¹γ

W is about the inverse of the slopes' covariance, so slopes that move together, as those of a basket
do, count as one observation. The evidence chooses V. The trend has splines of each input, and
held-out slopes choose one of two forms for the rest:

    a Matérn kernel, for an f that varies in few directions. Its metric is the root of that
        covariance, so it varies only where the slopes do.
    a product a(x) · b(x) of two additive functions, for an f with many inputs that is a ratio or
        is discounted. The factor a is the trend of the splines alone.

Each input's slopes are divided by their spread, and its splines are multiplied by it.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchnest.auto import constants
from torchnest.auto.additive import Standardized
from torchnest.models.evidence import Moments, Variances, maximize_evidence
from torchnest.models.kernel import Features, Nystrom, correlation
from torchnest.models.linalg import TINY, gram, inverse_root, over_rows
from torchnest.models.splines import Layout, Part, Splines
from torchnest.models.trend import Trends

_STEP = 1e-5  # of a central difference in u, which is all but exact for a cubic spline
# The terms of a kernel's sums cancel, so this share keeps them positive definite.
_ROUNDING = 1e-12
_JITTER = 1e-7  # of the kernel's whitener, which magnifies that share
_LEAST_SPREAD = 1e-2  # as a share of the mean slope, so that a constant slope has a spread
_NO_DIRECTION = 1e-10  # a smaller eigenvalue of the slopes' correlations is only rounding

# The gradient of feature k in row i is P_ik z_i + Q_ik c_k, for vectors z of the rows and c of the
# features. Given u, and the splines' derivatives there, such a function returns P, Q and z.
_Gradients = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]


def fit_trends(
    data: Standardized,
    gradients: Tensor,
    folds: list[Tensor],
    precision: Tensor,
    design_effect: float,
) -> Trends | None:
    """The trend of all slopes, with unit variance; and then one without each fold of rows.

    It is None if the slopes say that f is constant.
    """
    x = data.rows.x
    splines = Splines.of(x, constants.TREND_SPLINES, data.splines.warp)
    slopes = _in_u(splines, x, gradients)
    # An input counts unless it lacks most of the slopes that others have. A row needs all of those.
    known = slopes.isfinite().sum(0)
    slopes = slopes.where(2 * known > known.max(), 0.0)
    is_known = slopes.isfinite().all(1)
    if not (slopes := slopes.where(is_known[:, None], 0.0)).any():
        return None
    slopes /= slopes.abs().max()  # so that their squares cannot overflow
    regression = _Regression(splines, x, slopes, precision * is_known, design_effect)

    tuning = [fold[fold < data.tuning_rows] for fold in folds]
    kernels = {each: regression.kernel(each, tuning) for each in constants.TREND_LENGTHSCALES}
    best = min(kernels, key=lambda lengthscale: kernels[lengthscale][1])
    trends, error = kernels[best]
    may_multiply = 1 < len(splines.columns) <= constants.PRODUCT_INPUTS
    if may_multiply and regression.product(tuning, is_trial=True)[1] < error:
        trends, _ = regression.product(folds, is_trial=False)
    elif data.tuning_rows < len(x):
        trends, _ = regression.kernel(best, folds)

    values = trends(x[: constants.SAMPLE_ROWS])[0]
    trends.coefficients[:, 0, 0] -= values.mean()
    trends.coefficients[:, :2] /= values.std()
    return trends if trends.coefficients.isfinite().all() else None


@torch.enable_grad()
def _in_u(splines: Splines, x: Tensor, gradients: Tensor) -> Tensor:
    """The slopes in u. With a warp, ∂u/∂x differs between the rows."""
    x = x.detach().requires_grad_()
    (stretch,) = torch.autograd.grad(splines.standardize(x).sum(), x)
    return (gradients / stretch)[:, splines.columns]


class _Solution(NamedTuple):
    coefficients: Tensor  # γ of all rows, and then without each fold
    error: float  # of the held-out slopes
    prior: tuple[Tensor, Tensor]  # V and σ²


class _Regression:
    """The regression of the ``slopes`` on the gradients of some features."""

    def __init__(
        self, splines: Splines, x: Tensor, slopes: Tensor, precision: Tensor, design_effect: float
    ) -> None:
        self._splines, self._u, self._precision = splines, splines.standardize(x), precision
        shares = precision / precision.sum()
        mean = shares @ slopes
        covariance = gram((slopes - mean) * shares.sqrt()[:, None])
        spread = (covariance.diagonal() + (_LEAST_SPREAD * mean).square()).sqrt()
        inverse = spread.reciprocal().nan_to_num(posinf=0.0)  # an input without slopes is left out
        self._slopes = slopes * inverse

        values, vectors = torch.linalg.eigh(covariance * inverse * inverse[:, None])
        softened = values + constants.SLOPE_RIDGE
        self._weights = vectors / softened @ vectors.T * spread.sign() * spread.sign()[:, None]  # W
        self._worth = max((values / softened).sum().item(), 1.0) / design_effect  # of each row
        counted = max(int((values > _NO_DIRECTION).sum()), 1)
        self._root = (vectors * values.clamp_min(_NO_DIRECTION).sqrt())[:, -counted:]
        # With this unit for the spreads, typical distances in the metric are 1, as in step 5.
        mapped = self._u[: constants.SAMPLE_ROWS] * spread @ self._root
        unit = (2 * mapped.square().sum(1).mean()).sqrt().maximum(_LEAST_SPREAD * spread.max())
        self._spread, self._inverse = spread / unit, inverse * unit

        # The level and the common features belong to no one input. They get no slope, and stay 0.
        self._layout = splines.layout()
        self._axes = one_hot(self._layout.input, len(spread) + 1)[:, :-1].to(spread)
        self._scale = self._axes @ self._spread  # of each spline

    def kernel(self, lengthscale: float, folds: list[Tensor]) -> tuple[Trends, float]:
        """The trends with a Matérn kernel of ν = 5/2, and their held-out error."""
        splines, root = self._splines, self._root / lengthscale
        metric = self._spread[:, None] * root
        centres = self._u[: constants.TREND_RANK] @ metric
        whitener = inverse_root(correlation(centres, centres, 2.5), _JITTER)

        def gradients(u: Tensor, of_splines: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            # 2 ∂k/∂r² is −5/3 times the kernel of ν = 3/2 at 5r²/3.
            mapped, longer = u @ metric, (5 / 3) ** 0.5
            slope = -5 / 3 * correlation(longer * mapped, longer * centres, 1.5)
            return (
                pad(slope, (splines.width, 0)),
                torch.cat([of_splines, slope], 1),
                mapped @ root.T,
            )

        c = torch.cat([self._axes, -centres @ root.T])
        sums = [self._sums(gradients, c, rows) for rows in folds]
        kernels = slice(splines.width, -1)
        for each in sums:
            each[:, kernels] = each[:, kernels] @ whitener
            each[kernels] = whitener.T @ each[kernels]
        gamma, error, _ = self._solve(sums, splines.layout(len(centres)), folds)
        h = gamma * pad(self._scale, (0, len(centres)), value=1.0)
        basis = Features(splines, Nystrom(2.5, metric, centres, whitener))
        return Trends(basis, pad(h[:, None], (0, 0, 0, 2))), error

    def product(self, folds: list[Tensor], is_trial: bool) -> tuple[Trends, float]:
        """The same with a product. A trial saves time, as its folds share the factor a."""
        splines, scale = self._splines, self._scale
        alone = [self._sums(lambda u, q: (0 * q, q, u), self._axes, rows) for rows in folds]
        factors = self._solve(alone, self._layout, folds).coefficients * scale
        values = splines.combination(factors[:1])(self._u[: constants.SAMPLE_ROWS])
        factors /= values.std(correction=0).clamp_min(TINY)  # the splines have the mean 0

        def sums(factor: Tensor, rows: Tensor) -> Tensor:
            def gradients(u: Tensor, of_splines: Tensor) -> tuple[Tensor, Tensor, Tensor]:
                curves = splines(u)
                q = torch.cat([of_splines, (curves @ factor)[:, None] * of_splines], 1)
                z = of_splines * factor @ self._axes * self._inverse  # ∇a
                return pad(curves * scale, (splines.width, 0)), q, z

            return self._sums(gradients, self._axes.repeat(2, 1), rows)

        layout = splines.layout(rank=splines.width)  # all of b has one variance
        gamma, error, prior = self._solve([sums(factors[0], rows) for rows in folds], layout, folds)
        for k in () if is_trial else range(len(folds)):
            others = torch.cat(folds[:k] + folds[k + 1 :])
            gamma[k + 1] = Moments.of(sums(factors[k + 1], others)).solve(*prior)[0]
        h, b = (each * scale for each in gamma.chunk(2, 1))
        basis = Features(splines, Nystrom.of(self._u[:0], self._spread, 2.5))
        return Trends(basis, torch.stack([h, factors, b], 1)), error

    def _sums(self, gradients: _Gradients, c: Tensor, rows: Tensor) -> Tensor:
        """Σ_i p_i [J_i s_i]ᵀ W [J_i s_i] over the ``rows``, for the features' gradients J_i.

        It is worked out from P, Q, z and c, since J would need a whole table for each input.
        """
        splines, weights = self._splines, self._weights

        def of_chunk(u: Tensor, slopes: Tensor, precision: Tensor) -> Tensor:
            p, q, z = gradients(u, (splines(u + _STEP) - splines(u - _STEP)) / (2 * _STEP))
            p, q, s = (each * precision.sqrt()[:, None] for each in (p, q, slopes))
            zw, sw = z @ weights, s @ weights
            half = p.T @ (p * (zw * z).sum(1, keepdim=True) / 2 + q * (zw @ c.T))
            square = gram(q) * (c @ weights @ c.T)
            square.diagonal().add_(_ROUNDING * square.diagonal().max())
            square += half + half.T
            cross = (sw * z).sum(1) @ p + (q * (sw @ c.T)).sum(0)
            last = torch.cat([cross, (sw * s).sum()[None]])
            return torch.cat([torch.column_stack([square, cross]), last[None]])

        columns = self._u[rows], self._slopes[rows], self._precision[rows]
        return over_rows(of_chunk, *columns, width=len(c))

    def _solve(self, sums: list[Tensor], layout: Layout, folds: list[Tensor]) -> _Solution:
        """The regression, from the ``sums`` of each fold."""
        # Each input's line is as free as the level, or a basket's would leave its direction.
        is_line, d = layout.part == Part.LINEAR, len(self._spread)
        layout = Layout(layout.part.where(~is_line, Part.LEVEL), layout.input.where(~is_line, d))
        total = sum(sums[1:], sums[0])
        count = self._worth * int(self._precision[torch.cat(folds)].count_nonzero())
        found = maximize_evidence(
            Moments.of(total, count), layout, Variances.initial(self._splines)
        )
        prior = found.prior(layout), found.noise
        kept = chain([total], (total - each for each in sums))
        gamma = torch.stack([Moments.of(each).solve(*prior)[0] for each in kept])
        # The squared error of γ on a fold is tᵀ (its sums) t, for t = (−γ, 1).
        errors = [
            t @ each @ t for t, each in zip(pad(-gamma[1:], (0, 1), value=1), sums, strict=True)
        ]
        return _Solution(gamma, float(sum(errors)), prior)
