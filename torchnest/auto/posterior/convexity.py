"""The convexity that a fit has shrunk away, as one more feature of the ``calibration``.

A loss that compounds, as exp(wᵀx) does, has many small terms of high order that all push its tail
the same way. The prior takes them to be independent and shrinks each, so the tail is understated.
They are the terms of the fit's own square, so one coefficient can restore them together. This is
Tukey's (1949) one degree of freedom for non-additivity:

    s(x) = q(x) − φ(x)ᵀγ,    q = (f̂ − median f̂)² / sd f̂,    γ = the model's own fit to q.

Only s, the part of the square that the model cannot reproduce, shows in its residuals. Past the
fitted predictions q goes on as a straight line, as the splines do.

The calibration regresses the residual r_i on s_i, so s_i must not depend on y_i. Otherwise it would
explain the noise away, and both the tail and its error would shrink. Leaving row i out of γ is not
enough, since y_i also moves each f̂_j, by H_ji r_i for the hat matrix H. To first order, s_i gains

    q(f̂_i) − q(f̂₋ᵢ) − r_i Σ_{j≠i} H_ij H_ji q′(f̂_j) / (1 − h_i),

where H_ij H_ji = (a_iᵀa_j)² for a_i = Uᵀφ_i / √noise_i. That term is subtracted again.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchnest._runtime.seeding import running_sums
from torchnest.auto import constants
from torchnest.models.clusters import LEVERAGE_GAP
from torchnest.models.gp import LowRankGP
from torchnest.models.linalg import TINY, by_rows, over_rows, times_upper


class Convexity:
    """The feature s of a model.

    Attributes:
        coefficients: ``(2, features)``: those of f̂, and γ.
        held_out: s at each fitted row, from the other rows alone.
    """

    def __init__(self, model: LowRankGP) -> None:
        gap = (model.noise / (model.noise + model.loo_variance)).clamp_min_(LEVERAGE_GAP)  # 1 − h
        fitted = model.y.lerp(model.loo(), gap)
        self._centre = fitted.median()
        self._scale = fitted.std().clamp_min(TINY)
        self._ends = (fitted - self._centre).aminmax()
        square = by_rows(self._square, fitted)
        self.coefficients = torch.stack([model.coefficients, model.solve(square)])
        self.held_out = square.sub_(model.evaluate(model.x, self.coefficients[1])).div_(gap)

        rows, weights = _sample_by_leverage(1 - gap)
        prediction = model.loo()[rows]
        slopes = 2 * (fitted[rows] - self._centre) / self._scale  # q′
        through_others = _through_others(model, rows, weights * slopes) / gap[rows]
        own = self._square(fitted[rows]) - self._square(prediction)
        own -= (model.y[rows] - prediction) * through_others
        self.held_out[rows] -= weights * own
        self._reach = constants.CONVEXITY_REACH * self.held_out.abs().max()

    def __call__(self, values: Tensor) -> Tensor:
        """s at some scenarios, from the ``values`` there of the two rows of ``coefficients``."""
        # Far from all rows the fit to q may go anywhere, and nothing has tested s there.
        return (self._square(values[0]) - values[1]).clamp(-self._reach, self._reach)

    def _square(self, fitted: Tensor) -> Tensor:
        offset = fitted - self._centre
        inside = offset.clamp(*self._ends)
        return inside / self._scale * (2 * offset - inside)


def _sample_by_leverage(leverage: Tensor) -> tuple[Tensor, Tensor]:
    """Rows that stand for all in a sum whose terms grow with the leverage, and their weights.

    The rows are in a random order, so a systematic sample serves.
    """
    chances = (leverage / constants.CONVEXITY_LEVERAGE).clamp_max_(1)
    reached = running_sums(chances).add_(0.5).floor_()
    (rows,) = reached.diff(prepend=reached.new_zeros(1)).nonzero(as_tuple=True)
    return rows, 1 / chances[rows]


def _through_others(model: LowRankGP, rows: Tensor, slopes: Tensor) -> Tensor:
    """Σ_{j≠i} (a_iᵀa_j)² slopes_j, for i and j among the ``rows``."""
    width = model.features.width

    def whitened(chunk: Tensor) -> Tensor:
        a = times_upper(model.features(model.x[chunk]), model.covariance_root)
        return a.div_(model.noise[chunk].sqrt()[:, None])

    def products(chunk: Tensor, its_slopes: Tensor) -> Tensor:
        a = whitened(chunk)
        return a.T * its_slopes @ a

    product = over_rows(products, rows, slopes, width=width)

    def sums(chunk: Tensor, its_slopes: Tensor) -> Tensor:
        a = whitened(chunk)
        return (a @ product * a).sum(1) - a.square().sum(1).square() * its_slopes

    return by_rows(sums, rows, slopes, width=width)
