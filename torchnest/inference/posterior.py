"""The distribution of Z = f(X) given the samples.

Fitted values are shrunk, so heads are applied to draws that put the unexplained variance back:

    Z = prediction + link(prediction) + κ · (draw of the smooth part) + c · (residual)

Where the noise dominates, that variance is the model's and the draws carry it. Where the
replicates show that the residuals belong to f, c rises to 1 and Z falls back on the averages.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnest._random import Stream
from torchnest.inference.link import Link
from torchnest.inference.surface import Surface
from torchnest.models.linalg import row_chunks
from torchnest.models.lowrank import LowRankGP
from torchnest.models.splines import LINEAR, PARTS
from torchnest.samples import Samples

_DRAWS = 128
_WINDOW = 8  # ranks, either way, among which a residual is resampled
_BIAS_DOUBT = 1.5  # the least error of the Matérn log weight, which stands for its smoothing bias
_PRIOR_DOUBT = 1.5  # the error of the log of the draws' variance, were they to supply all of Z's
_SHARE_DOUBT = 0.25  # the prior scale of the log of the share, about the model's own


@dataclass(frozen=True, eq=False)
class Posterior(Surface):
    model: LowRankGP
    link: Link
    smooth: Tensor  # (draws, k) deviations of the coefficients
    reweighted: Tensor  # (draws, k) further deviations, from the doubt about the kernel's weights
    modelled: float  # the model's share of the squared leave-one-out residuals
    shares: Tensor  # (draws,) of the share that belongs to f
    residual: Tensor  # (n,) leave-one-out, damped where the noise is large
    seed: int

    @classmethod
    def of(
        cls, model: LowRankGP, hyperparameters: dict[str, float], samples: Samples, seed: int
    ) -> Posterior:
        stream = Stream(seed, "posterior", model.x.device)
        smooth, errors = _smooth_draws(model, stream)
        link = Link.of(model, errors, stream)
        # Every row keeps a like part of f, so a noisier row's residual counts for less.
        weight = 1 / model.noise
        weight = weight / weight.mean()
        residual = (model.y - model.loo() - link(model.loo())) * weight.sqrt()
        total = residual.square().mean().clamp_min(1e-300)
        modelled = ((weight * model.loo_variance).mean() / total).clamp(1e-9, 1).item()
        shares = _shares(residual, weight, modelled, samples, stream)
        reweighted = _weight_draws(model, stream)
        return cls(
            model.y,
            model,
            hyperparameters,
            link,
            smooth,
            reweighted,
            modelled,
            shares,
            residual,
            seed,
        )

    def values(self, x: Iterable[Tensor] | None, count: int, nudge: Tensor | None = None) -> Tensor:
        # Opposite draws cancel to first order, so a few suffice where scenarios are many.
        pairs = min(max(2**20 // count, 3), 32)
        kappa, c = self._mix(self.shares.median())
        coefficients = self.coefficients(nudge)
        rows = torch.cat([coefficients[None], kappa * self.smooth[:pairs]])
        evaluated = self._evaluate([self.model.x] if x is None else x, rows)
        held_out, residual = self.model.loo(), self.residual
        if nudge is not None:
            moved = self._evaluate([self.model.x], coefficients - coefficients.detach())
            held_out, residual = held_out + moved, residual + nudge - moved
        centre = held_out if x is None else evaluated[0]
        if x is not None:
            residual = residual[self.model.loo().argsort()][self._ranks(centre.detach())]
        centre = centre + self.link(centre) + c * residual
        return torch.stack([centre + evaluated[1:], centre - evaluated[1:]])

    def perturbed(self, x: Tensor | None) -> Tensor:
        n = len(self.y)
        count = min(max(2 * n, 2**13), 2**16)
        # A draw of a smaller share must not also shrink the doubt about the smooth part.
        kappa, c = self._mix(self.shares.median())[0], self._mix(self.shares)[1]
        # The more of Z's variance the draws supply, the more it rests on the tuned prior.
        supplied = kappa**2 * self.model.loo_variance.mean()
        doubt = _PRIOR_DOUBT * supplied / (supplied + self.model.loo().var()).clamp_min(1e-300)
        scale = (doubt * Stream(self.seed, "prior", c.device).normal(len(c), 1) / 2).exp()
        draws = kappa * (scale * self.smooth + self.reweighted)
        rows = torch.cat([self.model.coefficients[None], draws])
        evaluated = self._evaluate([(self.model.x if x is None else x)[:count]], rows)
        centre = self.model.loo()[:count] if x is None else evaluated[0]
        z = self.link.spread(centre).add_(evaluated[1:]).add_(centre + self.link(centre))
        if x is None:
            return z.addr_(c, self.residual[:count])
        # New scenarios borrow from only n residuals, so those are resampled among neighbours.
        used, ranks = self._ranks(centre).unique(return_inverse=True)
        shifts = Stream(self.seed, "residuals", x.device).integers(
            2 * _WINDOW + 1, len(c), len(used)
        )
        pool = self.residual[self.model.loo().argsort()][(used + shifts - _WINDOW).clamp_(0, n - 1)]
        return z.add_(pool.mul_(c[:, None])[:, ranks])

    def _mix(self, share: Tensor) -> tuple[Tensor, Tensor]:
        """κ and c, which together give the unexplained variance that ``share`` stands for."""
        smooth = (1 - share) * share.clamp_max(self.modelled)
        return (smooth / self.modelled).sqrt(), (share - smooth).clamp_min(0).sqrt()

    def _ranks(self, centre: Tensor) -> Tensor:
        """For each new scenario, the rank by prediction of the row whose residual it borrows."""
        count = len(centre)
        middles = (2 * torch.arange(count, device=centre.device) + 1) * len(self.y) // (2 * count)
        return torch.empty_like(middles).scatter_(0, centre.argsort(), middles)


def _shares(
    residual: Tensor, weight: Tensor, modelled: float, samples: Samples, stream: Stream
) -> Tensor:
    """Draws of the share of the squared residuals that is not inner noise.

    The prior centres on the model's own share. With replicates it has heavy tails, so that
    their evidence can overrule the model; without them a rough f cannot be told from noise.
    """
    levels = (stream.permutation(_DRAWS).double() + 0.5) / _DRAWS
    if samples._variance is None or not residual.abs().max() > 1e-100:
        return (modelled * (_SHARE_DOUBT * torch.special.ndtri(levels)).exp()).clamp_max(1)
    total = residual.square().mean()
    squares, noise = residual.square() / total, weight * samples._variance / samples.counts / total
    left = noise.mean()
    error = ((noise - left * squares).square().mean() / len(noise)).sqrt()
    # Few replicates leave the noise itself in doubt, however well the rows agree.
    error = error.maximum(left / (samples.counts - 1).sum().sqrt()).clamp_min(1e-9)
    line = torch.linspace(-1, 1, 801, dtype=left.dtype, device=left.device)
    grid = torch.cat([modelled * (8 * line).exp(), 1 - left + 6 * error * line])
    grid = grid.clamp(1e-12, 1).sort().values
    middle, width = (grid[1:] + grid[:-1]) / 2, grid.log().diff()
    prior = -(middle / modelled).log().div(_SHARE_DOUBT).square().log1p()
    mass = (prior - ((middle - 1 + left) / error).square() / 2 + width.log()).softmax(0)
    return middle[torch.searchsorted(mass.cumsum(0), levels).clamp_max(len(middle) - 1)]


def _smooth_draws(model: LowRankGP, stream: Stream) -> tuple[Tensor, Tensor]:
    """Refits to random signs on the residuals, which hold where the noise model does not.

    Returns the coefficients' deviations, and the residuals that they leave in the rows used.
    """
    features, n = model.features, len(model.y)
    rows = min(n, max(2**13, 8 * features.width))
    x, noise, inflation = model.x[:rows], model.noise[:rows], n / rows
    signs = stream.integers(2, _DRAWS, rows) * 2 - 1
    residuals = signs * ((model.y - model.loo())[:rows] * inflation**0.5)
    scores = residuals / (noise.sqrt() * (noise + model.loo_variance[:rows]).sqrt())
    pull = stream.normal(features.width, _DRAWS).T / model.prior.sqrt()
    chunks = zip(row_chunks(x, features.width), row_chunks(scores.T, features.width), strict=True)
    for scenarios, score in chunks:
        pull.addmm_(score.T, features(scenarios))
    smooth = pull @ model.root @ model.root.T * residuals.any()  # none for a constant y
    return smooth, residuals - inflation * features.combine(x, smooth)


def _weight_draws(model: LowRankGP, stream: Stream) -> Tensor:
    """How the coefficients move as each part's log weight moves by its standard error."""
    part, _ = model.features.splines.layout(model.features.rank)
    member = (part[:, None] == part.new_tensor(PARTS[LINEAR:])).double()
    determined = 1 - model.root.square().sum(1) / model.prior
    error = (2 / (determined.square() @ member + 1)).sqrt()
    error[-1].clamp_min_(_BIAS_DOUBT)
    slopes = model.root @ (model.root.T @ (member * (model.coefficients / model.prior)[:, None]))
    return stream.normal(_DRAWS, len(error)) @ (slopes * error).T
