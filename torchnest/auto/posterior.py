"""Step 8. The distribution of Z = f(X) given the samples.

Fitted values are shrunk, so heads are applied to draws that put the unexplained variance back:

    Z = f̂ + g(f̂) + c r̃ + κ φ(x)ᵀδβ,    r̃_i = √p_i (r_i − g(f̂₋ᵢ))

    f̂   the prediction; at a fitted scenario, the leave-one-out one
    g   the ``link``, which straightens the predictions
    r̃   the row's own residual; a new scenario borrows one
    δβ  a draw of the error of the ``coefficients``

c and κ follow from the share s of Var r̃ that belongs to f and not to the noise (``roughness``).
Count variances in units of Var r̃, and take rows of equal precision. Then f − f̂ has the variance s.
Given r̃, it has the mean s r̃ and the variance s (1 − s). The model supposes the share s₀, so that
is about the variance of φᵀδβ, and κ scales it down to what is wanted:

    κ² s₀ = (1 − s) min(s, s₀),    c² = s − κ² s₀.

For s ≤ s₀ this gives c = s, the Gaussian posterior. A share beyond s₀ is too rough for the smooth
draws, and goes to c instead. As s rises to 1 so does c, and Z falls back on the inner averages.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchnest._random import Stream
from torchnest.auto import constants
from torchnest.auto.coefficients import draw_errors, draw_prior_effects
from torchnest.auto.link import Link
from torchnest.auto.model.gp import LowRankGP
from torchnest.auto.roughness import draw_shares, model_share
from torchnest.inference.surface import Surface
from torchnest.models.linalg import TINY
from torchnest.samples import Averages


@dataclass(frozen=True, eq=False)
class Posterior(Surface):
    model: LowRankGP
    link: Link
    errors: Tensor  # (draws, features) of δβ, at the tuned prior variances
    prior_effects: Tensor  # (draws, features) of how β would move with other prior variances
    model_share: float  # s₀
    shares: Tensor  # (draws,) of s
    residual: Tensor  # (n,) r̃
    seed: int

    random: ClassVar[bool] = True

    @classmethod
    def of(
        cls, model: LowRankGP, hyperparameters: dict[str, float], rows: Averages, seed: int
    ) -> Posterior:
        stream = Stream(seed, "posterior", model.x.device)
        errors, refit_residuals = draw_errors(model, stream)
        link = Link.of(model, refit_residuals, stream)
        # Every row hides a like part of f, so a noisier row's residual counts for less.
        precision = 1 / model.noise
        precision = precision / precision.mean()
        residual = (model.y - model.loo() - link(model.loo())) * precision.sqrt()
        own_share = model_share(residual, precision, model.loo_variance)
        shares = draw_shares(residual, precision, own_share, rows, stream)
        prior_effects = draw_prior_effects(model, stream)
        return cls(
            y=model.y,
            model=model,
            hyperparameters=hyperparameters,
            link=link,
            errors=errors,
            prior_effects=prior_effects,
            model_share=own_share,
            shares=shares,
            residual=residual,
            seed=seed,
        )

    def paired(self, blocks: Iterable[Tensor] | None, count: int, dy: Tensor | None) -> Tensor:
        """Z for δβ and for −δβ, with all else at its best estimate."""
        # Opposite draws cancel to first order, so a few suffice where scenarios are many.
        pairs = _within(constants.PAIRS, constants.PAIRED_VALUES // count)
        kappa, c = self._mix(self.shares.median())
        coefficients = self.coefficients(dy)
        prediction, spread = self._predict(blocks, coefficients, kappa * self.errors[:pairs])

        held_out = self.model.loo()
        residual = self.residual
        if dy is not None:
            # Approximately: f̂₋ᵢ moves as the fit does, and r̃ takes the rest of the change of ȳ.
            refitted = self.evaluate(None, coefficients - coefficients.detach())
            held_out = held_out + refitted
            residual = residual + dy - refitted

        if blocks is None:
            prediction = held_out
        else:
            residual = self._by_prediction(residual)[self._lenders(prediction.detach())]
        centre = prediction + self.link(prediction) + c * residual
        return torch.stack([centre + spread, centre - spread])

    def perturbed(self, x: Tensor | None) -> Tensor:
        """Z for a draw of each of δβ, the prior variances, g, s and any borrowed r̃."""
        count = _within(constants.PERTURBED_SCENARIOS, constants.PERTURBED_PER_ROW * len(self.y))
        # Only c follows the draws of s: a smaller share must not also shrink the error of β.
        kappa, _ = self._mix(self.shares.median())
        _, c = self._mix(self.shares)
        deviations = kappa * (self._prior_allowance(kappa) * self.errors + self.prior_effects)
        scenarios = (self.model.x if x is None else x)[:count]
        prediction, spread = self._predict([scenarios], self.model.coefficients, deviations)

        if x is None:
            prediction = self.model.loo()[:count]
        z = self.link.errors(prediction).add_(spread).add_(prediction + self.link(prediction))
        if x is None:
            return z.addr_(c, self.residual[:count])
        return z.add_(self._resampled_residuals(prediction, c))

    def _predict(
        self, blocks: Iterable[Tensor] | None, coefficients: Tensor, deviations: Tensor
    ) -> tuple[Tensor, Tensor]:
        """φᵀ``coefficients`` and φᵀ``deviations``, with φ worked out once."""
        both = self.evaluate(blocks, torch.cat([coefficients[None], deviations]))
        return both[0], both[1:]

    def _mix(self, share: Tensor) -> tuple[Tensor, Tensor]:
        """κ and c for the share s."""
        smooth = (1 - share) * share.clamp_max(self.model_share)
        return (smooth / self.model_share).sqrt(), (share - smooth).clamp_min(0).sqrt()

    def _prior_allowance(self, kappa: Tensor) -> Tensor:
        """A random factor for each δβ: the more of Var Z they supply, the more the prior counts."""
        supplied = kappa**2 * self.model.loo_variance.mean()
        variance = (supplied + self.model.loo().var()).clamp_min(TINY)
        log_error = constants.PRIOR_ALLOWANCE * supplied / variance
        normal = Stream(self.seed, "prior", kappa.device).normal(len(self.errors), 1)
        return (log_error * normal / 2).exp()

    def _by_prediction(self, residual: Tensor) -> Tensor:
        return residual[self.model.loo().argsort()]

    def _lenders(self, prediction: Tensor) -> Tensor:
        """A new scenario borrows the residual of the row whose prediction has a like rank."""
        count = len(prediction)
        positions = torch.arange(count, device=prediction.device)
        ranks = (2 * positions + 1) * len(self.y) // (2 * count)
        return torch.empty_like(ranks).scatter_(0, prediction.argsort(), ranks)

    def _resampled_residuals(self, prediction: Tensor, c: Tensor) -> Tensor:
        """c r̃ for each draw. Only n residuals are lent, so they are resampled among neighbours."""
        lenders, lender_of = self._lenders(prediction).unique(return_inverse=True)
        stream = Stream(self.seed, "residuals", prediction.device)
        shifts = stream.integers(2 * constants.NEIGHBOURS + 1, len(c), len(lenders))
        ranks = (lenders + shifts - constants.NEIGHBOURS).clamp_(0, len(self.y) - 1)
        return self._by_prediction(self.residual)[ranks].mul_(c[:, None])[:, lender_of]


def _within(bounds: tuple[int, int], value: int) -> int:
    return min(max(value, bounds[0]), bounds[1])
