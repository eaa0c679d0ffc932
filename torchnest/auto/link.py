"""For step 8: a calibration g, which corrects the predictions by their own residuals.

    r_i = g(f̂₋ᵢ) + noise,    g(t) = level + B(t)ᵀb

If E[r | f̂] = 0, smoothing biases no head to first order, whatever its influence function. So adding
g is the one-step correction of semiparametric statistics, made once for all heads.

B holds a slope, and a hinge at each of some knots that reach far into both tails, less their
precision-weighted means. A coefficient is thus a change of slope, which has no units. A tail has
few rows, and a free hinge there would add more variance than it usually removes bias. So b has a
heavy-tailed prior: most fits need no correction, and some need a large one.

    b_k ~ N(0, (s u_k)²),    log s uniform,    log u_k normal

A fit that misses much of f may well miss a bend, so the least s grows with the share that it
misses. The posterior is a mixture over a sample of these priors, each weighted by its evidence. Its
spread is the error that remains, including any bias that the rows are too few to show.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchnest._random import Stream
from torchnest._weights import probabilities
from torchnest.auto import constants
from torchnest.auto.bands import tail_knots
from torchnest.models.linalg import TINY

# No residual is taken to be known better than this share of the predictions' range, so that the
# solves stay regular where there is no noise and knots coincide.
_RESOLUTION = 1e-4


class Link:
    """The link of some rows.

    Args:
        prediction: f̂₋ᵢ.
        residual: r_i.
        variance: That of each residual, from its band and not from itself.
        missed: The share of the variance of f that the predictions miss, by their model.
        stream: The source of the priors.
    """

    def __init__(
        self,
        prediction: Tensor,
        residual: Tensor,
        variance: Tensor,
        missed: float,
        stream: Stream,
    ) -> None:
        self.knots = tail_knots(prediction, constants.LINK_TAILS, constants.LINK_LEAST_ROWS)
        self._prediction = prediction
        resolution = _RESOLUTION * (self.knots[-1] - self.knots[0])
        self._variance = (variance + resolution.square()).clamp_min(TINY)
        self._shares = probabilities(prediction, self._variance.min() / self._variance)
        self._means = self._shares @ _hinges(self.knots, prediction)
        self._level = self._shares @ residual
        basis = self.basis(prediction)
        weighted = basis.T / self._variance  # BᵀP

        # From here, a row for each prior. With D = diag(s u), the covariance of b is
        # D (D BᵀPB D + I)⁻¹ D, and twice the log evidence is bᵀBᵀPr − log det(D BᵀPB D + I).
        self._scales = _prior_scales(basis.shape[1], missed, stream)
        outer = self._scales[:, :, None] * self._scales[:, None, :]
        values, vectors = torch.linalg.eigh(outer * (weighted @ basis))
        values = 1 + values.clamp_min(0)
        self._covariances = outer * (vectors / values[:, None] @ vectors.mT)
        cross = weighted @ (residual - self._level)
        self._fits = self._covariances @ cross
        self._posterior = ((self._fits @ cross - values.log().sum(1)) / 2).softmax(0)
        self.coefficients = self._posterior @ self._fits

    def __call__(self, prediction: Tensor) -> Tensor:
        """g at each prediction."""
        return self._level + self.basis(prediction) @ self.coefficients

    def basis(self, prediction: Tensor) -> Tensor:
        """B, ``(predictions, features)``."""
        return _hinges(self.knots, prediction) - self._means

    def draw_errors(self, refit_residuals: Tensor, stream: Stream) -> Tensor:
        """Draws of the error of the level and of b, ``(draws, 1 + features)``, for ``errors``.

        Each takes a prior from the posterior. Within it, g is refitted to what a refit of β left
        of its random signs, so that the two errors are drawn jointly.
        """
        draws, k = refit_residuals.shape
        drawn = stream.choices(self._posterior, draws)
        score = refit_residuals / self._variance[:k] @ self.basis(self._prediction[:k])
        score += stream.normal(*score.shape) / self._scales[drawn]
        errors = (self._covariances[drawn] @ score[..., None])[..., 0]
        level = refit_residuals @ self._shares[:k, None]
        return torch.cat([level, self._fits[drawn] - self.coefficients + errors], 1)

    def errors(self, drawn: Tensor, prediction: Tensor) -> Tensor:
        """The ``drawn`` errors of g at each prediction, ``(draws, predictions)``."""
        return torch.addmm(drawn[:, :1], drawn[:, 1:], self.basis(prediction).T)


def _hinges(knots: Tensor, prediction: Tensor) -> Tensor:
    """The hinges, each of which opens towards its own tail, and then the slope."""
    middle = len(knots) // 2
    offsets = prediction[:, None] - knots
    lower, upper = offsets.tensor_split([middle], 1)
    return torch.cat([(-lower).relu(), upper.relu(), offsets[:, middle, None]], 1)


def _prior_scales(features: int, missed: float, stream: Stream) -> Tensor:
    """s u, ``(priors, features)``."""
    normal = stream.normal(constants.LINK_PRIORS, features)
    local = (constants.LINK_LOCAL_SCALE * normal - constants.LINK_LOCAL_SCALE**2 / 2).exp()
    least, most = constants.LINK_SCALES
    least = max(least, min(missed, constants.LINK_FLOOR))
    common = least * (most / least) ** stream.levels(constants.LINK_PRIORS)
    return common[:, None] * local
