"""A quick fit of each part's E[Y_k | X], beside the full one of their total:

    h_k(x) = level + Σ_j spline_kj(x_j) + a broken line in f̂(x) + any products x_i x_j.

A contribution needs only E[Z_k | Z], which the broken line keeps right over the fitted law,
whatever the other terms miss. All parts share the features Φ and their Gram matrix, and each has
prior variances of its own, so that a hedge is seen even where it cancels in the total. The letters
are those of ``auto/__init__.py``.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torchnest._data.clusters import group_sums
from torchnest.auto import constants
from torchnest.auto.additive import LEAST_SCALE
from torchnest.auto.posterior.calibration import calibration_knots, hinges
from torchnest.models.base import Smoother
from torchnest.models.clusters import LEVERAGE_GAP
from torchnest.models.evidence import Moments, Variances, maximize_evidence
from torchnest.models.gp import LowRankGP
from torchnest.models.linalg import by_rows, over_rows, times_upper
from torchnest.models.splines import Splines
from torchnest.parts.misfit import interactions

_FIRST_STEPS = 12  # Cost: the most steps that raise each part's evidence.
_FURTHER_STEPS = 4  # Cost: the further steps, if products of inputs are then added.


class Proxies:
    """The fits of all parts.

    Args:
        model: The fit of the total.
        y: The parts' inner averages in its rows, ``(n, parts)``.
        counts: The inner samples of each row.
        clusters: Those of the rows, or None.

    Attributes:
        residuals: The leave-one-out residuals, ``(n, parts)``. To save time, only the tuning rows
            have their leverages worked out. The other rows take the mean of those.
    """

    def __init__(self, model: Smoother, y: Tensor, counts: Tensor, clusters: Tensor | None) -> None:
        self._clusters = clusters
        self._x = model.x
        # Leave-one-out predictions would not do: beside the splines, they reveal each row's noise.
        self._prediction = model.evaluate(model.x, model.coefficients)
        self._precision = counts / counts.mean()
        self._rows = self._x, self._prediction, self._precision
        if isinstance(model, LowRankGP):
            self._splines = model.features.splines
        else:
            self._splines = Splines.of(model.x, constants.SPLINES)
        self._knots = calibration_knots(self._prediction)
        self._spread = self._prediction.std().clamp_min(LEAST_SCALE)
        self._pairs = self._splines.columns.new_zeros(2, 0)
        self._centre = y.mean(0)
        self._scale = y.std(0).clamp_min(LEAST_SCALE)
        y = (y - self._centre) / self._scale
        self._variances = [Variances.initial(self._splines)] * y.shape[1]
        self._fit(y, model.loo(), _FIRST_STEPS)
        rows = slice(constants.TUNING_ROWS)
        self._pairs = interactions(self._splines.standardize(self._x[rows]), self.residuals[rows])
        if self._pairs.numel():
            self._fit(y, model.loo(), _FURTHER_STEPS)

    def _fit(self, y: Tensor, held_out: Tensor, steps: int) -> None:
        """Fit the standardised ``y``. ``held_out`` is the total's leave-one-out prediction."""
        # The line and the products share one variance.
        layout = self._splines.layout(rank=len(self._knots) + 1 + self._pairs.shape[1])
        self._width = len(layout.part)

        def products(x: Tensor, prediction: Tensor, precision: Tensor, values: Tensor) -> Tensor:
            features = self._features(x, prediction)
            return torch.cat([each.T * precision @ features for each in (features, values)])

        sums = over_rows(products, *self._rows, y, width=self._width)
        product, cross = sums.tensor_split([self._width])  # ΦᵀPΦ, and each part's ΦᵀPy
        totals = self._precision @ y.square()
        self._moments = [
            Moments(product, *each, len(y)) for each in zip(cross, totals, strict=True)
        ]
        self._variances = [
            maximize_evidence(moments, layout, start, steps)
            for moments, start in zip(self._moments, self._variances, strict=True)
        ]
        self._tuned = [(each.prior(layout), each.noise) for each in self._variances]

        rows = slice(constants.TUNING_ROWS)
        first = self._features(self._x[rows], self._prediction[rows])
        means = []
        leverage = torch.empty_like(y)
        for k, (mean, root, _, noise) in enumerate(self._solved()):
            means.append(mean)
            own = times_upper(first, root).square_().sum(1) * self._precision[rows] / noise
            leverage[:, k] = own.mean()
            leverage[rows, k] = own
        self._coefficients = torch.stack(means) * self._scale[:, None]
        errors = y * self._scale + self._centre - self(self._x, held_out)
        self.residuals = errors / (1 - leverage).clamp_min(LEVERAGE_GAP)

    def __call__(self, x: Tensor, prediction: Tensor) -> Tensor:
        """Each part's h, ``(len(x), parts)``, given the ``prediction`` of the total at ``x``."""
        additive, rest = self._coefficients.tensor_split([self._splines.width], 1)
        combine = self._splines.combination(additive)

        def of_chunk(rows: Tensor, f: Tensor) -> Tensor:
            u = self._splines.standardize(rows)
            return combine(u) + rest @ self._not_additive(u, f).T

        return by_rows(of_chunk, x, prediction, width=self._width).T + self._centre

    def nearest(self, x: Tensor) -> Tensor:
        """The number of the tuning row that is nearest to each scenario."""
        u, fitted = map(self._splines.standardize, (x, self._x[: constants.TUNING_ROWS]))
        # The nearest row b to a has the largest aᵀb − ‖b‖² / 2.
        half_norms = fitted.square().sum(1) / 2
        return by_rows(lambda a: (a @ fitted.T).sub_(half_norms).argmax(1), u, width=len(fitted))

    def covariance(self, x: Tensor, prediction: Tensor, masses: Tensor) -> Tensor:
        """The covariance of the errors of Σ_j g_j h_k(x_j), for each row g of the ``masses``.

        With φ̄ = Σ_j g_j φ(x_j), row i moves that sum by t_ik = p_i r_ik φ_iᵀ S_k φ̄ / σ_k². So the
        noise gives Σ_i t_ik t_il, and smoothing adds φ̄ᵀ S_k V_k⁻¹ S_k φ̄ on the diagonal. The terms
        of a cluster count as one.

        Returns:
            ``(len(masses), parts, parts)``.
        """
        scenarios = x, prediction, masses.T
        mean = over_rows(lambda x, f, g: g.T @ self._features(x, f), *scenarios, width=self._width)
        responses = []
        smoothing = []
        for _, root, prior, noise in self._solved():
            response = mean @ root @ root.T
            responses.append(response / noise)
            smoothing.append((response.square() / prior).sum(1))
        covariance = torch.diag_embed(torch.stack(smoothing, 1) * self._scale.square())
        response = torch.stack(responses, -1)

        def terms(x: Tensor, f: Tensor, p: Tensor, r: Tensor) -> Tensor:
            """t, ``(len(masses), parts, rows)``."""
            return (self._features(x, f) @ response * (p[:, None] * r)).mT

        def products(*chunk: Tensor) -> Tensor:
            t = terms(*chunk)
            return t @ t.mT

        rows = *self._rows, self.residuals
        if self._clusters is None:
            return covariance + over_rows(products, *rows, width=self._width)
        t = group_sums(by_rows(terms, *rows, width=self._width).movedim(-1, 0), self._clusters)
        return covariance + torch.einsum("chk,chl->hkl", t, t)

    def _solved(self) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """Each part's μ, root of S, V and σ². The roots would take too much memory to keep."""
        for moments, (prior, noise) in zip(self._moments, self._tuned, strict=True):
            yield *moments.solve(prior, noise), prior, noise

    def _features(self, x: Tensor, prediction: Tensor) -> Tensor:
        u = self._splines.standardize(x)
        return torch.cat([self._splines(u), self._not_additive(u, prediction)], 1)

    def _not_additive(self, u: Tensor, prediction: Tensor) -> Tensor:
        line = hinges(self._knots, prediction) / self._spread
        return torch.cat([line, u[:, self._pairs[0]] * u[:, self._pairs[1]]], 1)
