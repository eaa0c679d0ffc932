"""For step 8: a calibration g, which restores a skew or a saturation that the fit missed.

    r_i ≈ g(f̂₋ᵢ) = k B(f̂₋ᵢ)ᵀb,    k = max(1 − (D₀ / D)², 0)

B holds a few splines of the prediction, without the level and the slope that the fit has already.
b is their fit to the leave-one-out residuals, and D the deviance that it gains. The factor k drops
a link whose gain is below D₀, which is ``LINK_DEVIANCE``, and keeps nearly all of a clear one.
"""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchnest._random import Stream
from torchnest.auto import constants
from torchnest.auto.model.evidence import Moments, Variances, maximize_evidence
from torchnest.auto.model.gp import LowRankGP
from torchnest.auto.model.splines import Layout, Splines

_CURVES = slice(2, None)  # the features of one input, past its level and its slope


@dataclass(frozen=True, eq=False)
class Link:
    splines: Splines
    coefficients: Tensor  # (splines,) k b
    deviations: Tensor  # (draws, splines) of their error

    @classmethod
    def of(cls, model: LowRankGP, refit_residuals: Tensor, stream: Stream) -> Link:
        """``refit_residuals`` are from ``draw_errors``, so that both errors are drawn jointly."""
        prediction = model.loo()
        residual = model.y - prediction
        scale = residual.square().mean().sqrt()
        n = len(residual)
        draws, rows = refit_residuals.shape
        splines = Splines.of(prediction[:, None], constants.LINK_SPLINES)
        basis = _basis(splines, prediction)
        has_signal = 0 < constants.LINK_LEAST_SIGNAL * scale**2 < n * prediction.var()
        if n < constants.LINK_LEAST_ROWS or not has_signal:
            width = basis.shape[1]
            return cls(splines, basis.new_zeros(width), basis.new_zeros(draws, width))

        precision = model.noise.mean() / model.noise
        y = residual / scale
        weighted = basis.T * precision
        moments = Moments(weighted @ basis, weighted @ y, precision @ y.square(), n)
        layout = Layout(*(column[_CURVES] for column in splines.layout()))
        variances = maximize_evidence(moments, layout, Variances.initial(splines))
        prior = variances.prior(layout)
        mean, root = moments.solve(prior, variances.noise)
        # (D₀ / D)², with D = bᵀBᵀPr / σ²
        weakness = (constants.LINK_DEVIANCE * variances.noise / (mean @ moments.cross)).square()
        kept = (1 - weakness).clamp_min(0)

        # The error of b is drawn as that of β is, by refits to the same random signs.
        score = refit_residuals @ weighted[:, :rows].T / (scale * variances.noise)
        score += stream.normal(draws, len(prior)) / prior.sqrt()
        error = kept.sqrt() * score @ root @ root.T
        # What is dropped may still be real, so it stays in the error.
        dropped = (1 - kept) * constants.LINK_DROPPED_ERROR * stream.normal(draws, 1) * mean
        return cls(splines, kept * mean * scale, (error + dropped) * scale)

    def __call__(self, prediction: Tensor) -> Tensor:
        """g at each prediction."""
        return _basis(self.splines, prediction) @ self.coefficients

    def errors(self, prediction: Tensor) -> Tensor:
        """Draws of the error of g, ``(draws, predictions)``."""
        return self.deviations @ _basis(self.splines, prediction).T


def _basis(splines: Splines, prediction: Tensor) -> Tensor:
    return splines(splines.standardize(prediction[:, None]))[:, _CURVES]
