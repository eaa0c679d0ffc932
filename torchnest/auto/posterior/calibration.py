"""The calibration g, which corrects the predictions by their own residuals.

    r_i = g(f̂₋ᵢ) + noise,    g(t) = level + B(t, s)ᵀb

If E[r | f̂] = 0, smoothing biases no head to first order, whatever its influence function. So adding
g is the one-step correction of semiparametric statistics, made once for all heads.

B holds a slope, and a hinge at each of some knots that reach far into both tails, less their
precision-weighted means. A coefficient is thus a change of slope, which has no units. A tail has
few rows, and a free hinge there would add more variance than it usually removes bias. So b has a
heavy-tailed prior: most fits need no correction, and some need a large one.

    b_k ~ N(0, a²),    log a uniform

A fit that misses much of f may well miss a bend, so the lower bound of a grows with the share of f
that the fit misses.

The last feature of B is the scenario's ``convexity`` s, whose prior has a scale of its own.
The posterior is a mixture over a sample of these priors, each weighted by its evidence. Its spread
is the error that remains, including any bias that the rows are too few to show.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchnest._runtime.seeding import Stream
from torchnest.auto import constants
from torchnest.auto.posterior.bins import tail_knots
from torchnest.models.linalg import TINY, by_rows, over_rows

# No residual is taken to be known better than this share of the predictions' range, so that the
# solves stay regular where there is no noise and knots coincide.
_RESOLUTION = 1e-4


class Calibration:
    """The calibration g, fitted to the leave-one-out residuals.

    Args:
        prediction: The leave-one-out prediction f̂₋ᵢ of each row.
        convexity: The feature s_i of each row.
        residual: The leave-one-out residual r_i of each row.
        variance: The variance of each residual, estimated from its bin and not from itself.
        missed: The share of the variance of f that the predictions miss, by their model.
        stream: The source of the priors.
        refitted: How many of the first rows ``draw_errors`` will be given, if not all.
    """

    def __init__(
        self,
        prediction: Tensor,
        convexity: Tensor,
        residual: Tensor,
        variance: Tensor,
        missed: float,
        stream: Stream,
        refitted: int | None = None,
    ) -> None:
        self.knots = calibration_knots(prediction)
        resolution = _RESOLUTION * (self.knots[-1] - self.knots[0])
        variance = (variance + resolution.square()).clamp_min_(TINY)
        shares = variance.min() / variance
        shares /= shares.sum()
        self._means = over_rows(
            lambda t, s, each: each @ self._features(t, s), prediction, convexity, shares
        )
        self._level = shares @ residual
        self._refitted = prediction[:refitted], convexity[:refitted]
        self._variance = variance[:refitted].clone()  # a view would keep all rows
        self._shares = shares[:refitted].clone()

        def moments(t: Tensor, s: Tensor, residual: Tensor, variance: Tensor) -> Tensor:
            basis = self.basis(t, s)
            return basis.T / variance @ torch.column_stack([basis, residual - self._level])

        both = over_rows(moments, prediction, convexity, residual, variance)
        product, cross = both[:, :-1], both[:, -1]  # BᵀPB and BᵀPr

        # From here, a row for each prior. With D = diag(scales), the covariance of b is
        # D (D BᵀPB D + I)⁻¹ D, and twice the log evidence is bᵀBᵀPr − log det(D BᵀPB D + I).
        self._scales = _prior_scales(len(cross), missed, stream)
        outer = self._scales[:, :, None] * self._scales[:, None, :]
        values, vectors = torch.linalg.eigh(outer * product)
        values = 1 + values.clamp_min(0)
        self._covariances = outer * (vectors / values[:, None] @ vectors.mT)
        self._fits = self._covariances @ cross
        self._posterior = ((self._fits @ cross - values.log().sum(1)) / 2).softmax(0)
        self.coefficients = self._posterior @ self._fits

    def __call__(self, prediction: Tensor, convexity: Tensor | None = None) -> Tensor:
        """g at each prediction; without the ``convexity``, its broken line alone."""
        s = self._means[-1].expand_as(prediction) if convexity is None else convexity
        return self._level + by_rows(lambda *at: self.basis(*at) @ self.coefficients, prediction, s)

    def basis(self, prediction: Tensor, convexity: Tensor) -> Tensor:
        """B, ``(predictions, features)``."""
        return self._features(prediction, convexity) - self._means

    def _features(self, prediction: Tensor, convexity: Tensor) -> Tensor:
        return torch.column_stack([hinges(self.knots, prediction), convexity])

    def draw_errors(self, refit_residuals: Tensor, stream: Stream) -> Tensor:
        """Draws of the error of the level and of b, ``(draws, 1 + features)``.

        Each draw takes one prior from the mixture, and refits g to the residuals that the matching
        bootstrap refit of β left. So the errors of g and of β are drawn jointly.
        """
        drawn = stream.choices(self._posterior, len(refit_residuals))
        score = refit_residuals / self._variance @ self.basis(*self._refitted)
        score += stream.normal(*score.shape) / self._scales[drawn]
        errors = (self._covariances[drawn] @ score[..., None])[..., 0]
        level = refit_residuals @ self._shares[:, None]
        return torch.cat([level, self._fits[drawn] - self.coefficients + errors], 1)


def calibration_knots(prediction: Tensor) -> Tensor:
    """The knots of the broken line. The last on each side has a few rows beyond it."""
    return tail_knots(prediction, constants.TAILS, constants.NEIGHBOURS)


def hinges(knots: Tensor, prediction: Tensor) -> Tensor:
    """The hinges, each of which opens towards its own tail, and then the slope."""
    middle = len(knots) // 2
    offsets = prediction[:, None] - knots
    lower, upper = offsets.tensor_split([middle], 1)
    return torch.cat([(-lower).relu(), upper.relu(), offsets[:, middle, None]], 1)


def _prior_scales(features: int, missed: float, stream: Stream) -> Tensor:
    """a for each feature of the broken line, and last the scale of s, ``(priors, features)``."""
    least, most = constants.CALIBRATION_SCALES
    least = max(least, min(missed, constants.CALIBRATION_FLOOR))
    line = _log_uniform(least, most, stream)[:, None].expand(-1, features - 1)
    return torch.column_stack([line, _log_uniform(*constants.CONVEXITY_SCALES, stream)])


def _log_uniform(least: float, most: float, stream: Stream) -> Tensor:
    return least * (most / least) ** stream.levels(constants.GRID_POINTS)
