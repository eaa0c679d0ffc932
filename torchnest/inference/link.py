"""A calibration of the predictions, which restores a skew or a saturation that the fit missed."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchnest._random import Stream
from torchnest.models.evidence import Weights, learn_weights
from torchnest.models.lowrank import LowRankGP, Moments
from torchnest.models.splines import Splines

_SPLINES = 4
_CLEAR = 8.0  # the gain in deviance below which a link costs more variance than it saves bias


@dataclass(frozen=True, eq=False)
class Link:
    """g(prediction): a shrunken spline of the leave-one-out residuals on their predictions."""

    splines: Splines
    coefficients: Tensor  # (k,)
    deviations: Tensor  # (draws, k)

    @classmethod
    def of(cls, model: LowRankGP, errors: Tensor, stream: Stream) -> Link:
        """``errors`` are the residuals that each draw leaves in the first rows, scaled to all."""
        held_out, residual = model.loo(), model.y - model.loo()
        n, (draws, rows), unit = len(residual), errors.shape, residual.square().mean().sqrt()
        splines = Splines.of(held_out[:, None], _SPLINES)
        basis = _curves(splines, held_out)
        # With little signal, a leave-one-out prediction mostly mirrors its own residual.
        if n < 100 or not 0 < 50 * unit**2 < n * held_out.var():
            none = basis.new_zeros(draws + 1, basis.shape[1])
            return cls(splines, none[0], none[1:])
        weight, y = model.noise.mean() / model.noise, residual / unit
        weighted = basis.T * weight
        moments = Moments(weighted @ basis, weighted @ y, weight @ y.square(), n)
        part, owner = splines.layout()
        layout = part[2:], owner[2:]
        weights = learn_weights(moments, layout, Weights.initial(splines))
        prior = weights.prior(layout)
        mean, root = moments.solve(prior, weights.noise)
        pull = errors @ weighted[:, :rows].T / (unit * weights.noise)
        pull += stream.normal(draws, len(prior)) / prior.sqrt()
        keep = (1 - (_CLEAR * weights.noise / (mean @ moments.cross)).square()).clamp_min(0)
        # What is not kept may still be real, so it stays in the error.
        doubt = (1 - keep) / 2 * stream.normal(draws, 1) * mean
        return cls(splines, keep * mean * unit, (keep.sqrt() * pull @ root @ root.T + doubt) * unit)

    def __call__(self, prediction: Tensor) -> Tensor:
        return _curves(self.splines, prediction) @ self.coefficients

    def spread(self, prediction: Tensor) -> Tensor:
        return self.deviations @ _curves(self.splines, prediction).T


def _curves(splines: Splines, prediction: Tensor) -> Tensor:
    """Without the level and the slope, which the fit has already."""
    return splines(splines.standardize(prediction[:, None]))[:, 2:]
