"""A quick fit of each part's E[Y_k | X], beside the full one of their total:

    h_k(x) = level + Σ_j spline_kj(x_j) + a broken line in f̂(x) + any products x_i x_j.

A contribution needs only E[Z_k | Z], which the broken line keeps right over the fitted law,
whatever the other terms miss. All parts share the features Φ and their Gram matrix, and each has
prior variances of its own, so that a hedge is seen even where it cancels in the total. The letters
are those of ``auto/__init__.py``.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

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
from torchnest.models.linalg import row_chunks, times_upper
from torchnest.models.splines import Splines
from torchnest.parts.misfit import interactions, nearest_rows

_FIRST_STEPS = 12  # Cost: the steps that raise each part's evidence at first,
_FURTHER_STEPS = 4  # and the further steps once products are added.


class Proxies:
    """The fits of all parts.

    Args:
        model: The fit of the total.
        y: The parts' inner averages in its rows, ``(n, parts)``.
        counts: The inner samples of each row.
        clusters: Those of the rows, or None.

    Attributes:
        residuals: The leave-one-out ones, ``(n, parts)``. Only the tuning rows have their own
            leverages, and the others their mean.
    """

    def __init__(self, model: Smoother, y: Tensor, counts: Tensor, clusters: Tensor | None) -> None:
        self._clusters = clusters
        self._x = model.x
        # Leave-one-out predictions would not do: beside the splines, they reveal each row's noise.
        self._prediction = model.evaluate(model.x, model.coefficients)
        self._precision = counts / counts.mean()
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
        product = y.new_zeros(self._width, self._width)
        cross = y.new_zeros(y.shape[1], self._width)
        for features, precision, values in self._chunks(y):
            product += features.T * precision @ features
            cross += values.T * precision @ features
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
        values = []
        for rows, f in self._split(x, prediction):
            u = self._splines.standardize(rows)
            values.append(combine(u).T + self._not_additive(u, f) @ rest.T)
        return torch.cat(values) + self._centre

    def nearest(self, x: Tensor) -> Tensor:
        """The number of the tuning row that is nearest to each scenario."""
        fitted = self._x[: constants.TUNING_ROWS]
        return nearest_rows(*map(self._splines.standardize, (x, fitted)))

    def covariance(self, x: Tensor, prediction: Tensor, masses: Tensor) -> Tensor:
        """The covariance of the errors of Σ_j g_j h_k(x_j), for each row g of the ``masses``.

        With φ̄ = Σ_j g_j φ(x_j), row i moves that sum by t_ik = p_i r_ik φ_iᵀ S_k φ̄ / σ_k². So the
        noise gives Σ_i t_ik t_il, and smoothing adds φ̄ᵀ S_k V_k⁻¹ S_k φ̄ on the diagonal. The terms
        of a cluster count as one.

        Returns:
            ``(len(masses), parts, parts)``.
        """
        means = [g.T @ self._features(x, f) for x, f, g in self._split(x, prediction, masses.T)]
        mean = torch.stack(means).sum(0)
        responses = []
        smoothing = []
        for _, root, prior, noise in self._solved():
            response = mean @ root @ root.T
            responses.append(response / noise)
            smoothing.append((response.square() / prior).sum(1))
        covariance = torch.diag_embed(torch.stack(smoothing, 1) * self._scale.square())
        response = torch.stack(responses, -1)
        chunks = self._chunks(self.residuals)
        terms: Iterable[Tensor] = (rows @ response * (p[:, None] * r) for rows, p, r in chunks)
        if self._clusters is not None:
            by_row = torch.cat(list(terms), 1).transpose(0, 1)
            terms = [group_sums(by_row, self._clusters).transpose(0, 1)]
        return sum((each.mT @ each for each in terms), covariance)

    def _solved(self) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """Each part's μ, root of S, V and σ². The roots would take too much memory to keep."""
        for moments, (prior, noise) in zip(self._moments, self._tuned, strict=True):
            yield *moments.solve(prior, noise), prior, noise

    def _chunks(self, table: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """The fitted rows' features and precisions, beside their rows of the ``table``."""
        columns = self._x, self._prediction, self._precision, table
        for x, prediction, precision, values in self._split(*columns):
            yield self._features(x, prediction), precision, values

    def _split(self, *columns: Tensor) -> Iterator[tuple[Tensor, ...]]:
        return zip(*(row_chunks(column, self._width) for column in columns), strict=True)

    def _features(self, x: Tensor, prediction: Tensor) -> Tensor:
        u = self._splines.standardize(x)
        return torch.cat([self._splines(u), self._not_additive(u, prediction)], 1)

    def _not_additive(self, u: Tensor, prediction: Tensor) -> Tensor:
        line = hinges(self._knots, prediction) / self._spread
        return torch.cat([line, u[:, self._pairs[0]] * u[:, self._pairs[1]]], 1)
