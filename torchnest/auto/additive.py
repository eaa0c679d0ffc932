"""Step 3. Fit the additive part to the tuning rows.

    f(x) = β₀ + Σ_j (β_j u_j + spline_j(u_j))

The marginal likelihood sets the prior variances. The hat matrix is H = QQᵀ with Q = √P Φ S^½ / σ,
so the leverages are h_i = ‖Q_i‖², and the leave-one-out residuals r_i = (ȳ_i − f̂_i) / (1 − h_i).
Where rows come in clusters, the likelihood counts them as the fewer independent rows that they are
worth, and a residual leaves out its whole cluster.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from torchnest.auto import constants
from torchnest.models.clusters import LEVERAGE_GAP, design_effect, leave_clusters_out
from torchnest.models.evidence import Moments, Variances, maximize_evidence
from torchnest.models.linalg import gram, times_upper
from torchnest.models.splines import Splines
from torchnest.models.warp import Warp
from torchnest.samples import Averages

LEAST_SCALE = 1e-100  # adds nothing to a constant ȳ, and its square is still a float


@dataclass(frozen=True, eq=False)
class Standardized:
    """The rows as steps 3 to 7 see them: y = (ȳ − centre) / scale, and the features of x."""

    rows: Averages
    y: Tensor
    centre: Tensor
    scale: Tensor
    splines: Splines

    @classmethod
    def of(cls, rows: Averages, warp: Warp | None) -> Standardized:
        # About the first value, so that a constant ȳ keeps its exact value.
        offsets = rows.y - rows.y[0]
        centre = rows.y[0] + offsets.mean()
        scale = offsets.std(correction=0).clamp_min(LEAST_SCALE)
        splines = Splines.of(rows.x, constants.SPLINES, warp)
        return cls(rows, (rows.y - centre) / scale, centre, scale, splines)

    @property
    def tuning_rows(self) -> int:
        n, d = self.rows.x.shape
        return min(n, max(constants.TUNING_ROWS, constants.TUNING_ROWS_PER_INPUT * d))


@dataclass(frozen=True, eq=False)
class AdditiveFit:
    """A fit to the rows of a ``design``. Like them, Q and the residuals are scaled by √p."""

    design: Design
    variances: Variances
    coefficients: Tensor
    hat_root: Tensor  # Q
    residual: Tensor  # leave-one-out
    design_effect: float = 1.0  # how many of the tuning rows count as one independent row

    @property
    def data(self) -> Standardized:
        return self.design.data

    def predict(self, x: Tensor) -> Tensor:
        """The fitted f, in the units of y."""
        return self.data.splines.evaluate(x, self.coefficients) * self.data.scale + self.data.centre

    def held_out(self, fold: Tensor) -> Tensor:
        """The prediction of ȳ for every row, from the tuning rows of the other folds."""
        data = self.data
        k = len(self.residual)
        root_precision = self.design.root_precision
        fitted = data.splines.evaluate(data.rows.x, self.coefficients)
        errors = (data.y - fitted)[:k] * root_precision
        residual = leave_clusters_out(errors, self.hat_root.__getitem__, fold[:k])
        fitted[:k] = data.y[:k] - residual / root_precision
        return fitted * data.scale + data.centre


class Design:
    """The additive features √P Φ of the first rows: as many as there are precisions."""

    def __init__(self, data: Standardized, precision: Tensor) -> None:
        self.data = data
        self.root_precision = precision.sqrt()
        self.u = data.splines.standardize(data.rows.x[: len(precision)])
        self.clusters = data.rows.select(slice(len(precision))).clusters
        self._matrix = data.splines(self.u).mul_(self.root_precision[:, None])
        self._gram = gram(self._matrix)

    def fit(self, response: Tensor | None = None) -> AdditiveFit:
        """The fit to the standardised averages, or to another standardised ``response``."""
        y = self.data.y[: len(self.u)] if response is None else response
        y = y * self.root_precision
        fit = self._fit(y, len(y))
        if self.clusters is None:
            return fit
        effect = design_effect(fit.residual, fit.hat_root, self.clusters)
        return replace(self._fit(y, len(y) / effect), design_effect=effect)

    def _fit(self, y: Tensor, independent_rows: float) -> AdditiveFit:
        splines = self.data.splines
        layout = splines.layout()
        moments = Moments(self._gram, y @ self._matrix, y @ y, independent_rows)
        variances = maximize_evidence(moments, layout, Variances.initial(splines))
        mean, covariance_root = moments.solve(variances.prior(layout), variances.noise)
        hat_root = times_upper(self._matrix, covariance_root / variances.noise.sqrt())
        errors = y - self._matrix @ mean
        if self.clusters is None:
            residual = errors / (1 - hat_root.norm(dim=1).square()).clamp_min(LEVERAGE_GAP)
        else:
            residual = leave_clusters_out(errors, hat_root.__getitem__, self.clusters)
        return AdditiveFit(self, variances, mean, hat_root, residual)


def fit_additive(rows: Averages) -> AdditiveFit:
    """The fit with equal precisions, on warped inputs if it predicts clearly better on those."""
    plain = _fit(rows, None)
    if (warp := Warp.of(rows.x)) is None:
        return plain
    warped = _fit(rows, warp)
    gain = 2 * len(plain.residual) * (plain.residual.norm() / warped.residual.norm()).log()
    return warped if gain > constants.CLEAR_DEVIANCE else plain


def _fit(rows: Averages, warp: Warp | None) -> AdditiveFit:
    data = Standardized.of(rows, warp)
    return Design(data, data.y.new_ones(data.tuning_rows)).fit()
